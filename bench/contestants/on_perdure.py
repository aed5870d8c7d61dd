import asyncio
import json
import sys
import time

import perdure
from bench import workloads
from perdure.runtime.upkeep import verify_store
from perdure.store import open_store


@perdure.step
async def noop(number: int) -> int:
    return number


@perdure.workflow
async def chain(steps: int) -> int:
    return sum([await noop(number) for number in range(steps)])


@perdure.workflow
async def fan_out(steps: int) -> int:
    return sum(await asyncio.gather(*(noop(number) for number in range(steps))))


async def main(directory: str) -> dict[str, float]:
    async with perdure.Runtime(f"{directory}/bench.db", workflows=[chain, fan_out]) as runtime:

        def runner(workflow):
            async def run(steps):
                return await (await runtime.start(workflow, steps)).result()

            return run

        async def fan(steps):
            return await workloads.timed(workloads.checked(runner(fan_out), steps))

        figures = await workloads.measure(runner(chain))
        # Ten small ones, so that both sides do the same work and meet the same share of pauses.
        small = sum([await fan(1000) for _ in range(10)]) / 10
        figures["fan_out"] = await fan(10_000) / small
    return figures | await verifying(f"{directory}/verified.db")


async def verifying(path: str) -> dict[str, float]:
    """Entries a second as the busiest workload writes them, and as `verify` checks them."""
    async with perdure.Runtime(path, workflows=[chain]) as runtime:

        async def one_after_another():
            for _ in range(10):
                await (await runtime.start(chain, 10)).result()

        writing = await workloads.timed(asyncio.gather(*(one_after_another() for _ in range(100))))
    store = await open_store(path)
    started = time.perf_counter()
    entries = sum([verdict.entries async for verdict in verify_store(store)])
    checking = time.perf_counter() - started
    await store.close()
    return {"written": entries / writing, "verified": entries / checking}


if __name__ == "__main__":
    print(json.dumps(asyncio.run(main(sys.argv[1]))))
