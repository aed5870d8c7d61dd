"""Random diagrams under random inputs. SEEDS in the environment asks for more of them."""

import os
from random import Random

import msgspec
import pytest

from perdure import BpmnError
from perdure.processes import bpmn
from perdure.processes.kernel import kernel, run
from perdure.processes.kernel.state import Child, Receive, Timer
from tests.processes.kernel.generating import Generator
from tests.processes.kernel.hosts import Instance
from tests.support import diagrams as d

SEEDS = int(os.environ.get("SEEDS", "120"))
INPUTS = 40


@pytest.fixture(autouse=True)
def low_limits(monkeypatch):
    monkeypatch.setattr(kernel, "MOST_WORK", 300)
    monkeypatch.setattr(kernel, "_MORE_PER_TOKEN", 0)
    monkeypatch.setattr(run, "MOST_TOKENS", 100)


def give_an_input(it, random):
    values = {name: random.randint(0, 2) for name in "xyz" if random.random() < 0.4}
    waits = sorted(it.open_waits.values(), key=lambda wait: wait.id)
    wait, luck = random.choice(waits or [None]), random.random()
    if wait is None or (it.incidents and luck > 0.7):
        it.retry(**values)
    elif isinstance(wait, Receive) and wait.broadcast:
        it.signal(wait.name, values)
    elif isinstance(wait, Timer):
        it.complete(wait)
    elif isinstance(wait, Receive) or luck > 0.25:
        it.complete(wait, values)
    elif isinstance(wait, Child) and luck > 0.2:
        it.kernel.escalated(wait.id, "A", values)
    else:
        it.kernel.fail(wait.id, random.choice([BpmnError("A"), BpmnError("B"), OSError()]))
    it.settle()


def assert_sound(it):
    state, kernel_run = it.kernel.state, it.kernel.run
    assert {*it.open_waits, *kernel_run.watches, *kernel_run.incidents} == {*state.waits}
    assert sorted(wait for token in state.tokens.values() for wait in token.waits) == sorted(
        state.waits
    )
    _, *others = state.tokens
    assert sorted(child for token in state.tokens.values() for child in token.children) == others
    for token in () if it.kernel.ended else state.tokens.values():
        is_listening = token.stage == "work" and token.waits
        is_held = any(wait in kernel_run.incidents for wait in token.waits)
        assert token.children or token.stage == "join" or is_listening or is_held, token


def story(process, seed, resuming):
    random, states = Random(seed), []
    it = Instance(process, {"x": 1, "y": 0}, resuming, called=seed % 5 == 0)
    while True:
        assert_sound(it)
        if any("round and round" in reason for reason in it.incidents):
            return states, False  # just where it is stopped depends on a count that starts anew
        states.append(msgspec.json.encode(it.kernel.state))
        if it.kernel.ended or len(states) > INPUTS or len(it.kernel.state.tokens) > 100:
            return states, it.log, it.published, it.escalations, it.completed
        give_an_input(it, random)


def test_no_token_or_wait_is_lost_and_resuming_from_json_changes_nothing():
    runnable = completed = 0
    for seed in range(SEEDS):
        text = d.diagram(d.process(Generator(Random(seed)).scope(seed % 3)))
        reading = bpmn.read(text.encode(), "random.bpmn")
        if any(it.severity == "error" for it in reading.problems):
            continue
        try:
            straight = story(reading.processes[0], seed, resuming=False)
            assert story(reading.processes[0], seed, resuming=True) == straight
        except Exception as error:
            error.add_note(f"with seed {seed}")
            raise
        runnable, completed = runnable + 1, completed + straight[-1]
    assert runnable > SEEDS / 2
    assert completed > SEEDS / 10
