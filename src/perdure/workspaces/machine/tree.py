"""A parent's side of the tree: creating children, and giving orders to them."""

from typing import Any

from msgspec.structs import replace

from perdure.errors import Refused
from perdure.workspaces import events as ev
from perdure.workspaces import mail, rules
from perdure.workspaces.machine import envelopes, gates, lifecycle
from perdure.workspaces.machine.turn import LATER, Turn
from perdure.workspaces.mail import Request
from perdure.workspaces.spec import Amounts, Spec
from perdure.workspaces.state import Child

_INHERITED = ("originator", "authority_set", "redelivery", "gates", "escalation")


def create(turn: Turn, request: Request, command: mail.Create) -> object:
    it = turn.it
    turn.require("coordinate")
    turn.require_state("create workspaces", "active", rule="workspace_not_active")
    spec = _within_parent(turn, command.spec)
    if it.outage is not None:
        return turn.defer(request, "dispatch")
    name = spec.name or spec.role
    details = {"role": spec.role, "budget": spec.budget, "directive": command.directive or None}
    if gates.stops(turn, request, "workspace_create", name, f"Create {name}", details):
        return LATER
    key, takes_mail = f"{it.id}~{it.created + 1}", "receive" in spec.permissions
    turn.record(ev.ChildCreated(key, spec.name, spec.group, actor=it.spec.role))
    given = ev.NOTHING if takes_mail else command.directive
    turn.port.create(ev.WorkspaceCreated(key, it.id, it.root, spec, given))
    if takes_mail:
        turn.record(ev.PortRightCreated(ev.Right(turn.new_id(), "send", key)))
        if command.directive:
            envelopes.post(turn, key, "directive", mail.Send(key, "directive", command.directive))
    return key


def _within_parent(turn: Turn, spec: Spec) -> Spec:
    it = turn.it
    if it.id.removeprefix(it.root).count("~") >= rules.DEEPEST:
        raise Refused("too_deep", f"Workspaces nest at most {rules.DEEPEST} deep.")
    for target in spec.visibility_set:
        lifecycle.require_sight(turn, target)
    own = it.spec.authority_set
    if own is not None and (foreign := {*(spec.authority_set or ())} - {*own}):
        raise Refused("exceeds_parent", f"{it.id} has no authority over {min(foreign)!r} to give.")
    _require_means(turn, spec.budget)
    shared = {name: it.left(name) for name in it.limits if name != "compute"}
    inherited: dict[str, Any] = {
        name: getattr(it.spec, name) for name in _INHERITED if getattr(spec, name) is None
    }
    owner, priority = spec.owner or it.owner, spec.priority or it.priority
    return replace(spec, owner=owner, priority=priority, budget=shared | spec.budget, **inherited)


def _require_means(turn: Turn, budget: Amounts, spent: Amounts | None = None) -> None:
    it = turn.it
    for name, limit in budget.items():
        wanted = limit - (spent or {}).get(name, 0)
        if name != "compute" and name in it.limits and wanted > it.left(name):
            raise Refused(
                "exceeds_parent",
                f"That takes {wanted} of {name}, and {it.id} has only {it.left(name)} left.",
            )


def order(turn: Turn, request: Request, command: mail.Order) -> object:
    """It goes down the tree from parent to child, and its answer comes back up the same way."""
    it, target, action = turn.it, command.target, command.action
    if request.via is None:
        turn.require_command()
        if isinstance(action, mail.Settle | mail.Orphan | mail.Adopt | mail.Inject):
            raise Refused("permission_denied", f"No agent may order {mail.name_of(action)}.")
        if isinstance(action, mail.Grant):
            lifecycle.require_sight(turn, action.target)
    step = _toward(turn, target)
    if isinstance(action, mail.RaiseBudget) and step == target:
        _require_means(turn, action.limits, it.children[step].report.consumed)
    aborts = isinstance(action, mail.Abort) and request.via is None
    if aborts and gates.stops(turn, request, "workspace_abort", target, f"Abort {target}", {}):
        return LATER
    return relay(turn, request, step, action if step == target else command)


def relay(turn: Turn, request: Request, child: str, command: mail.Command) -> object:
    turn.defer(request, f"answer {child}")
    turn.port.post(child, Request(request.id, command, via=turn.it.id))
    return LATER


def _toward(turn: Turn, target: str) -> str:
    step = target
    while step not in turn.it.children and "~" in step:
        step = step.rpartition("~")[0]
    if (report := child_of(turn, step).report).state in rules.FINAL:
        raise lifecycle.ended(step, report.state, report.reason)
    return step


def child_of(turn: Turn, key: str) -> Child:
    if (child := turn.it.children.get(key)) is None:
        raise Refused("target_not_found", f"{key} is not a child of {turn.it.id}.")
    return child


def batch(turn: Turn, request: Request, command: mail.Batch) -> object:
    turn.require_command()
    group, title = command.group, f"Abort the group {command.group}"
    aborts = isinstance(command.action, mail.Abort)
    if aborts and gates.stops(turn, request, "workspace_abort", group, title, {}):
        return LATER
    members = [key for key, child in turn.it.children.items() if child.group == group]
    return order_all(turn, members, command.action, group, turn.it.spec.role)


def order_all(
    turn: Turn, children: list[str], action: mail.Action, group: str | None, actor: str
) -> list[str]:
    it = turn.it
    affected = [key for key in children if it.children[key].report.state not in rules.FINAL]
    turn.record(ev.BatchOrdered(mail.name_of(action), group, affected, actor=actor))
    for key in affected:
        turn.port.post(key, Request("", action, via=it.id))
    return affected
