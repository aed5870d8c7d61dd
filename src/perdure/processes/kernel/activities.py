"""What a token does inside a node: takes its inputs, does the work, and gives its outputs."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, cast

from perdure.errors import ProcessError
from perdure.processes import expressions
from perdure.processes.expressions import ExpressionError, UnsetVariable
from perdure.processes.jobs import Question
from perdure.processes.kernel import catching, throwing
from perdure.processes.kernel.run import Run, unfit
from perdure.processes.kernel.state import Ask, Child, Invoke, Token, Values
from perdure.processes.model import Assignment, ForEach, Node, NodeKind

MOST_ATTEMPTS = 1_000_000


def arm(run: Run, token: Token) -> None:
    node = run.node(token)
    if node.boundaries:
        catching.listen(run, token, node.boundaries)
    if node.loop is None:
        run.go_on(token, "prepare" if node.inputs else "work")
    else:
        run.go_on(token, "fan_out" if isinstance(node.loop, ForEach) else "repeat")


def prepare(run: Run, token: Token) -> None:
    if inputs := run.node(token).inputs:
        given = token.variables if token.parent is not None else {}  # by an operator, for a retry
        wanted = [it for it in inputs if it.target not in given]
        run.store(token, mapped(run, wanted, run.visible(token)))
    run.go_on(token, "work")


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
    if token.waits:
        run.drop_waits(token)
    outputs = mapped(run, node.outputs, run.visible(token, result)) if node.outputs else {}
    if result and not node.maps_result:
        run.assign(token, result)
    if outputs:
        run.assign(token if token.parent is None else run.parent(token), outputs)
    token.result = {}
    run.go_on(token, "leave")


def proceed(run: Run, scope: Token) -> None:
    """A scope has no tokens left."""
    if scope.pending:
        run.spawn(scope, scope.pending.pop(0), "enter")
    else:
        run.go_on(scope, "finish")


def mapped(run: Run, assignments: Sequence[Assignment], variables: Values) -> Values:
    """What the assignments set. Each sees those before it, in `variables`."""
    changed: Values = {}
    before: Values | None = None
    for it in assignments:
        if it.default and it.target in variables:
            continue
        seen = variables
        if it.together:
            seen = before = dict(variables) if before is None else before
        try:
            value = run.value(it.source, seen)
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
    run.go_on(token, "finish")


def _throw(run: Run, token: Token, node: Node) -> None:
    if any(it.kind in ("message", "signal") for it in node.triggers):
        token.stage, run.later[token.id] = "throw", token
    else:
        run.go_on(token, "throw" if node.triggers else "finish")


def _start(run: Run, token: Token, node: Node) -> None:
    (_catch if token.seen else _pass)(run, token, node)


def _catch(run: Run, token: Token, node: Node) -> None:
    events = [flow.target for flow in node.flows] if node.kind == "race" else [node.id]
    if not token.seen:
        catching.listen(run, token, events)
        return
    ((event_id, seen),) = token.seen.items()  # the trigger that has started the process
    ((index, values),) = seen.items()
    event = run.process.nodes[event_id]
    if node.all_triggers or event.all_triggers:
        catching.listen(run, token, events)
    catching.fire(run, catching.Catcher(token, event, index), values)


def _ask(run: Run, token: Token, node: Node) -> None:
    variables = run.visible(token)
    details = {}
    for name, expr in node.details.items():
        with contextlib.suppress(ExpressionError):  # an unset assignee leaves it unassigned
            details[name] = run.value(expr, variables)
    if token.variables:
        details["inputs"] = dict(token.variables)
    question = Question("user", {name: it for name, it in details.items() if it is not None})
    run.wait(Ask(run.new_id(), token.id, node.id, question))


def _call(run: Run, token: Token, node: Node) -> None:
    variables = run.visible(token)
    process = run.text(node.call, variables, "The process to call")
    passed = variables if node.passes_all else dict(token.variables)
    guarded = run.state.fails or catching.catcher(run, token, "failure") is not None
    stopped_by = throwing.stopping(run, token)
    wanted = _wanted_back(node) if node.maps_errors else []
    run.wait(Child(run.new_id(), token.id, node.id, process, passed, guarded, stopped_by, wanted))


def _wanted_back(call: Node) -> list[str]:
    if not call.maps_result:
        return [""]
    return sorted({name for it in call.outputs for name in expressions.names(it.source)})


def _open_scope(run: Run, token: Token, node: Node) -> None:
    nodes, seen = run.process.nodes, token.seen if token.parent is None else {}
    if seen:
        entries = [_waiting_place(run, *seen)]
    elif token.via in nodes and nodes[token.via].owner == node.id:
        entries = [token.via]
    else:
        entries = _entries(run, token, node)
    if not any(nodes[it].kind == "start" and nodes[it].outputs for it in entries):
        catching.open_listeners(run, token)  # else they may correlate on what those set
    if node.ad_hoc is not None and node.ad_hoc.sequential:
        entries, token.pending = [], entries
    for entry in entries:
        first = run.spawn(token, entry, "enter")
        first.result, first.seen = token.result, dict(seen)
    token.result = {}
    seen.clear()
    run.then(token, "proceed")


def _waiting_place(run: Run, event: str) -> str:
    """Where a token would have waited for an event that starts the process."""
    races = (run.process.nodes[it] for it in run.process.starts)
    ours = (it for it in races if it.kind == "race" and any(f.target == event for f in it.flows))
    return next((it.id for it in ours), event)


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
    "start": _start,
    "throw": _throw,
    "catch": _catch,
    "race": _catch,
    "person": _ask,
    "call": _call,
    "scope": _open_scope,
}
