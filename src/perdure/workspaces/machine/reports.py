"""What a workspace tells its parent after each input, and what the parent makes of it."""

from perdure.workspaces import events as ev
from perdure.workspaces import mail, rules
from perdure.workspaces.machine import envelopes, integration, lifecycle, outages, verdicts, work
from perdure.workspaces.machine.turn import Turn
from perdure.workspaces.spec import Amounts

_DONE = ("integrating", "conflicted", *rules.FINAL)


def shared_usage(turn: Turn) -> Amounts:
    return {name: used for name, used in turn.it.consumed.items() if name != "compute"}


def report(turn: Turn) -> mail.Report:
    it = turn.it
    news = mail.Report(it.id, it.state, shared_usage(turn), turn.signals, turn.answers, it.reason)
    if turn.adopted:
        news.adopt_as = (it.spec.name, it.spec.group)
    salvage = it.state == "failed"
    usable = (one for one in reversed(it.checkpoints) if salvage or one.status == "final")
    if it.state in _DONE and (newest := next(usable, None)) is not None:
        news.checkpoint_id, news.resources = newest.checkpoint_id, newest.resources
        news.content = newest.content
    return news


def hear(turn: Turn, news: mail.Report) -> None:
    it, key = turn.it, news.child
    if news.adopt_as is not None and key not in it.children:
        turn.record(ev.ChildCreated(key, *news.adopt_as, adopted=True, consumed=news.consumed))
        turn.record(ev.PortRightCreated(ev.Right(turn.new_id(), "send", key)))
        turn.port.post(key, mail.Request("", mail.Adopt(), via=it.id))
    if (child := it.children.get(key)) is None:
        return
    for signal in news.signals:
        turn.record(signal)
    before = child.report
    if (before.state, before.consumed) != (news.state, news.consumed):
        given = (news.reason, news.checkpoint_id, news.resources, news.content)
        turn.record(ev.ChildReported(key, news.state, news.consumed, *given))
    for request_id, reply in news.answers:
        _pass_on(turn, key, request_id, reply)
    if news.state in _DONE and before.state != news.state:
        _work_is_over(turn, key, news)
    for signal in news.signals:
        if not it.is_final:
            outages.hear(turn, signal)
    work.enforce(turn)


def _pass_on(turn: Turn, key: str, request_id: str | None, reply: mail.Reply) -> bool:
    if (request := turn.take_deferred(f"answer {key}", request_id)) is None:
        return False
    if isinstance(request.command, mail.Integrate | mail.Resolve):
        integration.concluded(turn, request, reply)
    else:
        turn.reply(request, reply)
    return True


def _work_is_over(turn: Turn, key: str, news: mail.Report) -> None:
    it = turn.it
    if news.state in rules.FINAL:  # so it will read no more mail
        gone = lifecycle.ended(key, news.state, news.reason)
        while _pass_on(turn, key, None, mail.Reply(rule=gone.rule, message=gone.message)):
            pass
        for envelope in [*it.channels[key].pending] if key in it.channels else ():
            if envelope.envelope_id in it.unacknowledged:
                envelopes.give_up(turn, envelope.envelope_id, "target_terminal")
        for gate in [gate for gate in it.gates.values() if gate.subject == key]:
            verdicts.resolve(
                turn, gate.gate_id, "subject_invalidated", "protocol", {}, gone.message
            )
    turn.go_on(f"outcome {key}")
