"""`+ - * / **` and negation, for every pair of kinds that has them."""

from collections.abc import Callable
from decimal import Decimal

from perdure.feel.limits import Budget
from perdure.feel.numbers import is_whole, truncate
from perdure.feel.temporal import DAY, SECOND, Date, DateTime, DaysDuration, MonthsDuration, Time
from perdure.feel.values import UNDEFINED, Value

Duration = DaysDuration | MonthsDuration
SLOW_MATH_STEPS = 100
_TEMPORAL_STEPS = 8


def calculate(budget: Budget, symbol: str, left: Value, right: Value) -> Value:
    if isinstance(left, str) and isinstance(right, str) and symbol == "+":
        return budget.join([left, right])
    if symbol == "**" and isinstance(right, Decimal):
        budget.charge(5 if is_whole(right) and abs(right) < 1000 else 2 * SLOW_MATH_STEPS)
    elif not (isinstance(left, Decimal) and isinstance(right, Decimal)):
        budget.charge(_TEMPORAL_STEPS)
    try:
        return OPERATIONS[symbol](left, right)
    except UNDEFINED:
        return None


def length_of(duration: Duration) -> int:
    return duration.months if isinstance(duration, MonthsDuration) else duration.nanoseconds


def negate(value: Value) -> Value:
    if isinstance(value, DaysDuration | MonthsDuration):
        return type(value)(-length_of(value))
    return -value if isinstance(value, Decimal) else None


def _add(left: Value, right: Value) -> Value:
    match left, right:
        case Decimal(), Decimal():
            return left + right
        case DaysDuration(), DaysDuration():
            return DaysDuration(left.nanoseconds + right.nanoseconds)
        case MonthsDuration(), MonthsDuration():
            return MonthsDuration(left.months + right.months)
        case DaysDuration() | MonthsDuration(), Date() | Time() | DateTime():
            return _add(right, left)
        case Date(), MonthsDuration():
            return left.plus_months(right.months)
        case Date(), DaysDuration():
            return Date.from_ordinal(left.ordinal() + right.nanoseconds // DAY)
        case DateTime(), MonthsDuration():
            return DateTime(left.date.plus_months(right.months), left.time)
        case DateTime(), DaysDuration():
            return DateTime.from_instant(left.instant() + right.nanoseconds, left.time.zone)
        case Time(), DaysDuration():
            return Time((left.nanoseconds + right.nanoseconds) % DAY, left.zone)
    return None


def _subtract(left: Value, right: Value) -> Value:
    match left, right:
        case Decimal(), Decimal():
            return left - right
        case Date() | DateTime(), Date() | DateTime():
            end = left.midnight() if isinstance(left, Date) else left
            start = right.midnight() if isinstance(right, Date) else right
            if (end.time.zone is None) == (start.time.zone is None):
                return DaysDuration(end.instant() - start.instant())
        case Time(), Time():
            apart = left.nanoseconds - right.nanoseconds
            if left.zone == right.zone:
                return DaysDuration(apart)
            first, second = left.offset(), right.offset()
            if first is not None and second is not None:
                return DaysDuration(apart - (first - second) * SECOND)
        case Date() | Time() | DateTime(), DaysDuration() | MonthsDuration():
            return _add(left, negate(right))
        case DaysDuration() | MonthsDuration(), DaysDuration() | MonthsDuration():
            return _add(left, negate(right))
    return None


def _scaled(like: Duration, length: Decimal) -> Duration:
    # Rounding first keeps `P3M * (1/3)` from falling a hair short of a month.
    return type(like)(truncate(length.quantize(Decimal("1e-5"))))


def _multiply(left: Value, right: Value) -> Value:
    match left, right:
        case Decimal(), Decimal():
            return left * right
        case DaysDuration() | MonthsDuration(), Decimal():
            return _scaled(left, length_of(left) * right)
        case Decimal(), DaysDuration() | MonthsDuration():
            return _multiply(right, left)
    return None


def _divide(left: Value, right: Value) -> Value:
    match left, right:
        case Decimal(), Decimal():
            return left / right
        case DaysDuration() | MonthsDuration(), Decimal():
            return _scaled(left, length_of(left) / right)
        case DaysDuration(), DaysDuration():
            return Decimal(left.nanoseconds) / right.nanoseconds
        case MonthsDuration(), MonthsDuration():
            return Decimal(left.months) / right.months
    return None


def _power(left: Value, right: Value) -> Value:
    if not (isinstance(left, Decimal) and isinstance(right, Decimal)):
        return None
    result = left**right if right else Decimal(1)
    return result if result.is_finite() else None


OPERATIONS: dict[str, Callable[[Value, Value], Value]] = {
    "+": _add,
    "-": _subtract,
    "*": _multiply,
    "/": _divide,
    "**": _power,
}
