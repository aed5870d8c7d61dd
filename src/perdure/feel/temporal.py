"""Dates, times and durations. Python's own lack negative years, nanoseconds and months.

A constructor raises ValueError for a value that does not exist, which an expression sees as null.
The Gregorian calendar repeats every 400 years, so any year can borrow Python's arithmetic from
the matching year of a cycle that Python can hold.
"""

import calendar
import datetime as dt
import re
import zoneinfo
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
_CYCLE_YEARS = 400
_CYCLE_DAYS = 146_097
_MAX_YEAR = 999_999_999
_MAX_OFFSET_SECONDS = 18 * 3600
_ZONE_NAME = re.compile(r"[A-Z][\w+-]{0,30}(/[\w+-]{1,30}){0,2}", re.ASCII)

Zone = int | str | None
"""Seconds east of UTC, the name of an IANA zone, or nothing for a local time."""


@lru_cache(maxsize=1024)
def find_zone(name: str) -> zoneinfo.ZoneInfo | None:
    try:
        return zoneinfo.ZoneInfo(name) if _ZONE_NAME.fullmatch(name) else None
    except (LookupError, ValueError, OSError, ImportError, TypeError):
        return None


def _fraction(nanoseconds: int) -> str:
    return f".{nanoseconds:09}".rstrip("0") if nanoseconds else ""


def _clock(nanoseconds: int) -> tuple[int, int, int, int]:
    hour, rest = divmod(nanoseconds, HOUR)
    minute, rest = divmod(rest, MINUTE)
    return hour, minute, *divmod(rest, SECOND)


def _units(*amounts: tuple[int, str]) -> str:
    return "".join(f"{amount}{unit}" for amount, unit in amounts if amount)


@dataclass(frozen=True, slots=True)
class MonthsDuration:
    months: int

    def __post_init__(self) -> None:
        if abs(self.months) >= 2**63:
            raise ValueError("too long a duration")

    def __str__(self) -> str:
        years, months = divmod(abs(self.months), 12)
        return f"{'-' * (self.months < 0)}P{_units((years, 'Y'), (months, 'M')) or '0M'}"


@dataclass(frozen=True, slots=True)
class DaysDuration:
    nanoseconds: int

    def __post_init__(self) -> None:
        if abs(self.nanoseconds) >= 2**63 * SECOND:
            raise ValueError("too long a duration")

    def __str__(self) -> str:
        days, rest = divmod(abs(self.nanoseconds), DAY)
        hours, minutes, seconds, fraction = _clock(rest)
        time = _units((hours, "H"), (minutes, "M"))
        if seconds or fraction or not self.nanoseconds:
            time += f"{seconds}{_fraction(fraction)}S"
        return f"{'-' * (self.nanoseconds < 0)}P{_units((days, 'D'))}{time and 'T'}{time}"


@dataclass(frozen=True, slots=True)
class Date:
    year: int
    month: int
    day: int

    def __post_init__(self) -> None:
        if abs(self.year) > _MAX_YEAR:
            raise ValueError("no such year")
        self.twin()

    @classmethod
    def from_ordinal(cls, ordinal: int) -> Self:
        cycles, rest = divmod(ordinal - 1, _CYCLE_DAYS)
        twin = dt.date.fromordinal(rest + 1)
        return cls(twin.year + cycles * _CYCLE_YEARS, twin.month, twin.day)

    def twin(self) -> dt.date:
        """The same day in a year from 2400 to 2799 that has the same calendar."""
        return dt.date(2400 + self.year % _CYCLE_YEARS, self.month, self.day)

    def ordinal(self) -> int:
        twin = self.twin()
        return twin.toordinal() + (self.year - twin.year) // _CYCLE_YEARS * _CYCLE_DAYS

    def days_in_month(self) -> int:
        return calendar.monthrange(self.twin().year, self.month)[1]

    def plus_months(self, months: int) -> "Date":
        year, month = divmod(self.year * 12 + self.month - 1 + months, 12)
        return Date(year, month + 1, min(self.day, Date(year, month + 1, 1).days_in_month()))

    def midnight(self) -> "DateTime":
        """What a date means where a date and time is needed."""
        return DateTime(self, Time(0, 0))

    def __str__(self) -> str:
        return f"{'-' * (self.year < 0)}{abs(self.year):04}-{self.month:02}-{self.day:02}"


