"""A workflow that continues as new on every iteration: its memory, and the time to resume it."""

import asyncio
import json
import statistics
import sys
import time

import perdure
from bench.contestants.restart import peak_memory

EARLY, LATE = 1000, 100_000
RESUMES = 15


@perdure.step
async def noop(number: int) -> int:
    return number


@perdure.workflow
async def endless(iteration: int, pause_at: int) -> None:
    await noop(iteration)
    while iteration == pause_at:
        request = await perdure.receive_request("run until", int)
        request.reply(iteration)
        pause_at = request.payload
    perdure.continue_as_new(endless, iteration + 1, pause_at)


async def resume_ms(path: str, iteration: int) -> float:
    """From opening a worker to the workflow's answer."""
    started = time.perf_counter()
    async with perdure.Runtime(path, [endless]) as runtime:
        assert await runtime.execution("endless").ask("run until", iteration) == iteration
        return (time.perf_counter() - started) * 1000


async def run_until(path: str, iterations: list[int]) -> list[int]:
    """The process's peak memory at each of these, in one worker's life."""
    peaks = []
    async with perdure.Runtime(path, [endless]) as runtime:
        execution = await runtime.start(endless, 0, 0, key="endless")
        for iteration in iterations:
            await execution.ask("run until", iteration)
            while (await execution.info()).generation < iteration:
                await asyncio.sleep(0.1)
            peaks.append(peak_memory())
    return peaks


async def main(directory: str) -> dict[str, float]:
    stores = {EARLY: f"{directory}/early.db", LATE: f"{directory}/late.db"}
    await run_until(stores[EARLY], [EARLY])
    # By a tenth of the way SQLite's page cache, which has a fixed size, has filled.
    early_memory, late_memory = await run_until(stores[LATE], [LATE // 10, LATE])
    times = {iteration: [] for iteration in stores}
    for _ in range(RESUMES):
        for iteration, path in stores.items():
            times[iteration].append(await resume_ms(path, iteration))
    return {
        "early memory": early_memory,
        "late memory": late_memory,
        "early ms": statistics.median(times[EARLY]),
        "late ms": statistics.median(times[LATE]),
    }


if __name__ == "__main__":
    print(json.dumps(asyncio.run(main(sys.argv[1]))))
