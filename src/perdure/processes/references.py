"""What a model says about itself without being run: whom it calls, and what starts it."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from perdure.clock.recurrence import timetable
from perdure.errors import BadValue, PerdureError
from perdure.journal import ids
from perdure.processes import expressions
from perdure.processes.model import Expr, Node, Process, Trigger


class Start(NamedTuple):
    event: Node
    position: int
    trigger: Trigger
    text: str | None
    """The topic or the timer, if that can be known beforehand."""


def fixed_value(expr: Expr | None) -> Any:
    """None unless it has a value that depends on no variable, and not on the time."""

    def no_time() -> int:
        raise expressions.ExpressionError

    if expr is not None and not expressions.names(expr):
        with contextlib.suppress(PerdureError):
            return expressions.evaluate(expr, {}, expressions.Context(no_time))
    return None


def called_by(node: Node) -> str | None:
    called = fixed_value(node.call) if node.kind == "call" else None
    return called if isinstance(called, str) else None


def started_by(node: Node) -> list[str]:
    return [it.to for it in node.triggers if it.starts] if node.kind == "throw" else []


def starts_of(process: Process) -> Iterator[Start]:
    """Each message, signal and timer that starts it."""
    for start in (process.nodes[it] for it in process.starts):
        events = (
            [process.nodes[it.target] for it in start.flows] if start.kind == "race" else [start]
        )
        for event in events:
            for index, trigger in enumerate(event.triggers):
                if trigger.kind in ("message", "signal", "timer"):
                    yield Start(event, index, trigger, _text(trigger))


def _text(trigger: Trigger) -> str | None:
    text = fixed_value(trigger.value if trigger.kind == "timer" else trigger.name)
    if not isinstance(text, str):
        return None
    try:
        timetable(text, 0) if trigger.kind == "timer" else ids.check_topic(text)
    except BadValue:
        return None
    return text
