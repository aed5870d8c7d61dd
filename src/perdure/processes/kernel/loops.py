"""Standard loops and multi-instance activities. Each pass is an item, with its own variables."""

from typing import cast

from perdure.processes import expressions
from perdure.processes.kernel import throwing
from perdure.processes.kernel.run import Run, unfit
from perdure.processes.kernel.state import Loop, Token, Values
from perdure.processes.model import Expr, ForEach, Repeat

MOST_ITEMS = 100_000


def repeat(run: Run, token: Token) -> None:
    """Before the first pass, and after each."""
    spec, loop = cast(Repeat, run.node(token).loop), token.loop or Loop()
    again = spec.most is None or loop.started < spec.most
    if again and (loop.started or spec.test_before):
        if spec.condition is None:
            again = spec.most is not None or not loop.started
        else:
            again = run.holds(spec.condition, run.visible(token, {"loopCounter": loop.started}))
    token.loop = loop
    if again:
        _begin_item(run, token, {"loopCounter": loop.started})
    else:
        run.then(token, "gather")


def fan_out(run: Run, token: Token) -> None:
    spec, variables = cast(ForEach, run.node(token).loop), run.visible(token)
    loop = Loop()
    over = cast(Expr, spec.collection or spec.count)
    items = run.value(over, variables)
    if isinstance(items, list | dict) and len(items) <= MOST_ITEMS:
        loop.items = [*items.values()] if isinstance(items, dict) else items
        loop.total = len(items)
    elif over is spec.collection or isinstance(items, list | dict):
        raise unfit("Its collection", over, items, f"a list of up to {MOST_ITEMS:,} items")
    else:
        loop.total = run.number(over, variables, "Its cardinality", 0, MOST_ITEMS)
    at_once = min(loop.total, 1) if spec.sequential else loop.total
    run.make_room(2 * at_once)
    if spec.outputs:
        loop.outputs = [None] * loop.total
    token.loop = loop
    for _ in range(at_once):
        _next_item(run, token, spec, loop)
    _show_counts(run, token, spec, loop)
    run.then(token, "gather")


def item_done(run: Run, item: Token) -> None:
    body, spec = run.parent(item), run.node(item).loop
    if not isinstance(spec, ForEach):
        run.remove(item)
        return
    loop = cast(Loop, body.loop)
    variables = run.visible(item, _counts(loop, loop.completed + 1, "numberOf", "nrOf"))
    output = None if spec.output is None else run.value(spec.output, variables)
    if loop.outputs is not None:
        loop.outputs[item.index] = output
        if spec.until is not None and spec.outputs in expressions.names(spec.until):
            variables[spec.outputs] = loop.outputs.copy()  # expressions cache by identity
    enough = spec.until is not None and run.holds(spec.until, variables)
    thrown = [
        throwing.resolved(run, trigger, variables, {})
        for milestone in spec.milestones
        if not (milestone.first_only and loop.completed)
        if milestone.condition is None or run.holds(milestone.condition, variables)
        for trigger in milestone.triggers
    ]
    if thrown:
        throwing.send(run, item, thrown)
        if not run.is_alive(item):
            return
    loop.completed += 1
    if enough:
        run.clear(body)
        return
    if loop.started < loop.total:
        _next_item(run, body, spec, loop)
    _show_counts(run, body, spec, loop)
    run.remove(item)


def gather(run: Run, token: Token) -> None:
    spec, loop = run.node(token).loop, cast(Loop, token.loop)
    run.drop_waits(token)
    if isinstance(spec, ForEach) and spec.outputs:
        run.assign(run.parent(token), {spec.outputs: loop.outputs})
    run.go_on(token, "leave")


def _next_item(run: Run, body: Token, spec: ForEach, loop: Loop) -> None:
    variables: Values = {"loopCounter": spec.first_index + loop.started}
    if spec.item:
        variables[spec.item] = loop.started if loop.items is None else loop.items[loop.started]
    _begin_item(run, body, variables)


def _begin_item(run: Run, body: Token, variables: Values) -> None:
    loop = cast(Loop, body.loop)
    item = run.spawn(body, body.node, "item_done", "item")
    item.index, item.variables = loop.started, variables
    loop.started += 1
    run.spawn(item, body.node, "prepare", "inner")


def _show_counts(run: Run, body: Token, spec: ForEach, loop: Loop) -> None:
    if spec.counts:
        run.store(body, _counts(loop, loop.completed, "nrOf"))


def _counts(loop: Loop, completed: int, *prefixes: str) -> Values:
    counts = {
        "Instances": loop.total,
        "ActiveInstances": loop.started - completed,
        "CompletedInstances": completed,
        "TerminatedInstances": 0,
    }
    return {prefix + name: it for name, it in counts.items() for prefix in prefixes}
