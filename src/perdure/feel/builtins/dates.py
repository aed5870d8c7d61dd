"""Making dates, times and durations, and asking about them."""

import datetime as dt
from decimal import Decimal

from perdure.feel.builtins.registry import builtin
from perdure.feel.host import date_time
from perdure.feel.numbers import is_whole, truncate
from perdure.feel.temporal import SECOND, Date, DateTime, DaysDuration, MonthsDuration, Time
from perdure.feel.temporal_text import (
    parse_date,
    parse_date_time,
    parse_duration,
    parse_time,
    parse_zone,
    parsing_steps,
)
from perdure.feel.values import Run

# Not from `calendar`, whose names follow the locale.
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)


def _day(value: Date | DateTime) -> Date:
    return value.date if isinstance(value, DateTime) else value


def _whole(number: Decimal) -> int:
    if not is_whole(number):
        raise ValueError("not a whole number")
    return truncate(number)


@builtin("date(from: string|date|date and time)")
def date_from(source: str | Date | DateTime) -> Date:
    return parse_date(source) if isinstance(source, str) else _day(source)


@builtin("date(year: number, month: number, day: number)")
def date_of(year: Decimal, month: Decimal, day: Decimal) -> Date:
    return Date(_whole(year), _whole(month), _whole(day))


@builtin("time(from: string|time|date and time)")
def time_from(run: Run, source: str | Time | DateTime) -> Time:
    if isinstance(source, str):
        run.charge(parsing_steps(source))
        return parse_time(source.removeprefix("T"))  # as ISO 8601 and Camunda allow
    return source.time if isinstance(source, DateTime) else source


@builtin("time(hour: number, minute: number, second: number, offset?: days and time duration|Null)")
def time_of(
    hour: Decimal, minute: Decimal, second: Decimal, offset: DaysDuration | None = None
) -> Time:
    zone = None if offset is None else _whole(Decimal(offset.nanoseconds) / SECOND)
    return Time.of(_whole(hour), _whole(minute), *divmod(truncate(second * SECOND), SECOND), zone)


@builtin("date and time(from: string|date and time)")
def date_time_from(run: Run, source: str | DateTime) -> DateTime:
    if isinstance(source, DateTime):
        return source
    run.charge(parsing_steps(source))
    return parse_date_time(source)


@builtin("date and time(date: date|date and time, time: time)")
def date_time_of(date: Date | DateTime, time: Time) -> DateTime:
    return DateTime(_day(date), time)


@builtin("date and time(date: date and time, timezone: string)")
def in_zone(run: Run, moment: DateTime, name: str) -> DateTime:
    text = name if name == "Z" or name.startswith(("+", "-")) else f"@{name}"
    run.charge(parsing_steps(text))
    time = Time(moment.time.nanoseconds, parse_zone(text))
    if moment.time.zone is None:
        return DateTime(moment.date, time)
    return DateTime.from_instant(moment.instant(), time.zone)


@builtin("duration(from: string|days and time duration|years and months duration)")
def duration(source: str | DaysDuration | MonthsDuration) -> DaysDuration | MonthsDuration:
    return parse_duration(source) if isinstance(source, str) else source


@builtin("cycle(interval: days and time duration|years and months duration)")
def endless_cycle(interval: DaysDuration | MonthsDuration) -> str:
    return f"R/{interval}"


@builtin("cycle(repetitions: number, interval: days and time duration|years and months duration)")
def cycle(repetitions: Decimal, interval: DaysDuration | MonthsDuration) -> str:
    if not is_whole(repetitions) or not 0 <= repetitions < 2**31:
        raise ValueError("not a number of repetitions")
    return f"R{int(repetitions)}/{interval}"


@builtin("years and months duration(from: date|date and time, to: date|date and time)")
def months_between(first: Date | DateTime, last: Date | DateTime) -> MonthsDuration:
    start, end = _day(first), _day(last)
    months = (end.year - start.year) * 12 + end.month - start.month
    if months > 0 and end.day < start.day:
        months -= 1
    elif months < 0 and end.day > start.day:
        months += 1
    return MonthsDuration(months)


@builtin("now()")
def now(run: Run) -> DateTime:
    run.now = run.now or date_time(dt.datetime.now(dt.UTC))  # one time for the whole expression
    return run.now


@builtin("today()")
def today(run: Run) -> Date:
    return now(run).date


@builtin("day of year(date: date|date and time)")
def day_of_year(value: Date | DateTime) -> Decimal:
    return Decimal(_day(value).twin().timetuple().tm_yday)


@builtin("day of week(date: date|date and time)")
def day_of_week(value: Date | DateTime) -> str:
    return _WEEKDAYS[_day(value).twin().weekday()]


@builtin("month of year(date: date|date and time)")
def month_of_year(value: Date | DateTime) -> str:
    return _MONTHS[_day(value).month - 1]


@builtin("week of year(date: date|date and time)")
def week_of_year(value: Date | DateTime) -> Decimal:
    return Decimal(_day(value).twin().isocalendar().week)


@builtin("last day of month(date: date|date and time)")
def last_day_of_month(value: Date | DateTime) -> Date:
    day = _day(value)
    return Date(day.year, day.month, day.days_in_month())
