"""Where a person comes in: gates before an action, and an agent's escalations. Each is a task."""

from typing import Any, Literal

from msgspec import Raw

from perdure.errors import Refused
from perdure.workspaces import events as ev
from perdure.workspaces import mail
from perdure.workspaces.machine import lifecycle
from perdure.workspaces.machine.turn import LATER, Turn
from perdure.workspaces.mail import Request
from perdure.workspaces.spec import Patience

NO_HURRY = Patience(None, "reject")


def stops(
    turn: Turn,
    request: Request,
    kind: str,
    subject: str,
    title: str,
    details: dict[str, Any],
    always: Patience | None = None,
) -> bool:
    """Whether the request must now wait at a gate. It is handled again if that lets it pass."""
    it = turn.it
    patience = (it.spec.gates or {}).get(kind, always)
    if patience is None or request.cleared:
        return False
    if (kind, subject) in it.handed_back:  # the coordinator has decided, by asking again
        turn.record(ev.GateReentryBlocked(kind, subject))
        return False
    if request.problem:
        details = {**details, "problem": request.problem}
    turn.defer(request, f"gate {trigger(turn, kind, subject, title, details, patience)}")
    return True


def trigger(
    turn: Turn, kind: str, subject: str, title: str, details: dict[str, Any], patience: Patience
) -> str:
    gate_id = turn.new_id()
    turn.record(ev.GateTriggered(gate_id, kind, subject, patience.timeout, patience.fallback))
    turn.port.open_task(gate_id, "gate", title, {"gate": kind, **details, **_terms(turn, patience)})
    return gate_id


def close(turn: Turn, gate_id: str, action: str, actor: str, changes: Raw = ev.NOTHING) -> None:
    turn.record(ev.GateResolved(gate_id, action, changes, actor=actor))
    turn.port.close_task(gate_id)


def approve(turn: Turn, request: Request, command: mail.Approve) -> object:
    turn.require_state("ask for an approval", "active", "blocked", rule="workspace_not_active")
    patience, title = Patience(command.timeout, command.fallback), command.title
    details = {"details": command.details}
    turn.defer(request, f"gate {trigger(turn, 'task_approval', title, title, details, patience)}")
    return LATER


def escalate(turn: Turn, request: Request, command: mail.Escalate) -> object:
    it, reason = turn.it, command.reason
    turn.require("escalate")
    turn.require_state("escalate", "active", "blocked")
    if it.escalation is not None:
        raise Refused("invalid_transition", f"{it.id} has an escalation open already.")
    if it.state == "active":
        turn.emit("blocked", f"escalation: {reason}", actor=it.spec.role)
        lifecycle.follow_signal(turn)
    name, patience = (
        turn.emit("escalation", reason, actor=it.spec.role),
        it.spec.escalation or NO_HURRY,
    )
    turn.record(ev.EscalationReceived(name, reason, patience.timeout, patience.fallback))
    turn.port.open_task(name, "escalation", reason, _terms(turn, patience))
    return turn.defer(request, "escalation")


def end_escalation(
    turn: Turn,
    response: Literal["envelope", "abort", "delegation", "approval"],
    answer: Raw | str,
    actor: str = "protocol",
) -> None:
    """`answer` is what the agent gets, or for an abort the reason."""
    it, escalation = turn.it, turn.it.escalation
    assert escalation is not None
    if not it.delegated:
        turn.port.close_task(escalation.signal_id)
    turn.record(ev.EscalationResolved(escalation.signal_id, response, actor=actor))
    if response == "abort":
        lifecycle.fail(turn, str(answer), actor)
    elif response == "delegation":
        turn.notice("escalation_delegated", escalation.reason, escalation.signal_id)
    elif (request := turn.take_deferred("escalation")) is not None:
        turn.answer(request, answer)
        if it.agent is None or it.running:
            turn.handle(Request("", mail.Emit("started"), it.execution, cleared=True))


def degrade(turn: Turn, event: ev.SystemDegraded) -> None:
    turn.record(event)
    turn.port.degraded(event)


def _terms(turn: Turn, patience: Patience) -> dict[str, Any]:
    if patience.timeout is None:
        return {"owner": turn.it.owner}
    timeout = patience.timeout / 1000
    return {"owner": turn.it.owner, "timeout": timeout, "fallback": patience.fallback}
