import contextlib
import importlib.util
import subprocess
import sys
import threading
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples/agent"
TASK = "Order 7 is no good."


@pytest.fixture
def model(store, monkeypatch):
    """The stand-in. It lists what it was `asked`, and stalls once in its answer to `stall_at`."""
    spec = importlib.util.spec_from_file_location("model", EXAMPLE / "model.py")
    spec.loader.exec_module(model := importlib.util.module_from_spec(spec))
    scripted, over = model.answer, threading.Event()

    def answer(last_message):
        model.asked.append(last_message)
        parts = scripted(last_message)
        yield next(parts)
        if last_message == model.stall_at and model.asked.count(last_message) == 1:
            over.wait()
        else:
            yield from parts

    model.answer, model.asked, model.stall_at, model.PAUSE_S = answer, [], None, 0
    with model.serve() as server:
        monkeypatch.setenv("MODEL_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("PERDURE_STORE", store)
        yield model
        over.set()
        server.shutdown()


@contextlib.contextmanager
def chat(*options):
    """The process gets SIGKILL on the way out."""
    command = [sys.executable, EXAMPLE / "chat.py", "c1", *options]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(process, ending):
    text = ""
    while not text.endswith(ending):
        character = process.stdout.read(1)
        assert character, process.stderr.read()
        text += character
    return text


def answer(signal, payload):
    command = [sys.executable, "-m", "perdure", "signal", "c1", signal, payload]
    subprocess.run(command, check=True, capture_output=True)


def test_kills_repeat_no_finished_call_of_the_model_or_a_tool(model):
    model.stall_at = "arrived broken"
    with chat() as process:
        read_until(process, "model: It ")
        process.kill()
        assert process.stderr.read() == "[looking up order 7]\n"
    with chat() as process:
        shown = read_until(process, "perdure signal c1 approve-1 true")
        process.kill()
        assert process.stderr.read() == ""
    assert "model: It [cut off]\nmodel: It arrived broken, so" in shown
    answer("approve-1", "true")
    with chat() as process:
        transcript, tools = process.communicate()
    assert transcript == f"{shown}\nmodel: Your money is on its way. \n"
    assert (tools, process.returncode) == ("[refunding order 7]\n", 0)
    assert model.asked == [TASK, "arrived broken", "arrived broken", "refunded"]


def test_a_refusal_goes_back_to_the_model(model):
    with chat() as process:
        read_until(process, "approve-1 true")
        answer("approve-1", "false")
        assert "not allowed" in process.stdout.read()
        assert "refunding" not in process.stderr.read()


def test_no_answer_in_time_is_a_refusal(store, monkeypatch):
    monkeypatch.setenv("PERDURE_STORE", store)
    monkeypatch.delenv("MODEL_URL", raising=False)  # so that it starts the stand-in itself
    with chat("--patience", "0.05") as process:
        transcript, tools = process.communicate()
    assert transcript.endswith("model: I am not allowed to refund it. \n")
    assert (tools, process.returncode) == ("[looking up order 7]\n", 0)
