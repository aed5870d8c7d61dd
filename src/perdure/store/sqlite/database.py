"""One SQLite connection, used from an event loop without holding it up.

Statements run on the loop: they touch only memory, and in a thread each would have to win the
GIL back. The two things that can be slow do not. Waiting for a lock is asynchronous, and COMMIT
moves to a thread whenever the disk is slower than the hop to that thread.
"""

import asyncio
import contextlib
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from perdure.errors import NotFound, StoreDamaged, StoreError, StoreUnavailable
from perdure.store.locations import MEMORY
from perdure.store.sqlite import schema
from perdure.store.sqlite.locks import FileLocks, Locks, NoLocks

T = TypeVar("T")

_SLOW_COMMIT_S = 0.001
_LOCK_PAUSES_S = (0.001,) * 20 + (0.005,) * 36
_PASSING = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_LOCKED,
    sqlite3.SQLITE_NOMEM,
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_PROTOCOL,
}
_SETTINGS = (
    "PRAGMA synchronous = FULL",
    "PRAGMA fullfsync = ON",  # on macOS a plain fsync stops at the drive's cache
    "PRAGMA journal_size_limit = 67108864",
    "PRAGMA cache_size = -8192",
)


class Database:
    def __init__(self, path: str, connection: sqlite3.Connection, locks: Locks) -> None:
        self.path = path
        self.locks = locks
        self.file = Path(path).absolute()
        self._db = connection
        self._turn = asyncio.Lock()
        self._thread = None if path == MEMORY else ThreadPoolExecutor(1, "perdure-commit")
        self._commit_s = 2 * _SLOW_COMMIT_S  # a moving average, which starts out wary

    @classmethod
    async def open(cls, path: str, create: bool, adopt: bool = False) -> "Database":
        size = 0 if path == MEMORY else _size_of(Path(path), create)
        try:
            connection = sqlite3.connect(
                path if path == MEMORY else Path(path).absolute(),
                timeout=0,
                isolation_level=None,
                check_same_thread=False,
            )
        except sqlite3.Error as error:
            raise StoreError(f"Cannot open {path}: {error}. Check its permissions.") from None
        database = cls(path, connection, NoLocks() if path == MEMORY else FileLocks(Path(path)))
        try:
            await database._prepare(size, create, adopt)
        except BaseException:
            database.close()
            raise
        return database

    async def _prepare(self, size: int, create: bool, adopt: bool) -> None:
        if size == 1:  # SQLite takes a file of one byte for an empty database
            raise schema.not_a_store(self.path)
        ready = await self.read(lambda db: schema.is_ready(db, self.path, adopt))
        if not ready and not create:
            raise _no_store(self.path)
        try:
            for setting in _SETTINGS:
                self._db.execute(setting)
            if self._db.execute("PRAGMA journal_mode").fetchone() not in [("wal",), ("memory",)]:
                await self._begin("PRAGMA journal_mode = WAL")
                self.locks.stop_writing()
        except (sqlite3.Error, OSError) as error:
            raise self.translated(error) from error
        if not ready:
            await self.write(lambda db: schema.create(db, self.path, adopt))

    async def read(self, query: Callable[[sqlite3.Connection], T]) -> T:
        """Run `query` on one snapshot."""
        async with self._turn:
            try:
                self._db.execute("BEGIN")
                try:
                    return query(self._db)
                finally:
                    self._db.rollback()
            except (sqlite3.Error, OSError) as error:
                raise self.translated(error) from error

    async def write(self, change: Callable[[sqlite3.Connection], T], large: bool = False) -> T:
        """Run `change` in one transaction, and return when that is on the disk."""
        db = await self.begin()
        try:
            result = change(db)
        except BaseException as error:
            self.rollback()
            if isinstance(error, sqlite3.Error | OSError):
                raise self.translated(error) from error
            raise
        await self.commit(large)
        return result

    async def begin(self) -> sqlite3.Connection:
        """The connection is the caller's alone until `commit` or `rollback`."""
        try:
            await self._begin("BEGIN IMMEDIATE", keep_turn=True)
        except (sqlite3.Error, OSError) as error:
            raise self.translated(error) from error
        return self._db

    async def commit(self, large: bool = False) -> None:
        try:
            if self._thread is not None and (large or self._commit_s > _SLOW_COMMIT_S):
                # Shielded, because the write lock is released only when it has run.
                await asyncio.shield(_off_the_loop(self._thread, lambda: self._end("COMMIT")))
            else:
                self._end("COMMIT")
        except (sqlite3.Error, OSError) as error:
            raise self.translated(error) from error
        finally:
            self._turn.release()

    def rollback(self) -> None:
        try:
            self._end("ROLLBACK")
        except (sqlite3.Error, OSError) as error:
            raise self.translated(error) from error
        finally:
            self._turn.release()

    async def _begin(self, statement: str, keep_turn: bool = False) -> None:
        """Take our write lock and then SQLite's. Readers get their turns while we wait."""
        for pause in _LOCK_PAUSES_S:
            await self._turn.acquire()
            begun = False
            try:
                begun = self._try_locked(statement)
            finally:
                if not (begun and keep_turn):
                    self._turn.release()
            if begun:
                return
            await asyncio.sleep(pause)
        raise StoreUnavailable(f"{self.path} is locked by another process.")

    def _try_locked(self, statement: str) -> bool:
        if not self.locks.try_writing():
            return False
        try:
            self._db.execute(statement).fetchall()
        except sqlite3.Error as error:
            self.locks.stop_writing()
            if _code(error) == sqlite3.SQLITE_BUSY:
                return False
            raise
        return True

    def _end(self, statement: str) -> None:
        started = time.perf_counter()
        try:
            if statement == "COMMIT":
                self._db.execute(statement)
        finally:
            try:
                self._db.rollback()  # does nothing after a commit that worked
            finally:
                self.locks.stop_writing()
        self._commit_s += (time.perf_counter() - started - self._commit_s) / 16

    async def aside(self, work: Callable[[sqlite3.Connection], T]) -> T:
        """Run a long read in a thread, on a connection of its own. Writers are not held up."""

        def run() -> T:
            with contextlib.closing(sqlite3.connect(self.file)) as db:
                return work(db)

        try:
            if self.path == MEMORY:
                async with self._turn:
                    return work(self._db)
            return await _off_the_loop(None, run)
        except (sqlite3.Error, OSError) as error:
            raise self.translated(error) from error

    def close(self) -> None:
        if self._thread is not None:
            self._thread.shutdown()
        self._db.close()
        self.locks.close()

    def translated(self, error: Exception) -> StoreError:
        if is_passing(error):
            return StoreUnavailable(f"{self.path} cannot be used just now: {error}.")
        if _code(error) == sqlite3.SQLITE_NOTADB:
            return schema.not_a_store(self.path)
        return StoreDamaged(f"{self.path} is damaged: {error}. Restore it from a backup.")


def _off_the_loop(executor: ThreadPoolExecutor | None, work: Callable[[], T]) -> asyncio.Future[T]:
    loop = asyncio.get_running_loop()
    try:
        return loop.run_in_executor(executor, work)
    except RuntimeError:  # once the main thread has ended, executors take no more work
        done: asyncio.Future[T] = loop.create_future()
        done.set_result(work())
        return done


def is_passing(error: Exception) -> bool:
    return isinstance(error, OSError) or _code(error) in _PASSING


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _no_store(path: str) -> NotFound:
    return NotFound(f"There is no store at {path} yet.")


def _size_of(path: Path, create: bool) -> int:
    try:
        if path.is_dir():
            raise StoreError(f"{path} is a directory. Name a file, such as {path / 'perdure.db'}.")
        if not path.parent.is_dir():
            raise StoreError(f"Cannot open {path}: create the directory {path.parent} first.")
        return path.stat().st_size
    except FileNotFoundError:
        if create:
            return 0
        raise _no_store(str(path)) from None
    except OSError as error:
        raise StoreError(f"Cannot open {path}: {error.strerror}.") from None