@dataclass(frozen=True, slots=True)
class Time:
    nanoseconds: int
    """Since midnight."""
    zone: Zone = None

    def __post_init__(self) -> None:
        if isinstance(self.zone, str) and find_zone(self.zone) is None:
            raise ValueError("no such zone")
        if isinstance(self.zone, int) and abs(self.zone) > _MAX_OFFSET_SECONDS:
            raise ValueError("no such offset")

    @classmethod
    def of(cls, hour: int, minute: int, second: int, nanosecond: int, zone: Zone) -> Self:
        dt.time(hour, minute, second)
        return cls(hour * HOUR + minute * MINUTE + second * SECOND + nanosecond, zone)

    def clock(self) -> tuple[int, int, int, int]:
        """Hour, minute, second and nanosecond."""
        return _clock(self.nanoseconds)

    def offset(self) -> int | None:
        """Seconds east of UTC. Without a date, a named zone has one only if it never changes."""
        if not isinstance(self.zone, str):
            return self.zone
        offset = dt.time(tzinfo=find_zone(self.zone)).utcoffset()
        return None if offset is None else int(offset.total_seconds())

    def __str__(self) -> str:
        hour, minute, second, fraction = self.clock()
        text = f"{hour:02}:{minute:02}:{second:02}{_fraction(fraction)}"
        if self.zone is None:
            return text
        if isinstance(self.zone, str):
            return f"{text}@{self.zone}"
        if self.zone == 0:
            return f"{text}Z"
        hour, minute, second, _ = _clock(abs(self.zone) * SECOND)
        text += f"{'-' if self.zone < 0 else '+'}{hour:02}:{minute:02}"
        return f"{text}:{second:02}" if second else text


@dataclass(frozen=True, slots=True)
class DateTime:
    date: Date
    time: Time
    fold: int = 0
    """1 for the second pass through an hour that a named zone repeats."""

    @classmethod
    def from_instant(cls, instant: int, zone: Zone) -> "DateTime":
        offset, fold = zone or 0, 0
        if isinstance(offset, str):
            utc = cls.from_instant(instant, 0)._twin(dt.UTC)
            local = utc.astimezone(find_zone(offset))
            offset, fold = _offset_seconds(local), local.fold
        ordinal, nanoseconds = divmod(instant + offset * SECOND, DAY)
        return cls(Date.from_ordinal(ordinal), Time(nanoseconds, zone), fold)

    def _twin(self, zone: dt.tzinfo | None) -> dt.datetime:
        """A moment that Python can hold and for which a zone has the same rule."""
        year = self.date.year
        if not 400 <= year < 9000:
            year = (400 if year < 400 else 8800) + year % _CYCLE_YEARS
        hour, minute, second, _ = self.time.clock()
        day = (year, self.date.month, self.date.day)
        return dt.datetime(*day, hour, minute, second, tzinfo=zone, fold=self.fold)

    def offset(self) -> int | None:
        zone = self.time.zone
        return _offset_seconds(self._twin(find_zone(zone))) if isinstance(zone, str) else zone

    def instant(self) -> int:
        """Nanoseconds on the time line, with a local time taken as UTC."""
        return self.date.ordinal() * DAY + self.time.nanoseconds - (self.offset() or 0) * SECOND

    def __str__(self) -> str:
        return f"{self.date}T{self.time}"


def _offset_seconds(moment: dt.datetime) -> int:
    return int((moment.utcoffset() or dt.timedelta()).total_seconds())


Temporal = Date | Time | DateTime | DaysDuration | MonthsDuration
