"""Checkpoints, and the budget that they are charged to."""

from decimal import Decimal

from perdure.errors import Refused
from perdure.workspaces import events as ev
from perdure.workspaces import mail, rules
from perdure.workspaces.machine import lifecycle
from perdure.workspaces.machine.turn import Turn
from perdure.workspaces.mail import Request


def checkpoint(turn: Turn, request: Request, command: mail.Checkpoint) -> str:
    it = turn.it
    observes = "checkpoint:observation" in it.permissions
    if it.parent is not None or not command.final:  # the root's one checkpoint is its result
        turn.require("checkpoint:observation" if observes else "checkpoint:artifact")
    turn.require_state("make a checkpoint", "active", rule="workspace_not_active")
    head = it.checkpoints[-1] if it.checkpoints else None
    if command.parent is not None and command.parent != (head and head.checkpoint_id):
        raise Refused("invalid_parent", f"{command.parent} is not the newest checkpoint.")
    resources = (head.resources if head else ()) if command.resources is None else command.resources
    if it.spec.authority_set is not None and (foreign := {*resources} - {*it.spec.authority_set}):
        raise Refused("permission_denied", f"{it.id} has no authority over {min(foreign)!r}.")
    created = ev.CheckpointCreated(
        turn.new_id(),
        "observation" if observes else "artifact",
        "final" if command.final else "provisional",
        command.confidence,
        head.checkpoint_id if head else None,
        command.content,
        command.intent,
        resources,
        command.usage,
        actor=it.spec.role,
    )
    turn.record(created)
    turn.emit("checkpoint", ref=created.checkpoint_id)
    _stop_at_limit(turn)
    return created.checkpoint_id


def spend(turn: Turn, request: Request, command: mail.Spend) -> None:
    turn.require_state("spend", "active", "blocked", rule="workspace_not_active")
    turn.record(ev.UsageRecorded(command.usage, actor=turn.it.spec.role))
    _stop_at_limit(turn)


def finish(turn: Turn, request: Request, command: mail.Finish) -> None:
    turn.require("signal:complete")
    if turn.it.state == "blocked" and turn.it.escalation is None and not request.id:
        lifecycle.emit(turn, request, mail.Emit("started"))  # a workflow that has just returned
    turn.require_state("complete", "active")
    if command.content:
        checkpoint(turn, request, mail.Checkpoint(command.content, final=True))
    lifecycle.emit(turn, request, mail.Emit("complete"))


def raise_budget(turn: Turn, request: Request, action: mail.RaiseBudget) -> None:
    it = turn.it
    turn.require_state("have its budget raised", *rules.AT_WORK)
    for dimension, limit in action.limits.items():
        if dimension not in it.limits or limit < it.limits[dimension]:
            now = it.limits.get(dimension, "unlimited")
            raise Refused(
                "budget_raise_only", f"A budget can only be raised, and {dimension} is {now}."
            )
    for dimension, limit in action.limits.items():
        actor = turn.actor_of(request)
        turn.record(ev.BudgetModified(dimension, it.limits[dimension], limit, actor=actor))


def enforce(turn: Turn) -> None:
    """Warn of each limit that is near, and fail at one that has been reached."""
    it = turn.it
    for dimension, limit in it.limits.items() if it.state in ("active", "blocked") else ():
        consumed = it.consumed.get(dimension, 0)
        if dimension not in it.warned and consumed >= limit * Decimal(str(it.spec.warn_at)):
            turn.record(ev.BudgetWarning(dimension, consumed, limit))
            turn.notice("budget_warning", f"{dimension}: {consumed} of {limit}")
        if consumed >= limit:
            turn.record(ev.BudgetExceeded(dimension, consumed, limit))
            lifecycle.fail(turn, f"budget_exceeded: {dimension}")
            return


def _stop_at_limit(turn: Turn) -> None:
    """What has been spent is recorded first, so that the work which it paid for can be salvaged."""
    enforce(turn)
    if turn.it.is_final:
        dimension = turn.it.reason.partition(": ")[2]
        raise Refused("budget_exceeded", f"{turn.it.id} has used up its budget of {dimension}.")
