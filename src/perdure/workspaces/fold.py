"""What each entry does to a workspace. Recovery is this same fold, over the whole trail."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from perdure.journal.entries import Entry
from perdure.journal.events import Event
from perdure.workspaces import events as ev
from perdure.workspaces import rules
from perdure.workspaces.state import Channel, Child, Timer, Unacknowledged, Workspace

E = TypeVar("E", bound=ev.TrailEvent)

_FOLDS: dict[type[Event], Callable[[Workspace, Any, int], None]] = {}


def folded(entries: Sequence[Entry[Event]]) -> Workspace:
    workspace = Workspace(cast(ev.WorkspaceCreated, entries[0].event), entries[0].recorded_at)
    for entry in entries[1:]:
        apply(workspace, cast(ev.TrailEvent, entry.event), entry.sequence, entry.recorded_at)
    return workspace


def apply(it: Workspace, event: ev.TrailEvent, sequence: int, at: int) -> None:
    if (fold := _FOLDS.get(type(event))) is not None:
        fold(it, event, at)
    if event.actor == it.spec.role:
        it.heard_at = at
        it.listen_from(at)
    it.length, it.updated_at = sequence + 1, at


def _fold(*kinds: type[E]) -> Callable[[Callable[[Workspace, E, int], None]], None]:
    return lambda fold: _FOLDS.update(dict.fromkeys(kinds, fold))


# The workspace


@_fold(ev.WorkspaceStateChanged)
def _moved(it: Workspace, event: ev.WorkspaceStateChanged, at: int) -> None:
    it.meter(at, at)
    if it.time_left is not None and it.state in rules.TIMED:
        it.time_left -= at - it.entered_at
    if event.to_state in rules.PAUSED:
        it.paused_from = it.state
    it.state, it.reason, it.entered_at, it.owed = event.to_state, event.trigger, at, None
    it.set_clocks(at)
    it.listen_from(at)
    if it.state == "integrating":
        it.timers.remove(("grace", ""))


@_fold(ev.WorkspaceRecovered)
def _recovered(it: Workspace, event: ev.WorkspaceRecovered, at: int) -> None:
    it.meter(it.updated_at, at)
    it.set_clocks(at)


@_fold(ev.ComputeMetered)
def _metered(it: Workspace, event: ev.ComputeMetered, at: int) -> None:
    it.meter(at, at)
    it.set_clocks(at)


@_fold(ev.WorkspaceReparented)
def _reparented(it: Workspace, event: ev.WorkspaceReparented, at: int) -> None:
    it.parent = event.new_parent


@_fold(ev.AdoptionRequested)
def _seeking(it: Workspace, event: ev.AdoptionRequested, at: int) -> None:
    it.adoption_requests = event.attempt
    it.set_timer("adoption", "", at, event.attempt * (it.spec.redelivery or 0))


@_fold(ev.AdoptionConfirmed)
def _adopted(it: Workspace, event: ev.AdoptionConfirmed, at: int) -> None:
    it.timers.remove(("adoption", ""))


@_fold(ev.WorkspaceOwnershipTransferred)
def _transferred(it: Workspace, event: ev.WorkspaceOwnershipTransferred, at: int) -> None:
    it.owner = event.to_user


@_fold(ev.PriorityChanged)
def _prioritized(it: Workspace, event: ev.PriorityChanged, at: int) -> None:
    it.priority = event.new_priority


@_fold(ev.VisibilityGranted)
def _granted(it: Workspace, event: ev.VisibilityGranted, at: int) -> None:
    it.visible.add(event.target)


@_fold(ev.AgentBound)
def _bound(it: Workspace, event: ev.AgentBound, at: int) -> None:
    it.execution, it.running, it.bindings = event.execution, True, it.bindings + 1


@_fold(ev.AgentEnded)
def _agent_ended(it: Workspace, event: ev.AgentEnded, at: int) -> None:
    it.running = False


@_fold(ev.MigrationStarted)
def _migrating(it: Workspace, event: ev.MigrationStarted, at: int) -> None:
    it.agent, it.execution = event.new_agent, None


@_fold(ev.GracefulTerminationInitiated)
def _winding_down(it: Workspace, event: ev.GracefulTerminationInitiated, at: int) -> None:
    it.set_timer("grace", "", at, event.grace_period)


@_fold(ev.LivenessWarning)
def _silent(it: Workspace, event: ev.LivenessWarning, at: int) -> None:
    it.listen_from(at)


# Work and its cost


@_fold(ev.CheckpointCreated)
def _checkpointed(it: Workspace, event: ev.CheckpointCreated, at: int) -> None:
    it.checkpoints.append(event)
    it.charge(event.resource_usage)


@_fold(ev.UsageRecorded)
def _spent(it: Workspace, event: ev.UsageRecorded, at: int) -> None:
    it.charge(event.resource_usage)


@_fold(ev.BudgetWarning)
def _warned(it: Workspace, event: ev.BudgetWarning, at: int) -> None:
    it.warned.add(event.budget_dimension)


@_fold(ev.BudgetModified)
def _raised(it: Workspace, event: ev.BudgetModified, at: int) -> None:
    it.meter(at, at)
    it.limits[event.budget_dimension] = event.new_limit
    it.warned.discard(event.budget_dimension)
    it.set_clocks(at)


# Signals


@_fold(ev.SignalEmitted)
def _emitted(it: Workspace, event: ev.SignalEmitted, at: int) -> None:
    if rules.SIGNAL_MOVES.get(event.type, {}).get(it.state, it.state) != it.state:
        it.owed = event


@_fold(ev.SignalDelivered)
def _signalled(it: Workspace, event: ev.SignalDelivered, at: int) -> None:
    if event.type == "acknowledged":
        _settle(it, event.ref)
        it.undeliverable.pop(event.ref, None)
        it.unreachable.clear()
        return
    it.signals.append((event, at))
    if event.type in ("escalation", "started") and event.sender in it.children:
        it.children[event.sender].escalated = event.type == "escalation"
    for shared in trouble_in(it, event):
        recent = it.troubles.setdefault(shared, {})
        recent.pop(event.sender, None)
        recent[event.sender] = event.emitted_at
        while (oldest := next(iter(recent))) != event.sender and (
            recent[oldest] < event.emitted_at - it.spec.outage.window
        ):
            del recent[oldest]


def trouble_in(it: Workspace, signal: ev.SignalDelivered) -> list[tuple[str, str]]:
    """What a child's trouble could share with others. What was done to it on purpose is none."""
    cause = signal.reason.partition(":")[0] or signal.type
    if signal.type not in ("failed", "blocked", "liveness_warning") or cause in _ON_PURPOSE:
        return []
    if (child := it.children.get(signal.sender)) is None:
        return []
    return [("reason", cause), *([("group", child.group)] if child.group else []), ("time", "")]


