"""What a token does inside a node: takes its inputs, does the work, and gives its outputs."""

from collections.abc import Callable, Sequence
from typing import Any, cast

from perdure.errors import PerdureError, ProcessError
from perdure.processes.expressions import UnsetVariable
from perdure.processes.jobs import Question
from perdure.processes.kernel import catching
from perdure.processes.kernel.run import Run, unfit
from perdure.processes.kernel.state import Ask, Child, Invoke, Token, Values
from perdure.processes.model import Assignment, ForEach, Node, NodeKind

MOST_ATTEMPTS = 1_000_000


def arm(run: Run, token: Token) -> None:
    node = run.node(token)
    if node.boundaries:
        catching.listen(run, token, node.boundaries)
    if node.loop is None:
        run.then(token, "prepare")
    else:
        run.then(token, "fan_out" if isinstance(node.loop, ForEach) else "repeat")


def prepare(run: Run, token: Token) -> None:
    if inputs := run.node(token).inputs:
        token.variables |= mapped(run, inputs, run.visible(token))
        run.watches_stale = True
    run.then(token, "work")


def work(run: Run, token: Token) -> None:
    node = run.node(token)
    if node.kind == "job" or (node.type and run.host.replaces(node)):
        attempts = 1
        if node.attempts is not None:
            variables = run.visible(token)
            attempts = run.number(node.attempts, variables, "Its retries", 0, MOST_ATTEMPTS) or 1
        run.wait(Invoke(run.new_id(), token.id, node.id, attempts))
    else:
        _WORK.get(node.kind, _pass)(run, token, node)


def finish(run: Run, token: Token) -> None:
    node, result = run.node(token), token.result
    run.drop_waits(token)
    outputs = mapped(run, node.outputs, run.visible(token, result)) if node.outputs else {}
    if not node.maps_result:
        run.assign(token, result)
    run.assign(token if token.parent is None else run.parent(token), outputs)
    token.result = {}
    run.then(token, "leave")


def proceed(run: Run, scope: Token) -> None:
    """A scope has no tokens left."""
    if scope.pending:
        run.spawn(scope, scope.pending.pop(0), "enter")
    else:
        scope.stage = "finish"
        finish(run, scope)


def mapped(run: Run, assignments: Sequence[Assignment], variables: Values) -> Values:
    """What the assignments set. Each sees those before it, in `variables`."""
    changed: Values = {}
    for it in assignments:
        if it.default and it.target in variables:
            continue
        try:
            value = run.value(it.source, variables)
        except UnsetVariable:
            if not it.optional:
                raise
            continue
        if value is not None or not it.optional:
            whole = _with_part(variables.get(it.target), it.path, value)
            variables[it.target] = changed[it.target] = whole
    return changed


def _with_part(whole: Any, path: Sequence[str], value: Any) -> Any:
    if not path:
        return value
    whole = whole if isinstance(whole, dict) else {}
    return whole | {path[0]: _with_part(whole.get(path[0]), path[1:], value)}


def _pass(run: Run, token: Token, node: Node) -> None:
    run.then(token, "finish")


def _throw(run: Run, token: Token, node: Node) -> None:
    token.stage = "throw"
    sends = any(it.kind in ("message", "signal") for it in node.triggers)
    (run.later if sends else run.agenda)[token.id] = token


def _catch(run: Run, token: Token, node: Node) -> None:
    catching.listen(run, token, [node.id])


def _race(run: Run, token: Token, node: Node) -> None:
    catching.listen(run, token, [flow.target for flow in node.flows])


def _ask(run: Run, token: Token, node: Node) -> None:
    variables = run.visible(token)
    details = {name: run.value(expr, variables) for name, expr in node.details.items()}
    if token.variables:
        details["inputs"] = dict(token.variables)
    question = Question("user", {name: it for name, it in details.items() if it is not None})
    run.wait(Ask(run.new_id(), token.id, node.id, question))


def _call(run: Run, token: Token, node: Node) -> None:
    variables = run.visible(token)
    process = run.text(node.call, variables, "The process to call")
    passed = variables if node.passes_all else dict(token.variables)
    guarded = run.state.fails or catching.catcher(run, token, "failure") is not None
    run.wait(Child(run.new_id(), token.id, node.id, process, passed, guarded))


def _open_scope(run: Run, token: Token, node: Node) -> None:
    is_listener = token.via in run.process.nodes and run.process.nodes[token.via].owner == node.id
    if token.parent is None and token.seen:
        _start_by_trigger(run, token, node)
        return
    entries = [token.via] if is_listener else _entries(run, token, node)
    catching.listen(run, token, node.listeners)
    if node.ad_hoc is not None and node.ad_hoc.sequential:
        entries, token.pending = [], entries
    for entry in entries:
        run.spawn(token, entry, "enter").result = token.result
    token.result = {}
    run.then(token, "proceed")


def _start_by_trigger(run: Run, root: Token, node: Node) -> None:
    """The token is put where it would have waited, and is given the trigger that has come."""
    ((event_id, seen),) = root.seen.items()
    ((index, values),) = seen.items()
    event, nodes = run.process.nodes[event_id], run.process.nodes
    races = (it for it in run.process.starts if nodes[it].kind == "race")
    race = next((it for it in races if any(f.target == event_id for f in nodes[it].flows)), None)
    catching.listen(run, root, node.listeners)
    root.seen, root.stage = {}, "proceed"
    token = run.spawn(root, race or event_id, "work")
    del run.agenda[token.id]
    token.seen[event_id] = seen
    try:
        if event.all_triggers or (race and nodes[race].all_triggers):
            catching.listen(
                run, token, [it.target for it in nodes[race].flows] if race else [event_id]
            )
    except PerdureError:
        run.then(token, "work")  # it fails again there, as that token's own incident
    else:
        catching.fire(run, catching.Catcher(token, event, index), values)


def _entries(run: Run, token: Token, node: Node) -> list[str]:
    entries = list(node.entries)
    if node.ad_hoc is not None and node.ad_hoc.chosen is not None:
        chosen = run.value(node.ad_hoc.chosen, run.visible(token))
        if not isinstance(chosen, list) or not all(it in entries for it in chosen):
            wanted = f"a list of some of {', '.join(entries)}"
            raise unfit("The choice of activities", node.ad_hoc.chosen, chosen, wanted)
        return cast(list[str], chosen.copy())
    conditions = [
        (entry, trigger.value)
        for entry in (entries if token.parent is None else ())
        for trigger in run.process.nodes[entry].triggers
        if trigger.kind == "conditional" and trigger.value is not None
        if run.process.nodes[entry].kind == "start"
    ]
    for entry, condition in conditions:
        if catching.is_met(run, token, condition):
            return [entry]
    if conditions:
        raise ProcessError("The condition of no start event holds for this input.")
    return entries


_WORK: dict[NodeKind, Callable[[Run, Token, Node], None]] = {
    "throw": _throw,
    "catch": _catch,
    "race": _race,
    "person": _ask,
    "call": _call,
    "scope": _open_scope,
}
