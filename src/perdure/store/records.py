"""The data that crosses the store port."""

from typing import Literal

from msgspec import Struct

Topic = Literal["state", "output", "reply", "heartbeat", "receipt"]

# A stream's `wake_at` is a time, or one of these. Lower values are claimed first.
READY = 0
ORPHANED = -1
"""Its owner died, or left while it had work to do."""
SUSPECT = -2
"""Its owners keep dying, so it is claimed on probation."""
WITHDRAWN = -3
"""It is only to be ended, so no queue's limit keeps it waiting."""
END_OF_TIME = 2**46
"""Later than any time that perdure stores."""

SUSPECT_AFTER = 3
"""Deaths of a stream's owners, with no progress between them, that make it a suspect."""

LATE_ARRIVALS = "~late"
"""The key of the system stream that gets the mail of streams that have ended.

One id may have gone to several keys, so there each has its key and a line break before it.
"""

TAP = "~tap"
"""A subscription to this gets a copy of all that is published on topics which begin with its
`correlation`, apart from what is private to a conversation. It does not count as a taker."""

INCIDENT = "incident"
"""The one kind of hold that mail and timers still get past. Whoever claims the stream for them
ends the hold, and sets it again when there is once more nothing else to do."""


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
    queued: bool = False
    """It waits for its queue or its start time, and has not run yet."""
    superseded: bool = False
    """It has ended, and the next generation of its key carries on."""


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
    final: bool = False
    """It ends its stream, so it goes ahead of other mail, and past a hold."""


class Inbox(Struct, frozen=True):
    messages: list[Message]
    more: bool


class Note(Struct, frozen=True, gc=False):
    """A value that clients read without the journal. It belongs to a key, over all generations."""

    key: str
    topic: Topic
    name: str
    value: bytes
    position: int | None = 0
    """A note replaces the one at its position. With None, it takes the next free one."""


class Source(Struct, frozen=True):
    """A definition that executions are pinned to. It is kept once, under its SHA-256."""

    digest: str
    body: bytes


class Publication(Struct, frozen=True):
    id: str
    topic: str
    correlation: str
    hlc: int
    body: bytes
    expires_at: int = 0
    """Until then it waits for a subscriber."""
    broadcast: bool = False
    """It goes to every subscriber, and waits for none."""
    conversation: str = ""
    """If set, only subscriptions with the same one get it."""
    not_to: str = ""
    """A key that does not get it."""
    overheard: bool = False
    """It is a message, but subscriptions that take only broadcasts get it too."""


class Subscription(Struct, frozen=True):
    """Has what is published on a topic posted to a stream, under the id `<its id> <name>`."""

    key: str
    name: str
    topic: str
    correlation: str = ""
    """An empty one takes any."""
    mode: Literal["once", "each", "start"] = "once"
    """Those that `start` executions get a message only if no other does, and then all get it."""
    broadcast: bool | None = None
    """Whether it takes broadcasts or messages. With None, both."""
    conversation: str = ""
    since: int = 0
    note: bytes | None = None
    """For whoever lists subscriptions."""


class DeadLetter(Struct, frozen=True):
    """An event that could not be taken in or delivered. It stays until an operator removes it."""

    id: str
    body: bytes
    row: int = 0


class RateLimit(Struct, frozen=True):
    starts: int
    period_ms: int


class Gate(Struct, frozen=True):
    """A queue as one node serves it: the routes that it runs from there, and the limits."""

    queue: str
    routes: tuple[str, ...]
    concurrency: int | None = None
    worker_concurrency: int | None = None
    partition_concurrency: int | None = None
    rate: RateLimit | None = None
    partition_rate: RateLimit | None = None


class QueueInfo(Struct, frozen=True):
    name: str
    delayed: int
    waiting: int
    running: int


class ScheduleRecord(Struct, frozen=True):
    name: str
    spec: bytes
    cursor: int
    """Every tick up to this time has been started or passed over."""
    paused: bool
    last_key: str | None
    since: int
    """When it got its present timing."""


class Selection(Struct, frozen=True, kw_only=True):
    """Which streams to list. Each field that is set narrows it."""

    kind: str | None = None
    held_too: bool = False
    """Held streams of other kinds as well."""
    current: bool = False
    """Only the latest generation of each key."""
    unfinished: bool = False
    statuses: tuple[str, ...] = ()
    """Any of these. `held` and `queued` count as statuses here."""
    name: str | None = None
    """The part of the route before its last `@`."""
    route: str | None = None
    created_from: int | None = None
    created_before: int | None = None
    closed_before: int | None = None
    """A stamp."""
    labels: tuple[tuple[str, str], ...] = ()
    newest_first: bool = False


class Survey(Struct, frozen=True):
    """All that a node needs to know about work that it did not make itself."""

    flagged: list[StreamRecord]
    """The node's own streams that are newly claimed or have mail."""
    next_wake: int | None
    """When the node could first claim or admit a stream, suspects aside."""
    suspects: bool
    dead: list[str]
    """Nodes that are known to have died."""
    lapsed: list[str]
    """Nodes whose lease has run out by the store's clock."""
    peers: int = 0
    """How many other nodes there are."""
