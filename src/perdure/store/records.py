"""The data that crosses the store port."""

from msgspec import Struct

# A stream's `wake_at` is a time, or one of these. Lower values are claimed first.
READY = 0
ORPHANED = -1
"""Its owner died, or left while it had work to do."""
SUSPECT = -2
"""Its owners keep dying, so it is claimed alone."""

SUSPECT_AFTER = 3
"""Deaths of a stream's owners, with no progress between them, that make it a suspect."""

LATE_ARRIVALS = "~late"
"""The key of the system stream that gets the mail of streams that have ended."""


class Hold(Struct, frozen=True):
    kind: str
    reason: str


class Head(Struct, frozen=True, gc=False):
    """Where a stream ends. Kept apart from the entries, it shows when a tail is lost."""

    length: int
    size: int
    hash: bytes
    hlc: int
    status: str


class Identity(Struct, frozen=True, gc=False):
    key: str
    kind: str
    route: str
    """Names the code that can run the stream. A node claims only routes that it serves."""
    generation: int = 0


class StreamRecord(Struct, frozen=True, gc=False):
    row: int
    identity: Identity
    head: Head
    created_at: int
    closed: bool
    hold: Hold | None
    owner: str | None
    epoch: int
    wake_at: int | None
    crashes: int


class Chunk(Struct, frozen=True, gc=False):
    """Consecutive entries of one stream, one a line."""

    sequence: int
    body: bytes


class Page(Struct, frozen=True):
    """Some chunks, and their stream's record as it was at the same instant."""

    record: StreamRecord
    chunks: list[Chunk]
    more: bool


class Message(Struct, frozen=True, gc=False):
    id: str
    """Unique for its sender's intent. It becomes the cause of the entry that records it."""
    to: str
    hlc: int
    body: bytes
    urgent: bool = False
    """A stream that tries to end with this unread is made to read it first."""


class Survey(Struct, frozen=True):
    """All that a node needs to know about work that it did not make itself."""

    flagged: list[StreamRecord]
    """The node's own streams that are newly claimed or have mail."""
    next_wake: int | None
    """The earliest `wake_at` of a stream that the node could claim, suspects aside."""
    suspects: bool
    dead: list[str]
    """Nodes that are known to have died."""
    lapsed: list[str]
    """Nodes whose lease has run out by the store's clock."""
