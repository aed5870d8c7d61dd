import contextlib
import importlib.util
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import pytest

import perdure

EXAMPLE = Path(__file__).parents[2] / "examples/research"
TOPICS = ("tides", "glaciers", "monsoons")
SURVEYS = [f"Survey: {it}" for it in TOPICS]
SUMMARIES = [f"Summarise: notes on {it}" for it in TOPICS]
REPORT = [*(f"A summary of the notes on {it}." for it in TOPICS), "1500 tokens"]
PATIENCE_S = 60


@pytest.fixture
def model(store, monkeypatch):
    """The stand-in, which refuses connections until `up()`. It stalls on `stall_at`."""
    spec = importlib.util.spec_from_file_location("model", EXAMPLE / "model.py")
    spec.loader.exec_module(model := importlib.util.module_from_spec(spec))
    scripted, over = model.answer, threading.Event()

    def answer(prompt):
        model.asked.append(prompt)
        if prompt in model.stall_at:
            model.stalled.release()
            over.wait()
        return scripted(prompt)

    def up():
        server.server_activate()
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        stack.callback(server.shutdown)

    model.answer, model.up, model.asked, model.PAUSE_S = answer, up, [], 0
    model.stall_at, model.stalled = [], threading.Semaphore(0)
    server = model.ThreadingHTTPServer(("127.0.0.1", 0), model.Handler, bind_and_activate=False)
    with server, contextlib.ExitStack() as stack:
        server.server_bind()  # so the port stays ours while it is down
        monkeypatch.setenv("MODEL_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("PERDURE_STORE", store)
        yield model
        over.set()


@contextlib.contextmanager
def study():
    """The process gets SIGKILL on the way out."""
    command = [sys.executable, EXAMPLE / "study.py", "s1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(PATIENCE_S, process.kill)
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


def question(process):
    """Its title, and the id of its task."""
    return process.stdout.readline().strip(), process.stdout.readline().split()[-1]


def approve(store, task):
    with perdure.BlockingRuntime(store) as client:
        client.task(task).complete()


def publish(store, process):
    title, task = question(process)
    assert title == "Publish the report"
    approve(store, task)
    assert process.stdout.read().splitlines() == REPORT
    assert process.wait() == 0


def test_a_kill_repeats_only_the_calls_that_were_under_way(model, store):
    model.stall_at = SUMMARIES
    model.up()
    with study():
        assert all(model.stalled.acquire(timeout=PATIENCE_S) for _ in TOPICS)
    model.stall_at = []
    with study() as process:
        publish(store, process)
    assert Counter(model.asked) == Counter(SURVEYS + 2 * SUMMARIES)


def test_an_outage_pauses_the_team_through_a_kill_until_the_model_is_back(model, store):
    with study() as process:
        title, task = question(process)
    assert "3 workspaces" in title
    assert "model_unavailable" in title
    with perdure.BlockingRuntime(store) as client:
        states = [(it.state, it.paused) for it in client.workspaces("s1")]
    assert states == [("active", True), *3 * [("blocked", False)]]

    model.up()
    with study() as process:
        assert question(process) == (title, task)
        approve(store, task)
        publish(store, process)
    assert Counter(model.asked) == Counter(SURVEYS + SUMMARIES)
    with perdure.BlockingRuntime(store) as client:
        trail = client.workspace("s1").trail().entries
    actions = [it.body["coordinator_action"] for it in trail if it.event_type == "system_degraded"]
    assert actions == ["pause_dispatch", "escalate"]
