"""All that an instance remembers. It is plain data, so that a new journal can begin from it.

Values are shared between tokens and with the host, so none is ever changed in place.
"""

from typing import Any, Literal, final

from msgspec import Struct

from perdure.processes.jobs import Question

Values = dict[str, Any]

Role = Literal["node", "item", "inner", "undo"]
"""A token at a loop has an `item` for each pass, and that has the `inner` token which does the
work. An `undo` token runs compensation handlers, one after another."""

Stage = Literal[
    "enter",
    "join",
    "arm",
    "repeat",
    "fan_out",
    "item_done",
    "gather",
    "prepare",
    "work",
    "throw",
    "proceed",
    "undo",
    "cancelled",
    "finish",
    "leave",
]


class Completed(Struct, omit_defaults=True):
    """An activity that can still be compensated."""

    node: str
    variables: Values = {}
    inner: "list[Completed]" = []


class Loop(Struct, omit_defaults=True):
    total: int = 0
    started: int = 0
    completed: int = 0
    items: list[Any] | None = None
    outputs: list[Any] | None = None


class Token(Struct, omit_defaults=True, eq=False, gc=False):  # tokens refer to each other by id
    id: int
    node: str
    stage: Stage
    parent: int | None = None
    depth: int = 0
    role: Role = "node"
    via: str = ""
    """The flow by which it came, or for an event sub-process the start event."""
    variables: Values = {}
    result: Values = {}
    children: dict[int, None] = {}
    waits: dict[int, None] = {}
    progress: Any = None
    """How far its job has got, or how many of its triggers it has thrown."""
    rewind: list[Any] = []
    """While an answer covers just one try, this holds the progress from before the question."""
    index: int = 0
    """Of an item."""
    loop: Loop | None = None
    seen: dict[str, dict[int, Values]] = {}
    """For each event that needs all its triggers, those that have come, with their payloads."""

    # At a join, one token stands for all that have arrived.
    arrived: dict[str, int] = {}
    fired: list[str] = []
    """The flows that made a complex gateway fire, until it resets."""

    # At a scope
    joins: dict[str, int] = {}
    pending: list[str] = []
    """Entries that have not begun."""
    listening: bool = False
    interrupted: bool = False
    done: list[Completed] = []
    undo: list[Completed] = []


class Waiting(Struct, tag=True, omit_defaults=True, eq=False, gc=False):
    """Its kinds are final, so `type` tells them apart. `isinstance` is slow for a struct."""

    id: int
    token: int
    node: str
    """The token's own node, or that of an event which it listens for."""


@final
class Invoke(Waiting):
    attempts: int


@final
class Ask(Waiting):
    question: Question
    progress: Any = None


@final
class Child(Waiting):
    process: str
    variables: Values
    guarded: bool
    """Something here catches its failure, so it must fail and not raise an incident."""
    stopped_by: dict[str, bool] = {}
    hands_back: list[str] = []
    """These two are for its `State`."""


class Listening(Waiting):
    trigger: int
    standing: bool
    """It can fire more than once."""


@final
class Timer(Listening):
    due: int
    expression: str
    since: int


@final
class Receive(Listening):
    name: str
    correlation: str
    broadcast: bool


@final
class Watch(Listening):
    held: bool = False


@final
class Incident(Waiting):
    reason: str


Wait = Invoke | Ask | Child | Timer | Receive | Watch | Incident


class State(Struct, omit_defaults=True):
    called: bool = False
    """Another process waits for it, and gets its uncaught errors and escalations."""
    fails: bool = False
    """It fails where it would otherwise raise an incident."""
    partners: list[str] = []
    """Processes of which it has started an instance by a message, or that started it so."""
    stopped_by: dict[str, bool] = {}
    """For each code, whether an escalation with it interrupts the call. "" is for all others."""
    hands_back: list[str] = []
    """The variables that go to its caller with an uncaught error. "" is for all."""
    tokens: dict[int, Token] = {}
    waits: dict[int, Wait] = {}
    last_id: int = 0
    passed: dict[str, int] = {}
    """How often each node has finished and each flow has been taken."""
