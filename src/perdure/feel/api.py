"""From text and Python's values to a result."""

import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from perdure.errors import BadValue
from perdure.feel.errors import FeelLimitError
from perdure.feel.evaluator import Evaluator
from perdure.feel.host import Importer, date_time, export
from perdure.feel.limits import Limits
from perdure.feel.names import irregular_in
from perdure.feel.parser import parse
from perdure.feel.temporal import DateTime

_DEFAULT = Limits()
_WORD = re.compile(r"\w+")


def evaluate(
    text: str,
    context: Mapping[str, object] | None = None,
    *,
    now: datetime | None = None,
    max_length: int = _DEFAULT.max_length,
    max_steps: int = _DEFAULT.max_steps,
    max_size: int = _DEFAULT.max_size,
    max_depth: int = _DEFAULT.max_depth,
) -> Any:
    """The value of the FEEL expression `text`, whose variables are in `context`.

    Numbers are `Decimal`. Null is `None`, and is also what an error at run time gives. `now` is
    the time for `now()` and `today()`: in a workflow, pass `perdure.now()`.

    Raises `FeelSyntaxError`, `FeelLimitError`, or `BadValue` for a variable that FEEL cannot hold.
    """
    if not isinstance(text, str):
        raise BadValue(f"A FEEL expression is a string, not {type(text).__name__}.")
    limits = Limits(max_length, max_steps, max_size, max_depth)
    limits.check_length(text)
    evaluator = Evaluator(limits, _moment(now))
    importer = Importer()
    try:
        variables = {name: importer.variable(name, it) for name, it in _mentioned(text, context)}
        root = parse(text, irregular_in(text, variables), irregular_in(text, importer.keys))
        return export(evaluator, evaluator.evaluate(root, variables))
    except RecursionError:  # nesting is bounded, but the caller may have left us little room
        raise FeelLimitError("The expression is nested too deep for Python's stack.") from None


def _mentioned(text: str, context: Mapping[str, object] | None) -> list[tuple[str, object]]:
    """The variables that the text may name. The others are not even converted."""
    if context is None:
        return []
    if not isinstance(context, Mapping) or not all(isinstance(name, str) for name in context):
        raise BadValue("The context of a FEEL expression is a mapping whose keys are strings.")
    words = set(_WORD.findall(text))  # whole words, since `max` does not mention `a`
    return [
        (name, value)
        for name, value in context.items()
        if all(part in text for part in name.split()) and words.issuperset(_WORD.findall(name))
    ]


def _moment(now: datetime | None) -> DateTime | None:
    if now is None:
        return None
    if not isinstance(now, datetime):
        raise BadValue(f"now must be a datetime, not {type(now).__name__}.")
    try:
        return date_time(now)
    except ValueError:
        raise BadValue("now must be within 18 hours of UTC.") from None
