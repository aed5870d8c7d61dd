"""The store port, put together from the database, the reads and the writes."""

import asyncio
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from perdure.store.operations import Operation, Write
from perdure.store.records import Chunk, Message, Page, StreamRecord, Survey
from perdure.store.sqlite import reads, upkeep
from perdure.store.sqlite.database import Database
from perdure.store.sqlite.writes import Transaction

_HINT_INTERVAL_S = 0.02
_LARGE_COMMIT_BYTES = 1024 * 1024


class SqliteStore:
    """Leases run on `monotonic`: all processes of a machine share it, and it never steps."""

    def __init__(self, database: Database, monotonic: Callable[[], float] = time.monotonic) -> None:
        self._database = database
        self._monotonic = monotonic
        self._data_version: int | None = None

    @classmethod
    async def open(cls, path: str, *, create: bool = True) -> "SqliteStore":
        return cls(await Database.open(path, create))

    async def commit(self, operations: Sequence[Operation[Any]]) -> list[Any]:
        size = 0
        for operation in operations:
            if type(operation) is Write:
                for chunk in operation.chunks:
                    size += len(chunk.body)
        return await self._database.write(
            lambda db: Transaction(db, self._database.locks, self._now_ms()).apply(operations),
            large=size > _LARGE_COMMIT_BYTES,
        )

    async def floor(self) -> int:
        return await self._database.read(reads.floor)

    async def survey(self, node: str, routes: Sequence[str]) -> Survey:
        locks = self._database.locks
        return await self._database.read(
            lambda db: reads.survey(db, node, routes, locks, self._now_ms())
        )

    async def find(self, keys: Sequence[str]) -> list[StreamRecord]:
        return await self._database.read(lambda db: reads.find(db, keys))

    async def scan(self, kind: str | None, after: int, limit: int) -> list[StreamRecord]:
        return await self._database.read(lambda db: reads.scan(db, kind, after, limit))

    async def count(self) -> int:
        return await self._database.read(reads.count)

    async def page(self, row: int, after: int) -> Page:
        return await self._database.read(lambda db: reads.page(db, row, after))

    async def chunk(self, row: int, sequence: int) -> Chunk | None:
        return await self._database.read(lambda db: reads.chunk(db, row, sequence))

    async def inbox(self, row: int, limit: int) -> list[Message]:
        return await self._database.read(lambda db: reads.inbox(db, row, limit))

    async def audit(self) -> list[str]:
        return await self._database.aside(upkeep.audit)

    async def backup(self, destination: Path) -> None:
        await self._database.aside(lambda db: upkeep.back_up(db, destination))

    async def changed(self) -> None:
        seen = self._data_version
        while self._data_version == seen:
            await asyncio.sleep(_HINT_INTERVAL_S)
            self._data_version = await self._database.read(reads.data_version)

    async def close(self) -> None:
        self._database.close()

    def _now_ms(self) -> int:
        return int(self._monotonic() * 1000)
