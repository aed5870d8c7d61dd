"""An agent's waits: for an envelope, a signal, an acknowledgement or a child."""

from perdure.errors import Refused
from perdure.workspaces import events as ev
from perdure.workspaces import mail, rules
from perdure.workspaces.machine import tree
from perdure.workspaces.machine.turn import LATER, Turn
from perdure.workspaces.mail import Request


def wait(turn: Turn, request: Request, command: mail.Await) -> object:
    it, what, of = turn.it, command.what, command.of
    if what == "outcome":
        turn.require("coordinate")
        report = tree.child_of(turn, of).report
        if report.state not in (*rules.AT_WORK, *rules.PAUSED):
            return report
    elif what == "acknowledgement":
        if of.rpartition("#")[0] != it.id:
            raise Refused("target_not_found", f"{of!r} is no envelope that {it.id} has sent.")
        if of in it.undeliverable:
            raise Refused(it.undeliverable[of], f"The envelope {of} could not be delivered.")
        if of not in it.unacknowledged:
            return None
    else:
        if what == "envelope":
            turn.require("receive")
        if can_take(turn, what):
            return _take_envelope(turn) if what == "envelope" else _take_signal(turn)
        if request.execution is None:  # a caller that may be gone must not use one up
            turn.reply(request, mail.Reply(later_than=it.length))
            return LATER
    return turn.defer(request, f"{what} {of}".strip())


def withdraw(turn: Turn, request: Request, command: mail.Withdraw) -> object:
    for until in (command.what, "resume"):
        turn.take_deferred(until, request.id)
    return LATER  # which is never


def can_take(turn: Turn, what: str) -> bool:
    it = turn.it
    waiting = any(it.inbox.values()) if what == "envelope" else bool(it.signals)
    return waiting and it.state not in rules.PAUSED


def _take_envelope(turn: Turn) -> tuple[ev.Mailed, int]:
    oldest = next(line[0] for line in turn.it.inbox.values() if line)
    turn.record(ev.EnvelopeRead(oldest[0].envelope_id, actor=turn.it.spec.role))
    return oldest


def _take_signal(turn: Turn) -> tuple[ev.SignalDelivered, int]:
    oldest = turn.it.signals[0]
    turn.record(ev.SignalRead(oldest[0].signal_id, actor=turn.it.spec.role))
    return oldest
