"""`run`, `start`, `worker`, `replay`, `show` and `release` with a BPMN file."""

import json
import signal
import xml.etree.ElementTree as ET

import pytest

from tests.support.diagrams import (
    call,
    catch,
    diagram,
    end,
    message,
    process,
    repeat,
    script,
    start,
    task,
    terminate,
    throw,
    timer,
    user,
)

HANDLERS = """
def divide(job):
    with open("calls", "a") as log:
        log.write("x")
    print("dividing")
    return {"share": 10 / job.variables["by"]}
"""
DIVIDE = ("divide.bpmn", "--handlers", "tasks.py")


@pytest.fixture(autouse=True)
def _files(shell):
    shell.write("tasks.py", HANDLERS)
    shell.write("divide.bpmn", diagram(process("start -> divide -> end", id="sharing")))


def asking(answer):
    return diagram(process("start -> ask -> s -> end", user("ask"), script("s", "n", answer)))


def test_a_key_that_has_finished_gives_its_result_whatever_has_become_of_the_file(shell):
    first = shell.object("run", *DIVIDE, "--input", '{"by": 4}', "--key", "k")
    assert [first[it] for it in ("key", "status", "result", "error", "hold")] == [
        *("k", "completed", {"by": 4, "share": 2.5}, None, None)
    ]
    shell.write("divide.bpmn", "no longer XML")
    assert shell.object("start", "divide.bpmn", "--key", "k") == first
    (shell.directory / "divide.bpmn").unlink()
    assert shell.object("run", "divide.bpmn", "--key", "k") == first
    assert shell.read("calls") == "x"
    assert "There is no file divide.bpmn" in shell.refusal("run", "divide.bpmn", "--key", "new")
    assert "There is no file other.bpmn" in shell.refusal("run", "other.bpmn", "--key", "k")


def test_the_input_is_shown_as_it_is_given(shell):
    shell("start", "divide.bpmn", "--input", '{"by": 4}', "--key", "k")
    assert shell.object("show", "k")["input"] == {"by": 4}
    refusal = shell.refusal("run", *DIVIDE, "--input", '{"by": 5}', "--key", "k")
    assert 'with the input {"by":4}, not {"by":5}.' in refusal


def test_an_instance_that_has_rolled_over_still_shows_its_input(shell):
    shell.write(
        "long.bpmn", diagram(process("start -> w -> end", task("w", repeat("true", most=600))))
    )
    shell.write("quick.py", "async def default(job): return {'more': 2}")
    shell("run", "long.bpmn", "--handlers", "quick.py", "--input", '{"n": 1}', "--key", "k")
    shown = shell.object("show", "k")
    assert (shown["generation"], shown["input"]) == (1, {"n": 1})


def test_a_terminal_shows_what_a_process_waits_for_by_its_name(shell):
    shell.write("ask.bpmn", diagram(process("start -> ask -> end", user("ask", name="Sign it"))))
    terminal = shell.terminal()
    run = shell.spawn("run", "ask.bpmn", "--key", "k", stderr=terminal.device)
    terminal.wait_for("0 steps done · waiting for Sign it")
    shell("signal", "k", "ask", '{"signed": true}')
    assert json.loads(shell.finish(run).stdout) == {"signed": True}


def test_a_killed_run_resumes_as_it_began_although_its_file_was_edited(shell):
    shell.write("ask.bpmn", asking("1"))
    run = shell.spawn("run", "ask.bpmn", "--key", "k")
    answer = shell.told(run, "tasks complete")
    shell.stop(run, signal.SIGKILL, code=-signal.SIGKILL)
    shell.write("ask.bpmn", asking("2"))
    assert shell.object("replay", "ask.bpmn")["verdict"] == "fits"
    shell.paste(answer)
    done = shell("run", "ask.bpmn", "--key", "k")
    assert (json.loads(done.stdout), done.stderr) == ({"n": 1}, "Resuming 'k'.\n")


def test_an_incident_is_shown_and_the_printed_commands_get_past_it(shell):
    held = shell("run", *DIVIDE, "--input", '{"by": 0}', "--key", "k", "--json", code=1)
    assert "At divide: ZeroDivisionError" in json.loads(held.stdout)["hold"]
    advice = {line.partition(":")[0]: line for line in held.stderr.splitlines()}

    shown = shell.object("show", "k")
    assert (shown["hold_kind"], shown["waiting_for"]) == ("incident", [])
    assert shown["process"]["variables"] == {"by": 0}
    assert [it["element"] for it in shown["process"]["incidents"]] == ["divide"]
    picture = ET.fromstring(shell("show", "k", "--svg").stdout)
    assert "Failed: divide" in picture.find("{*}desc").text

    assert "JSON object of variables" in shell.refusal("release", "k", "--set", "2")
    shell.paste(advice["To try again"], "--set", '{"by": 2}')
    done = shell.paste(advice["Then, unless a worker has it"])
    assert json.loads(done.stdout)["result"] == {"by": 2, "share": 5.0}
    assert shell.read("calls") == "xx"


