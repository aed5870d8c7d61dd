"""The store port, put together from the database, the reads and the writes."""

import asyncio
import sqlite3
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from perdure.store.operations import Operation, Write
from perdure.store.port import DEFAULT_IDLE_MS, Hint, Traits
from perdure.store.records import (
    Chunk,
    DeadLetter,
    Gate,
    Inbox,
    Note,
    Page,
    QueueInfo,
    ScheduleRecord,
    Selection,
    StreamRecord,
    Subscription,
    Survey,
    Topic,
)
from perdure.store.sqlite import letters, reads, topics, upkeep
from perdure.store.sqlite.database import Database
from perdure.store.sqlite.shared import SqliteTransaction, borrowed
from perdure.store.sqlite.transaction import Transaction
from perdure.store.sqlite.writes import HANDLERS

_HINT_INTERVAL_S = 0.02
_LARGE_COMMIT_BYTES = 1024 * 1024


class SqliteStore:
    """Leases run on `monotonic`: all processes of a machine share it, and it never steps."""

    traits = Traits(poll_s=0.25, slow_poll_s=0.25, remote=False)

    def __init__(self, database: Database, monotonic: Callable[[], float] = time.monotonic) -> None:
        self._database = database
        self._monotonic = monotonic
        self._data_version: int | None = None

    @classmethod
    async def open(cls, path: str, *, create: bool = True, adopt: bool = False) -> "SqliteStore":
        return cls(await Database.open(path, create, adopt))

    async def commit(self, operations: Sequence[Operation[Any]]) -> list[Any]:
        size = 0
        for operation in operations:
            if type(operation) is Write:
                for chunk in operation.chunks:
                    size += len(chunk.body)
        return await self._database.write(
            lambda db: self._apply(db, operations), large=size > _LARGE_COMMIT_BYTES
        )

    async def begin(self, idle_ms: int = DEFAULT_IDLE_MS) -> SqliteTransaction:
        return SqliteTransaction(self._database, await self._database.begin(), self._apply)

    def enlist(self, connection: object, operations: Sequence[Operation[Any]]) -> list[Any]:
        with borrowed(connection, self._database) as db:
            return self._apply(db, operations)

    async def identity(self) -> str:
        return await self._database.read(reads.identity)

    async def floor(self) -> int:
        return await self._database.read(reads.floor)

    async def survey(
        self, node: str, routes: Sequence[str], gates: Sequence[Gate] = (), now: int = 0
    ) -> Survey:
        locks = self._database.locks
        return await self._database.read(
            lambda db: reads.survey(db, node, routes, gates, now, locks, self._now_ms())
        )

    async def find(self, keys: Sequence[str]) -> list[StreamRecord]:
        return await self._database.read(lambda db: reads.find(db, keys))

    async def generation(self, key: str, number: int) -> StreamRecord | None:
        return await self._database.read(lambda db: reads.generation(db, key, number))

    async def scan(self, selection: Selection, after: int | None, limit: int) -> list[StreamRecord]:
        # It may have to pass over any number of streams to find a few.
        return await self._database.aside(lambda db: reads.scan(db, selection, after, limit))

    async def count(self) -> int:
        return await self._database.read(reads.count)

    async def page(self, row: int, after: int) -> Page:
        return await self._database.read(lambda db: reads.page(db, row, after))

    async def chunk(self, row: int, sequence: int) -> Chunk | None:
        return await self._database.read(lambda db: reads.chunk(db, row, sequence))

    async def inbox(self, key: str, limit: int) -> Inbox:
        return await self._database.read(lambda db: reads.inbox(db, key, limit))

    async def unread(self, key: str) -> int:
        return await self._database.aside(lambda db: reads.unread(db, key))

    async def notes(self, key: str, topic: Topic, name: str | None, start: int) -> list[Note]:
        return await self._database.read(lambda db: reads.notes(db, key, topic, name, start))

    async def news(self, mark: int | None) -> tuple[list[str] | None, int]:
        return await self._database.read(lambda db: reads.news(db, mark))

    async def queues(self) -> list[QueueInfo]:
        return await self._database.aside(reads.queues)

    async def schedules(self) -> list[ScheduleRecord]:
        return await self._database.read(reads.schedules)

    async def source(self, digest: str) -> bytes | None:
        return await self._database.read(lambda db: reads.source(db, digest))

    async def subscriptions(
        self, topic: str, correlation: str | None = None, key: str | None = None
    ) -> list[Subscription]:
        return await self._database.aside(lambda db: topics.waiting(db, topic, correlation, key))

    async def dead_letters(self, after: int = 0, id: str | None = None) -> list[DeadLetter]:
        return await self._database.read(lambda db: letters.listed(db, after, id))

    async def audit(self) -> list[str]:
        return await self._database.aside(upkeep.audit)

    async def backup(self, destination: Path) -> None:
        await self._database.aside(lambda db: upkeep.back_up(db, destination))

    async def changed(self) -> Hint:
        seen = self._data_version
        while self._data_version == seen:
            await asyncio.sleep(_HINT_INTERVAL_S)
            self._data_version = await self._database.read(reads.data_version)
        return Hint()

    async def close(self) -> None:
        self._database.close()

    def _apply(self, db: sqlite3.Connection, operations: Sequence[Operation[Any]]) -> list[Any]:
        return Transaction(db, HANDLERS, self._database.locks, self._now_ms()).apply(operations)

    def _now_ms(self) -> int:
        return int(self._monotonic() * 1000)
