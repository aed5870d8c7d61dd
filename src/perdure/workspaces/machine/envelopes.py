"""Envelopes: rights, order within a channel, acknowledgement, and redelivery.

Each has a number in its channel. A target takes only the next number, so a repeat is dropped, and
one that has overtaken another waits to be sent again.
"""

from typing import TypeVar

from msgspec.structs import astuple

from perdure.errors import Refused
from perdure.workspaces import events as ev
from perdure.workspaces import mail, rules
from perdure.workspaces.machine import gates, lifecycle
from perdure.workspaces.machine.lifecycle import PERSON
from perdure.workspaces.machine.turn import LATER, Turn
from perdure.workspaces.mail import Request

M = TypeVar("M", bound=ev.Mailed)


def send(turn: Turn, request: Request, command: mail.Send) -> object:
    it = turn.it
    to = it.parent if command.to is None else command.to
    if to is None:
        raise Refused("target_not_found", f"{it.id} is the root, so it has no parent to send to.")
    child = it.children.get(to)
    first = to not in it.channels
    kind = command.type or ("query" if child is None else "directive" if first else "feedback")
    turn.require(f"send:{kind}")
    turn.require_state("send", "active", "blocked", rule="workspace_not_active")
    if command.grace_period is not None and child is None:
        raise Refused("permission_denied", f"{it.id} can wind down only its own children.")
    if not (held := it.rights.get(to)):
        raise Refused("no_send_right", f"{it.id} holds no right to send to {to}.")
    if child is not None and child.report.state not in (*rules.AT_WORK, *rules.PAUSED):
        raise Refused("target_terminal", f"{to} is {child.report.state}, and takes no envelopes.")
    right = min(held, key=lambda it: it.type == "send_once")
    passed = _rights_to_pass(turn, command, spent=right if right.type == "send_once" else None)
    details = {"to": to, "type": kind, "content": command.content}
    if gates.stops(turn, request, "envelope_delivery", to, f"Send a {kind} to {to}", details):
        return LATER
    envelope = post(turn, to, kind, command, passed, it.spec.role)
    if right.type == "send_once":
        turn.record(ev.PortRightConsumed(right, envelope))
    for given in passed:
        if given in it.rights.get(given.target, ()):
            turn.record(ev.PortRightTransferred(given, to, envelope))
    return envelope


def _rights_to_pass(turn: Turn, command: mail.Send, spent: ev.Right | None) -> list[ev.Right]:
    """A right to itself or to a child of its own is made anew. Any other changes hands."""
    it, passed = turn.it, list[ev.Right]()
    for number, (kind, target) in enumerate(command.rights):
        free = (held for held in it.rights.get(target, ()) if held not in (spent, *passed))
        if target == it.id or target in it.children:
            passed.append(ev.Right(f"{turn.new_id()}.{number}", kind, target))
        elif (own := next((held for held in free if held.type == kind), None)) is not None:
            passed.append(own)
        else:
            raise Refused("no_send_right", f"{it.id} holds no {kind} right to {target} to pass on.")
    return passed


def post(
    turn: Turn,
    to: str,
    kind: rules.EnvelopeType,
    command: mail.Send,
    rights: list[ev.Right] | None = None,
    actor: str = "protocol",
) -> str:
    it = turn.it
    number = it.channels[to].sent + 1 if to in it.channels else 1
    envelope = ev.EnvelopeCreated(
        *(turn.new_id(), it.id, to, kind, number, turn.now, command.content, command.priority),
        *(command.in_reply_to, tuple(rights or ()), command.grace_period),
        actor=actor,
    )
    turn.record(envelope)
    _transmit(turn, envelope)
    return envelope.envelope_id


def _transmit(turn: Turn, envelope: ev.Mailed) -> None:
    assert isinstance(envelope, ev.EnvelopeCreated)
    oldest = turn.it.channels[envelope.to].pending[0].number
    turn.port.post(envelope.to, mail.Delivery(envelope, oldest))


def revoke(turn: Turn, request: Request, action: mail.Revoke) -> None:
    for right in [*turn.it.rights.get(action.target, ())]:
        turn.record(ev.PortRightRevoked(right, actor=turn.actor_of(request)))


# At the target


def inject(turn: Turn, request: Request, action: mail.Inject) -> str:
    it, sender = turn.it, f"{PERSON}{request.user}"
    turn.require("receive")
    turn.require_state("take envelopes", *rules.AT_WORK, *rules.PAUSED, rule="target_terminal")
    number = it.arrived.get(sender, 0) + 1
    envelope = ev.EnvelopeCreated(
        *(turn.new_id(), sender, it.id, action.type, number, turn.now),
        *(action.content, action.priority),
    )
    arrive(turn, mail.Delivery(envelope, number))
    return envelope.envelope_id


