"""Filters and pages, bulk stops, forks and pruning."""

import json
import re
import shlex

import pytest

from tests.cli import plant
from tests.cli.shell import PROGRAM


@pytest.fixture
def stocked(shell, through_api):
    async def fill(runtime):
        await (
            await runtime.start(plant.batch.options(labels={"a": "1"}), [2], key="done")
        ).result()
        tally = await runtime.start(plant.tally.options(labels={"a": "1", "b": "2"}), key="tally")
        await tally.ask("add", 1)
        await tally.ask("add", 2)
        await runtime.start(plant.order, key="queued")
        await runtime.start(plant.greet_v1, key="old")
        await runtime.start(plant.greet_v2, key="new")

    through_api(fill, [plant.batch, plant.tally])
    return shell


def keys(shell, *words):
    return [it["key"] for it in shell.objects(*words)]


def test_list_has_each_key_once_and_no_jobs(stocked):
    listed = {it["key"]: it for it in stocked.objects("list")}
    assert list(listed) == ["done", "tally", "queued", "old", "new"]
    assert (listed["tally"]["generation"], listed["tally"]["labels"]) == (2, {"a": "1", "b": "2"})
    assert (listed["queued"]["status"], listed["queued"]["queued"]) == ("running", True)
    table = stocked("list").stdout
    assert re.search(r"^queued +queued +order +1 ", table, re.M)
    assert re.search(r"^tally .* a=1, b=2$", table, re.M)


def test_filters_narrow_the_list(stocked):
    either = ("--status", "completed", "--status", "queued")
    assert keys(stocked, "list", *either, "--since", "1h") == ["done", "queued"]
    assert keys(stocked, "list", "--label", "a=1", "--label", "b=2") == ["tally"]
    assert keys(stocked, "list", "--workflow", "greet", "--version", "2") == ["new"]
    assert stocked.refusal("list", "--until", "2020-01-01", code=0) == "No executions match."


def test_each_page_gives_the_command_for_the_next(stocked):
    words, pages = ["list", "--limit", "2", "--newest-first", "--since", "1d", "--json"], []
    while words:
        done = stocked(*words)
        pages.append([json.loads(line)["key"] for line in done.stdout.splitlines()])
        words = shlex.split(done.stderr.removeprefix("Next page: "))[len(PROGRAM) :]
    assert pages == [["new", "old"], ["queued", "tally"], ["done"]]


def test_a_held_job_is_listed_and_shown_on_its_parent(shell):
    shell("start", "plant:batch", "--key", "k", "--input", '{"numbers": [-1]}')
    worker, _ = shell.worker("plant")
    shell.wait_for_entry("InvokeStarted", "k~0:1")
    shell.stop(worker)
    shell.sql("UPDATE perdure_streams SET hold_kind = 'error', hold_reason = '' WHERE kind = 'job'")
    assert re.search(r"k~0:1 .*held \(error\) +step press", shell("list").stdout)
    assert "is held (error) in queue 'presses' (job k~0:1)" in shell("show", "k").stdout


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["list", "--status", "done"], "There is no status 'done'"),
        (["list", "--version", "2"], "Give --workflow too"),
        (["list", "--label", "a"], "NAME=VALUE"),
        (["list", "--limit", "0"], "1 or more"),
        (["cancel"], "a KEY, filters such as --workflow, or --all"),
        (["terminate", "k", "--all"], "Give one of these"),
        (["terminate", "k", "--dry-run"], "--dry-run goes with filters"),
        (["terminate", "--workflow", ""], "1 to 512 characters"),
        (["prune", "--older-than", "30"], "with a unit"),
    ],
)
def test_bad_options_are_refused(shell, words, complaint):
    assert complaint in shell.refusal(*words)


def test_a_bulk_cancel_takes_what_its_dry_run_named(stocked):
    dry = stocked("cancel", "--label", "a=1", "--dry-run")
    assert (dry.stdout, stocked.sql("SELECT * FROM perdure_inbox")) == ("tally\n", [])
    assert stocked.object("cancel", "--label", "a=1") == {"key": "tally", "accepted": True}
    assert stocked.sql("SELECT recipient FROM perdure_inbox") == [("tally",)]