def test_an_incident_in_a_called_file_is_told_under_a_codec_too(shell):
    shell.environment["PERDURE_KEYS"] = shell("keygen").stdout.strip()
    shell.write("caller.bpmn", diagram(process("start -> c -> end", call("c", "sharing"))))
    words = ("run", "caller.bpmn", "--calls", *DIVIDE, "--key", "k")
    assert "In 'k~0': At divide: KeyError: 'by'" in shell(*words, code=1).stderr
    assert "In 'k~0': At divide: KeyError: 'by'" in shell("show", "k").stdout
    shell("release", "k", "--set", '{"by": 5}')
    assert shell.object(*words)["result"] == {"by": 5, "share": 2.0}
    del shell.environment["PERDURE_KEYS"]
    assert shell.object("show", "k")["process"] is None


def test_a_failure_shows_the_handlers_line_and_none_of_ours(shell):
    failed = shell.object("run", *DIVIDE, "--on-failure", "fail", "--key", "k", code=1)
    assert (failed["status"], failed["error"]) == ("failed", "KeyError: 'by'")
    shown = shell("show", "k").stdout
    assert shown.count("Traceback") == shown.count('  File "') == 1
    assert 'tasks.py", line 6, in divide' in shown


def test_a_missing_handler_or_called_file_is_refused_before_the_start(shell):
    parts = process("start -> pay -> c -> end", call("c", "sharing"))
    shell.write("lacking.bpmn", diagram(parts))
    refusal = shell("run", "lacking.bpmn", code=2).stderr
    assert "pay: It has no handler" in refusal
    assert "c: It calls 'sharing', which no loaded file has" in refusal
    assert not shell.store.exists()


def test_a_worker_runs_what_is_started_by_hand_and_by_a_message(shell):
    on_message = process("start -> divide -> end", start("start", message("Share")), id="asked")
    shell.write("asked.bpmn", diagram(on_message))
    shell("start", "divide.bpmn", "--input", '{"by": 1}', "--key", "k")
    worker, ready = shell.worker("asked.bpmn", "flows.py", *DIVIDE)
    assert {"asked@file", "sharing@file", "twice@1"} <= set(ready["workflows"])
    assert shell.object("publish", "Share", '{"by": 2}') == {"topic": "Share", "delivered": 1}
    shell.wait_for_entry("ExecutionCompleted", "k")
    (asked,) = shell.objects("list", "--workflow", "asked")
    shell.wait_for_entry("ExecutionCompleted", asked["key"])
    shown = shell.object("show", asked["key"])
    assert (shown["input"], shown["result"]["share"]) == ({"by": 2}, 5.0)
    shell.stop(worker)


def test_run_waits_for_the_other_pools_and_names_those_that_are_left(shell):
    sender = process("start -> t -> end", throw("t", message("Go")))
    other = process(
        "start2 -> divide -> ask -> end2", start("start2", message("Go")), user("ask"), id="other"
    )
    shell.write("pools.bpmn", diagram(sender, other))
    done = shell("run", "pools.bpmn", "--handlers", "tasks.py", "--input", '{"by": 1}')
    assert "It started 'other-" in done.stderr
    assert shell.read("calls") == "x"
    assert shell.object("tasks")["workflow"] == "other"


def test_in_memory_timers_are_skipped_and_a_wait_that_nobody_can_answer_ends_the_run(shell):
    parts = ("start -> month -> ask -> end", catch("month", timer("P30D")), user("ask"))
    shell.write("slow.bpmn", diagram(process(*parts)))
    done = shell("run", "slow.bpmn", "--skip-time", "--json", code=1)
    assert json.loads(done.stdout)["status"] == "blocked"
    assert "Waiting for the task 'ask'\n" in done.stderr
    assert done.stderr.endswith("To answer it, give --store FILE.\n")
    assert ":memory:" not in done.stderr
    assert not shell.store.exists()


def test_in_memory_a_wait_with_a_timer_beside_it_is_sat_out(shell):
    parts = ("start -> and -> ask -> end", "and -> soon -> stop", user("ask"))
    ending = (catch("soon", timer("PT1.5S")), end("stop", terminate()))
    shell.write("soon.bpmn", diagram(process(*parts, *ending)))
    assert shell.object("run", "soon.bpmn", "--store", ":memory:")["status"] == "completed"


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (("run", "divide.bpmn:other"), "no process 'other'. It has 'sharing'"),
        (("run", *DIVIDE, "--on-failure", "stop"), "takes hold or fail"),
        (("run", *DIVIDE, "--input", "[1]"), "JSON object of variables"),
        (("run", *DIVIDE, "--calls", "divid.bpmn"), "Did you mean 'divide.bpmn'?"),
        (("run", "flows:twice", "--handlers", "tasks.py"), "goes with a BPMN or CACAO file"),
    ],
)
def test_bad_usage_is_explained(shell, words, complaint):
    assert complaint in shell.refusal(*words)
    assert not shell.store.exists()
