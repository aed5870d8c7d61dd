"""Transactions that hold a user's own SQL as well as ours."""

import asyncio
import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import asyncpg

from perdure.errors import StoreError, UsageError
from perdure.store.operations import Operation
from perdure.store.postgres import batches
from perdure.store.postgres.batches import Batch
from perdure.store.postgres.connections import FAILURES, Connection, Database, Pool, is_passing

_LONGEST_LOCKED_MS = 1000
_ENDING_S = 2.0
_SIGNS_OF_LIFE = 3
_DURABLY = (
    "SELECT set_config('synchronous_commit', 'on', true) "
    "WHERE current_setting('synchronous_commit') = 'off'"
)
# The user's SQL may have taken on a role that cannot write to the store.
_AS_OURSELVES = (
    "SELECT set_config('perdure.role', current_setting('role'), true); SET LOCAL role TO DEFAULT"
)
_AS_BEFORE = "SELECT set_config('role', current_setting('perdure.role'), true)"
_ASKED_FOR = (asyncpg.QueryCanceledError, asyncpg.LockNotAvailableError)  # as by NOWAIT

_IGNORED = r"--[^\n]*|/\*.*?\*/"
_TOKENS = re.compile(
    rf"""{_IGNORED}|(?<!\w)[eE]'(?:[^'\\]|\\.|'')*'|'[^']*'|"[^"]*"|\$(\w*)\$.*?\$\1\$"""
    r"|(?P<mark>\?[0-9]*)|(?P<own>\$[0-9])",
    re.DOTALL,
)
_GAP = rf"(?:[\s;]|{_IGNORED})*+"
_SAVEPOINTS = re.compile(
    rf"{_GAP}(savepoint|release|rollback(\s+(work|transaction))?\s+to)\b", re.I | re.DOTALL
)
_CONTROL = re.compile(
    rf"{_GAP}(begin|start|commit|end|abort|rollback|prepare|discard|reset|listen"
    r"|set(?!\s+(local(?!\s+transaction)|constraints)\b))\b",
    re.I | re.DOTALL,
)


