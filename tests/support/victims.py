"""`python -m tests.support.victims STORES URL STRIDE` runs the all-operations workflow many times.

Run n is a process of its own with the store `STORES.format(n)`, and gets SIGKILL at its nth moment:
just before a commit, just after one, or inside a step. It prints each n, which grows by STRIDE, and
stops when a run has outlived all its moments.
"""

import asyncio
import itertools
import os
import signal
import sys

import perdure
from perdure.store import open_store
from perdure.workflows import http
from tests.support import everything
from tests.support.stores import Intercepted, lease_for


async def with_moments(store, moment):
    async def around(operations, commit):
        moment()
        results = await commit(operations)
        moment()
        return results

    return Intercepted(await open_store(store), around)


async def run(store, key, url, moment=lambda *_: None):
    watched = await with_moments(store, moment)
    async with perdure.Runtime(watched, everything.WORKFLOWS, lease=lease_for(store)) as runtime:
        execution = await runtime.start(everything.everything, url, key=key)
        if not (await execution.status()).finished:
            await _approve(execution)
        return await execution.result()


async def _approve(execution):
    try:
        await execution.signal("approve", "approved")
    except perdure.AlreadyFinished:
        return  # an earlier process had sent it


def _live_until(last, live):
    moments = itertools.count(1)

    def moment(*_):
        if next(moments) == last:
            os.kill(os.getpid(), signal.SIGKILL)

    live(last, moment)


def kill_at_each_moment(live, stride=1):
    """`live(n, moment)` is the nth run. It calls `moment` wherever it may be killed."""
    for last in itertools.count(1, stride):
        print(last, flush=True)
        if not (victim := os.fork()):
            _live_until(last, live)
            os._exit(0)
        if (code := os.waitstatus_to_exitcode(os.waitpid(victim, 0)[1])) != -signal.SIGKILL:
            sys.exit(code)


def main(stores, url, stride):
    import httpcore  # noqa: F401 (with the next line, this spares each run a slow start)

    def live(last, moment):
        everything.on_step.set(moment)
        asyncio.run(run(stores.format(last), str(last), url, moment))

    http._tls()
    kill_at_each_moment(live, int(stride))


if __name__ == "__main__":
    main(*sys.argv[1:])
