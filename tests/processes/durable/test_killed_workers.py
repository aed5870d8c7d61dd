"""A real process gets SIGKILL before and after each commit, and inside each task."""

import asyncio
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from perdure.journal.events import InvokeCompleted, InvokeScheduled, TimerFired
from tests.processes.durable import victim
from tests.support.stores import assert_verifies, histories

ROOT = Path(__file__).parents[3]


async def events(store):
    """For each execution, its events."""
    found = await histories(store, "execution")
    return [[entry.event for entry in it.entries] for it in found.values()]


def finished_tasks(journals):
    for journal in journals:
        names = {it.promise_id: it.function_name for it in journal if type(it) is InvokeScheduled}
        done = (names[it.promise_id] for it in journal if type(it) is InvokeCompleted)
        yield from (it for it in done if it in victim.TASKS)


def begun(log):
    return [tuple(it.split()) for it in log.read_text().splitlines()] if log.exists() else []


@pytest.mark.guarantee("PT-2")
@pytest.mark.parametrize("kind", ["bpmn", "cacao"])
async def test_an_instance_finishes_after_a_kill_and_repeats_no_finished_task(
    tmp_path, numbered, kind
):
    command = [sys.executable, "-m", "tests.processes.durable.victim", tmp_path, kind, numbered]
    numbers = subprocess.check_output(command, cwd=ROOT, text=True).split()
    worker, seen, cut_off = victim.Worker(tmp_path, kind, numbered), set(), set()
    for number in numbers:
        store, log = numbered.format(number), tmp_path / f"{number}.log"
        finished, before = set(finished_tasks(await events(store))), begun(log)

        async with asyncio.timeout(30):
            assert await worker.run(number) == {f"__{it}__": 1 for it in victim.TASKS}

        after = Counter(task for task, _ in begun(log)[len(before) :])
        assert after == Counter(set(victim.TASKS) - finished)
        assert len(set(begun(log))) == len(victim.TASKS), "each has one idempotency key"
        journals = await events(store)
        assert len(journals) == 2
        assert sum(type(it) is TimerFired for journal in journals for it in journal) == 1
        await assert_verifies(store)
        seen.add(len(finished))
        cut_off |= {task for task, _ in before} - finished
    assert seen >= {0, 1, 3, 4}
    assert cut_off == set(victim.TASKS)
