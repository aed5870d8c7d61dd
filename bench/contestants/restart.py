"""Restarts on a full store and on an empty one, and the takeover from a killed worker."""

import asyncio
import json
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

import perdure

STORED = 100_000
RESTARTS = 9


@perdure.step
async def clock_reading(hang: bool) -> float:
    print(time.monotonic(), flush=True)
    await asyncio.sleep(3600 * hang)
    return 0


@perdure.step
async def noop() -> None:
    pass


@perdure.workflow
async def probe(hang: bool) -> None:
    await clock_reading(hang)


@perdure.workflow
async def filler(seconds: float) -> None:
    await noop()
    await asyncio.sleep(seconds)


async def fill(path: str) -> None:
    async with perdure.Runtime(path, workflows=[filler], drain=60) as runtime:
        for _ in range(STORED // 500):
            batch = [runtime.start(filler, seconds) for seconds in (86_400, 0) for _ in range(500)]
            await (await asyncio.gather(*batch))[-1].result()


async def make_ready(path: str, key: str, hang: bool = False) -> None:
    async with perdure.Runtime(path) as client:
        await client.start(probe, hang, key=key)


async def work(path: str, key: str) -> None:
    """Prints when it began, when the step began, and its peak memory."""
    print(time.monotonic(), flush=True)
    async with perdure.Runtime(path, workflows=[probe, filler]) as runtime:
        await runtime.execution(key).result()
    print(peak_memory())


def peak_memory() -> int:
    # On Linux, ru_maxrss starts from the parent's.
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def worker(path: str, key: str) -> subprocess.Popen:
    command = [sys.executable, "-m", __spec__.name, path, key]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def restart(path: str, key: str) -> tuple[float, float]:
    asyncio.run(make_ready(path, key))
    began, stepped, memory = map(float, worker(path, key).communicate()[0].split())
    return (stepped - began) * 1000, memory


def takeover(path: str, pause: float) -> float:
    asyncio.run(make_ready(path, "hangs", hang=True))
    with worker(path, "hangs") as first:
        first.stdout.readline(), first.stdout.readline()
        with worker(path, "hangs") as second:
            second.stdout.readline()
            time.sleep(pause)
            killed = time.monotonic()
            first.kill()
            resumed = float(second.stdout.readline())
            second.kill()
    return resumed - killed


def main(directory: str) -> dict[str, float]:
    asyncio.run(fill(f"{directory}/full.db"))
    runs = {"full": [], "empty": []}
    for number in range(RESTARTS):
        for name, samples in runs.items():
            samples.append(restart(f"{directory}/{name}.db", f"probe-{number}"))
    figures = {
        f"{name} {figure}": statistics.median(values)
        for name, samples in runs.items()
        for figure, values in zip(("ms", "memory"), zip(*samples, strict=True), strict=True)
    }
    # The pauses differ, so that the kills fall at different points of the survivor's poll.
    slowest = max(takeover(f"{directory}/takeover-{n}.db", 0.5 + n / 20) for n in range(5))
    return figures | {"takeover": slowest}


if __name__ == "__main__":
    if len(sys.argv) == 3:
        asyncio.run(work(*sys.argv[1:]))
    else:
        print(json.dumps(main(sys.argv[1])))