class PostgresTransaction:
    """The database ends it if it hears nothing for `idle_ms`, as when this process is frozen."""

    def __init__(self, database: Database, pool: Pool, sender: str, idle_ms: int) -> None:
        self._database = database
        self._pool = pool
        self._sender = sender
        self._idle_ms = idle_ms
        self._connection: Connection | None = None
        self._turn = asyncio.Lock()
        self._lost: Exception | None = None
        """Why it can no longer commit, even if the user's code has caught that error."""

    async def begin(self) -> None:
        self._connection = await self._pool.take()
        self._pulse = asyncio.create_task(self._show_life())
        try:
            async with self._turn:
                await self._run(f"BEGIN; {_idle_limit(self._idle_ms)}")
        except BaseException:
            self._end(sound=False)
            raise

    async def execute(self, sql: str, parameters: Sequence[Any]) -> list[tuple[Any, ...]]:
        """As on SQLite, a statement that fails is undone alone."""
        own_savepoint = _SAVEPOINTS.match(sql)
        if not own_savepoint and _CONTROL.match(sql):
            raise UsageError(
                "This SQL would control the transaction or the connection, which belong to "
                "perdure. For a setting, use SET LOCAL."
            )
        async with self._turn:
            sql = numbered(sql) if parameters else sql
            try:
                rows = await self._fetch(sql, parameters)
            except asyncpg.InvalidCachedStatementError:  # its table has changed since
                rows = await self._fetch(sql, parameters)
            if not own_savepoint:  # then ours has gone, or would take the user's with it
                await self._run("RELEASE perdure")
            return rows

    async def _fetch(self, sql: str, parameters: Sequence[Any]) -> list[tuple[Any, ...]]:
        await self._run("SAVEPOINT perdure")
        try:
            with self._using(theirs=True) as connection:
                return [tuple(row) for row in await connection.fetch(sql, *parameters)]
        except Exception as error:
            if not isinstance(error, StoreError):
                self._lost = None
                await self._run("ROLLBACK TO perdure; RELEASE perdure")
            raise

    async def apply(self, operations: Sequence[Operation[Any]]) -> list[Any]:
        if operations:
            batch = Batch(operations)
            way = "guest" if batches.only_creates(operations) else batch.way
            return await self.send(batch, way)
        async with self._turn:
            await self._run("SET CONSTRAINTS ALL IMMEDIATE", theirs=True)
        return []

    async def send(self, batch: Batch, way: str, abandoned: Sequence[str] = ()) -> list[Any]:
        async with self._turn:
            return await self._send(batch, way, abandoned)

    async def _send(self, batch: Batch, way: str, abandoned: Sequence[str]) -> list[Any]:
        schema = self._database.address.schema
        with self._using() as connection:
            await connection.execute(_AS_OURSELVES)
            if batch.staged:
                await connection.copy_records_to_table(
                    "staged", records=batch.staged, schema_name=schema
                )
            if way != "guest":  # others will wait for its locks
                await connection.execute(_idle_limit(min(self._idle_ms // 2, _LONGEST_LOCKED_MS)))
            query = f'SELECT "{schema}".commit_all($1, $2, $3, $4)'
            answer = await connection.fetchval(query, batch.text, way, self._sender, abandoned)
            if batch.staged:
                await connection.execute(f'DELETE FROM "{schema}".staged')
            if way == "guest":  # after any other, only the commit is left
                await connection.execute(_AS_BEFORE)
        return batches.results_of(answer)

    async def commit(self) -> None:
        async with self._turn:
            await self._run(f"{_DURABLY}; COMMIT", theirs=True)
            self._end(sound=True)

    async def rollback(self) -> None:
        if (connection := self._connection) is None:
            return
        sound = False
        try:
            with contextlib.suppress(*FAILURES):  # hanging up has the same effect
                async with asyncio.timeout(_ENDING_S), self._turn:
                    await connection.execute("ROLLBACK")
                    sound = True
        finally:
            self._end(sound)

    async def _run(self, statements: str, theirs: bool = False) -> None:
        with self._using(theirs) as connection:
            await connection.execute(statements)

    @contextlib.contextmanager
    def _using(self, theirs: bool = False) -> Iterator[Connection]:
        """Any error loses the transaction. In SQL that is `theirs`, only an outage is ours."""
        if (connection := self._connection) is None:
            raise UsageError("This transaction has ended. Use it only inside its step or block.")
        if self._lost is not None:
            raise self._lost
        try:
            with self._database.watching(connection):
                yield connection
        except FAILURES as error:
            if theirs and not _is_outage(error, connection):
                self._lost = error
                raise
            self._lost = self._database.translated(error)
            raise self._lost from None
        except asyncio.CancelledError:
            self._lost = _interrupted()
            raise

    def _end(self, sound: bool) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            self._pulse.cancel()
            self._pool.give_back(connection, sound)

    async def _show_life(self) -> None:
        with contextlib.suppress(Exception):  # it is in `_lost`
            while True:
                await asyncio.sleep(self._idle_ms / 1000 / _SIGNS_OF_LIFE)
                async with self._turn:
                    await self._run("SELECT")


def _idle_limit(milliseconds: int) -> str:
    return f"SET LOCAL idle_in_transaction_session_timeout = {min(milliseconds, 2**31 - 1)}"


def _interrupted() -> Exception:
    return UsageError("A statement of this transaction was interrupted, so it cannot go on.")


def _is_outage(error: Exception, connection: Connection) -> bool:
    from_server = isinstance(error, asyncpg.PostgresError) and not isinstance(error, _ASKED_FOR)
    return connection.is_closed() or (from_server and is_passing(error))


def numbered(sql: str) -> str:
    """With PostgreSQL's `$1` for SQLite's `?` and `?1`, unless it has any of the former."""
    if any(token["own"] for token in _TOKENS.finditer(sql)):
        return sql
    count = itertools.count(1)
    return _TOKENS.sub(lambda it: f"${it[0][1:] or next(count)}" if it["mark"] else it[0], sql)
