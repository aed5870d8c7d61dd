"""Reads dates, times and durations as XML Schema writes them. Other text raises ValueError."""

import re

from perdure.feel.temporal import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    Date,
    DateTime,
    DaysDuration,
    MonthsDuration,
    Temporal,
    Time,
    Zone,
)

_DATE = re.compile(r"(-?(?:[1-9]\d{4,8}|\d{4}))-(\d\d)-(\d\d)", re.ASCII)
_TIME = re.compile(r"(\d\d):(\d\d):(\d\d)(?:\.(\d++))?(.{0,100})", re.ASCII)
_OFFSET = re.compile(r"([+-])(\d\d):([0-5]\d)(?::([0-5]\d))?", re.ASCII)
_JAVA_ZONE = re.compile(r"(?:Z|[+-]\d\d:\d\d(?::\d\d)?)\[(.+)\]", re.ASCII)
_MONTHS = re.compile(r"(-?)P(?=.)(?:(\d{1,30})Y)?(?:(\d{1,30})M)?", re.ASCII)
_DAYS = re.compile(
    r"(-?)P(?=.)(?:(\d{1,30})D)?"
    r"(?:T(?=.)(?:(\d{1,30})H)?(?:(\d{1,30})M)?(?:(\d{1,30})(?:\.(\d*))?S)?)?",
    re.ASCII,
)


def _parts(pattern: re.Pattern[str], text: str) -> tuple[str, ...]:
    match = pattern.fullmatch(text)
    if match is None:
        raise ValueError("not a date, a time or a duration")
    return match.groups("")


def _nanoseconds(fraction: str) -> int:
    return int(fraction[:9].ljust(9, "0"))


def parse_date(text: str) -> Date:
    return Date(*map(int, _parts(_DATE, text)))


def parse_zone(text: str) -> Zone:
    if not text:
        return None
    if text in ("Z", "z"):
        return 0
    if text[0] == "@":
        return text[1:]
    sign, hours, minutes, seconds = _parts(_OFFSET, text)
    return (int(hours) * 3600 + int(minutes) * 60 + int(seconds or 0)) * (-1 if sign == "-" else 1)


def parse_time(text: str) -> Time:
    hour, minute, second, fraction, zone = _parts(_TIME, text)
    if (hour, minute, second) == ("24", "00", "00") and not fraction.strip("0"):
        hour = "00"
    return Time.of(int(hour), int(minute), int(second), _nanoseconds(fraction), parse_zone(zone))


def parse_date_time(text: str) -> DateTime:
    day, separator, clock = text.partition("T")
    date = parse_date(day)
    if not separator:
        return DateTime(date, Time(0))
    if clock.startswith("24"):
        date = Date.from_ordinal(date.ordinal() + 1)
    # Camunda stores a zoned time as Java prints it: `10:00:00+02:00[Europe/Berlin]`.
    if java := _JAVA_ZONE.search(clock[:120]):
        moment = DateTime(date, parse_time(clock.removesuffix(f"[{java[1]}]")))
        return DateTime.from_instant(moment.instant(), java[1])
    return DateTime(date, parse_time(clock))


def parse_duration(text: str) -> DaysDuration | MonthsDuration:
    if _MONTHS.fullmatch(text):
        sign, years, months = _parts(_MONTHS, text)
        total = int(years or 0) * 12 + int(months or 0)
        return MonthsDuration(-total if sign else total)
    sign, *amounts, fraction = _parts(_DAYS, text)
    units = zip(amounts, (DAY, HOUR, MINUTE, SECOND), strict=True)
    total = sum(int(amount or 0) * unit for amount, unit in units) + _nanoseconds(fraction)
    return DaysDuration(-total if sign else total)


def parse_temporal(text: str) -> Temporal:
    if text.startswith(("P", "-P")):
        return parse_duration(text)
    if text[2:3] == ":":
        return parse_time(text)
    return parse_date_time(text) if "T" in text else parse_date(text)


def parsing_steps(text: str) -> int:
    """A zone that is not cached is looked for on disk."""
    return 200 if "@" in text or "[" in text else 10
