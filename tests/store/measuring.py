"""How much work a store does, counted so that a scan shows without a clock."""

import contextlib

import pytest

from perdure.store.locations import is_postgres
from perdure.store.postgres.address import Address
from tests.support.stores import connection_to, opened

_RELATIONS = "FROM pg_class WHERE relnamespace = %s::regnamespace"
_TABLES = f"SELECT oid::regclass::text {_RELATIONS} AND relkind = 'r'"
# Rows alone would miss a walk through an index in which few entries match.
_READ = f"""
    SELECT sum(pg_stat_get_tuples_returned(oid) + pg_stat_get_blocks_fetched(oid)) {_RELATIONS}
"""


def meter(store, location):
    return (PostgresMeter if is_postgres(location) else SqliteMeter)(store, location)


class SqliteMeter:
    """Counts the steps of its virtual machine."""

    slack = 0

    def __init__(self, store, location):
        self._store = store
        self.work = 0

    async def fill(self, operations):
        await self._store.commit(operations)

    def plans(self):
        yield "its only ones"

    @contextlib.asynccontextmanager
    async def counting(self):
        def count():
            self.work += 10

        self.work, connection = 0, self._store._database._db
        connection.set_progress_handler(count, 10)
        yield
        connection.set_progress_handler(None, 0)


class PostgresMeter:
    """Counts the rows and the pages that are read. The test must be marked `fresh`."""

    slack = 50
    """Pages: an index gains a level, and keeps those of dead rows until the next vacuum."""

    def __init__(self, store, location):
        if store._database.pooled:
            pytest.skip("only a session of one's own can be made to report its counts")
        self._store, self._location = store, location
        self.work = 0
        self._each_table("ALTER TABLE {} SET (autovacuum_enabled = off)")

    async def fill(self, operations):
        """In another session, so that the store keeps the plans that it made while it was small."""
        async with opened(self._location) as other:
            for start in range(0, len(operations), 500):
                await other.commit(operations[start : start + 500])
            await _report(other)

    def plans(self):
        yield "those made while it was small"
        self._each_table("ANALYZE {}")
        yield "those made after ANALYZE"

    @contextlib.asynccontextmanager
    async def counting(self):
        before = await self._read()
        yield
        self.work = await self._read() - before

    async def _read(self):
        await _report(self._store)
        with connection_to(self._location) as db:
            return int(db.execute(_READ, [Address.parse(self._location).schema]).fetchone()[0])

    def _each_table(self, statement):
        with connection_to(self._location, autocommit=True) as db:
            for (table,) in db.execute(_TABLES, [Address.parse(self._location).schema]).fetchall():
                db.execute(statement.format(table))
            db.execute("SELECT pg_stat_force_next_flush()")


async def _report(store):
    for connection in [*store._writer._idle, *store._readers._idle]:
        await connection.execute("SELECT pg_stat_force_next_flush()")
