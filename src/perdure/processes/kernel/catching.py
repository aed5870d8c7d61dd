"""Events that catch: listening for their triggers, finding the nearest, and what firing does."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from perdure.clock.recurrence import Recurrence, timetable
from perdure.errors import BadValue, ProcessError
from perdure.journal import ids
from perdure.processes.expressions import ExpressionError
from perdure.processes.kernel.run import Run, unfit
from perdure.processes.kernel.state import Receive, Timer, Token, Values, Watch
from perdure.processes.model import Expr, Node, Trigger, TriggerKind


class Catcher(NamedTuple):
    token: Token
    event: Node
    trigger: int


def listen(run: Run, token: Token, events: Sequence[str]) -> None:
    """Wait for all the triggers of these events that come from outside, or for none of them."""
    if not events:
        return
    variables = run.visible(token)
    waits: list[Timer | Receive | Watch] = []
    for event in (run.process.nodes[it] for it in events):
        for index, trigger in enumerate(event.triggers):
            if index in token.seen.get(event.id, ()):
                continue
            about = (run.new_id(), token.id, event.id, index, not event.interrupting)
            if trigger.kind == "conditional":
                waits.append(Watch(*about))
            elif trigger.kind in ("message", "signal"):
                name, correlation = address(run, trigger, variables)
                waits.append(Receive(*about, name, correlation, trigger.kind == "signal"))
            elif trigger.kind == "timer" and trigger.value is not None:
                expression, now = _timing(run, trigger.value, variables), run.host.now()
                if (due := next(timetable(expression, now).after(now), None)) is not None:
                    waits.append(Timer(*about, due, expression, now))
    for wait in waits:
        run.wait(wait)


def open_listeners(run: Run, scope: Token) -> None:
    if not scope.listening:
        listen(run, scope, run.node(scope).listeners)
        scope.listening = True


def address(run: Run, trigger: Trigger, variables: Values) -> tuple[str, str]:
    """The name of a message or a signal, and its correlation key."""
    name = run.text(trigger.name, variables, f"The name of the {trigger.kind}")
    correlation = run.text(trigger.value, variables, "The correlation key")
    ids.check_topic(name)
    return name, correlation and ids.check_name(correlation, "A correlation key")


def _timing(run: Run, expr: Expr, variables: Values) -> str:
    value = run.value(expr, variables)
    if type(value) in (int, float):
        return f"PT{max(value, 0):.3f}S"
    if not isinstance(value, str):
        raise unfit("The timer", expr, value, "a duration, a date or a cycle")
    return value


def happened(run: Run, wait: Timer | Receive | Watch, payload: Any = None) -> None:
    token, event = run.state.tokens[wait.token], run.process.nodes[wait.node]
    if isinstance(wait, Timer) or not wait.standing:
        run.drop(wait)
    if isinstance(wait, Timer) and wait.standing:
        ticks = timetable(wait.expression, wait.since)
        # A cycle with a count makes up for downtime. An endless one would only flood its process.
        counted = isinstance(ticks, Recurrence) and ticks.count is not None
        due = next(ticks.after(wait.due if counted else max(wait.due, run.host.now())), None)
        if due is not None:
            run.wait(replace(wait, id=run.new_id(), due=due))
    name = wait.name if isinstance(wait, Receive) else ""
    values = as_variables(name, payload, event.triggers[wait.trigger].variable)
    fire(run, Catcher(token, event, wait.trigger), values)


def as_variables(name: str, payload: Any, variable: str = "") -> Values:
    if variable or not isinstance(payload, dict | None):
        return {variable or name: payload}
    return payload or {}


def check_watches(run: Run) -> None:
    """A conditional event fires when its condition becomes true."""
    stale, run.stale = run.stale, {}
    for watch in (stale[it] for it in sorted(stale)):
        if watch.id in run.watches:
            condition = run.process.nodes[watch.node].triggers[watch.trigger].value
            met = condition is not None and is_met(run, run.state.tokens[watch.token], condition)
            before, watch.held = watch.held, met
            if met and not before:
                happened(run, watch)


def is_met(run: Run, token: Token, condition: Expr) -> bool:
    try:
        return run.holds(condition, run.visible(token))
    except ExpressionError:  # it is asked before its variables are set
        return False


def catcher(run: Run, origin: Token, kind: TriggerKind, code: str = "") -> Catcher | None:
    """The nearest event for what is thrown at `origin`. One that names the code comes first."""
    inside = None
    for token in run.ancestry(origin):
        node = run.node(token)
        groups = [node.boundaries] if token.role == "node" else []
        is_open = token.role == "inner" or (token.role == "node" and node.loop is None)
        if inside is not None and is_open and not token.interrupted:
            others = [it for it in node.listeners if run.process.nodes[it].owner != inside.node]
            groups.insert(0, tuple(others))
        for group in groups:
            found = [
                (rank, Catcher(token, event, index))
                for event in (run.process.nodes[it] for it in group)
                for index, trigger in enumerate(event.triggers)
                if (rank := _rank(run, token, trigger, kind, code))
            ]
            if found:
                return min(found, key=lambda it: it[0])[1]
        inside = token
    return None


def _rank(run: Run, token: Token, trigger: Trigger, kind: TriggerKind, code: str) -> int:
    """From 1 for the best fit, and 0 if it does not fit."""
    if trigger.kind != kind:
        return 3 if (trigger.kind, kind) == ("failure", "error") else 0
    if trigger.name is None:
        return 2
    try:
        return int(run.text(trigger.name, run.visible(token), "The code") == code)
    except (BadValue, ProcessError):
        return 0


def catch(run: Run, found: Catcher, code: str, message: str, variables: Values) -> None:
    """Fire an event for an error, an escalation or a failure."""
    trigger = found.event.triggers[found.trigger]
    kept = {trigger.variable: code, trigger.message_variable: message}
    fire(run, found, variables | {name: value for name, value in kept.items() if name})


def fire(run: Run, found: Catcher, values: Values) -> None:
    token, event, index = found
    if event.all_triggers:
        seen = token.seen.setdefault(event.id, {})
        seen[index] = values
        if len(seen) < len(event.triggers):
            return
        values = {
            name: it for part in token.seen.pop(event.id).values() for name, it in part.items()
        }
    node = run.node(token)
    if event.id == node.id:
        token.result = values
        run.drop_waits(token, event.id)
        run.then(token, "finish")
    elif event.owner:
        if event.interrupting:
            interrupt(run, token)
        handler = run.spawn(token, event.owner, "prepare")
        handler.via, handler.result = event.id, values
    else:
        run.spawn(run.parent(token), event.id, "finish").result = values
        if node.kind == "race":
            _won(run, token, node, event)
        elif event.interrupting:
            run.remove(token)


def interrupt(run: Run, scope: Token) -> None:
    run.clear(scope)
    scope.interrupted = True
    if listeners := run.node(scope).listeners:
        run.drop_waits(scope, *listeners)


def _won(run: Run, token: Token, race: Node, event: Node) -> None:
    run.count(next(flow.id for flow in race.flows if flow.target == event.id))
    run.drop_waits(token, event.id)
    if not (race.all_triggers and token.waits):
        run.count(race.id)
        run.remove(token)
