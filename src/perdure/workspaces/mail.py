"""What a workspace is asked, and what passes between workspaces."""

from typing import Any, Literal

import msgspec
from msgspec import Raw, Struct

from perdure.workspaces.events import NOTHING, Clash, EnvelopeCreated, SignalDelivered
from perdure.workspaces.rules import EnvelopeType, Priority, State, Urgency
from perdure.workspaces.spec import Amounts, Binding, Spec

SIGNAL_NAME = "~workspace"
"""All of it travels as a signal of this name, whose payload goes through the codec."""


class Tagged(Struct, tag=True, tag_field="do", omit_defaults=True):
    pass


# What a parent or a person does to a workspace


class Abort(Tagged):
    reason: str


class Suspend(Tagged):
    reason: str = ""


class Resume(Tagged):
    pass


class Migrate(Tagged):
    agent: Binding | None


class Recall(Tagged):
    """Asks for the directive, to see whether a new agent can take it."""


class Prioritize(Tagged):
    priority: Priority


class RaiseBudget(Tagged):
    limits: Amounts


class Grant(Tagged):
    target: str


class Revoke(Tagged):
    target: str


class Transfer(Tagged):
    owner: str


class Settle(Tagged):
    """The verdict of an integration."""

    state: State
    reason: str


class Orphan(Tagged):
    """Its parent has ended. With `owner`, a workspace of any other owner goes to the root."""

    reason: str
    owner: str | None


class Adopt(Tagged):
    """The root has become its parent."""


class Inject(Tagged):
    type: EnvelopeType
    content: Raw
    priority: Urgency = "normal"


Action = (
    Abort | Suspend | Resume | Migrate | Prioritize | RaiseBudget | Grant | Revoke | Transfer
    | Settle | Orphan | Adopt | Inject | Recall
)  # fmt: skip


# What its own agent does


class Emit(Tagged):
    signal: str
    reason: str = ""


class Send(Tagged):
    to: str | None
    type: EnvelopeType | None
    content: Raw
    priority: Urgency = "normal"
    in_reply_to: str | None = None
    rights: list[tuple[Literal["send", "send_once"], str]] = []
    grace_period: int | None = None


class Checkpoint(Tagged):
    content: Raw
    final: bool = False
    confidence: Literal["high", "medium", "low"] = "medium"
    intent: str = ""
    resources: tuple[str, ...] | None = None
    usage: Amounts = {}
    parent: str | None = None


class Spend(Tagged):
    usage: Amounts


class Finish(Tagged):
    """A final checkpoint, unless there is no content, and then `complete`."""

    content: Raw = NOTHING


class Await(Tagged):
    what: Literal["envelope", "signal", "acknowledgement", "outcome"]
    of: str = ""


class Withdraw(Tagged):
    """The `Await` with the same id is no longer wanted."""

    what: str


class Create(Tagged):
    spec: Spec
    directive: Raw = NOTHING


class Order(Tagged):
    target: str
    action: Action


class Batch(Tagged):
    group: str
    action: Abort | Prioritize


class Integrate(Tagged):
    child: str
    decision: Literal["accept", "revise", "reject", "salvage"] = "accept"
    strategy: Literal["direct", "layered", "evaluated"] = "layered"
    conflicts: list[Clash] = []
    content: Raw = NOTHING
    """What a person has put in the place of the child's."""


class Resolve(Tagged):
    child: str
    how: Literal["coordinator_resolve", "escalate", "agent_rework"]
    content: Raw = NOTHING


class Approve(Tagged):
    title: str
    details: Raw
    timeout: int | None
    fallback: str


class Escalate(Tagged):
    reason: str


class Read(Tagged):
    target: str


Command = (
    Action | Emit | Send | Checkpoint | Spend | Finish | Await | Create | Order | Batch | Integrate
    | Resolve | Approve | Escalate | Read | Withdraw
)  # fmt: skip


class Request(Tagged):
    """From the workspace's own agent, unless `user` or `via` is set. With no id, nobody waits."""

    id: str
    command: Command
    execution: str | None = None
    """The workflow that waits for the reply, as the signal `reply_as`."""
    reply_as: str = ""
    user: str | None = None
    via: str | None = None
    """The parent that has passed it on."""
    cleared: bool = False
    """It has been through its gate."""
    reply: "Reply | None" = None
    """What it was told in memory. That holds if, and only if, its entries have been stored."""
    problem: str = ""
    """Why it is back at its gate."""


class Reply(Struct, omit_defaults=True):
    ok: Raw = NOTHING
    rule: str = ""
    message: str = ""
    conflicts: list[Clash] = []
    later_than: int | None = None
    """There is nothing to take yet. Ask again when the trail is longer than this."""


class Delivery(Tagged):
    envelope: EnvelopeCreated
    oldest: int
    """The sender has stopped sending those with a lower number."""


class Receipt(Tagged):
    envelope_id: str
    outcome: str
    """`acknowledged`, `queued`, or why it was rejected."""
    signal_id: str = ""
    at: int = 0


class Report(Tagged):
    """All that one input has given a workspace to tell its parent."""

    child: str
    state: State
    consumed: Amounts = {}
    signals: list[SignalDelivered] = []
    answers: list[tuple[str, Reply]] = []
    reason: str = ""
    checkpoint_id: str = ""
    resources: tuple[str, ...] = ()
    content: Raw = NOTHING
    adopt_as: tuple[str, str | None] | None = None
    """Its name and its group, for the root that becomes its parent."""


Mail = Request | Delivery | Receipt | Report

_encode = msgspec.json.Encoder().encode
_decoder: "msgspec.json.Decoder[Mail]" = msgspec.json.Decoder(Mail)
decode = _decoder.decode


def encode(value: Any) -> Raw:
    return Raw(_encode(value))


def name_of(command: Command) -> str:
    return type(command).__name__.lower()


def carried_by(item: Mail | None) -> tuple[str | None, int]:
    """The id of its envelope, and how many signals."""
    if isinstance(item, Delivery):
        return item.envelope.envelope_id, 0
    if isinstance(item, Report):
        return None, len(item.signals)
    return None, int(isinstance(item, Receipt) and item.outcome == "acknowledged")
