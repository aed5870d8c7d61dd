"""What both readers produce and the kernel runs: a graph of nodes, whatever the file was.

An execution is pinned to a `Bundle` as it is stored, so a later reader cannot change its course.
That makes these classes part of the store's format: add fields with defaults, and change none.

Nodes lie flat in their process. A scope only names where its tokens begin, so two scopes may
lead to the same nodes, as the branches of a playbook do.
"""

from typing import Literal

from msgspec import Raw, Struct

from perdure.processes.commands.model import Action

Dialect = Literal["json", "feel", "juel", "java", "python", "xpath", "stix", "prose"]
"""`json` is a constant. `juel` is text with `${...}` in it. `prose` cannot be evaluated."""

TriggerKind = Literal[
    "message",
    "signal",
    "timer",
    "conditional",
    "error",
    "escalation",
    "compensate",
    "cancel",
    "terminate",
    "failure",
]
"""`failure` is whatever would otherwise be an incident, uncaught errors included."""

NodeKind = Literal[
    "start",  # passes its token on; its triggers say what starts its scope
    "throw",  # throws each of its triggers, if any; without flows it is an end event
    "catch",  # waits for a trigger: an intermediate or boundary event, or a receive task
    "job",  # runs as a step: by a handler, or by its script or its action
    "person",  # waits in the task list
    "call",  # runs another process as a child execution
    "scope",  # a process, any kind of sub-process, or a playbook's block
    "exclusive",
    "inclusive",
    "parallel",
    "complex",
    "race",  # an event-based gateway; its flows lead to `catch` nodes
]


class Part(Struct, frozen=True, omit_defaults=True):
    pass


class Expr(Part, frozen=True):
    text: str
    dialect: Dialect


class Assignment(Part, frozen=True):
    target: str
    """A variable's name, exactly as it is written."""
    source: Expr
    path: tuple[str, ...] = ()
    """Keys inside the variable, if only that part of it is set."""
    optional: bool = False
    """It is passed over if its source is null or names a variable that is not set."""
    default: bool = False
    """It is passed over if its target is set."""
    together: bool = False
    """Those with this mark do not see what the others set, as they set it in another process."""


class Script(Part, frozen=True):
    code: Expr
    result: str = ""
    """The variable that gets the value of `code`. Without one, `code` is made of assignments."""


class Trigger(Part, frozen=True):
    kind: TriggerKind
    name: Expr | None = None
    """Of a message or a signal, or the code of an error or an escalation. None catches any code."""
    value: Expr | None = None
    """A message's correlation key, a condition, or a timer as ISO 8601 or cron text."""
    payload: Expr | None = None
    """What a throw sends, in place of the variables that its node's `inputs` set."""
    variable: str = ""
    """Where a catch keeps the whole payload, or the code of an error or an escalation."""
    message_variable: str = ""
    """Where a catch keeps the text of an error."""
    to: str = ""
    """The process in this file that a thrown message goes to, if that is known."""
    starts: bool = False
    """The thrown message starts that process."""
    activity: str = ""
    """The one node to compensate."""
    wait: bool = True
    """A throw waits for the compensation to end."""


class Flow(Part, frozen=True):
    id: str
    target: str
    condition: Expr | None = None
    default: bool = False
    name: str = ""


class Repeat(Part, frozen=True, tag=True):
    """A standard loop."""

    condition: Expr | None = None
    test_before: bool = False
    most: int | None = None


class Milestone(Part, frozen=True):
    """Signals or errors that a multi-instance activity throws when one of its items ends."""

    triggers: tuple[Trigger, ...]
    condition: Expr | None = None
    first_only: bool = False


class ForEach(Part, frozen=True, tag=True):
    """A multi-instance activity, over a `collection` or else `count` times."""

    collection: Expr | None = None
    count: Expr | None = None
    sequential: bool = False
    item: str = ""
    """The variable that holds each item."""
    first_index: int = 1
    """Where `loopCounter` begins."""
    output: Expr | None = None
    """Evaluated when an item ends, and kept at the item's place in the list `outputs`."""
    outputs: str = ""
    locals: tuple[str, ...] = ()
    """Variables of which each item has its own, once it sets them."""
    until: Expr | None = None
    milestones: tuple[Milestone, ...] = ()
    counts: bool = False
    """Its items see `nrOfInstances` and its kin as variables, and not only `until` does."""


