"""The entries of a workspace's trail.

Times are Unix milliseconds and durations are milliseconds. `Raw` fields hold users' values, and
go through the codec.
"""

import re
from typing import Literal, Union

from msgspec import Raw, Struct, field

from perdure.journal.events import Event
from perdure.workspaces.rules import Dimension, EnvelopeType, Priority, State, Urgency
from perdure.workspaces.spec import Amount, Amounts, Binding, Spec

NOTHING = Raw()


def _in_snake_case(name: str) -> str:
    return re.sub(r"(?<!^)(?=[A-Z])", "_", name).lower()


class TrailEvent(Event, tag=_in_snake_case, tag_field="event_type", kw_only=True):
    actor: str = "protocol"
    """A role if the workspace's own agent did it, `fallback`, or `user:` and a person's name."""


class Right(Struct, frozen=True, gc=False):
    id: str
    type: Literal["send", "send_once"]
    target: str


class Clash(Struct, frozen=True):
    type: Literal[
        "content_overlap", "semantic_contradiction", "dependency_violation", "constraint_breach"
    ]
    description: str
    resources: tuple[str, ...] = ()


# The workspace


class WorkspaceCreated(TrailEvent):
    workspace_id: str
    parent: str | None
    root: str
    spec: Spec
    input: Raw = NOTHING
    """For an agent that no directive will start."""


class WorkspaceStateChanged(TrailEvent):
    from_state: State
    to_state: State
    trigger: str


class WorkspaceRecovered(TrailEvent):
    """Its worker died. The time since the entry before was no compute."""


class WorkspaceReparented(TrailEvent):
    old_parent: str
    new_parent: str


class AdoptionRequested(TrailEvent):
    attempt: int


class AdoptionConfirmed(TrailEvent):
    pass


class WorkspaceOwnershipTransferred(TrailEvent):
    from_user: str
    to_user: str


class PriorityChanged(TrailEvent):
    old_priority: Priority
    new_priority: Priority


class VisibilityGranted(TrailEvent):
    target: str


class CapabilityDenied(TrailEvent):
    action: str
    rule: str
    reason: str


class AgentBound(TrailEvent):
    execution: str


class AgentEnded(TrailEvent):
    execution: str


class MigrationStarted(TrailEvent):
    new_agent: Binding | None


class GracefulTerminationInitiated(TrailEvent):
    grace_period: int


class LivenessWarning(TrailEvent):
    interval: int
    last_activity_timestamp: int


# Work and its cost


class CheckpointCreated(TrailEvent):
    checkpoint_id: str
    type: Literal["artifact", "observation"]
    status: Literal["provisional", "final"]
    confidence: Literal["high", "medium", "low"]
    parent: str | None
    content: Raw
    intent: str = ""
    resources: tuple[str, ...] = ()
    resource_usage: Amounts = field(default_factory=dict)


class UsageRecorded(TrailEvent):
    resource_usage: Amounts


class ComputeMetered(TrailEvent):
    pass


class BudgetWarning(TrailEvent):
    budget_dimension: Dimension
    consumed: Amount
    limit: Amount


class BudgetExceeded(BudgetWarning):
    pass


class BudgetModified(TrailEvent):
    budget_dimension: Dimension
    old_limit: Amount
    new_limit: Amount


# Signals


class SignalEmitted(TrailEvent):
    signal_id: str
    type: str
    reason: str = ""
    ref: str = ""


class SignalDelivered(TrailEvent):
    """Also of a notice: the runtime's word about a workspace, which is none of its signals."""

    signal_id: str
    sender: str = field(name="from")
    type: str
    emitted_at: int
    reason: str = ""
    ref: str = ""
    workspaces: tuple[str, ...] = ()


class SignalRead(TrailEvent):
    signal_id: str


# Envelopes


class Mailed(TrailEvent):
    envelope_id: str
    sender: str = field(name="from")
    to: str
    type: EnvelopeType
    number: int
    """Its place in the channel from its sender to its target."""
    sent_at: int
    content: Raw
    priority: Urgency = "normal"
    in_reply_to: str | None = None
    rights: tuple[Right, ...] = ()
    grace_period: int | None = None