_ON_PURPOSE = {
    *("aborted_by_coordinator", "aborted_by_human", "gate_rejected_by_human", "escalation"),
    *("revision_required", "rejected", "agent_rework", "graceful_termination_expired"),
}


@_fold(ev.SignalRead)
def _signal_read(it: Workspace, event: ev.SignalRead, at: int) -> None:
    if it.signals and it.signals[0][0].signal_id == event.signal_id:
        it.signals.popleft()


# Envelopes


@_fold(ev.EnvelopeCreated)
def _sent(it: Workspace, event: ev.EnvelopeCreated, at: int) -> None:
    channel = it.channels.get(event.to) or it.channels.setdefault(event.to, Channel())
    channel.sent = event.number
    channel.pending.append(event)
    it.unacknowledged[event.envelope_id] = Unacknowledged(event)
    it.set_timer(*_redelivery(event), at, it.spec.redelivery)


def _redelivery(envelope: ev.Mailed) -> Timer:
    """Timers of one instant go by name, and those of one channel must go in its order."""
    return "redelivery", f"{envelope.number:012} {envelope.envelope_id}"


@_fold(ev.EnvelopeResent)
def _resent(it: Workspace, event: ev.EnvelopeResent, at: int) -> None:
    if (waiting := it.unacknowledged.get(event.envelope_id)) is not None:
        waiting.sends = event.attempt
        it.set_timer(*_redelivery(waiting.envelope), at, event.attempt * (it.spec.redelivery or 0))


@_fold(ev.EnvelopeParked)
def _parked(it: Workspace, event: ev.EnvelopeParked, at: int) -> None:
    if (waiting := it.unacknowledged.get(event.envelope_id)) is not None:
        it.timers.remove(_redelivery(waiting.envelope))


@_fold(ev.EnvelopeUndeliverable)
def _given_up(it: Workspace, event: ev.EnvelopeUndeliverable, at: int) -> None:
    it.undeliverable[event.envelope_id] = event.reason
    envelope = _settle(it, event.envelope_id)
    # A peer may just have ended, which only a parent or a child would have been told.
    is_kin = envelope and (envelope.to in it.children or envelope.to == it.parent)
    if envelope and is_kin and event.reason == "delivery_exhausted":
        it.unreachable.add(envelope.to)


def _settle(it: Workspace, envelope_id: str) -> ev.Mailed | None:
    if (waiting := it.unacknowledged.pop(envelope_id, None)) is None:
        return None
    it.timers.remove(_redelivery(waiting.envelope))
    pending = it.channels[waiting.envelope.to].pending
    while pending and pending[0].envelope_id not in it.unacknowledged:
        pending.popleft()
    return waiting.envelope


@_fold(ev.EnvelopeQueued)
def _queued(it: Workspace, event: ev.EnvelopeQueued, at: int) -> None:
    it.arrived[event.sender] = event.number
    it.queued.append(event)


@_fold(ev.EnvelopeDelivered)
def _delivered(it: Workspace, event: ev.EnvelopeDelivered, at: int) -> None:
    _dealt_with(it, event, at)
    it.inbox[event.priority].append((event, at))
    for right in event.rights:
        it.rights.setdefault(right.target, []).append(right)
    if it.state == "idle" and not it.input:
        it.input = event.content


