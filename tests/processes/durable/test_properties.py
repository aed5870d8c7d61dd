"""Random diagrams on the real engine. SEEDS in the environment asks for more of them."""

import asyncio
import contextlib
import os
from random import Random

import pytest

import perdure
from perdure.processes.durable import driver
from perdure.processes.kernel import kernel, run
from tests.processes.kernel.generating import Generator
from tests.support import diagrams as d
from tests.support.sites import MovableClock
from tests.support.stores import assert_verifies

SEEDS = int(os.environ.get("SEEDS", "12"))
ROUNDS = 4
CHILD = d.process(
    "start -> work -> xor -[x > 1]-> up -> ask -> end",
    "xor -[default]-> end",
    d.throw("up", d.escalation("A")),
    d.user("ask"),
    id="other",
)


@pytest.fixture(autouse=True)
def _low_limits(monkeypatch):
    monkeypatch.setattr(kernel, "MOST_WORK", 300)
    monkeypatch.setattr(kernel, "_MORE_PER_TOKEN", 0)
    monkeypatch.setattr(run, "MOST_TOKENS", 100)
    monkeypatch.setattr(driver, "INPUTS_PER_JOURNAL", 1)
    monkeypatch.setattr(driver, "_BYTES_PER_INPUT", 10**9)


def some_values(random):
    return {name: random.randint(0, 2) for name in "xyz" if random.random() < 0.4}


def runnable(load, random, handler):
    while True:
        with contextlib.suppress(perdure.InvalidProcess):
            main = d.process(Generator(random).scope(random.randint(0, 2)))
            return load(main, CHILD, process="main", handlers={"*": handler})


async def give_an_input(runtime, execution, random):
    values, tasks = some_values(random), await runtime.tasks()
    inputs = [
        lambda: runtime.publish(random.choice(["m1", "m2"]), values, correlation=1),
        lambda: runtime.broadcast(random.choice(["s1", "s2", "s3"]), values),
        lambda: execution.signal(random.choice(["m1", "m2", "s1"]), values),
        lambda: execution.release(values),
        *[lambda: runtime.task(random.choice(tasks).id).complete(values)] * 2 * bool(tasks),
    ]
    with contextlib.suppress(perdure.NotFound, perdure.AlreadyFinished):
        await random.choice(inputs)()


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.usefixtures("alert_timers")
async def test_any_instance_replays_and_leaves_nothing_behind(store, load, seed):
    random, clock = Random(seed), MovableClock()
    jobs = iter(range(100))

    async def handle(_):
        if next(jobs, None) is None or random.random() < 0.2:  # so that no cycle is endless
            raise OSError
        if random.random() < 0.1:
            raise perdure.BpmnError("A")
        return some_values(random)

    process = runnable(load, random, handle)
    for left in reversed(range(ROUNDS)):
        async with perdure.Runtime(store, [process], clock=clock, drain=0) as runtime:
            execution = await runtime.start(process, {"x": 1, "y": 0}, key="k")
            for _ in range(8):
                await give_an_input(runtime, execution, random)
                clock.skip(0.3)
                await asyncio.sleep(0.003)
            async for it in runtime.executions():
                assert it.hold is None or it.hold.kind == "incident", it
                assert it.error is None or it.error.type == "BpmnError", it
                await runtime.execution(it.key).process()
            if not left:
                await execution.cancel()
                with contextlib.suppress(perdure.Cancelled):
                    await asyncio.wait_for(execution.result(), 30)
                assert [it async for it in runtime.executions() if not it.status.finished] == []
                assert await runtime.tasks() == []
                assert [await runtime.broadcast(it) for it in ("s1", "s2", "s3")] == [0, 0, 0]
    await assert_verifies(store)
