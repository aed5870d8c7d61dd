"""Draining a backlog, and whether the length of the backlog changes what one job costs."""

import asyncio
import json
import statistics
import sys

import perdure
from bench import workloads

AT_ONCE = 1000
TAKEN = 2000

open_queue = perdure.Queue("open")
narrow_queue = perdure.Queue("narrow", concurrency=10, partition_concurrency=2)
drain = workloads.Drain()


@perdure.step(queue=open_queue)
async def noop(number: int) -> int:
    drain.step_begins()
    return number


@perdure.workflow
async def fan_out(steps: int) -> int:
    return sum(await asyncio.gather(*(noop(number) for number in range(steps))))


@perdure.workflow(queue=narrow_queue)
async def item() -> None:
    drain.step_begins()


async def draining(path: str) -> float:
    """The parent runs in the same worker, so taking in the results is part of the cost."""
    async with perdure.Runtime(path, [fan_out], queues=[]) as filler:
        await filler.start(fan_out, drain.size, key="parent")
    async with perdure.Runtime(path, [fan_out]) as worker:
        rate = await drain.steps_a_second()
        assert await worker.execution("parent").result() == sum(range(drain.size))
    return rate


async def top_up(path: str, count: int) -> None:
    async with perdure.Runtime(path) as client:
        for first in range(0, count, AT_ONCE):
            numbers = range(first, first + AT_ONCE)
            calls = (item.options(partition=f"t{n % 50}", priority=n % 3) for n in numbers)
            await asyncio.gather(*map(client.start, calls))


async def taking(path: str) -> float:
    """Milliseconds for each job, with every kind of ordering and two limits in play."""
    global drain
    await top_up(path, TAKEN)
    drain = workloads.Drain(TAKEN)
    async with perdure.Runtime(path, [item]):
        return 1000 / await drain.steps_a_second()


async def main(directory: str) -> dict[str, float]:
    figures = {"drain": await draining(f"{directory}/drain.db")}
    backlogs = {"short": 1000, "long": 100_000}
    for name, backlog in backlogs.items():
        await top_up(f"{directory}/{name}.db", backlog)
    costs = {name: [] for name in backlogs}
    for _ in range(5):
        for name in backlogs:
            costs[name].append(await taking(f"{directory}/{name}.db"))
    return figures | {f"{name} ms": statistics.median(ms) for name, ms in costs.items()}


if __name__ == "__main__":
    print(json.dumps(asyncio.run(main(sys.argv[1]))))