class AdHoc(Part, frozen=True):
    """Makes a scope begin each of its `entries` once, and end early when `until` holds."""

    sequential: bool = False
    chosen: Expr | None = None
    """The ids of the entries to begin, if not all."""
    until: Expr | None = None
    cancels_rest: bool = True


class Node(Part, frozen=True):
    id: str
    kind: NodeKind
    name: str = ""
    line: int | None = None
    element: str = ""
    """The id in the file, for a node that a reader has made up or has copied from elsewhere."""
    flows: tuple[Flow, ...] = ()
    """Outgoing, in the order in which conditions are tried."""

    # Events
    triggers: tuple[Trigger, ...] = ()
    all_triggers: bool = False
    """It needs every trigger, not just one. A `race` then lets every branch happen."""
    interrupting: bool = True
    owner: str = ""
    """For a `start` that is a listener: its event sub-process."""

    # Scopes
    entries: tuple[str, ...] = ()
    """The nodes that each get a token when the scope begins."""
    listeners: tuple[str, ...] = ()
    """The `start` of each event sub-process in it, apart from one for compensation."""
    ad_hoc: AdHoc | None = None

    # Activities
    boundaries: tuple[str, ...] = ()
    """`catch` nodes, apart from one for compensation."""
    compensation: str = ""
    """The activity or the event sub-process that undoes it."""
    loop: Repeat | ForEach | None = None
    tokens_in: int = 1
    tokens_out: int = 1

    # Data
    inputs: tuple[Assignment, ...] = ()
    """They set variables that only this node and what is inside it see."""
    outputs: tuple[Assignment, ...] = ()
    """They see those and the node's result, and set variables around it."""
    locals: tuple[str, ...] = ()
    """Variables that stay inside this node when something in it sets them."""
    maps_result: bool = False
    """Its result leaves it only through `outputs`."""

    # Work
    type: str = ""
    """The task type. Any node that has one can be replaced by a handler."""
    headers: dict[str, str] = {}
    optional: bool = False
    """A `job` that does nothing if no handler takes it."""
    script: Script | None = None
    action: Action | None = None
    attempts: Expr | None = None
    backoff_ms: int = 1000
    details: dict[str, Expr] = {}
    """What a `person` is shown: `description`, `assignee`, `groups`, `due`, `fields` and so on."""
    call: Expr | None = None
    """The id of the process that a `call` runs."""
    passes_all: bool = True
    """The called process gets every variable, and not only those that `inputs` set."""
    maps_errors: bool = False
    """An error from the called process brings its variables back too, as its end would."""
    condition: Expr | None = None
    """When a `complex` gateway fires. It sees `activationCount`."""

    @property
    def shown_as(self) -> str:
        return self.element or self.id

    @property
    def made_up(self) -> bool:
        """A reader has added it, and the file does not show it."""
        return bool(self.element and not self.type)


class Process(Part, frozen=True):
    root: Node
    """A `scope` with the process's id and name. Its `entries` serve a start by hand."""
    nodes: dict[str, Node]
    file: str
    """The name of its file, without the folder."""
    starts: tuple[str, ...] = ()
    """The `start`, `catch` and `race` nodes whose messages, signals and timers start it."""
    executable: bool = True
    constants: tuple[str, ...] = ()
    """Variables that the root's `inputs` set, and nothing may change."""
    format: Literal["bpmn", "cacao"] = "bpmn"

    @property
    def id(self) -> str:
        return self.root.id


class Bundle(Part, frozen=True):
    """A file and those that it may call, as one `load` pins them."""

    processes: dict[str, Process]
    drawings: dict[str, Raw] = {}
    """By file name. The kernel never looks inside."""
    on_failure: Literal["hold", "fail"] = "hold"
