"""From state to state: by the agent's signals, by orders from above, and at the end."""

from typing import cast

from perdure.errors import Refused
from perdure.workspaces import events as ev
from perdure.workspaces import mail, rules
from perdure.workspaces.machine.turn import Turn
from perdure.workspaces.mail import Request
from perdure.workspaces.rules import State

PERSON = "~user:"
"""Begins the sender of an envelope that a person has injected. No workspace's id does."""


def move(turn: Turn, to: State, trigger: str, actor: str = "protocol") -> None:
    it = turn.it
    if not rules.allows(it.state, to, it.parent is None):
        raise Refused("invalid_transition", f"{it.id} is {it.state}, and cannot become {to}.")
    if to in rules.FINAL:
        _wind_up(turn, to, trigger)
    turn.record(ev.WorkspaceStateChanged(it.state, to, trigger, actor=actor))


def fail(turn: Turn, reason: str, actor: str = "protocol") -> None:
    turn.emit("failed", reason, actor=actor)
    move(turn, "failed", reason, actor)


def activate(turn: Turn, trigger: str) -> None:
    move(turn, "active", trigger)
    bind_agent(turn)


def bind_agent(turn: Turn) -> None:
    it = turn.it
    if it.agent is not None:
        turn.record(ev.AgentBound(f"{it.id}~:{it.bindings}"))
        turn.port.start_agent(it)
        turn.emit("started")
        follow_signal(turn)  # what blocked the agent before it does not block this one


def emit(turn: Turn, request: Request, command: mail.Emit) -> str:
    it, signal = turn.it, command.signal
    if signal not in rules.SIGNAL_MOVES:
        known = ", ".join(rules.SIGNAL_MOVES)
        raise Refused("invalid_type", f"An agent's signals are {known}, and not {signal!r}.")
    turn.require(f"signal:{signal}")
    if signal in ("blocked", "failed") and not command.reason:
        raise Refused("invalid_structure", f"The signal {signal} needs a reason.")
    if signal == "ready" and it.state == "migrating" and it.agent is None:
        move(turn, it.paused_from, "agent_bound")
    else:
        turn.require_state(f"signal {signal}", *rules.SIGNAL_MOVES[signal])
    if signal in ("started", "complete") and it.escalation is not None:
        raise Refused("invalid_transition", f"{it.id} waits for the answer to its escalation.")
    signal_id = turn.emit(signal, command.reason, actor=it.spec.role)
    follow_signal(turn)
    return signal_id


def follow_signal(turn: Turn) -> None:
    """Make the change that the last signal calls for. Recovery does too, if a trail lacks it."""
    it = turn.it
    if (signal := it.owed) is not None:
        to = rules.SIGNAL_MOVES[signal.type][it.state]
        closes = to == "integrating" and it.parent is None
        move(turn, "closed" if closes else to, signal.reason or signal.type, signal.actor)


def abort(turn: Turn, request: Request, action: mail.Abort) -> None:
    by = "aborted_by_coordinator" if request.user is None else "aborted_by_human"
    fail(turn, f"{by}: {action.reason}" if action.reason else by, turn.actor_of(request))


def suspend(turn: Turn, request: Request, action: mail.Suspend) -> None:
    turn.require_state("be suspended", "active", "blocked")
    turn.emit("suspend", action.reason, actor=turn.actor_of(request))
    move(turn, "suspended", action.reason or "suspend", turn.actor_of(request))


def resume(turn: Turn, request: Request, action: mail.Resume) -> None:
    turn.require_state("be resumed", "suspended")
    move(turn, turn.it.paused_from, "resume", turn.actor_of(request))


def recall(turn: Turn, request: Request, action: mail.Recall) -> object:
    turn.require_state("be given another agent", "active", "blocked")
    return turn.it.arguments


def migrate(turn: Turn, request: Request, action: mail.Migrate) -> None:
    it, actor = turn.it, turn.actor_of(request)
    turn.require_state("be given another agent", "active", "blocked")
    if it.running and it.execution is not None:
        turn.port.stop_agent(it.execution, "its workspace has been given another agent")
    turn.emit("migrate", actor=actor)
    turn.record(ev.MigrationStarted(action.agent, actor=actor))
    if it.escalation is not None:
        turn.port.close_task(it.escalation.signal_id)
        turn.record(ev.EscalationResolved(it.escalation.signal_id, "abort"))
    move(turn, "migrating", "migrate", actor)
    gone = Refused("agent_replaced", f"{it.id} has been given another agent.")
    gates = [name for name in it.gates if f"gate {name}" in it.deferred]
    for name in gates:
        turn.port.close_task(name)
        turn.record(ev.GateResolved(name, "subject_invalidated"))
    for until in ("envelope", "signal", "escalation", "dispatch", *(f"gate {n}" for n in gates)):
        while (waiting := turn.take_deferred(until)) is not None:
            turn.refuse(waiting, gone)
    finish_migration(turn)