def test_terminate_needs_no_worker(stocked):
    assert stocked.object("terminate", "tally", "--reason", "stuck")["status"] == "cancelled"
    assert "too late" in stocked("terminate", "tally", code=1).stderr
    assert "was terminated: stuck" in stocked("run", "plant:tally", "--key", "tally", code=1).stderr
    assert re.search("ExecutionCancelled +terminated: stuck", stocked("journal", "tally").stdout)
    assert keys(stocked, "terminate", "--all") == ["queued", "old", "new"]
    assert stocked("list").stdout.count("cancelled (terminated)") == 4


def test_a_fork_runs_again_from_the_failure_or_from_a_chosen_step(shell):
    shell("run", "plant:checkout", "--key", "k", code=1)
    assert "has made no call 'ship'" in shell.refusal("fork", "k", "--step", "ship")
    shell.write("open", "")
    assert shell("fork", "k", "--key", "again").stdout == "again\n"
    shown = shell("show", "again").stdout
    assert "Fork of   k" in shown
    assert "Waiting   a worker that has checkout@1" in shown
    shell("run", "plant:checkout", "--key", "again")
    assert shell.read("marks").split() == ["reserve", "pay", "pay"]
    whole = shell.object("fork", "k", "--step", ".0")
    assert shell.object("run", "plant:checkout", "--key", whole["key"])["forked_from"] == "k"
    assert shell.read("marks").split()[3:] == ["reserve", "pay"]
    assert shell.object("fork", "k", "--version", "7")["version"] == "7"


def test_pruning_leaves_a_store_that_still_meets_its_digest(stocked):
    digest = stocked("verify", "--digest")
    assert "5 executions, 2 earlier generations, 1 job and" in digest.stderr
    stocked.write("digest", digest.stdout)
    assert stocked.object("prune", "--older-than", "1h")["streams"] == 0
    assert "Would remove 4 journals" in stocked("prune", "--older-than", "0", "--dry-run").stdout
    assert "Removed 4 journals" in stocked("prune", "--older-than", "0").stdout
    assert "of 4 executions and" in stocked("verify", "--against", "digest").stdout
    assert "has been pruned" in stocked.refusal("journal", "tally", "--generation", "0")
    told = stocked("journal", "--system").stdout
    assert re.search("streams_pruned +removed 4 streams: done, done~0:1, tally", told)
    stocked("verify", "--file", "-", stdin=stocked("journal", "--system", "--json").stdout)


def test_damage_in_an_earlier_generation_is_found_and_not_pruned(stocked):
    stocked.sql(
        "UPDATE perdure_chunks SET body = CAST(replace(CAST(body AS TEXT), 'total', 'x') AS BLOB) "
        "WHERE stream = (SELECT id FROM perdure_streams WHERE key = 'tally' AND generation = 1)"
    )
    assert {it["generation"] for it in stocked.objects("verify", "tally", code=3)} == {1}
    assert stocked("verify", code=3).stdout.startswith("tally (generation 1): CHAIN")
    assert stocked.object("prune", "--older-than", "0", code=3)["damaged"] == ["tally"]


def test_a_worker_with_retention_prunes(stocked):
    worker, _ = stocked.worker("flows", "--retention", "0")
    stocked.wait_until_gone("done")
    assert "Retention: 0 ms" in stocked.stop(worker).stderr


def test_init_adds_a_store_to_an_applications_database_and_may_be_repeated(shell):
    shell.sql("CREATE TABLE mine AS SELECT 7")
    assert "`perdure init`" in shell.refusal("start", "plant:order", code=3)
    assert shell.object("init") == {"store": "perdure.db", "ready": True}
    shell("start", "plant:order", "--key", "k")
    shell("init")
    assert (keys(shell, "list"), shell.sql("SELECT * FROM mine")) == (["k"], [(7,)])
    assert "Name a file" in shell.refusal("init", "--store", ":memory:")


def test_help_lists_the_commands_in_panels_and_in_full(shell):
    text = shell("--help").stdout
    assert re.search(r"^Operate:\n  cancel +Ask", text, re.M)
    assert "..." not in text.split("\n", 1)[1]
