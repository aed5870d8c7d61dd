"""Failures that come together, and the policy for when they share a cause outside."""

from perdure.workspaces import events as ev
from perdure.workspaces import fold, mail
from perdure.workspaces.machine import envelopes, gates, lifecycle, tree
from perdure.workspaces.machine.turn import Turn

GATE = "outage"

_SIGNS_OF_RECOVERY = ("started", "checkpoint", "complete")
_TROUBLE = {
    "reason": "are held up by {}",
    "group": "of the group {} are held up",
    "time": "are held up at the same time",
}
_GO_ON = mail.Send(None, "feedback", mail.encode({"intent": "resume"}))


def hear(turn: Turn, signal: ev.SignalDelivered) -> None:
    it, rules = turn.it, turn.it.spec.outage
    if it.outage is not None:
        if signal.sender in it.outage and signal.type in _SIGNS_OF_RECOVERY:
            _resume(turn, f"{signal.sender} is at work again")
        return
    keys = fold.trouble_in(it, signal)  # an earlier signal of this report may have cleared them
    full = [key for key in keys if len(it.troubles.get(key, ())) >= rules.failures]
    if not full:
        return
    cause = next((key for key in full if key[0] in rules.acts_on), None)
    by, members = dict(full), [*it.troubles[cause or full[0]]]
    turn.record(ev.FailuresCorrelated(by, members))
    shared = ", ".join(f"{what} {value}".strip() for what, value in by.items())
    turn.remark("correlated_failure", shared, "", *members)
    if cause is not None:
        _respond(turn, f"{len(members)} workspaces {_TROUBLE[cause[0]].format(cause[1])}", members)


def _respond(turn: Turn, reason: str, members: list[str]) -> None:
    it, rules = turn.it, turn.it.spec.outage
    gates.degrade(turn, ev.SystemDegraded(reason, "systemic", members, "pause_dispatch"))
    if rules.abort:
        groups = {it.children[key].group for key in members} - {None}
        batch = [
            key for key, child in it.children.items() if key in members or child.group in groups
        ]
        only = next(iter(groups)) if len(groups) == 1 else None
        aborted = tree.order_all(turn, batch, mail.Abort(GATE), only, "protocol")
        gates.degrade(turn, ev.SystemDegraded(reason, "systemic", aborted, "batch_abort"))
    title = f"{reason}. Go on handing out work?"
    gates.trigger(turn, GATE, reason, title, {"workspaces": members}, rules.patience)
    gates.degrade(turn, ev.SystemDegraded(reason, "systemic", members, "escalate"))


def decided(turn: Turn, goes_on: bool, actor: str, why: str) -> None:
    if goes_on:
        _resume(turn, f"{actor} has decided so")
    else:
        by = GATE if actor == "fallback" else "aborted_by_human"
        lifecycle.fail(turn, f"{by}: {why}" if why else by, actor)


def _resume(turn: Turn, reason: str) -> None:
    it = turn.it
    for gate in [gate for gate in it.gates.values() if gate.gate_type == GATE]:
        gates.close(turn, gate.gate_id, "subject_invalidated", "protocol")
    turn.record(ev.DispatchResumed(reason))
    for key, child in it.children.items():
        if child.report.state == "blocked" and not child.escalated:
            envelopes.post(turn, key, "feedback", _GO_ON)
    turn.go_on("dispatch")
