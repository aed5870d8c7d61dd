"""A table of the user's own in the store, and workers that die while steps write to it.

`python -m tests.workflows.ledger DIRECTORY` runs `bookkeeping` many times. The nth run is a process
with the store `n.db`, and gets SIGKILL at its nth moment. It stops when a run outlives them all.
"""

import asyncio
import itertools
import os
import signal
import sys

import perdure
from perdure.store import open_store
from perdure.store.locations import is_postgres
from tests.support.stores import Intercepted, sql

BOOKS = perdure.Queue("books", concurrency=2)


async def insert(n):
    """Gives how often `n` is in the ledger now."""
    tx = perdure.current_transaction()
    await tx.execute("CREATE TABLE IF NOT EXISTS ledger (n integer)")
    await tx.execute("INSERT INTO ledger VALUES (?)", [n])
    return (await tx.execute("SELECT count(*) FROM ledger WHERE n = ?", [n]))[0][0]


@perdure.step(transactional=True)
async def book(n: int) -> int:
    return await insert(n)


@perdure.step(transactional=True, queue=BOOKS)
async def book_queued(n: int) -> int:
    return await insert(n)


@perdure.workflow
async def bookkeeping() -> list[int]:
    first = await book(1)
    return [first, *await asyncio.gather(book(2), book(3), book_queued(4)), await book(5)]


def rows(store):
    tables = "pg_tables WHERE tablename" if is_postgres(store) else "sqlite_master WHERE name"
    if not sql(store, f"SELECT 1 FROM {tables} = 'ledger'"):
        return []
    return [n for (n,) in sql(store, "SELECT n FROM ledger ORDER BY n")]


async def _plainly(what, call):
    return await call()


class Meddled(Intercepted):
    """A real store. Its commits, and all calls for shared transactions, pass through `around`."""

    def __init__(self, store, around=_plainly):
        super().__init__(store, lambda batch, commit: around("batch", lambda: commit(batch)))
        self._meddle = around

    async def begin(self, idle_ms):
        shared = await self._meddle("begin", lambda: self._store.begin(idle_ms))
        return _MeddledTransaction(shared, self._meddle)


class _MeddledTransaction:
    def __init__(self, shared, around):
        self._shared, self._around = shared, around

    def __getattr__(self, name):
        return lambda *args: self._around(name, lambda: getattr(self._shared, name)(*args))


async def run(store, around=_plainly, key="books", **options):
    meddled = Meddled(await open_store(store), around)
    async with perdure.Runtime(meddled, [bookkeeping], **options) as runtime:
        return await (await runtime.start(bookkeeping, key=key)).result()


def _live_until(last, directory):
    moments = itertools.count(1)

    def moment():
        if next(moments) == last:
            os.kill(os.getpid(), signal.SIGKILL)

    async def around(what, call):
        if what == "commit":
            moment()
        result = await call()
        if what in ("batch", "execute", "commit"):
            moment()
        return result

    asyncio.run(run(f"{directory}/{last}.db", around))


def main(directory):
    for last in itertools.count(1):
        if not (victim := os.fork()):
            _live_until(last, directory)
            os._exit(0)
        if (code := os.waitstatus_to_exitcode(os.waitpid(victim, 0)[1])) != -signal.SIGKILL:
            sys.exit(code)


if __name__ == "__main__":
    main(*sys.argv[1:])
