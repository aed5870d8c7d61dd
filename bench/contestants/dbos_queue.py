"""A backlog on a DBOS queue with no limits, which is its fastest setting."""

import asyncio
import json
import sys

from dbos import DBOS

from bench import workloads
from bench.contestants.on_dbos import configure

drain = workloads.Drain()


@DBOS.step()
async def queued_noop(number: int) -> int:
    drain.step_begins()
    return number


async def fill(directory: str, mode: str = "default") -> None:
    configure(directory, mode)
    DBOS.listen_queues([])
    DBOS.launch()
    queue = await DBOS.register_queue_async("bench")
    for number in range(drain.size):
        await queue.enqueue_async(queued_noop, number)


async def work(directory: str, mode: str = "default") -> dict[str, float]:
    configure(directory, mode)
    DBOS.launch()
    return {"drain": await drain.steps_a_second()}


if __name__ == "__main__":
    for phase in (fill, work):
        try:
            figures = asyncio.run(phase(*sys.argv[1:]))
        finally:
            DBOS.destroy()
    print(json.dumps(figures))
