"""Everything that can be written to a store.

A commit may land although it reports failure, and is then sent again. So each operation must be
safe to apply twice.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Generic, TypeVar

from msgspec import Struct

from perdure.store.records import Chunk, Head, Hold, Identity, Message

R = TypeVar("R", covariant=True)


class Operation(Struct, Generic[R], gc=False):
    """One part of a commit, which gives an `R`."""


class Refusal(Enum):
    EXISTS = auto()
    """Another stream has the key."""
    FENCED = auto()
    """The writer does not own the stream, or no longer does."""
    UNKNOWN = auto()
    """No stream has the key."""
    CLOSED = auto()
    """The stream has ended, so the message went to the late arrivals."""


class Departure(Struct, frozen=True, gc=False):
    """How a stream is left when a write gives it up."""

    wake_at: int | None = None
    hold: Hold | None = None
    closed: bool = False
    yields: bool = False
    """If urgent mail is unread, the write is refused, and the stream given up as it was."""


class Post(Operation[Refusal | None]):
    """Put a message into a stream's inbox. Anyone may."""

    message: Message


class Write(Operation[int | Refusal]):
    """Append to a stream, or create it if `row` is None. Gives the stream's row.

    Nothing of it happens unless the stream still has this owner, epoch and `start` length.
    """

    identity: Identity
    row: int | None
    owner: str | None
    epoch: int
    start: int
    chunks: Sequence[Chunk]
    head: Head
    consumed: Sequence[str] | None = None
    """The messages that leave the inbox. Even an empty list settles the stream's mail flag."""
    effects: "Sequence[Write | Post]" = ()
    departure: Departure | None = None
    progressed: bool = False
    """The stream has shown that it does not kill its owner."""
    created_at: int = 0


class Join(Operation[None]):
    """Take a lease, and take over the streams of `routes` that have a hold of kind `retry`."""

    node: str
    lease_ms: int
    hlc: int
    routes: Sequence[str]
    retry: str | None


class Renew(Operation[bool]):
    """Extend a lease. Gives False if the node has been replaced."""

    node: str
    lease_ms: int
    hlc: int


class Leave(Operation[None]):
    """End a lease in good order. Streams that the node still owns are ready for others."""

    node: str


class Reap(Operation[int | None]):
    """Free the streams of a node, if it is dead or its lease has run out.

    Gives the last stamp known of that node, or None if there was nothing to do.
    """

    node: str


class Claim(Operation[int]):
    """Take up to `limit` unowned streams that are due, each at a new epoch. Gives how many.

    With `suspect`, takes one suspect instead, and clears those that the node has outlived.
    """

    node: str
    routes: Sequence[str]
    now: int
    limit: int
    suspect: bool = False


class Release(Operation[bool]):
    """End a stream's hold. Gives False if it had none."""

    key: str


class Reindex(Operation[bool]):
    """Set what a stream's record derives from its entries, and if it is open make it ready.

    Gives False, and does nothing, if the stream has an owner or is not `length` entries long.
    """

    row: int
    length: int
    status: str
    closed: bool


class RebuildIndexes(Operation[None]):
    """Rebuild the database's own indexes from its tables."""