def finish_migration(turn: Turn) -> None:
    """A workflow is bound once the one before it has ended. Any other agent signals `ready`."""
    it = turn.it
    if it.state == "migrating" and it.agent is not None and not it.running:
        move(turn, it.paused_from, "agent_bound")
        bind_agent(turn)


def settle(turn: Turn, request: Request, action: mail.Settle) -> None:
    turn.require_state("be integrated", "integrating", "conflicted")
    if action.state == "failed":
        fail(turn, action.reason, turn.actor_of(request))
    else:
        move(turn, action.state, action.reason, turn.actor_of(request))


def orphan(turn: Turn, request: Request, action: mail.Orphan) -> None:
    it = turn.it
    if action.owner in (None, it.owner):
        turn.orphaned = action
        fail(turn, action.reason)
        return
    turn.record(ev.WorkspaceReparented(cast(str, it.parent), it.root))
    if "send:query" in it.permissions:
        turn.record(ev.PortRightCreated(ev.Right(turn.new_id(), "send", it.root)))
    seek_adoption(turn)


def seek_adoption(turn: Turn, _: str = "") -> None:
    """A root that has ended meanwhile answers nothing, and leaves nobody to work for."""
    if turn.it.adoption_requests < rules.SENDS:
        turn.record(ev.AdoptionRequested(turn.it.adoption_requests + 1))
        turn.adopted = True
    else:
        fail(turn, "parent_failed")


def adopt(turn: Turn, request: Request, action: mail.Adopt) -> None:
    turn.record(ev.AdoptionConfirmed())


def prioritize(turn: Turn, request: Request, action: mail.Prioritize) -> None:
    turn.record(ev.PriorityChanged(turn.it.priority, action.priority, actor=turn.actor_of(request)))


def transfer(turn: Turn, request: Request, action: mail.Transfer) -> None:
    actor = turn.actor_of(request)
    turn.record(ev.WorkspaceOwnershipTransferred(turn.it.owner, action.owner, actor=actor))


def grant(turn: Turn, request: Request, action: mail.Grant) -> None:
    turn.require_state("be given sight of another", "active", "blocked")
    turn.record(ev.VisibilityGranted(action.target, actor=turn.actor_of(request)))


def read(turn: Turn, request: Request, command: mail.Read) -> None:
    require_sight(turn, command.target)


def require_sight(turn: Turn, target: str) -> None:
    if not turn.it.can_see(target):
        raise Refused(
            "outside_visibility",
            f"{turn.it.id} sees itself, its descendants and what it has been granted, and "
            f"{target} is none of those.",
        )


def ended(workspace: str, state: str, reason: str) -> Refused:
    because = f" ({reason})" if state == "failed" else ""
    return Refused("workspace_ended", f"{workspace} has {state}{because}.")


def _wind_up(turn: Turn, to: State, reason: str) -> None:
    """Nothing can be recorded after the last change of state, so all else comes before it."""
    it, port = turn.it, turn.port
    for gate_id in [*it.gates]:
        turn.record(ev.GateResolved(gate_id, "subject_invalidated"))
    if it.escalation is not None:
        turn.record(ev.EscalationResolved(it.escalation.signal_id, "abort"))
    while it.queued:
        reject(turn, it.queued[0], "target_terminal")
    if it.running and it.execution is not None:  # first, or it would cut its clean-up short
        port.stop_agent(it.execution, f"its workspace has {to}: {reason}")
    for waiting in it.deferred.values():
        for deferred in waiting.values():
            turn.refuse(cast(Request, mail.decode(deferred.request)), ended(it.id, to, reason))
    why = "parent_failed" if to == "failed" or it.parent is not None else "system_shutdown"
    order = mail.Orphan(why, None if it.parent is None else it.owner)
    if turn.orphaned is not None and turn.orphaned.owner is None:  # no root is left to adopt any
        order = turn.orphaned
    for key, child in it.children.items():
        if child.report.state not in rules.FINAL:
            port.post(key, Request("", order, via=it.id))


def reject(turn: Turn, envelope: ev.Mailed, reason: str) -> None:
    name = envelope.envelope_id
    turn.record(ev.EnvelopeRejected(name, envelope.sender, envelope.number, reason))
    if not envelope.sender.startswith(PERSON):
        turn.port.post(envelope.sender, mail.Receipt(name, reason))
