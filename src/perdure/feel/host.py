"""Python's values to FEEL's, and back. Both ways copy, so neither side can change the other's."""

import datetime as dt
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from perdure.errors import BadValue
from perdure.feel.limits import MAX_NESTING, Budget, check_nesting
from perdure.feel.numbers import DECIMAL128
from perdure.feel.temporal import Date, DateTime, DaysDuration, Temporal, Time, Zone, find_zone
from perdure.feel.text import text_of
from perdure.feel.values import UNDEFINED, Range, Value

_MAX_INTEGER_BITS = 20_500  # just past the largest number; converting far longer ones is slow


class PlainTime(dt.time):
    """A `time` that prints as FEEL does."""

    def __str__(self) -> str:
        return str(_time(self))


class PlainDateTime(dt.datetime):
    """A `datetime` that prints as FEEL does."""

    def __str__(self) -> str:
        return str(date_time(self))


@dataclass(frozen=True, slots=True)
class PrintedRange:
    """A range, as a caller gets it."""

    bounds: Range
    text: str

    def __str__(self) -> str:
        return self.text


class Importer:
    """Converts variables, and notes the keys within them for the parser."""

    def __init__(self) -> None:
        self.keys: set[str] = set()
        # A part that is shared is converted once. Holding the original keeps its id taken.
        self._seen: dict[int, tuple[object, Value]] = {}

    def variable(self, name: str, value: object) -> Value:
        try:
            return self._convert(value, 0)
        except UNDEFINED as error:
            reason = "a number or a time out of range"
            if isinstance(error, ValueError):
                reason = str(error)
            raise BadValue(f"FEEL cannot use the variable {name!r}: {reason}.") from None

    def _convert(self, value: object, depth: int) -> Value:
        if not isinstance(value, list | tuple | Mapping):
            return _scalar(value)
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if depth >= MAX_NESTING:
            raise ValueError(f"it holds itself, or is nested more than {MAX_NESTING} deep")
        result: Value
        if isinstance(value, Mapping):
            if not all(isinstance(key, str) for key in value):
                raise ValueError("it has a key that is not a string")
            result = {str.__str__(key): self._convert(it, depth + 1) for key, it in value.items()}
            self.keys.update(result)
        else:
            result = [self._convert(item, depth + 1) for item in value]
        self._seen[id(value)] = (value, result)
        return result


def _scalar(value: object) -> Value:
    match value:
        case None | bool():
            return value
        case str():
            return str.__str__(value)  # a plain string, even from an enum
        case int() if value.bit_length() > _MAX_INTEGER_BITS:
            raise OverflowError
        case int() | float() | Decimal():
            digits = float.__repr__(value) if isinstance(value, float) else value
            number = DECIMAL128.create_decimal(digits)
            return number if number.is_finite() else None  # FEEL has null for these
        case dt.datetime():
            return date_time(value)
        case dt.date():
            return Date(value.year, value.month, value.day)
        case dt.time():
            return _time(value)
        case dt.timedelta():
            return DaysDuration(value // dt.timedelta(microseconds=1) * 1000)
        case PrintedRange():
            return value.bounds
    if isinstance(value, Temporal):
        return value
    raise ValueError(
        f"it holds a value of type {type(value).__name__}. Give numbers, strings, booleans, "
        "dates, times, timedeltas, lists and mappings"
    )


def _time(value: dt.time | dt.datetime) -> Time:
    zone: Zone = None
    if isinstance(value.tzinfo, zoneinfo.ZoneInfo) and find_zone(value.tzinfo.key or ""):
        zone = value.tzinfo.key
    elif (offset := value.utcoffset()) is not None:
        zone = int(offset.total_seconds())
    return Time.of(value.hour, value.minute, value.second, value.microsecond * 1000, zone)


def date_time(value: dt.datetime) -> DateTime:
    time = _time(value)
    fold = value.fold if isinstance(time.zone, str) else 0
    return DateTime(Date(value.year, value.month, value.day), time, fold)


def export(budget: Budget, value: Value, depth: int = 0) -> Any:
    """Charged for, since a list that holds another twice, and so on, is cheap only to build."""
    budget.charge()
    match value:
        case str():
            budget.charge_for(value)
        case Decimal() if not value or (0 <= value.adjusted() < 34 and value == int(value)):
            return Decimal(int(value))  # 100, not 1E+2 or 100.0
        case list():
            check_nesting(depth + 1)
            return [export(budget, item, depth + 1) for item in value]
        case dict():
            check_nesting(depth + 1)
            budget.charge_for_keys(value)
            return {key: export(budget, item, depth + 1) for key, item in value.items()}
        case Range():
            return PrintedRange(value, text_of(budget, value, depth))
        case Date() if dt.MINYEAR <= value.year <= dt.MAXYEAR:
            return dt.date(value.year, value.month, value.day)
        case Time() if not isinstance(value.zone, str) and value.nanoseconds % 1000 == 0:
            hour, minute, second, nanosecond = value.clock()
            zone = None if value.zone is None else dt.timezone(dt.timedelta(seconds=value.zone))
            return PlainTime(hour, minute, second, nanosecond // 1000, zone)
        case DateTime():
            date, time = export(budget, value.date), export(budget, value.time)
            if isinstance(date, dt.date) and isinstance(time, dt.time):
                return PlainDateTime.combine(date, time)
    return value
