"""What follows from a person's answer to a gate or an escalation, or from the lack of one."""

from typing import Any

from msgspec.structs import replace

from perdure.errors import BadValue, Refused
from perdure.journal import values
from perdure.workspaces import events as ev
from perdure.workspaces import mail
from perdure.workspaces.machine import gates, integration, outages
from perdure.workspaces.machine.turn import Turn
from perdure.workspaces.settings import Budget

_PERSON = "user:human"


def answered(turn: Turn, name: str, variables: dict[str, Any], refusal: str | None) -> None:
    it = turn.it
    if name in it.gates:
        action = "reject" if refusal is not None else "modify" if variables else "approve"
        resolve(turn, name, action, _PERSON, variables, refusal or "")
    elif it.escalation is None or it.escalation.signal_id != name or it.delegated:
        return
    elif refusal is not None:
        reason = f"aborted_by_human: {refusal}" if refusal else "aborted_by_human"
        gates.end_escalation(turn, "abort", reason, _PERSON)
    elif variables == {"delegate": True}:
        gates.end_escalation(turn, "delegation", "", _PERSON)
    else:
        gates.end_escalation(turn, "envelope", mail.encode(variables), _PERSON)


def gate_ran_out(turn: Turn, gate_id: str) -> None:
    fallback = turn.it.gates[gate_id].fallback
    turn.record(ev.GateTimeout(gate_id, fallback, actor="fallback"))
    resolve(turn, gate_id, fallback, "fallback", {}, "nobody answered in time")


def escalation_ran_out(turn: Turn, _: str) -> None:
    escalation = turn.it.escalation
    assert escalation is not None
    turn.record(ev.EscalationTimeout(escalation.signal_id, escalation.fallback, actor="fallback"))
    if escalation.fallback == "approve":
        gates.end_escalation(turn, "approval", mail.encode({}), "fallback")
    elif escalation.fallback == "reject":
        gates.end_escalation(turn, "abort", "escalation_timeout", "fallback")
    else:
        gates.end_escalation(turn, "delegation", "", "fallback")


def resolve(
    turn: Turn, gate_id: str, action: str, actor: str, changes: dict[str, Any], why: str
) -> None:
    gate = turn.it.gates[gate_id]
    gates.close(turn, gate_id, action, actor, mail.encode(changes) if changes else ev.NOTHING)
    if gate.gate_type == outages.GATE:
        outages.decided(turn, action != "reject", actor, why)
    elif (request := turn.take_deferred(f"gate {gate_id}")) is None:
        return
    elif action in ("approve", "modify"):
        _let_pass(turn, request, changes)
    elif action == "escalate_to_coordinator":
        turn.notice("gate_escalated", gate.gate_type, gate.subject)
        message = f"Nobody answered at the gate {gate.gate_type}. To go ahead, make the call again."
        turn.refuse(request, Refused("gate_escalated", message))
    else:
        rule = "gate_rejected" if action == "reject" else action
        if gate.gate_type == "integration" and action == "reject":
            reason = "gate_rejected_by_human" if actor == _PERSON else "gate_timeout"
            integration.turn_down(turn, gate.subject, reason)
        said = f"The gate {gate.gate_type} has refused {gate.subject}"
        turn.refuse(request, Refused(rule, f"{said}: {why}." if why else f"{said}."))


def _let_pass(turn: Turn, request: mail.Request, changes: dict[str, Any]) -> None:
    """A change that cannot be made is no approval, so the person is asked again."""
    command = request.command
    if isinstance(command, mail.Approve):
        turn.answer(request, changes)
        return
    try:
        for name, value in changes.items():
            command = _changed(command, name, value)
    except BadValue as error:
        turn.handle(replace(request, problem=str(error)))
    else:
        turn.handle(replace(request, command=command, cleared=True))


def _changed(command: mail.Command, name: str, value: Any) -> mail.Command:
    if name == "content" and isinstance(command, mail.Send | mail.Integrate | mail.Resolve):
        return replace(command, content=values.encode(value, "The content"))
    if name in ("tokens", "cost") and isinstance(command, mail.Create):
        budget = command.spec.budget | Budget(**{name: value}).limits()
        return replace(command, spec=replace(command.spec, budget=budget))
    raise BadValue(
        f"{name!r:.80} cannot be changed here. An answer can set the content of an envelope or "
        "of a piece of work, and the tokens and cost of a new workspace."
    )
