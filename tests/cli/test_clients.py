"""`worker`, and the commands that give it work."""

import json
import signal
import sqlite3
from contextlib import closing

import pytest

from perdure.cli import stores
from perdure.errors import StoreError


def test_a_worker_runs_what_is_started_and_signalled(shell):
    worker = shell.spawn("worker", "flows.py", "--json")
    assert "approval@1" in json.loads(worker.stdout.readline())["workflows"]
    key = shell("start", "flows:approval", "--input", '{"number": 5}').stdout.removesuffix("\n")
    assert shell.object("signal", key, "go", "-1.50e3")["accepted"]
    shell.wait_for_entry("ExecutionCompleted", key)
    assert shell.object("start", "flows:approval", "--key", key)["result"] == [10, -1500]
    assert "Worker ready" in shell.stop(worker, signal.SIGINT).stderr
    shell("verify", "--file", "-", stdin=shell("journal", key, "--json").stdout)


def test_a_worker_lets_its_steps_finish_on_sigterm(shell):
    assert shell.object("start", "flows:gated", "--key", "k")["status"] == "running"
    assert not (shell.directory / "doubled").exists()
    worker = shell.spawn("worker", "flows")
    shell.wait_for_file("at-gate")
    worker.terminate()
    next(line for line in worker.stderr if "get 10 s to finish" in line)
    shell.write("open", "")
    shell.finish(worker)
    assert shell.object("show", "k")["result"] == 2


def test_a_worker_with_nothing_to_serve_is_refused(shell):
    shell.write("empty.py", "")
    assert "empty.py has no workflows" in shell.refusal("worker", "flows", "empty.py")
    assert not shell.store.exists()


def test_start_refuses_an_oversized_input_before_a_store_is_made(shell):
    shell.write("big.json", json.dumps({"message": "x" * 32 * 1024**2}))
    assert "limit of 32 MiB" in shell.refusal("start", "flows:fails", "--input", "@big.json")
    assert not shell.store.exists()


def test_a_finished_execution_takes_no_signal_and_no_cancel(used):
    assert "already finished" in used.refusal("signal", "done", "go")
    late = used("cancel", "done", "--json", code=1)
    assert json.loads(late.stdout)["accepted"] is False
    assert "too late" in late.stderr


def test_signal_does_not_take_a_mistyped_option_for_its_payload(used):
    assert "No such option: --jsn" in used.refusal("signal", "busy", "stop", "--jsn")


def test_the_cancel_of_a_held_execution_waits_for_its_release(used):
    assert "after its release" in used("cancel", "held").stderr
    assert "Released" in used("release", "held").stdout
    assert used.object("run", "flows:approval", "--key", "held", code=1)["status"] == "cancelled"


def test_releasing_what_is_not_held_says_so(used):
    assert "is not held" in used("release", "busy").stdout


@pytest.mark.parametrize("command", ["show", "journal", "verify", "cancel", "release", "signal"])
def test_an_unknown_key_is_bad_usage_and_makes_no_store(used, command):
    words = (command, "nope", "go") if command == "signal" else (command, "nope")
    assert "No execution has the key 'nope'" in used.refusal(*words)
    assert "no store at other.db" in used.refusal(*words, "--store", "other.db")
    assert not list(used.directory.glob("other*"))


async def test_a_client_gives_up_on_a_locked_store(used, monkeypatch):
    monkeypatch.setattr(stores, "OPENING_PATIENCE_S", 0.1)
    with closing(sqlite3.connect(used.store, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(StoreError, match=r"locked by another process\. Gave up"):
            async with stores.client(str(used.store)) as client:
                await client.execution("busy").signal("stop")
    assert used.sql("SELECT * FROM perdure_inbox") == []