def _dealt_with(it: Workspace, event: ev.EnvelopeDelivered | ev.EnvelopeRejected, at: int) -> None:
    if it.queued and it.queued[0].envelope_id == event.envelope_id:
        it.queued.popleft()
    else:
        it.arrived[event.sender] = event.number


_FOLDS[ev.EnvelopeRejected] = _dealt_with


@_fold(ev.EnvelopeRead)
def _read(it: Workspace, event: ev.EnvelopeRead, at: int) -> None:
    for line in it.inbox.values():
        if line and line[0][0].envelope_id == event.envelope_id:
            line.popleft()
        elif line and line[-1][0].envelope_id == event.envelope_id:  # it answers an escalation
            line.pop()


@_fold(ev.PortRightCreated)
def _entitled(it: Workspace, event: ev.PortRightCreated, at: int) -> None:
    it.rights.setdefault(event.right.target, []).append(event.right)


def _lost_right(it: Workspace, event: ev.PortRightRevoked, at: int) -> None:
    target = event.right.target
    it.rights[target] = [held for held in it.rights.get(target, ()) if held != event.right]


for _loss in (ev.PortRightTransferred, ev.PortRightConsumed, ev.PortRightRevoked):
    _FOLDS[_loss] = _lost_right


# Children


@_fold(ev.ChildCreated)
def _child_created(it: Workspace, event: ev.ChildCreated, at: int) -> None:
    report = ev.ChildReported(event.child, "idle", event.consumed)
    it.children[event.child] = Child(event.name, event.group, report)
    it.created += not event.adopted


@_fold(ev.ChildReported)
def _child_reported(it: Workspace, event: ev.ChildReported, at: int) -> None:
    if (child := it.children.get(event.child)) is not None:
        before, child.report = child.report.consumed, event
        it.charge({name: used - before.get(name, 0) for name, used in event.consumed.items()})
        if event.state == "failed" and not child.integrated:
            _release(it, event.child)


@_fold(ev.IntegrationStarted)
def _integrating(it: Workspace, event: ev.IntegrationStarted, at: int) -> None:
    for resource in it.children[event.source].report.resources:
        it.holders.setdefault(resource, event.source)


@_fold(ev.IntegrationCompleted)
def _integrated(it: Workspace, event: ev.IntegrationCompleted, at: int) -> None:
    child = it.children[event.source]
    child.integrated = True
    it.holders |= dict.fromkeys(child.report.resources, event.source)


@_fold(ev.IntegrationAborted)
def _not_integrated(it: Workspace, event: ev.IntegrationAborted, at: int) -> None:
    _release(it, event.source)


def _release(it: Workspace, child: str) -> None:
    for resource in it.children[child].report.resources:
        if it.holders.get(resource) == child:
            del it.holders[resource]


@_fold(ev.FailuresCorrelated)
def _correlated(it: Workspace, event: ev.FailuresCorrelated, at: int) -> None:
    for shared in event.by.items():
        it.troubles.pop(shared, None)


@_fold(ev.SystemDegraded)
def _degraded(it: Workspace, event: ev.SystemDegraded, at: int) -> None:
    if event.coordinator_action == "pause_dispatch":
        it.outage = {*event.affected_workspaces}


@_fold(ev.DispatchResumed)
def _dispatching(it: Workspace, event: ev.DispatchResumed, at: int) -> None:
    it.outage = None
    it.troubles.clear()


# People


@_fold(ev.GateTriggered)
def _gated(it: Workspace, event: ev.GateTriggered, at: int) -> None:
    it.gates[event.gate_id] = event
    it.set_timer("gate", event.gate_id, at, event.timeout)


@_fold(ev.GateResolved)
def _gate_resolved(it: Workspace, event: ev.GateResolved, at: int) -> None:
    it.timers.remove(("gate", event.gate_id))
    if (gate := it.gates.pop(event.gate_id, None)) and event.action == "escalate_to_coordinator":
        it.handed_back.add((gate.gate_type, gate.subject))


@_fold(ev.GateReentryBlocked)
def _gate_passed(it: Workspace, event: ev.GateReentryBlocked, at: int) -> None:
    it.handed_back.discard((event.gate_type, event.subject))


@_fold(ev.EscalationReceived)
def _escalated(it: Workspace, event: ev.EscalationReceived, at: int) -> None:
    it.escalation = event
    it.set_timer("escalation", "", at, event.timeout)


@_fold(ev.EscalationResolved)
def _escalation_resolved(it: Workspace, event: ev.EscalationResolved, at: int) -> None:
    it.timers.remove(("escalation", ""))
    it.delegated = event.response_type == "delegation"
    if not it.delegated:
        it.escalation = None


@_fold(ev.RequestDeferred)
def _deferred(it: Workspace, event: ev.RequestDeferred, at: int) -> None:
    it.deferred.setdefault(event.until, {})[event.request_id] = event
    it.unanswered.add(event.request_id)


@_fold(ev.RequestResumed)
def _resumed(it: Workspace, event: ev.RequestResumed, at: int) -> None:
    waiting = it.deferred.get(event.until, {})
    waiting.pop(event.request_id, None)
    it.unanswered.discard(event.request_id)
    if not waiting:
        it.deferred.pop(event.until, None)
