"""How points and ranges lie to each other.

Each end becomes a key that sorts an excluded start just after its value and an excluded end just
before it. A point is a range from itself to itself. Every relation is then a plain comparison.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from perdure.feel.builtins.registry import builtin
from perdure.feel.comparison import positions
from perdure.feel.values import Range, Run, Value

_POINT = "number|string|date|time|date and time|days and time duration|years and months duration"
_POINTS = f"point1: {_POINT}, point2: {_POINT}"
_POINT_RANGE = f"point: {_POINT}, range: range"
_RANGE_POINT = f"range: range, point: {_POINT}"
_RANGES = "range1: range, range2: range"
_ALL = (_POINTS, _POINT_RANGE, _RANGE_POINT, _RANGES)


class Span(NamedTuple):
    start: tuple[Any, ...]
    end: tuple[Any, ...]


def _spans(run: Run, *values: Value) -> list[Span]:
    ranges = [it if isinstance(it, Range) else Range(it, it, True, True) for it in values]
    if any(it.operator == "!=" for it in ranges):
        raise ValueError("not an interval")
    ends = [
        end for it in ranges for end in ([it.operand] * 2 if it.operator else [it.start, it.end])
    ]
    keys = positions(run, ends)
    return [
        Span(
            (-1,) if it.operator.startswith("<") else (0, start, 0 if it.start_included else 1),
            (1,) if it.operator.startswith(">") else (0, end, 0 if it.end_included else -1),
        )
        for it, start, end in zip(ranges, keys[::2], keys[1::2], strict=True)
    ]


def _relation(name: str, forms: tuple[str, ...], holds: Callable[[Span, Span], bool]) -> None:
    @builtin(*(f"{name}({form})" for form in forms))
    def relation(run: Run, first: Value, second: Value) -> bool:
        return holds(*_spans(run, first, second))


_relation("before", _ALL, lambda a, b: a.end < b.start)
_relation("after", _ALL, lambda a, b: a.start > b.end)
_relation("meets", (_RANGES,), lambda a, b: a.end == b.start)
_relation("met by", (_RANGES,), lambda a, b: a.start == b.end)
_relation("overlaps", (_RANGES,), lambda a, b: a.start <= b.end and b.start <= a.end)
_relation("overlaps before", (_RANGES,), lambda a, b: a.start < b.start <= a.end <= b.end)
_relation("overlaps after", (_RANGES,), lambda a, b: b.start < a.start <= b.end <= a.end)
_relation("finishes", (_POINT_RANGE, _RANGES), lambda a, b: a.end == b.end and a.start >= b.start)
_relation(
    "finished by", (_RANGE_POINT, _RANGES), lambda a, b: a.end == b.end and a.start <= b.start
)
_relation("includes", (_RANGE_POINT, _RANGES), lambda a, b: a.start <= b.start and b.end <= a.end)
_relation("during", (_POINT_RANGE, _RANGES), lambda a, b: b.start <= a.start and a.end <= b.end)
_relation("starts", (_POINT_RANGE, _RANGES), lambda a, b: a.start == b.start and a.end <= b.end)
_relation("started by", (_RANGE_POINT, _RANGES), lambda a, b: a.start == b.start and a.end >= b.end)
_relation("coincides", (_POINTS, _RANGES), lambda a, b: a == b)
