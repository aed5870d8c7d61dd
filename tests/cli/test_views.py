"""`list`, `show`, `journal` and `verify`."""

import json
import re

from perdure.clock import parse_hlc
from tests.cli.flows import HOSTILE

SPELLED_OUT = r"[bold]red[/bold] :smile: \x1b]0;title\x07\x1b[31m\x9b2J\u202e"


def test_list_has_every_execution_whatever_its_status(used):
    listed = {it["key"]: it for it in used.objects("list")}
    assert list(listed) == ["done", "done~6", "failed", "held", "busy", "busy~4"]
    assert listed["done"]["result"] == 42
    assert listed["failed"]["error"] == f"ValueError: {HOSTILE}"
    assert (listed["held"]["hold_kind"], listed["busy"]["hold"]) == ("limit", None)
    assert re.search(r"^held +\w+, held \(limit\) +approval ", used("list").stdout, re.M)


def test_nothing_is_cut_when_piped(shell):
    key, message = "k" * 512, "m" * 5000
    shell("start", "flows:fails", "--key", key, "--input", json.dumps({"message": message}))
    assert key in shell("list").stdout
    assert message in shell("show", key).stdout
    assert message in shell("journal", key).stdout


def test_a_missing_store_lists_as_empty_and_does_not_verify(shell):
    assert "no store" in shell.refusal("list", code=0)
    assert "no store" in shell.refusal("verify", code=3)
    assert not shell.store.exists()


def test_the_store_comes_from_the_option_and_else_from_the_environment(used):
    used.environment["PERDURE_STORE"] = "other.db"
    assert "other.db" in used.refusal("list", code=0)
    assert "release held --store perdure.db" in used("show", "held", "--store", "perdure.db").stdout


def test_a_file_that_is_no_store_is_left_alone(shell):
    shell.write("notes.txt", "Not a database.\n" * 100)
    for words in (["list"], ["start", "flows:noisy"], ["run", "flows:noisy"]):
        assert "not a perdure store" in shell.refusal(*words, "--store", "notes.txt", code=3)
    assert shell.read("notes.txt") == "Not a database.\n" * 100


def test_a_store_from_a_newer_version_is_refused(used):
    used.sql("PRAGMA user_version = 99")
    assert "Upgrade perdure" in used.refusal("worker", "flows", code=3)


def test_show_tells_what_an_execution_waits_for(used):
    used("signal", "busy", "other", '"hi"')
    shown = used("show", "busy").stdout
    assert re.search(r"step flaky, attempt 2 in .*, after ConnectionError: no route", shown)
    assert "step gate, attempt 1" in shown
    assert "child approval with the key busy~4: blocked" in shown
    assert "signal 'stop'" in shown
    assert "Unread    signal 'other' with \"hi\"" in shown
    waits = used.object("show", "busy")["waiting_for"]
    assert [it["duration"] for it in waits if it["kind"] == "timer"] == [3_600_000]


def test_show_has_the_traceback_of_the_users_code_alone(used):
    shown = used("show", "failed").stdout
    assert re.findall(r'File ".*/(\w+\.py)"', shown) == ["flows.py"]


def test_users_text_cannot_drive_a_terminal(used):
    for command in ("show", "journal"):
        terminal = used.terminal()
        used.finish(used.spawn(command, "failed", stdout=terminal.device))
        terminal.wait_for(SPELLED_OUT)
        assert b"\x07" not in terminal.shown
    assert used("show", "failed", "--json").stdout.isascii()


def test_a_damaged_journal_is_reported_by_every_view(used):
    used.edit_journal("busy", '"number":1', '"number":7')
    assert "is damaged (CHAIN at entry 2" in used.refusal("show", "busy", code=3)
    assert '{"number":7}' in used("journal", "busy", code=3).stdout
    problem = used.object("verify", code=3)
    assert (problem["key"], problem["sequence"], problem["rule"]) == ("busy", 2, "CHAIN")
    assert used("verify", "busy", code=3).stdout.startswith("busy: CHAIN at entry 2: its hash")
    assert "no problems" in used("verify", "done").stdout

    assert used.object("run", "flows:busy", "--key", "busy", code=1)["hold_kind"] == "damaged"
    assert "held (damaged)" in used("show", "busy").stdout


def test_the_journal_names_and_times_what_happened(used):
    told = used("journal", "done").stdout
    assert re.search(r'InvokeScheduled +\.6 twice as child done~6 with {"number":21}', told)
    assert re.search(r"InvokeCompleted +\.5 double after [\d.]+ m?s returned 2$", told, re.M)
    assert re.search(r"TimerFired +\.3 timer of 10 ms", told)


def test_the_system_journal_merges_the_streams_by_stamp(used):
    used("signal", "done", "late", code=2)
    assert "not here yet" in used("journal", "--system").stderr
    worker = used.spawn("worker", "flows", "--drain", "0")
    used.wait_for_entry("late_arrival", "~late")
    used.stop(worker)
    lines = used.objects("journal", "--system")
    stamps = [parse_hlc(line["hlc"]) for line in lines]
    assert {line["type"] for line in lines} == {"recovery_completed", "late_arrival"}
    assert stamps == sorted(stamps)


def test_a_sound_store_verifies_with_a_bar_on_a_terminal(used):
    terminal = used.terminal()
    assert used.finish(used.spawn("verify", "--json", stderr=terminal.device)).stdout == ""
    terminal.wait_for("Verifying entries")
    terminal.wait_for("of 6 executions")


def test_an_exported_journal_verifies_without_a_store_until_it_is_edited(used):
    exported = used("journal", "done", "--json").stdout
    used.store.unlink()
    path = used.directory / "done.jsonl"
    path.write_text(exported, encoding="utf-16", newline="\r\n")
    assert "22 entries of done.jsonl" in used("verify", "--file", "done.jsonl").stdout
    path.write_text(exported.replace('"result":42', '"result":43'))
    problem = used.object("verify", "--file", "done.jsonl", code=3)
    assert (problem["sequence"], problem["rule"]) == (21, "CHAIN")
    assert "Line 1 is not a journal entry" in used.refusal("verify", "--file", "flows.py")
    assert "Cannot read gone.jsonl" in used.refusal("verify", "--file", "gone.jsonl")
    assert not used.store.exists()


def test_version_and_bad_usage(shell):
    assert re.fullmatch(r"perdure \d+\.\d+\S*\n", shell("--version").stdout)
    assert "Missing argument" in shell("show", code=2).stderr
    assert "either a KEY or --system" in shell.refusal("journal")