def arrive(turn: Turn, delivery: mail.Delivery) -> None:
    it, envelope = turn.it, delivery.envelope
    last = it.arrived.get(envelope.sender, 0)
    if envelope.number <= last:
        turn.record(ev.EnvelopeRedelivered(envelope.envelope_id))
    elif envelope.number > max(last + 1, delivery.oldest):
        return
    elif "receive" not in it.permissions:
        lifecycle.reject(turn, envelope, "permission_denied")
    elif it.state not in (*rules.AT_WORK, *rules.PAUSED):
        lifecycle.reject(turn, envelope, "target_terminal")
    elif it.queued or not _takes_mail(turn):
        turn.record(_as(ev.EnvelopeQueued, envelope))
        _tell_sender(turn, envelope, mail.Receipt(envelope.envelope_id, "queued"))
    else:
        _deliver(turn, envelope)


def deliver_queued(turn: Turn) -> bool:
    """Deal with the oldest, if that can be done now."""
    it = turn.it
    if it.queued and _takes_mail(turn):
        _deliver(turn, it.queued[0])
    elif it.queued and it.state == "integrating":
        lifecycle.reject(turn, it.queued[0], "target_terminal")
    else:
        return False
    return True


def _takes_mail(turn: Turn) -> bool:
    return turn.it.state in rules.AT_WORK and not turn.it.inbox["blocking"]


def _deliver(turn: Turn, envelope: ev.Mailed) -> None:
    it, name = turn.it, envelope.envelope_id
    turn.record(_as(ev.EnvelopeDelivered, envelope))
    signal_id = turn.new_id()
    turn.record(ev.SignalEmitted(signal_id, "acknowledged", ref=name))
    _tell_sender(turn, envelope, mail.Receipt(name, "acknowledged", signal_id, turn.now))
    if envelope.grace_period is not None:
        turn.record(ev.GracefulTerminationInitiated(envelope.grace_period))
    if it.state == "idle":
        if it.agent is not None:  # a workflow gets it as its arguments
            turn.record(ev.EnvelopeRead(name))
        lifecycle.activate(turn, "first_envelope")
    elif it.escalation is not None and envelope.type == "feedback":
        turn.record(ev.EnvelopeRead(name))
        gates.end_escalation(turn, "envelope", envelope.content)
    turn.port.ring()


def _tell_sender(turn: Turn, envelope: ev.Mailed, receipt: mail.Receipt) -> None:
    if not envelope.sender.startswith(PERSON):
        turn.port.post(envelope.sender, receipt)


def _as(kind: type[M], envelope: ev.Mailed) -> M:
    return kind(*astuple(envelope)[:-1])  # all but its actor


# Back at the sender


def receipt_came(turn: Turn, receipt: mail.Receipt) -> None:
    it, name = turn.it, receipt.envelope_id
    waiting = it.unacknowledged.get(name)
    if receipt.outcome == "acknowledged" and (waiting or name in it.undeliverable):
        by = receipt.signal_id.rpartition("#")[0]
        turn.record(ev.SignalDelivered(receipt.signal_id, by, "acknowledged", receipt.at, ref=name))
        turn.go_on(f"acknowledgement {name}")
    elif waiting is not None and receipt.outcome == "queued":
        turn.record(ev.EnvelopeParked(name))
    elif waiting is not None:
        give_up(turn, name, receipt.outcome)


def redeliver(turn: Turn, timer: str) -> None:
    name = timer.partition(" ")[2]
    it, waiting = turn.it, turn.it.unacknowledged[name]
    if waiting.sends < rules.SENDS:
        turn.record(ev.EnvelopeResent(name, waiting.sends + 1))
        _transmit(turn, waiting.envelope)
        return
    before = len(it.unreachable)
    give_up(turn, name, "delivery_exhausted")
    if before < len(it.unreachable) == 2:  # one target may be at fault, but hardly two
        reason = f"No envelope of {it.id} gets through, to any of the workspaces that it has tried."
        gates.degrade(turn, ev.SystemDegraded(reason, "transport", sorted(it.unreachable), "wait"))
        turn.notice("transport_failure", reason)


def give_up(turn: Turn, name: str, reason: str) -> None:
    to = turn.it.unacknowledged[name].envelope.to
    turn.record(ev.EnvelopeUndeliverable(name, reason))
    if turn.it.parent is not None:
        turn.notice("undeliverable", reason, name)
    turn.remark("undeliverable", reason, name, to)
    turn.go_on(f"acknowledgement {name}")
