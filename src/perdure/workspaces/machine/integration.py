"""Taking in a child's work. The parent decides, and it counts once the child has closed."""

from typing import cast

from msgspec import Raw

from perdure.errors import Conflict, Refused
from perdure.workspaces import events as ev
from perdure.workspaces import mail
from perdure.workspaces.machine import gates, tree
from perdure.workspaces.machine.turn import LATER, Turn
from perdure.workspaces.mail import Reply, Request

_NULL = Raw(b"null")
_TURNED_DOWN = {"revise": "revision_required", "reject": "rejected"}


def integrate(turn: Turn, request: Request, command: mail.Integrate) -> object:
    key, salvages = command.child, command.decision == "salvage"
    report = _report_of(turn, key, "failed" if salvages else "integrating")
    if command.decision in _TURNED_DOWN:
        reason = _TURNED_DOWN[command.decision]
        turn.record(ev.IntegrationAborted(key, reason, actor=turn.it.spec.role))
        return tree.relay(turn, request, key, mail.Settle("failed", reason))
    if not report.checkpoint_id:
        which = "a checkpoint" if salvages else "a final checkpoint"
        raise Refused("no_checkpoint", f"{key} has ended without {which}, so has nothing to give.")
    title = f"Integrate the work of {turn.it.children[key].name or key}"
    details = {"workspace": key, "content": report.content}
    if gates.stops(turn, request, "integration", key, title, details):
        return LATER
    strategy = "evaluated" if salvages or command.conflicts else command.strategy
    conflicts = [*_overlaps(turn, report), *command.conflicts] if strategy != "direct" else []
    if salvages and conflicts:
        raise _conflict(key, conflicts)
    turn.record(ev.SignalEmitted(turn.new_id(), "integrate", ref=key, actor=turn.it.spec.role))
    mode = "salvage" if salvages else "normal"
    turn.record(ev.IntegrationStarted(key, strategy, report.checkpoint_id, mode))  # type: ignore[arg-type]
    if salvages:
        turn.record(ev.IntegrationCompleted(key))
        return command.content or report.content
    if conflicts:
        turn.record(ev.ConflictDetected(key, conflicts))
        command.conflicts = conflicts
        return tree.relay(turn, request, key, mail.Settle("conflicted", conflicts[0].type))
    return tree.relay(turn, request, key, mail.Settle("closed", "merged"))


def resolve(turn: Turn, request: Request, command: mail.Resolve) -> object:
    key, how = command.child, command.how
    report = _report_of(turn, key, "conflicted")
    title = f"Settle the conflict of {turn.it.children[key].name or key}"
    details = {"workspace": key, "how": how, "content": command.content or report.content}
    always = gates.NO_HURRY if how == "escalate" else None
    if gates.stops(turn, request, "conflict_resolution", key, title, details, always):
        return LATER
    turn.record(ev.ConflictResolved(key, how, command.content, actor=turn.it.spec.role))
    if how == "agent_rework":
        turn.record(ev.IntegrationAborted(key, how))
        return tree.relay(turn, request, key, mail.Settle("failed", how))
    return tree.relay(turn, request, key, mail.Settle("closed", "conflict_resolved"))


def turn_down(turn: Turn, key: str, reason: str) -> None:
    turn.record(ev.IntegrationAborted(key, reason))
    turn.port.post(key, Request("", mail.Settle("failed", reason), via=turn.it.id))


def concluded(turn: Turn, request: Request, reply: Reply) -> None:
    """The child has answered its verdict, or has ended before it could."""
    command = cast(mail.Integrate | mail.Resolve, request.command)
    key, report = command.child, turn.it.children[command.child].report
    if reply.rule:
        turn.record(ev.IntegrationAborted(key, reply.rule))
        turn.reply(request, reply)
    elif report.state == "closed":
        turn.record(ev.IntegrationCompleted(key))
        turn.answer(request, command.content or report.content or _NULL)
    elif report.state == "conflicted" and isinstance(command, mail.Integrate):
        turn.refuse(request, _conflict(key, command.conflicts))
    else:
        turn.answer(request)


def _report_of(turn: Turn, key: str, state: str) -> ev.ChildReported:
    turn.require_command()
    child, waiting = tree.child_of(turn, key), turn.it.deferred.get(f"answer {key}", {})
    commands = (cast(Request, mail.decode(it.request)).command for it in waiting.values())
    if child.integrated or any(isinstance(it, mail.Integrate | mail.Resolve) for it in commands):
        raise Refused("invalid_transition", f"The work of {key} has been dealt with already.")
    if child.report.state != state:
        message = f"{key} is {child.report.state}, and that needs it to be {state}."
        raise Refused("invalid_transition", message)
    return child.report


def _overlaps(turn: Turn, report: ev.ChildReported) -> list[ev.Clash]:
    shared: dict[str, list[str]] = {}
    for resource in report.resources:
        if (holder := turn.it.holders.get(resource, report.child)) != report.child:
            shared.setdefault(holder, []).append(resource)
    return [
        ev.Clash("content_overlap", f"{holder} has written {', '.join(names)} too", tuple(names))
        for holder, names in shared.items()
    ]


def _conflict(key: str, conflicts: list[ev.Clash]) -> Conflict:
    found = "; ".join(it.description for it in conflicts)
    return Conflict("conflict", f"The work of {key} is in conflict: {found}.", conflicts)
