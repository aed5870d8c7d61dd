"""What the engine needs from a store.

Any call may raise `StoreUnavailable`, after which trying again is right, or another
`StoreError`, after which it is not.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from perdure.store.operations import Operation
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

DEFAULT_IDLE_MS = 15_000


class Traits(NamedTuple):
    poll_s: float
    """How often an idle node may look at the store, in case a hint was lost."""
    slow_poll_s: float
    """The same, for what can wait a little."""
    remote: bool
    """A server does the work, for several writers at once. Otherwise they take turns."""


class Hint(NamedTuple):
    """By default, anything may have happened."""

    work: bool = True
    """A node may have something to claim or to read."""
    news: bool = True
    """A stream may have ended, been held or left a note."""
    mail: tuple[tuple[str, str], ...] = ()
    """Streams that have been sent something, each as its owner and its key."""


class SharedTransaction(Protocol):
    """One transaction for a user's own SQL and for operations. It must be ended."""

    async def execute(self, sql: str, parameters: Sequence[Any]) -> list[tuple[Any, ...]]:
        """An error in the SQL is raised as the driver's own, and not as a `StoreError`."""

    async def apply(self, operations: Sequence[Operation[Any]]) -> list[Any]: ...

    async def commit(self) -> None: ...

    async def rollback(self) -> None:
        """Does nothing once the transaction has ended."""


class Store(Protocol):
    traits: Traits

    async def commit(self, operations: Sequence[Operation[Any]]) -> list[Any]:
        """Apply the operations in order, in one durable transaction, and give their results."""

    async def begin(self, idle_ms: int = DEFAULT_IDLE_MS) -> SharedTransaction:
        """A store that can will end it once this process has been frozen for `idle_ms`."""

    def enlist(self, connection: Any, operations: Sequence[Operation[Any]]) -> list[Any]:
        """Apply operations in the open transaction of a caller's own blocking connection."""

    async def identity(self) -> str:
        """32 random hex digits, drawn when the store was made."""

    async def floor(self) -> int:
        """The highest stamp that was ever written."""

    async def survey(
        self, node: str, routes: Sequence[str], gates: Sequence[Gate] = (), now: int = 0
    ) -> Survey: ...

    async def find(self, keys: Sequence[str]) -> list[StreamRecord]:
        """The latest generation of each key that exists."""

    async def generation(self, key: str, number: int) -> StreamRecord | None: ...

    async def scan(self, selection: Selection, after: int | None, limit: int) -> list[StreamRecord]:
        """Streams in the order of their creation or its reverse, from the one after row `after`."""

    async def count(self) -> int:
        """How many entries all streams should have together."""

    async def page(self, row: int, after: int) -> Page:
        """A bounded run of a stream's chunks, from the first that starts past entry `after`.

        Raises `NotFound` if the stream has been pruned.
        """

    async def chunk(self, row: int, sequence: int) -> Chunk | None:
        """The chunk that holds an entry."""

    async def inbox(self, key: str, limit: int) -> Inbox:
        """A bounded run of a key's oldest unread messages."""

    async def unread(self, key: str) -> int:
        """How many messages a key's inbox holds."""

    async def notes(self, key: str, topic: Topic, name: str | None, start: int) -> list[Note]:
        """A bounded run of one name's notes from position `start`, or with None all of a topic."""

    async def news(self, mark: int | None) -> tuple[list[str] | None, int]:
        """The keys with notes since `mark`, or None if that is not known, and the next mark."""

    async def queues(self) -> list[QueueInfo]:
        """Each queue that has work in it."""

    async def schedules(self) -> list[ScheduleRecord]: ...

    async def source(self, digest: str) -> bytes | None: ...

    async def subscriptions(
        self, topic: str, correlation: str | None = None, key: str | None = None
    ) -> list[Subscription]:
        """Those that are still waiting, oldest first. `key` includes what it has started."""

    async def dead_letters(self, after: int = 0, id: str | None = None) -> list[DeadLetter]:
        """A bounded run of them from past row `after`, or else the one with this id."""

    async def audit(self) -> list[str]:
        """What is wrong with the store that reading its streams one by one would not show."""

    async def backup(self, destination: Path) -> None:
        """Write a new file that holds the store as it was at one instant, while work goes on."""

    async def changed(self) -> Hint:
        """Return when someone else may have committed."""

    async def close(self) -> None: ...
