"""`python -m tests.support.victims DIRECTORY URL` runs the all-operations workflow many times.

The nth run is a process of its own with the store `n.db`, and gets SIGKILL at its nth moment:
just before a commit, just after one, or inside a step. It stops when a run has outlived them all.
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
from tests.support.stores import Intercepted


async def with_moments(store, moment):
    async def around(operations, commit):
        moment()
        results = await commit(operations)
        moment()
        return results

    return Intercepted(await open_store(store), around)


async def run(store, key, url, moment=lambda *_: None):
    async with perdure.Runtime(await with_moments(store, moment), everything.WORKFLOWS) as runtime:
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


def kill_at_each_moment(live):
    """`live(n, moment)` is the nth run. It calls `moment` wherever it may be killed."""
    for last in itertools.count(1):
        if not (victim := os.fork()):
            _live_until(last, live)
            os._exit(0)
        if (code := os.waitstatus_to_exitcode(os.waitpid(victim, 0)[1])) != -signal.SIGKILL:
            sys.exit(code)


def main(directory, url):
    import httpcore  # noqa: F401 (with the next line, this spares each run a slow start)

    def live(last, moment):
        everything.on_step.set(moment)
        asyncio.run(run(f"{directory}/{last}.db", str(last), url, moment))

    http._tls()
    kill_at_each_moment(live)


if __name__ == "__main__":
    main(*sys.argv[1:])
