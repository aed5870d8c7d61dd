"""How tokens move along flows: into a node, through a join, and out again."""

from collections.abc import Callable

from perdure.errors import ProcessError
from perdure.processes.kernel import catching, compensation
from perdure.processes.kernel.run import Run
from perdure.processes.kernel.state import Token
from perdure.processes.model import Flow, Node

Chooser = Callable[[Run, Token, Node], list[Flow]]

_JOINS = ("parallel", "inclusive", "complex")
_PHASE = "waitingForStart"
"""False while a complex gateway resets. Only flows whose conditions ask for it are tried then."""


def enter(run: Run, token: Token) -> None:
    node = run.node(token)
    merges = node.kind in _JOINS and len(run.graph.incoming[node.id]) > 1
    if token.via and (merges or node.tokens_in > 1 or node.condition is not None):
        _arrive(run, token, node)
    else:
        run.go_on(token, "arm" if node.boundaries or node.loop or node.inputs else "work")


def _arrive(run: Run, token: Token, node: Node) -> None:
    scope = run.parent(token)
    waiting = run.state.tokens[scope.joins.setdefault(node.id, token.id)]
    waiting.stage = "join"
    waiting.arrived[token.via] = waiting.arrived.get(token.via, 0) + 1
    if waiting is not token:
        run.remove(token)
    if not waiting.waits:  # else it has an incident
        (run.later if node.kind in ("inclusive", "complex") else run.agenda)[waiting.id] = waiting


def join(run: Run, token: Token) -> None:
    """Let a token through if those that have arrived are enough."""
    node, arrived = run.node(token), token.arrived
    taken, passes = list(arrived), True
    if node.kind not in _JOINS:
        taken = [flow for flow, count in arrived.items() for _ in range(count)][: node.tokens_in]
        ready = len(taken) == node.tokens_in
    elif node.kind == "parallel":
        ready = len(arrived) == len(run.graph.incoming[node.id])
    elif token.fired:  # it resets, and swallows the latecomers
        taken, passes = [flow for flow in arrived if flow not in token.fired], False
        ready = not _more_can_come(run, token, {*arrived, *token.fired})
    elif node.condition is not None:
        counted = {"activationCount": sum(arrived.values()), _PHASE: True}
        ready = run.holds(node.condition, run.visible(token, counted))
    else:
        ready = not _more_can_come(run, token, {*arrived})
    if not ready:
        return
    for flow in taken:
        arrived[flow] -= 1
        if not arrived[flow]:
            del arrived[flow]
    token.fired = taken if passes and node.condition is not None else []
    if passes or any(map(_asks_for_phase, node.flows)):
        passing = run.spawn(run.parent(token), node.id, "arm" if passes else "leave")
        passing.variables = {_PHASE: passes} if node.kind == "complex" else {}
    if arrived or token.fired:
        run.later[token.id] = token
    else:
        run.remove(token)


def _asks_for_phase(flow: Flow) -> bool:
    return flow.condition is not None and _PHASE in flow.condition.text


def _more_can_come(run: Run, gateway: Token, filled: set[str]) -> bool:
    """A token counts only if it could come by an empty flow, and by none that is filled."""
    reach, tokens = run.graph.reach(gateway.node), run.state.tokens
    others = (tokens[it] for it in run.parent(gateway).children)
    flows = (reach.get(other.node) for other in others if other.role == "node")
    return any(it and it.isdisjoint(filled) for it in flows)


def leave(run: Run, token: Token, chooser: Chooser | None = None) -> None:
    node = run.node(token)
    if token.parent is None:
        run.result = token.variables
        return
    scope = run.parent(token)
    flows = [] if token.role == "inner" else (chooser or choose)(run, token, node)
    ad_hoc = run.node(scope).ad_hoc if token.role == "node" and scope.role != "undo" else None
    enough = ad_hoc and ad_hoc.until is not None and run.holds(ad_hoc.until, run.visible(scope))
    if (given := len(flows) * node.tokens_out) > 1:
        run.make_room(given)
    if node.kind == "start" and node.outputs:
        catching.open_listeners(run, scope)
    if node.compensation or token.done:
        compensation.remember(run, token)
    if token.role == "node":
        run.count(node.id)
    for flow in [] if enough else flows * node.tokens_out:
        run.count(flow.id)
        run.spawn(scope, flow.target, "enter").via = flow.id
    run.remove(token)
    if ad_hoc and enough:
        scope.pending = []
        if ad_hoc.cancels_rest:
            run.clear(scope)


def choose(run: Run, token: Token, node: Node) -> list[Flow]:
    if node.kind == "complex" and token.variables.get(_PHASE) is False:
        asking = filter(_asks_for_phase, node.flows)
        return [it for it in asking if it.condition and run.holds(it.condition, run.visible(token))]
    if node.kind == "parallel" or not node.flows:
        return list(node.flows)
    if len(node.flows) == 1 and node.flows[0].condition is None:
        return [node.flows[0]]
    is_gateway = node.kind == "exclusive" or node.kind in _JOINS
    variables, chosen = run.visible(token if is_gateway else run.parent(token)), []
    for flow in node.flows:
        if not flow.default and (flow.condition is None or run.holds(flow.condition, variables)):
            chosen.append(flow)
            if node.kind == "exclusive":
                return chosen
    # At an activity, flows with no condition do not stand in for the default one.
    if not any(flow.condition or is_gateway for flow in chosen):
        chosen += [flow for flow in node.flows if flow.default]
    if not chosen:
        tried = ", ".join(f"`{it.condition.text[:80]}`" for it in node.flows[:5] if it.condition)
        raise ProcessError(f"No condition holds ({tried}), and there is no default flow.")
    return chosen
