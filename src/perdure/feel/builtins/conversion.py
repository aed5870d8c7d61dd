"""To and from text."""

import re
from decimal import Decimal

from perdure.feel import tree
from perdure.feel.builtins.registry import BUILTINS, builtin
from perdure.feel.comparison import compare, position
from perdure.feel.numbers import parse_number
from perdure.feel.parser import parse
from perdure.feel.temporal_text import parse_temporal, parsing_steps
from perdure.feel.text import text_of
from perdure.feel.values import Range, Run, Value, kind_of

_NUMBER = re.compile(r"[+-]?(\d++(\.\d++)?|\.\d++)([eE][+-]?\d++)?", re.ASCII)
_NO_START = re.compile(r"\A\s*+[(\]]\s*+\.\.")
_NO_END = re.compile(r"\.\.\s*+[)\[]\s*+\Z")
_CONSTRUCTORS = ("date", "time", "date and time", "duration")


@builtin("string(from: Any)")
def string(run: Run, value: Value) -> str | None:
    return value if value is None or isinstance(value, str) else text_of(run, value)


@builtin("number(from: string, grouping separator?: string|Null, decimal separator?: string|Null)")
def number(text: str, grouping: str | None = None, point: str | None = None) -> Decimal | None:
    if grouping not in (None, " ", ",", ".") or point not in (None, ",", "."):
        return None
    if grouping:
        if grouping == point:
            return None
        text = text.replace(grouping, "")
    text = text.replace(point or ".", ".")
    return parse_number(text) if _NUMBER.fullmatch(text) else None


@builtin("number(from: number)")
def same_number(value: Decimal) -> Decimal:
    return value


@builtin("range(from: string)")
def range_from(run: Run, text: str) -> Range | None:
    run.charge(10 * len(text))
    # An open end may be left out here, though not in an expression.
    text, no_start = _NO_START.subn("(null..", text)
    text, no_end = _NO_END.subn("..null)", text)
    interval = parse(text)  # a syntax error is a ValueError, and so null
    if not isinstance(interval, tree.Interval):
        return None
    start, end = _endpoint(run, interval.start), _endpoint(run, interval.end)
    if no_start and position(run, end):
        return Range.of_test("<=" if interval.end_included else "<", end)
    if no_end and position(run, start):
        return Range.of_test(">=" if interval.start_included else ">", start)
    if kind_of(start) != kind_of(end) or not compare(run, "<=", start, end):
        return None
    return Range(start, end, interval.start_included, interval.end_included)


def _endpoint(run: Run, node: tree.Node) -> Value:
    """Only literals count: the text is data, and is not evaluated."""
    match node:
        case tree.Literal(value):
            return value
        case tree.Negation(tree.Literal(Decimal() as value)):
            return -value
        case tree.TemporalLiteral(text):
            run.charge(parsing_steps(text))
            return parse_temporal(text)
        case tree.Call(tree.Name(name), (tree.Literal(str() as text),)) if name in _CONSTRUCTORS:
            return run.call(BUILTINS[name], [text])
    return None
