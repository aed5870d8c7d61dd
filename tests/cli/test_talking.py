"""`ask`, `state`, `output`, and signals with an id or a start."""

import json
import re
import signal

from tests.cli import plant


def test_a_client_asks_reads_state_and_follows_output_over_generations(shell):
    terminal = shell.terminal()
    run = shell.spawn("run", "plant:tally", "--key", "k", stderr=terminal.device)
    shell.wait_for_entry("ExecutionAwaiting", "k")
    follower = shell.spawn("output", "k", "--follow")
    assert follower.stdout.readline() == '{"total":0}\n'
    assert shell("ask", "k", "add", "5", "--id", "once").stdout == "5\n"
    assert shell.object("ask", "k", "add", "5", "--id", "once")["reply"] == 5
    assert follower.stdout.readline() == '{"total":5}\n'
    terminal.wait_for("generation 1 · 0 steps done · waiting for signal 'add'")
    assert "ValueError: no negatives" in shell.refusal("ask", "k", "add", "-1", code=1)
    assert "Expected `int`, got `str`" in shell.refusal("ask", "k", "add", '"six"')
    shell("ask", "k", "add", "0")
    assert shell.finish(run).stdout == "5\n"
    assert shell.finish(follower).stdout == ""

    assert shell("state", "k", "total").stdout == "5\n"
    assert shell.object("state", "k") == {"key": "k", "state": {"total": 5}}
    assert "It has set: total." in shell.refusal("state", "k", "sum")
    last = shell.object("output", "k", "--offset", "1")
    assert last == {"offset": 1, "value": {"total": 5}, "step": None, "attempt": None}


def test_a_request_that_is_not_answered_in_time_can_be_waited_for_again(shell):
    shell("start", "plant:tally", "--key", "k")
    late = shell.object("ask", "k", "add", "2", "--timeout", "50ms", code=1)
    assert late["error"].endswith(f"ask again with --id {late['id']}")
    shell.worker("plant")
    assert shell("ask", "k", "add", "2", "--id", late["id"]).stdout == "2\n"
    assert shell("ask", "k", "add", "0").stdout == "2\n"


def test_ctrl_c_ends_the_wait_for_output_quietly(shell, through_api):
    async def begin(runtime):
        await (await runtime.start(plant.tally, key="k")).ask("add", 1)

    through_api(begin, [plant.tally])
    follower = shell.spawn("output", "k", "--follow")
    follower.stdout.readline()
    assert shell.stop(follower, signal.SIGINT, code=130).stderr == ""


def test_a_start_with_a_signal_starts_once_and_an_id_delivers_once(shell):
    start = ("start", "plant:tally", "--key", "k", "--signal", "add")
    shell(*start, "--payload", "1", "--input", '{"total": 100}', "--signal-id", "a")
    assert "exists already" in shell(*start, "--payload", "20", "--input", '{"total": 7}').stderr
    shell("signal", "k", "add", "1", "--id", "a")
    assert shell("show", "k").stdout.count("signal 'add' with") == 2
    shell("signal", "k", "add", "0")
    assert shell("run", "plant:tally", "--key", "k").stdout == "121\n"


def test_a_start_with_half_a_signal_is_refused(shell):
    assert "needs --key" in shell.refusal("start", "plant:tally", "--signal", "add")
    assert "go in --input" in shell.refusal("start", "plant:tally", "--payload", "1")
    assert not shell.store.exists()


def test_the_journal_tells_what_was_published_and_where_generations_meet(shell, through_api):
    async def talk(runtime):
        execution = await runtime.start(plant.tally, key="k")
        await execution.ask("add", 3)
        await execution.ask("add", 0)
        await execution.result()

    through_api(talk, [plant.tally])
    told = shell("journal", "k", "--generation", "0").stdout
    assert re.findall(r"InvokeScheduled +(.*)", told) == [
        ".0 state 'total' set to 0",
        '.1 output {"total":0}',
        ".2 patch 'no-negatives' taken",
        ".4 reply to 'add': returned 3",
    ]
    assert "request 'add' with 3" in told
    assert 'continued as new, as tally@1 with {"total":3}' in told
    latest = shell("journal", "k", "--json").stdout.splitlines()[0]
    assert json.loads(latest)["generation"] == 1
    assert "journal k --generation 0" in shell("journal", "k").stderr
    assert re.search(r"^Journal +\d+ entries$", shell("show", "k").stdout, re.M)
    assert "Its latest is 1" in shell.refusal("journal", "k", "--generation", "2")
