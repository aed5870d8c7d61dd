"""Equality, order and membership, in three-valued logic: None means that there is no answer."""

import operator
from collections.abc import Callable, Hashable, Iterable
from decimal import Decimal
from typing import Any

from perdure.feel.limits import Budget, check_nesting
from perdure.feel.numbers import DECIMAL128
from perdure.feel.temporal import SECOND, Date, DateTime, DaysDuration, MonthsDuration, Time
from perdure.feel.values import Range, Value, kind_of

_MILLISECOND = SECOND // 1000  # the DMN test suite takes closer times to be equal
_ORDERS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def all_true(answers: Iterable[Value]) -> bool | None:
    return _combine(answers, decisive=False)


def any_true(answers: Iterable[Value]) -> bool | None:
    return _combine(answers, decisive=True)


def _combine(answers: Iterable[Value], decisive: bool) -> bool | None:
    result: bool | None = not decisive
    for answer in answers:
        if answer is decisive:
            return decisive
        if not isinstance(answer, bool):
            result = None
    return result


def position(budget: Budget, value: Value) -> tuple[str, Any] | None:
    """The scale that a value lies on, and where. Only values on one scale can be ordered."""
    match value:
        case Decimal():
            return "number", value
        case str():
            budget.charge_for(value)
            return "string", value
        case Date() | DateTime():
            budget.charge(4)
            moment = value.midnight() if isinstance(value, Date) else value
            scale = "local moment" if moment.time.zone is None else "moment"
            return scale, moment.instant() // _MILLISECOND
        case Time():
            offset = value.offset()
            scale = f"time in {value.zone}" if offset is None else "time"
            return scale, (value.nanoseconds - (offset or 0) * SECOND) // _MILLISECOND
        case DaysDuration():
            return "days", value.nanoseconds
        case MonthsDuration():
            return "months", value.months
    return None


def positions(budget: Budget, values: Iterable[Value]) -> list[Any]:
    """Keys that order the values. Raises ValueError if they have no common order."""
    found = [position(budget, value) for value in values]
    budget.charge(len(found))
    if None in found or len({it[0] for it in found if it}) > 1:
        raise ValueError("no common order")
    return [it[1] for it in found if it]


def compare(budget: Budget, symbol: str, left: Value, right: Value) -> bool | None:
    if symbol in ("=", "!="):
        same = equal(budget, left, right)
        return same if same is None or symbol == "=" else not same
    first, second = position(budget, left), position(budget, right)
    if first is None or second is None or first[0] != second[0]:
        return None
    return _ORDERS[symbol](first[1], second[1])


def equal(budget: Budget, left: Value, right: Value, depth: int = 0) -> bool | None:
    budget.charge()
    if left is None or right is None:
        return left is right
    pairs: Iterable[tuple[Value, Value]]
    if isinstance(left, list) and isinstance(right, list):
        if len(left) != len(right):
            return False
        pairs = zip(left, right, strict=True)
    elif isinstance(left, dict) and isinstance(right, dict):
        budget.charge_for_keys(left)
        if left.keys() != right.keys():
            return False
        pairs = ((item, right[key]) for key, item in left.items())
    elif isinstance(left, Range) and isinstance(right, Range):
        if _shape(left) != _shape(right):
            return False
        pairs = ((left.start, right.start), (left.end, right.end))
    else:
        first, second = position(budget, left), position(budget, right)
        if first and second:
            return first[1] == second[1] if first[0] == second[0] else None
        return left is right if kind_of(left) == kind_of(right) else None
    check_nesting(depth)
    result: bool | None = True
    for one, other in pairs:
        same = equal(budget, one, other, depth + 1)
        if same is False:
            return False
        result = result and same
    return result


def _shape(value: Range) -> tuple[str, bool, bool]:
    return value.operator, value.start_included, value.end_included


def fingerprint(budget: Budget, value: Value, depth: int = 0) -> Hashable:
    """The same for equal values only, so that duplicates are found in one pass."""
    budget.charge()
    check_nesting(depth)
    match value:
        case list():
            return "list", *[fingerprint(budget, item, depth + 1) for item in value]
        case dict():
            budget.charge_for_keys(value)
            keys = sorted(value)
            return tuple(keys), *[fingerprint(budget, value[key], depth + 1) for key in keys]
        case Range():
            return "range", _shape(value), fingerprint(budget, [value.start, value.end], depth + 1)
        case Decimal():  # as text, since numbers are easily chosen to share a hash
            return "number", str(value.normalize(DECIMAL128)) if value else "0"
    place = position(budget, value)
    return (place[0], str(place[1])) if place else (kind_of(value), id(value))


def in_range(budget: Budget, value: Value, bounds: Range) -> bool | None:
    if bounds.operator:
        return compare(budget, bounds.operator, value, bounds.operand)
    above = compare(budget, ">=" if bounds.start_included else ">", value, bounds.start)
    below = compare(budget, "<=" if bounds.end_included else "<", value, bounds.end)
    return all_true((above, below))


def passes(budget: Budget, value: Value, test: Value) -> bool | None:
    """`value in test`."""
    if isinstance(test, Range) and not isinstance(value, Range):
        return in_range(budget, value, test)
    if not isinstance(test, list):
        return equal(budget, value, test)
    for item in test:
        if isinstance(item, Range) and in_range(budget, value, item):
            return True
        if equal(budget, value, item):
            return True
    return isinstance(value, list) and equal(budget, value, test) is True
