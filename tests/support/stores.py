"""Looking into a real store, and getting between it and the engine."""

import asyncio
import contextlib
import inspect
import sqlite3
import subprocess
from pathlib import Path

import psycopg

from perdure.runtime import inspection
from perdure.store import open_store
from perdure.store.locations import is_postgres
from perdure.store.postgres.address import Address


class Intercepted:
    """A real store whose commits pass through `around(operations, commit)`."""

    def __init__(self, store, around):
        self._store = store
        self._around = around

    async def commit(self, operations):
        return await self._around(operations, self._store.commit)

    def __getattr__(self, name):
        return getattr(self._store, name)


class Borrowed:
    """An open store that stays open."""

    def __init__(self, store):
        self._store = store

    async def close(self):
        pass

    def __getattr__(self, name):
        return getattr(self._store, name)


@contextlib.asynccontextmanager
async def opened(path):
    store = Borrowed(path) if hasattr(path, "commit") else await open_store(path)
    try:
        yield store
    finally:
        await store.close()


def sql(location, query, *values):
    """Run a statement beside the store, with SQLite's placeholders and names of tables."""
    if not is_postgres(location):
        with contextlib.closing(sqlite3.connect(location, timeout=30)) as db, db:
            return db.execute(query, values).fetchall()
    with connection_to(location, autocommit=True) as db:
        query = query.replace("perdure_", f"{Address.parse(location).schema}.")
        cursor = db.execute(query.replace("?", "%s"), values or None)
        return cursor.fetchall() if cursor.description else []


def replaced(location, column, old, new):
    """SQL for a column of bytes with one text put for another."""
    if is_postgres(location):
        return f"convert_to(replace(convert_from({column}, 'UTF8'), '{old}', '{new}'), 'UTF8')"
    return f"CAST(replace({column}, '{old}', '{new}') AS BLOB)"


def stored_bytes(location):
    """All that someone with the file, or with an SQL prompt on the server, could read."""
    if not is_postgres(location):
        files = [it for it in (location, f"{location}-wal") if Path(it).exists()]
        # In another process, because closing the file in this one would drop SQLite's locks.
        return subprocess.check_output(["cat", *files])
    schema = Address.parse(location).schema
    with connection_to(location) as db:
        tables = db.execute("SELECT tablename FROM pg_tables WHERE schemaname = %s", [schema])
        rows = [row for (it,) in tables for row in db.execute(f"SELECT * FROM {schema}.{it}")]
    return b"\n".join(it if type(it) is bytes else str(it).encode() for row in rows for it in row)


def lease_for(location):
    """For a worker that is to die. SQLite sees a death at once, and a server waits this long."""
    return 1 if is_postgres(str(location)) else 3600


async def given_up(location):
    """Wait until every worker of the store, all of which have died, counts as dead."""
    async with opened(location) as store:

        async def all_gone():
            survey = await store.survey("nobody", [])
            return len({*survey.dead, *survey.lapsed}) == survey.peers

        await until(all_gone)


def connection_to(url, **options):
    return psycopg.connect(url.partition("?")[0], prepare_threshold=None, **options)


async def histories(path, kind=None):
    """Every stream's verified history, by key, or by `key#generation` for an earlier one."""

    def name_of(record):
        name = record.identity
        return f"{name.key}#{name.generation}" if record.superseded else name.key

    async with opened(path) as store:
        return {
            name_of(record): await inspection.history_of(store, record)
            async for record in inspection.records(store, kind)
        }


async def assert_verifies(path):
    found = await histories(path)
    assert found
    assert {key: history.problems for key, history in found.items() if history.problems} == {}
    return found


async def system_events(path, cls):
    found = await histories(path, "system")
    entries = sorted(
        (e for history in found.values() for e in history.entries), key=lambda e: e.hlc
    )
    return [entry.event for entry in entries if isinstance(entry.event, cls)]


async def until(condition, seconds=30):
    """Poll a plain or async function until its answer is true, and return that answer."""
    async with asyncio.timeout(seconds):
        while True:
            answer = condition()
            if answer := await answer if inspect.isawaitable(answer) else answer:
                return answer
            await asyncio.sleep(0.005)