class EnvelopeCreated(Mailed):
    pass


class EnvelopeDelivered(Mailed):
    pass


class EnvelopeQueued(Mailed):
    """It has arrived while its target may take none."""


class EnvelopeRead(TrailEvent):
    envelope_id: str


class EnvelopeResent(TrailEvent):
    envelope_id: str
    attempt: int


class EnvelopeParked(TrailEvent):
    """Its target has queued it, so it need not be sent again."""

    envelope_id: str


class EnvelopeRedelivered(TrailEvent):
    """It has come once more, and was dropped."""

    envelope_id: str


class EnvelopeRejected(TrailEvent):
    envelope_id: str
    sender: str = field(name="from")
    number: int
    reason: str


class EnvelopeUndeliverable(TrailEvent):
    envelope_id: str
    reason: str


class PortRightCreated(TrailEvent):
    right: Right


class PortRightTransferred(TrailEvent):
    right: Right
    to_holder: str
    via_envelope: str


class PortRightConsumed(TrailEvent):
    right: Right
    via_envelope: str


class PortRightRevoked(TrailEvent):
    right: Right


# Children


class ChildCreated(TrailEvent):
    child: str
    name: str
    group: str | None
    adopted: bool = False
    consumed: Amounts = field(default_factory=dict)
    """Of one that is adopted: what its old parent has passed on already."""


class ChildReported(TrailEvent):
    child: str
    state: State
    consumed: Amounts = field(default_factory=dict)
    reason: str = ""
    checkpoint_id: str = ""
    resources: tuple[str, ...] = ()
    content: Raw = NOTHING


class BatchOrdered(TrailEvent):
    action: str
    group_id: str | None
    affected_workspaces: list[str]


class IntegrationStarted(TrailEvent):
    source: str
    strategy: str
    checkpoint_ref: str
    mode: Literal["normal", "salvage"] = "normal"


class IntegrationCompleted(TrailEvent):
    source: str


class IntegrationAborted(TrailEvent):
    source: str
    reason: str


class ConflictDetected(TrailEvent):
    source: str
    conflicts: list[Clash]


class ConflictResolved(TrailEvent):
    source: str
    resolution_strategy: str
    resolution: Raw = NOTHING


class FailuresCorrelated(TrailEvent):
    by: dict[str, str]
    """What they share: `time`, a `reason` or a `group`, each with its value."""
    workspaces: list[str]


class SystemDegraded(TrailEvent):
    reason: str
    scope: Literal["systemic", "transport"]
    affected_workspaces: list[str]
    coordinator_action: Literal["pause_dispatch", "batch_abort", "escalate", "wait"]


class DispatchResumed(TrailEvent):
    reason: str


# People


class GateTriggered(TrailEvent):
    gate_id: str
    gate_type: str
    subject: str
    timeout: int | None
    fallback: str


class GateTimeout(TrailEvent):
    gate_id: str
    fallback_action: str


class GateResolved(TrailEvent):
    gate_id: str
    action: str
    modifications: Raw = NOTHING


class GateReentryBlocked(TrailEvent):
    gate_type: str
    subject: str


class EscalationReceived(TrailEvent):
    signal_id: str
    reason: str
    timeout: int | None
    fallback: str


class EscalationTimeout(TrailEvent):
    signal_id: str
    fallback_action: str


class EscalationResolved(TrailEvent):
    signal_id: str
    response_type: Literal["envelope", "abort", "delegation", "approval"]


# Calls that cannot be answered at once


class RequestDeferred(TrailEvent):
    request_id: str
    until: str
    request: Raw


class RequestResumed(TrailEvent):
    request_id: str
    until: str


def _kinds(base: type[TrailEvent]) -> list[type[TrailEvent]]:
    return [kind for it in base.__subclasses__() for kind in (it, *_kinds(it))]


AnyEvent = Union[tuple(it for it in _kinds(TrailEvent) if it is not Mailed)]  # type: ignore[valid-type]  # noqa: UP007
