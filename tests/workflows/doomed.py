"""`python -m tests.workflows.doomed STORE KIND` keeps three worker processes on one store.

Each gets SIGKILL at a moment of its own, just before a commit or just after one, and is replaced.
Once many have died, the others live, until this program's input is closed.
"""

import asyncio
import fcntl
import itertools
import os
import select
import signal
import sys
import time
import traceback
from pathlib import Path

import perdure
from perdure.engine.patience import persevere
from perdure.store import open_store
from perdure.store.operations import Claim, Tick, Write
from tests.support.stores import Intercepted, lease_for

WORKERS, DEATHS, PLACES = 3, 30, 2
START, SPEED = 2_000_000_000, 20


class FastClock(perdure.Clock):
    """The same in every process, and many times as fast as the machine's."""

    def __init__(self, origin):
        self._origin = origin

    def wall(self):
        return START + (time.monotonic() - self._origin) * SPEED


@perdure.workflow(schedule=perdure.Cron("* * * * * *", missed="all"))
async def tick(when) -> float:
    return when.timestamp()


@perdure.step(queue=perdure.Queue("q", PLACES))
async def job(directory: str, number: int) -> int:
    """Holds one of as many file locks as the queue has places. A death releases it."""
    for place in range(PLACES):
        with Path(directory, f"place-{place}").open("a") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            print(os.getpid(), file=file)
            await asyncio.sleep(0.005)
            return number
    raise RuntimeError("the queue's limit is broken")


@perdure.workflow
async def fan(directory: str, count: int) -> list[int]:
    return await asyncio.gather(*(job(directory, number) for number in range(count)))


KINDS = {"ticks": (tick, (Tick,)), "jobs": (fan, (Claim, Write))}


async def work(location, kind, clock, last):
    (workflow, watched), moments = KINDS[kind], itertools.count(1)

    def moment(operations):
        if any(isinstance(it, watched) for it in operations) and next(moments) == last:
            os.kill(os.getpid(), signal.SIGKILL)

    async def around(operations, commit):
        moment(operations)
        results = await commit(operations)
        moment(operations)
        return results

    store = Intercepted(await persevere(open_store, location), around)
    async with perdure.Runtime(
        store, [workflow], clock=clock, lease=lease_for(location)
    ) as runtime:
        await runtime.serve_forever()


def main(location, kind):
    clock, alive, born = FastClock(time.monotonic()), set(), 0
    earliest = 1 if kind == "ticks" else 9
    try:
        while not select.select([sys.stdin], [], [], 0.005)[0]:
            while alive and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                alive.remove(ended[0])
                assert os.waitstatus_to_exitcode(ended[1]) == -signal.SIGKILL
                print("killed", flush=True)
            while len(alive) < WORKERS:
                born += 1
                if not (pid := os.fork()):
                    last = earliest + born % 8 if born <= DEATHS else None
                    try:
                        asyncio.run(work(location, kind, clock, last))
                    finally:
                        traceback.print_exc()
                        os._exit(1)
                alive.add(pid)
    finally:
        for pid in alive:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
