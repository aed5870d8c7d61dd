"""What callers see of a workspace. All of it is read from verified trails, with no worker."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any

from perdure.clock import to_datetime
from perdure.engine.engine import Engine
from perdure.engine.history import History, describe, read_history
from perdure.engine.patience import persevere
from perdure.errors import NotFound, StoreDamaged
from perdure.journal import ids, values
from perdure.store.records import Hold, Selection, StreamRecord
from perdure.workspaces import events as ev
from perdure.workspaces import fold
from perdure.workspaces.kind import ROOT_LABEL, WORKSPACE
from perdure.workspaces.rules import EnvelopeType, Priority, State, Urgency
from perdure.workspaces.settings import Budget
from perdure.workspaces.spec import Amounts

_RECORDS_PER_QUERY = 500


@dataclass(frozen=True)
class Usage:
    """Tokens and cost include those of descendants. `compute` is in seconds."""

    tokens: int = 0
    cost: Decimal = Decimal()
    compute: float = 0.0


@dataclass(frozen=True)
class Envelope:
    id: str
    sender: str
    """A workspace's id, or `~user:` and a person's name."""
    type: EnvelopeType
    content: Any
    priority: Urgency
    in_reply_to: str | None
    rights: list[tuple[str, str]]
    grace_period: float | None
    """If set, the workspace fails unless it completes within so many seconds."""
    sent_at: datetime
    delivered_at: datetime


@dataclass(frozen=True)
class Signal:
    """From a child, or a notice from the runtime."""

    id: str
    sender: str
    type: str
    reason: str
    ref: str
    workspaces: list[str]
    emitted_at: datetime
    delivered_at: datetime


@dataclass(frozen=True)
class Checkpoint:
    id: str
    type: str
    content: Any
    final: bool
    confidence: str
    intent: str
    resources: list[str]
    parent: str | None
    usage: Usage


@dataclass(frozen=True)
class Outcome:
    """Of a child whose work is over. `content` is that of the checkpoint that it offers."""

    id: str
    state: State
    reason: str
    content: Any
    usage: Usage


@dataclass(frozen=True)
class WorkspaceInfo:
    id: str
    name: str
    role: str
    state: State
    reason: str
    """Of its last change of state."""
    parent: str | None
    children: list[str]
    group: str | None
    owner: str
    priority: Priority
    visible: list[str]
    rights: list[tuple[str, str]]
    budget: Budget
    usage: Usage
    deadline: datetime | None
    """When it times out, while its time is running."""
    checkpoints: list[Checkpoint]
    unread: int
    unacknowledged: int
    gates: list[str]
    """The types of those that wait for a person, and `escalation`."""
    paused: bool
    """Its dispatch is, for an outage."""
    agent: str | None
    """The key of its agent's execution."""
    hold: Hold | None
    created_at: datetime
    updated_at: datetime


def usage_of(amounts: Amounts) -> Usage:
    compute = int(amounts.get("compute", 0)) / 1000
    return Usage(int(amounts.get("tokens", 0)), Decimal(amounts.get("cost", 0)), compute)


def envelope_of(event: ev.Mailed, at: int, content: Any) -> Envelope:
    rights = [(str(it.type), it.target) for it in event.rights]
    grace = None if event.grace_period is None else event.grace_period / 1000
    return Envelope(
        *(event.envelope_id, event.sender, event.type, content, event.priority, event.in_reply_to),
        *(rights, grace, to_datetime(event.sent_at), to_datetime(at)),
    )


def signal_of(event: ev.SignalDelivered, at: int) -> Signal:
    return Signal(
        *(event.signal_id, event.sender, event.type, event.reason, event.ref, [*event.workspaces]),
        *(to_datetime(event.emitted_at), to_datetime(at)),
    )


def _checkpoint_of(it: ev.CheckpointCreated) -> Checkpoint:
    return Checkpoint(
        *(it.checkpoint_id, it.type, values.plain(it.content), it.status == "final", it.confidence),
        *(it.intent, [*it.resources], it.parent, usage_of(it.resource_usage)),
    )


async def find(engine: Engine, key: str) -> StreamRecord:
    record = await engine.find(key) if ids.is_printable(key) else None
    if record is None or record.identity.kind != WORKSPACE.name:
        raise NotFound(f"No workspace has the id {key!r}. `perdure workspaces` lists them.")
    return record


async def history(engine: Engine, record: StreamRecord) -> History:
    found = await read_history(engine.store, WORKSPACE, record.row)
    if found.damage is not None:
        raise StoreDamaged(
            f"The trail of {record.identity.key!r} is damaged ({describe(found.damage)}). "
            "`perdure verify` lists every problem; restore the store from a backup."
        )
    return found.opened(engine.sealer)


async def records(engine: Engine, root: str | None = None) -> AsyncIterator[StreamRecord]:
    """Of one tree or of all, in the order of their creation."""
    selection = Selection(kind=WORKSPACE.name, labels=((ROOT_LABEL, root),) if root else ())
    after = None
    while batch := await persevere(engine.store.scan, selection, after, _RECORDS_PER_QUERY):
        for record in batch:
            yield record
        after = batch[-1].row


async def info(engine: Engine, key: str) -> WorkspaceInfo:
    return info_of(await history(engine, await find(engine, key)))


def info_of(trail: History) -> WorkspaceInfo:
    it = fold.folded(trail.sound)
    limits, deadline = usage_of(it.limits), None if it.is_final else it.timers.due(("timeout", ""))
    return WorkspaceInfo(
        id=it.id,
        name=it.spec.name,
        role=it.spec.role,
        state=it.state,
        reason=it.reason,
        parent=it.parent,
        children=[*it.children],
        group=it.spec.group,
        owner=it.owner,
        priority=it.priority,
        visible=sorted(it.visible),
        rights=[(one.type, one.target) for held in it.rights.values() for one in held],
        budget=Budget(
            **{name: getattr(limits, name) for name in it.limits}, warn_at=it.spec.warn_at
        ),
        usage=usage_of(it.consumed | {"compute": it.compute_at(it.updated_at)}),
        deadline=None if deadline is None else to_datetime(deadline),
        checkpoints=[_checkpoint_of(one) for one in it.checkpoints],
        unread=len(it.queued) + sum(map(len, it.inbox.values())),
        unacknowledged=len(it.unacknowledged),
        gates=[one.gate_type for one in it.gates.values()] + ["escalation"] * bool(it.escalation),
        paused=it.outage is not None,
        agent=it.execution,
        hold=trail.record.hold,
        created_at=to_datetime(it.created_at),
        updated_at=to_datetime(it.updated_at),
    )
