"""What `value.name` gives. Only these tables are consulted, never a Python attribute."""

from decimal import Decimal

from perdure.feel.limits import Budget, check_nesting
from perdure.feel.temporal import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    Date,
    DateTime,
    DaysDuration,
    MonthsDuration,
    Time,
)
from perdure.feel.values import Range, Value


def member(budget: Budget, value: Value, name: str, depth: int = 0) -> Value:
    if isinstance(value, dict):
        return value.get(name)
    if isinstance(value, list):
        check_nesting(depth)
        budget.charge(len(value))
        return [member(budget, item, name, depth + 1) for item in value]
    budget.charge(5)
    return _properties(value).get(name)


def _properties(value: Value) -> dict[str, Value]:
    match value:
        case Date():
            weekday = value.twin().isoweekday()
            return _numbers(year=value.year, month=value.month, day=value.day, weekday=weekday)
        case Time():
            return _of_time(value, value.offset())
        case DateTime():
            return _properties(value.date) | _of_time(value.time, value.offset())
        case MonthsDuration():
            years, months = divmod(Decimal(value.months), 12)  # both take the duration's sign
            return {"years": years, "months": months}
        case DaysDuration():
            days, rest = divmod(Decimal(value.nanoseconds), DAY)
            hours, rest = divmod(rest, HOUR)
            minutes, rest = divmod(rest, MINUTE)
            return {"days": days, "hours": hours, "minutes": minutes, "seconds": rest / SECOND}
        case Range():
            return {
                "start": value.start,
                "end": value.end,
                "start included": value.start_included,
                "end included": value.end_included,
            }
    return {}


def _of_time(time: Time, offset: int | None) -> dict[str, Value]:
    hour, minute, _, _ = time.clock()
    return _numbers(hour=hour, minute=minute) | {
        "second": Decimal(time.nanoseconds % MINUTE) / SECOND,
        "time offset": None if offset is None else DaysDuration(offset * SECOND),
        "timezone": time.zone if isinstance(time.zone, str) else None,
    }


def _numbers(**numbers: int) -> dict[str, Value]:
    return {name: Decimal(number) for name, number in numbers.items()}
