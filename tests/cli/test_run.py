import json
import os
import shlex
import signal

import pytest

from tests.cli.shell import PROGRAM


def test_the_result_goes_to_stdout_and_a_made_up_key_to_stderr(shell):
    done = shell("run", "flows.py:twice", "--input", '{"number": 21}')
    assert done.stdout == "42\n"
    assert done.stderr == f"Key: {shell.object('list')['key']}\n"


def test_a_key_gives_its_stored_result_and_refuses_other_work(shell):
    first = shell.object("run", "flows:twice", "--key", "k", "--input", '{"number": 2}')
    expected = {"key": "k", "status": "completed", "result": 4, "error": None, "hold": None}
    assert first.items() >= expected.items()
    assert shell.object("run", "flows:twice", "--key", "k") == first
    other_input = shell.refusal("run", "flows:twice", "--key", "k", "--input", '{"number": 3}')
    assert '{"number":2}, not {"number":3}' in other_input
    assert "of 'twice', not of 'echo'" in shell.refusal("run", "flows:echo", "--key", "k")
    assert shell.read("doubled") == "2\n"


def test_input_from_stdin_keeps_every_digit_of_a_decimal(shell):
    given = '{"order": {\n"item": "tea", "price": 0.1000000000000000000010}}'
    outcome = shell.object("run", "flows:echo", "--input", "@-", stdin=given)
    assert outcome["result"] == {"item": "tea", "price": "0.1000000000000000000010"}


def test_with_json_what_the_code_prints_goes_to_stderr(shell):
    shell.write("loud.py", "print('on import')\nfrom flows import noisy")
    done = shell("run", "loud.py", "--json", "--key", "k", "--store", ":memory:")
    assert json.loads(done.stdout)["result"] == "done"
    assert done.stderr == "on import\nfrom print\nfrom a subprocess\n"


@pytest.mark.parametrize("cls", ["UsageError", "StoreDamaged"])
def test_a_workflow_that_raises_one_of_our_errors_has_merely_failed(shell, cls):
    done = shell("run", "flows:fails", "--json", "--input", json.dumps({"how": cls}), code=1)
    assert json.loads(done.stdout)["error"] == f"{cls}: no stock"
    assert f"failed: {cls}: no stock" in done.stderr


def test_a_result_that_cannot_be_stored_is_explained(shell):
    assert "cannot be stored: it holds a object" in shell("run", "flows:unstorable", code=1).stderr


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["flows:twice"], "Give its arguments by name"),
        (["flows:twice", "--input", '{"number": "2"}'], "Expected `int`, got `str`"),
        (["flows:twice", "--input", "[2]"], "must be a JSON object"),
        (["flows:noisy", "--key", "~mine"], "Choose one that neither starts"),
        (["flows:noisy", "--lease", "0"], "at least 0.1 seconds"),
        (["flows:noisy", "--limit", "thread=2"], "The names: journal_entries"),
        (["flows:noisy", "--limit", "threads=1.5"], "must be a whole number"),
    ],
)
def test_bad_input_is_refused_before_a_store_is_made(shell, words, complaint):
    assert complaint in shell.refusal("run", *words)
    assert not shell.store.exists()


def test_a_journal_at_its_limit_is_held_until_released(shell):
    run = ("run", "flows:many", "--key", "k", "--input", '{"steps": 40}')
    held = shell(*run, "--limit", "journal_entries=20", code=1)
    assert held.stderr.count("is held (limit)") == 1
    assert "perdure release k" in held.stderr
    assert shell.object("release", "k") == {"key": "k", "released": True}
    assert shell(*run).stdout == "1560\n"


def test_an_execution_of_a_version_that_is_gone_is_refused(used):
    used.write("next.py", "import perdure\n@perdure.workflow(version=2)\nasync def busy(): ...")
    assert "pinned to version 1" in used.refusal("run", "next.py", "--key", "busy")


def test_a_stored_result_that_was_edited_is_not_printed(used):
    used.edit_journal("done", '"result":42', '"result":43')
    done = used("run", "flows:everything", "--key", "done", code=3)
    assert done.stdout == ""
    assert "is damaged" in done.stderr


def test_after_ctrl_c_the_printed_command_resumes(shell):
    words = ("--key", "it's mine", "--store", "my store.db", "--drain", "0")
    process = shell.spawn("run", "flows.py:gated", "--input", '{"number": 4}', *words)
    shell.wait_for_file("at-gate")
    resume = shlex.split(shell.stop(process, signal.SIGINT, code=130).stderr.splitlines()[-1])
    shell.write("open", "")
    assert resume[1 : len(PROGRAM)] == PROGRAM[1:]
    assert shell(*resume[len(PROGRAM) :]).stdout == "8\n"
    assert shell.read("doubled") == "4\n"


def test_a_second_ctrl_c_stops_even_a_blocked_loop(shell):
    process = shell.spawn("run", "flows:stuck", "--key", "k")
    shell.wait_for_file("at-gate")
    process.send_signal(signal.SIGINT)
    assert "Ctrl-C again" in process.stderr.readline()
    assert "run flows:stuck --key k" in shell.stop(process, signal.SIGINT, code=130).stderr
    assert "a worker that has stuck@1" in shell("show", "k").stdout


def test_a_terminal_shows_progress_and_keeps_its_cursor(shell):
    terminal = shell.terminal()
    process = shell.spawn("run", "flows:busy", "--key", "k", "--json", stderr=terminal.device)
    terminal.wait_for("1 step done · 1 in flight (gate) · 1 retry · flaky again in ")
    terminal.wait_for("waiting for 1 child (approval) · waiting for signal 'stop' · timer in ")
    shell("cancel", "k", "--reason", "enough")
    outcome = json.loads(shell.finish(process, code=1).stdout)
    assert (outcome["status"], outcome["error"]) == ("cancelled", "enough")
    terminal.wait_for("was cancelled")
    assert b"\x1b[?25l" not in terminal.shown


def test_a_closed_pipe_is_quiet_and_fails_no_step(shell):
    shell.write(
        "talk.py",
        "import perdure\n"
        "@perdure.step\ndef say(): print('hello')\n"
        "@perdure.workflow\nasync def talk(): await say()",
    )
    reader, writer = os.pipe()
    os.close(reader)
    process = shell.spawn("run", "talk.py", "--key", "k", stdout=writer)
    os.close(writer)
    assert shell.finish(process, code=141).stderr == ""
    assert shell.object("show", "k")["status"] == "completed"
