"""One scratch store as several runtimes see it, and the fuse that kills a worker at a commit."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any, TypeVar

from perdure.errors import StoreError
from perdure.journal import events
from perdure.journal.entries import HASH_LENGTH, Entry
from perdure.journal.events import Event
from perdure.store.operations import Join, Operation, Write
from perdure.store.port import Hint, SharedTransaction, Store
from perdure.workflows.kind import EXECUTION, JOB

T = TypeVar("T")

_Call = tuple[str, int, int]
"""A key, a generation and an operation's number."""


class Crashed(StoreError):
    """A runtime stops dead at a store error that cannot be retried."""


class Fuse:
    """Counts the workers' commits, blows at one of them, and notes what that interrupted."""

    def __init__(self, at: int | None = None, landed: bool = False) -> None:
        self.at = at
        self.landed = landed
        self.commits = 0
        self.blown = False
        self.entries: list[str] = []
        self.ran_twice: list[str] = []
        self._steps: dict[_Call, str] = {}
        self._in_flight: set[_Call] = set()

    async def commit(self, writes: Sequence[Write], commit: Callable[[], Awaitable[T]]) -> T:
        self.commits += 1
        if self.commits != self.at:
            result = await commit()
            self._follow(writes, steps_start=True)
            return result
        if self.landed:
            await commit()
            self._follow(writes, steps_start=False)
        self.blown, self.entries = True, [*self._describe(writes)]
        raise Crashed("The worker was killed.")

    def _follow(self, writes: Sequence[Write], steps_start: bool) -> None:
        for call, entry in _entries(writes):
            match entry.event:
                case events.InvokeScheduled(function_name=name, child_key=None):
                    self._steps[call] = name
                case events.InvokeStarted(queue=None) if steps_start and call in self._steps:
                    if call in self._in_flight:
                        self.ran_twice.append(self._steps[call])
                    self._in_flight.add(call)
                case events.InvokeCompleted() | events.InvokeRetrying():
                    self._in_flight.discard(call)

    def _describe(self, writes: Sequence[Write]) -> Iterator[str]:
        names = dict(self._steps)
        for call, entry in _entries(writes):
            event = entry.event
            if isinstance(event, events.InvokeScheduled):
                names[call] = event.function_name
            name = names.get(call) or getattr(event, "signal_name", None) or ""
            yield f"{call[0]}[{entry.sequence}] {type(event).__name__} {name}".rstrip()


def _entries(writes: Sequence[Write]) -> Iterator[tuple[_Call, Entry[Event]]]:
    for write in writes:
        for line in (line for chunk in write.chunks for line in chunk.body.split(b"\n")):
            entry = EXECUTION.decoder.decode(line[HASH_LENGTH + 1 :])
            position = getattr(entry.event, "promise_id", -1)
            yield (write.identity.key, write.identity.generation, position), entry


def _journal_writes(operations: Sequence[Operation[Any]]) -> list[Write]:
    kinds = (EXECUTION.name, JOB.name)
    return [it for it in operations if isinstance(it, Write) and it.identity.kind in kinds]


class Connection:
    """Stands in for the store, which outlives it. With a fuse, it is a worker's."""

    def __init__(self, store: Store, peers: list["Connection"], fuse: Fuse | None = None) -> None:
        self.node: str | None = None
        self.dead = False
        self._store = store
        self._peers = peers
        self._fuse = fuse
        self._news = asyncio.Event()
        peers.append(self)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._store, name)

    async def commit(self, operations: Sequence[Operation[Any]]) -> list[Any]:
        self.node = next((it.node for it in operations if isinstance(it, Join)), self.node)
        return await self.through_fuse(operations, lambda: self._store.commit(operations))

    async def begin(self, idle_ms: int) -> SharedTransaction:
        return _Transaction(await self._store.begin(idle_ms), self)

    async def changed(self) -> Hint:
        await self._news.wait()
        self._news.clear()
        return Hint()

    async def close(self) -> None:
        pass

    async def through_fuse(
        self, operations: Sequence[Operation[Any]], commit: Callable[[], Awaitable[T]]
    ) -> T:
        if self.dead:
            raise Crashed("The worker was killed.")
        try:
            if self._fuse is not None and (writes := _journal_writes(operations)):
                return await self._fuse.commit(writes, commit)
            return await commit()
        except Crashed:
            self.dead = True
            raise
        finally:
            for peer in self._peers:
                if peer is not self:
                    peer._news.set()


class _Transaction:
    def __init__(self, shared: SharedTransaction, connection: Connection) -> None:
        self._shared = shared
        self._connection = connection
        self._applied: list[Operation[Any]] = []

    async def execute(self, sql: str, parameters: Sequence[Any]) -> list[tuple[Any, ...]]:
        return await self._shared.execute(sql, parameters)

    async def apply(self, operations: Sequence[Operation[Any]]) -> list[Any]:
        self._applied += operations
        return await self._shared.apply(operations)

    async def commit(self) -> None:
        await self._connection.through_fuse(self._applied, self._shared.commit)

    async def rollback(self) -> None:
        await self._shared.rollback()
