"""What the engine needs from a store.

Any call may raise `StoreUnavailable`, after which trying again is right, or another
`StoreError`, after which it is not.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

from perdure.store.operations import Operation
from perdure.store.records import Chunk, Message, Page, StreamRecord, Survey


class Store(Protocol):
    async def commit(self, operations: Sequence[Operation[Any]]) -> list[Any]:
        """Apply the operations in order, in one durable transaction, and give their results."""

    async def floor(self) -> int:
        """The highest stamp that was ever written."""

    async def survey(self, node: str, routes: Sequence[str]) -> Survey: ...

    async def find(self, keys: Sequence[str]) -> list[StreamRecord]:
        """The latest generation of each key that exists."""

    async def scan(self, kind: str | None, after: int, limit: int) -> list[StreamRecord]:
        """Streams in the order of their creation, from the one after row `after`."""

    async def count(self) -> int:
        """How many entries all streams should have together."""

    async def page(self, row: int, after: int) -> Page:
        """A bounded run of a stream's chunks, from the first that starts past entry `after`."""

    async def chunk(self, row: int, sequence: int) -> Chunk | None:
        """The chunk that holds an entry."""

    async def inbox(self, row: int, limit: int) -> list[Message]:
        """A stream's oldest unread messages."""

    async def audit(self) -> list[str]:
        """What is wrong with the store that reading its streams one by one would not show."""

    async def backup(self, destination: Path) -> None:
        """Write a new file that holds the store as it was at one instant, while work goes on."""

    async def changed(self) -> None:
        """Return when someone else may have committed. This is only a hint."""

    async def close(self) -> None: ...
