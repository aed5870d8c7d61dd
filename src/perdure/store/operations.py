"""Everything that can be written to a store.

A commit may land although it reports failure, and is then sent again. So each operation must be
safe to apply twice.
"""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Generic, TypeVar

from msgspec import Struct

from perdure.journal.events import Placement
from perdure.store.records import (
    Chunk,
    DeadLetter,
    Gate,
    Head,
    Hold,
    Identity,
    Message,
    Note,
    Publication,
    Source,
    Subscription,
)

R = TypeVar("R", covariant=True)

REPEATED = -1


class Operation(Struct, Generic[R], gc=False, tag=True, omit_defaults=True):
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


class Taken(Struct, frozen=True):
    """A new stream was refused, because the one with this key has its `dedupe` id."""

    key: str


class Departure(Struct, frozen=True, gc=False, omit_defaults=True):
    """How a stream is left when a write gives it up."""

    wake_at: int | None = None
    hold: Hold | None = None
    closed: bool = False
    yields: bool = False
    """If urgent mail is unread, the write is refused, and the stream given up as it was."""
    successor: "Write | None" = None
    """The next generation of a closed stream. It takes over the inbox and the place in a queue."""
    carried: Sequence[Message] = ()
    """Mail that goes back to the front of the inbox, for the successor."""


class Post(Operation[Refusal | Taken | None]):
    """Put a message into a stream's inbox. Anyone may."""

    message: Message
    once: bool = False
    """Keep a receipt, and accept the same id again without posting it."""
    opening: "Write | None" = None
    """Creates the stream first, if no stream has the key. One of another name gives `EXISTS`."""


class Keep(Operation[None]):
    """Store a note. It is only ever an effect of a `Write`, which keeps it from repeating."""

    note: Note


class Prune(Operation[None]):
    """Remove a closed stream. The last generation of a key stays while an earlier one does."""

    row: int


class Deposit(Operation[None]):
    source: Source


class Publish(Operation[int]):
    """Gives how many subscriptions got it. A message that none took waits until it expires."""

    publication: Publication
    receipt: str = ""
    receipt_until: int = 0
    """Until then, the same topic and receipt publish nothing, and give the same answer."""
    tells_repeat: bool = False
    """They give `REPEATED` instead, as does a commit that is sent again."""
    receipt_scope: str = ""
    """Takes the topic's place for the receipt, which then counts on every topic."""


class Subscribe(Operation[None]):
    """It takes messages that are waiting. Does nothing if the key has one of this name."""

    subscription: Subscription


class Accept(Operation[None]):
    """A stream has received a published message, so that it will go to no other."""

    key: str
    name: str
    publication: str


class Unsubscribe(Operation[None]):
    """Messages that it was given and has not accepted are offered again, as of `now`."""

    key: str
    name: str
    now: int


class Enrol(Operation[None]):
    """Make these a key's only subscriptions. `opening` creates its stream, if it needs one."""

    opening: "Write"
    subscriptions: Sequence[Subscription]
    now: int


class Bury(Operation[None]):
    """Add a dead letter, or replace the one with its id."""

    letter: DeadLetter


class Exhume(Operation[bool]):
    """Remove a dead letter, with effects. Gives False, and has none, if it is not there."""

    id: str
    effects: "Sequence[Effect]" = ()


class Write(Operation[int | Refusal | Taken]):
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
    effects: "Sequence[Effect]" = ()
    departure: Departure | None = None
    progressed: bool = False
    """The stream has shown that it does not kill its owner."""
    created_at: int = 0
    placement: Placement | None = None
    labels: Mapping[str, str] | None = None
    otherwise: Post | None = None
    """Posted if a new stream is refused."""
    serial: int | None = None
    """For effects that come with no entry, where the fence cannot tell a write from its repeat."""


Effect = Write | Post | Keep | Prune | Deposit | Publish | Subscribe | Accept | Unsubscribe | Bury


class Opening(Operation[Chunk | None]):
    """Read the first chunk of a key's oldest generation, as this transaction sees it."""

    key: str


class Reload(Operation[None]):
    """Flag a stream that a node owns but has had to forget, at a new epoch."""

    row: int
    node: str


class Join(Operation[None]):
    """Take a lease, and take over the streams of `routes` that have a hold of a kind in `retry`.

    Where a gate limits what one worker runs, such streams are only made ready.
    """

    node: str
    lease_ms: int
    hlc: int
    routes: Sequence[str]
    retry: Sequence[str]
    gates: Sequence[Gate] = ()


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

    With the room that is left, admits waiting streams as far as their `gates` allow.
    With `suspect`, clears the suspects that the node has outlived, and instead takes half of those
    that are left, or one alone if it has been on probation before.
    """

    node: str
    routes: Sequence[str]
    now: int
    limit: int
    suspect: bool = False
    gates: Sequence[Gate] = ()


class Release(Operation[bool]):
    """End a stream's hold. Gives False if it had none."""

    key: str
    then: Post | None = None


class Reindex(Operation[bool]):
    """Set what a stream's record derives from its entries, and if it is open make it ready.

    Gives False, and does nothing, if the stream has an owner or is not `length` entries long.
    """

    row: int
    length: int
    status: str
    closed: bool
    placement: Placement | None = None
    labels: Mapping[str, str] | None = None


class RebuildIndexes(Operation[None]):
    """Rebuild the database's own indexes from its tables."""


class Declare(Operation[None]):
    """Create or update a schedule. A new `timing` counts from `now`, and so misses nothing."""

    name: str
    timing: str
    spec: bytes
    now: int


class Tick(Operation[bool]):
    """Move a schedule's cursor, with effects. Gives False if it is paused or has moved."""

    name: str
    cursor: int
    to: int
    effects: Sequence[Effect]
    last_key: str | None


class Pause(Operation[bool]):
    """Pause a schedule, or resume it from `now`. Gives False if there is none of that name."""

    name: str
    paused: bool
    now: int


class Unschedule(Operation[bool]):
    name: str
