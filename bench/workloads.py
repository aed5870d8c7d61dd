"""The workloads that every contestant runs. `run(steps)` starts a chain and awaits its result."""

import asyncio
import statistics
import time


async def timed(work) -> float:
    started = time.perf_counter()
    await work
    return time.perf_counter() - started


async def checked(run, steps: int) -> None:
    result = await run(steps)
    if result != sum(range(steps)):
        raise AssertionError(f"a chain of {steps} steps gave {result!r}")


async def measure(run) -> dict[str, float]:
    await asyncio.gather(*(checked(run, 10) for _ in range(20)))  # warm up
    chain = await timed(checked(run, 1000))
    latencies = [await timed(checked(run, 3)) for _ in range(100)]
    together = await timed(asyncio.gather(*(checked(run, 10) for _ in range(100))))
    return {
        "chain": 1000 / chain,
        "latency": statistics.median(latencies) * 1000,
        "concurrent": 1000 / together,
    }


class Drain:
    """Times a backlog of queued steps, from when the first begins to when the last does."""

    SIZE = 10_000

    def __init__(self, size: int = SIZE) -> None:
        self.size = size
        self._times: list[float] = []

    def step_begins(self) -> None:
        self._times.append(time.perf_counter())

    async def steps_a_second(self) -> float:
        while len(self._times) < self.size:
            await asyncio.sleep(0.05)
        return (self.size - 1) / (self._times[self.size - 1] - self._times[0])
