"""Transactions that hold a user's own SQL as well as ours."""

import contextlib
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from perdure.errors import UsageError
from perdure.store.locations import MEMORY
from perdure.store.operations import Operation
from perdure.store.sqlite.database import Database, is_passing

Apply = Callable[[sqlite3.Connection, Sequence[Operation[Any]]], list[Any]]

_CONTROL = {sqlite3.SQLITE_TRANSACTION, sqlite3.SQLITE_ATTACH, sqlite3.SQLITE_DETACH}
_READING = {sqlite3.SQLITE_READ, sqlite3.SQLITE_SELECT, sqlite3.SQLITE_FUNCTION}
_HARMLESS_PRAGMAS = {
    *("table_info", "table_xinfo", "table_list", "index_list", "index_info", "index_xinfo"),
    *("foreign_key_list", "foreign_key_check"),
    *("data_version", "page_size", "quick_check"),  # full-text tables and ALTER TABLE use these
}


class SqliteTransaction:
    def __init__(self, database: Database, db: sqlite3.Connection, apply: Apply) -> None:
        self._database = database
        self._db: sqlite3.Connection | None = db
        self._apply = apply
        self._lost: Exception | None = None
        """Why it can no longer commit, even if the user's code has caught that error."""

    async def execute(self, sql: str, parameters: Sequence[Any]) -> list[tuple[Any, ...]]:
        db = self._usable()
        db.set_authorizer(_authorize)
        try:
            return db.execute(sql, parameters).fetchall()
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", None)
            if is_passing(error) or code == sqlite3.SQLITE_CORRUPT:
                self._lost = self._database.translated(error)
                raise self._lost from error
            if code == sqlite3.SQLITE_AUTH:
                raise UsageError(
                    "This SQL would control the transaction or the connection, or change a table "
                    "whose name starts with 'perdure_'. Those belong to perdure."
                ) from None
            if not db.in_transaction:  # ON CONFLICT ROLLBACK
                self._lost = error
            raise
        finally:
            db.set_authorizer(None)

    async def apply(self, operations: Sequence[Operation[Any]]) -> list[Any]:
        db = self._usable()
        try:
            return self._apply(db, operations)
        except (sqlite3.Error, OSError) as error:
            self._lost = self._database.translated(error)
            raise self._lost from error

    async def commit(self) -> None:
        self._usable()
        self._db = None
        await self._database.commit()

    async def rollback(self) -> None:
        if self._db is not None:
            self._db = None
            self._database.rollback()

    def _usable(self) -> sqlite3.Connection:
        if self._db is None:
            raise UsageError("This transaction has ended. Use it only inside its step or block.")
        if self._lost is not None:
            raise self._lost
        return self._db


@contextlib.contextmanager
def borrowed(connection: object, database: Database) -> Iterator[sqlite3.Connection]:
    """A caller's connection, fit for our statements. All of them take effect, or none."""
    if not isinstance(connection, sqlite3.Connection):
        raise UsageError(
            f"The connection must be a sqlite3.Connection, not a {type(connection).__name__}. "
            "In Django, that is django.db.connection.connection."
        )
    factories = connection.row_factory, connection.text_factory
    connection.row_factory, connection.text_factory = None, str
    try:
        _check(connection, database)
        # SQLite waits for the write lock only in a transaction that has not read, so write first.
        connection.execute("UPDATE perdure_clock SET floor = floor WHERE 0")
        connection.execute("SAVEPOINT perdure")  # the caller may catch an error, and still commit
        try:
            yield connection
        except BaseException:
            if connection.in_transaction:
                connection.execute("ROLLBACK TO perdure")
            raise
        finally:
            if connection.in_transaction:
                connection.execute("RELEASE perdure")
    finally:
        connection.row_factory, connection.text_factory = factories


def _check(connection: sqlite3.Connection, database: Database) -> None:
    file = connection.execute("PRAGMA database_list").fetchone()[2]
    if database.path == MEMORY or not file or not Path(file).samefile(database.file):
        raise UsageError(
            f"The connection is to {file or MEMORY}, and the store is {database.path}. "
            "To share a transaction, both must be the same file."
        )
    if not connection.in_transaction:
        raise UsageError(
            "The connection has no open transaction to share. Begin one first, "
            "or start the workflow in the ordinary way."
        )


def _authorize(action: int, first: str | None, second: str | None, *_: str | None) -> int:
    if action in _READING:
        return sqlite3.SQLITE_OK
    if action == sqlite3.SQLITE_PRAGMA:
        refused = (first or "").lower() not in _HARMLESS_PRAGMAS
    else:
        column = action == sqlite3.SQLITE_UPDATE
        names = (first,) if column else (first, second)
        refused = action in _CONTROL or any((it or "").lower()[:8] == "perdure_" for it in names)
    return sqlite3.SQLITE_DENY if refused else sqlite3.SQLITE_OK
