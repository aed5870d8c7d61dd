import asyncio
import itertools
import shutil

import pytest

from tests.cli import crew
from tests.cli.shell import Shell


@pytest.fixture(scope="module")
def _waiting(tmp_path_factory):
    directory = tmp_path_factory.mktemp("crew")
    shutil.copy(crew.__file__, directory)
    with Shell(directory) as shell:
        start = ("start", "crew:lead", "--input", '{"jobs": ["wait", "ask"]}', "--key", "team")
        terms = ("--options", "crew:OPTIONS", "--tokens", "5000")
        assert shell("workspaces", *start, *terms).stdout == "team\n"
        worker, _ = shell.worker("crew")
        shell.wait_for_entry("gate_triggered", "team")
        shell.wait_for_entry('"child":"team~1","state":"blocked"', "team")
        shell.wait_for_entry('"child":"team~2","state":"blocked"', "team")
        shell.stop(worker)
    return directory / "perdure.db"


@pytest.fixture
def team(shell, _waiting):
    """A store with a team that waits, and no worker."""
    shutil.copy(_waiting, shell.directory)
    shutil.copy(crew.__file__, shell.directory)
    return shell


def test_the_tree_has_states_and_budgets_and_keeps_text_as_text(team):
    _, root, first, second = (" ".join(it.split()) for it in team("workspaces").stdout.splitlines())
    assert root == "team lead active 600 of 5,000 0.50 of 2 waits for a person: task_approval"
    assert first.startswith("├─ team~1 wait blocked 300 of 1,000 0.25 of ")
    assert first.endswith(r"[red]\x1b[2J\nx")
    assert second.startswith("└─ team~2 ask blocked")
    one = team("workspaces", "team~1").stdout
    assert "team~2" not in one
    assert r'So far    "[red]\u001b[2J\nx"' in one
    found = team.objects("workspaces", "show", "team")
    assert [(it["id"], it["usage"]["tokens"], it["owner"]) for it in found] == [
        ("team", 600, "ops"),
        ("team~1", 300, "ops"),
        ("team~2", 300, "ops"),
    ]


def test_the_trail_brackets_only_entries_that_are_concurrent(team, through_api):
    trail = through_api(lambda client: client.workspace("team").trail())
    entries = team.objects("workspaces", "trail", "team")
    levels = [[it["id"] for it in of] for _, of in itertools.groupby(entries, lambda e: e["level"])]
    pairs = [pair for level in levels for pair in itertools.combinations(level, 2)]
    assert {trail.order(*pair) for pair in pairs} == {"concurrent"}

    text = team("workspaces", "trail", "team").stdout
    assert "\x1b" not in text
    assert f"┌ {pairs[0][0]} " in text
    assert text.count("┌") == text.count("└") == sum(len(it) > 1 for it in levels)
    assert "request_deferred" not in text
    everything = team.objects("workspaces", "trail", "team~1", "--all")
    assert len(everything) == len(trail.entries) > len(entries)

    assert team.object("workspaces", "order", *pairs[0])["order"] == "concurrent"
    said = team("workspaces", "order", "team#0", "team~2#3").stdout
    assert said == "team#0 happened before team~2#3.\n"


def test_steering_needs_a_worker(team):
    assert "No worker is up" in team.refusal("workspaces", "abort", "team", code=1)
    worker, _ = team.worker("crew")
    paused = team.object("workspaces", "suspend", "team~1", "--reason", "lunch")
    assert (paused["state"], paused["reason"]) == ("suspended", "lunch")
    assert team.object("workspaces", "resume", "team~1")["state"] == "blocked"
    assert "300 of 2,000" in team("workspaces", "budget", "team~1", "--tokens", "2000").stdout
    lowering = ("workspaces", "budget", "team~1", "--tokens", "5")
    assert "only be raised" in team.refusal(*lowering, code=1)
    assert team.object("workspaces", "abort", "team~1")["reason"] == "aborted_by_human"
    worker.kill()
    worker.wait()
    assert "No worker is up" in team.refusal("workspaces", "abort", "team", code=1)


def test_gates_and_escalations_are_tasks(team):
    tasks = {it["kind"]: it["id"] for it in team.objects("tasks", "--key", "team")}
    shown = team("tasks", "show", tasks["gate"]).stdout
    assert all(it in shown for it in ("Agent     lead", "Answer by 2", "Or else   reject"))
    assert team("tasks", "complete", tasks["gate"]).stdout == "Approved 'Go ahead' of 'team'.\n"
    answered = team("tasks", "complete", tasks["escalation"], '{"source": "a"}').stdout
    assert answered == "Answered 'Which source?' of 'team~2'.\n"


@pytest.mark.parametrize("words", ["show", "journal", "cancel", "terminate", "signal team go"])
def test_commands_for_executions_refuse_a_workspace(team, words):
    before = team.sql("SELECT count(*) FROM perdure_inbox")
    command = words.split() if " " in words else [words, "team"]
    assert "'team' is a workspace" in team.refusal(*command)
    assert team.sql("SELECT count(*) FROM perdure_inbox") == before


def test_no_execution_can_have_the_key_of_a_workspace(team):
    assert "taken by a workspace" in team.refusal("start", "crew:lead", "--key", "team")


def test_agents_are_ordinary_executions(team):
    assert [it["key"] for it in team.objects("list")] == ["team~:0", "team~1~:0", "team~2~:0"]
    assert "its workspace's reply" in team("show", "team~:0").stdout
    assert "workspace call 'checkpoint'" in team("journal", "team~1~:0").stdout
    assert [it["verdict"] for it in team.objects("replay", "crew")] == 3 * ["fits"]


def test_trails_are_verified_reindexed_and_released(team):
    team.sql("UPDATE perdure_streams SET status = 'idle' WHERE key = 'team~1'")
    assert team.object("verify", "team~1", code=3)["rule"] == "INV-4"
    assert team.object("reindex")["corrected"] == ["team~1"]
    assert "3 workspaces" in team("verify").stdout
    team.sql("UPDATE perdure_streams SET hold_kind = 'bug', hold_reason = 'x' WHERE key = 'team'")
    shown = team("workspaces", "team").stdout
    assert "held (bug)" in shown
    assert team.paste(shown.splitlines()[-1]).stdout.startswith("Released 'team'")
    assert team.object("release", "team")["released"] is False


def test_a_workspace_is_pruned_only_with_its_root(team, through_api):
    async def work(runtime):
        async def remaining_after_the_end_of(id):
            await runtime.workspace(id).abort()
            while any([it.state != "failed" async for it in runtime.workspaces() if id in it.id]):
                await asyncio.sleep(0.01)
            await asyncio.sleep(0.01)
            await runtime.prune(0)
            return [it.id async for it in runtime.workspaces()]

        return [await remaining_after_the_end_of(it) for it in ("team~1", "team")]

    assert through_api(work, workspaces=True) == [["team", "team~1", "team~2"], []]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("abrot team", "Did you mean 'abort'?"),
        ("order team#1", "order ENTRY ENTRY"),
        ("resume team --tokens 4", "--tokens goes only with start or budget"),
        ("budget team --cost much", "--cost takes a number"),
        ("start crew:lead --options crew:HOSTILE", "names a dict"),
        ("start crew:lead", "Give its arguments by name"),
    ],
)
def test_bad_usage_is_explained_and_creates_no_store(shell, words, said):
    shutil.copy(crew.__file__, shell.directory)
    assert said in shell.refusal("workspaces", *words.split())
    assert not shell.store.exists()
