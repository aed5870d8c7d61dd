"""Timers in ISO 8601: a duration, a date, or a cycle. Times are Unix milliseconds."""

import itertools
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from perdure.clock import from_datetime, to_datetime
from perdure.clock.cron import Cron
from perdure.errors import BadValue

_NEVER = 2**46
_LONGEST_TEXT = 200
_ISO = re.compile(r"R-?\d*/|-?P|\d{4}-\d\d-\d\d|\d{8}T")
_BETWEEN_PARTS = re.compile(r"/(?=\d|P[T\d])")  # and not inside Europe/Paris
_ZONE = re.compile(r"[\[@]([\w/+-]+)\]?$")


class Recurrence:
    """What has no start of its own counts from `since`."""

    def __init__(self, expression: str, since: int) -> None:
        self._since = since
        self._first = 0
        self._step: Any = None
        self._end = _NEVER
        self.count: int | None = 1
        try:
            self._read(expression.split("/", 1) if expression[0] == "R" else ["R1", expression])
            self._tick(1)
        except (ValueError, ArithmeticError, LookupError, TypeError, OSError):
            raise BadValue(
                f"{expression[:_LONGEST_TEXT]!r} is not a time. Write a duration (PT15M), a date "
                "(2030-01-31T09:00:00Z), a cycle (R3/P1D) or a cron line (0 9 * * MON)."
            ) from None

    def after(self, start: int) -> Iterator[int]:
        """Every tick later than `start`. A lone date that has passed comes at once."""
        for index in itertools.count(self._passed(start)):
            if (tick := self._tick(index)) is None:
                return
            yield tick

    def latest(self, start: int, end: int) -> int | None:
        passed = self._passed(end)
        tick = self._tick(passed - 1) if passed else None
        return tick if tick is not None and tick > start else None

    def local(self, tick: int) -> datetime:
        return to_datetime(tick)

    def _read(self, parts: list[str]) -> None:
        repeats, rest = parts
        if len(rest) > _LONGEST_TEXT or not re.fullmatch(r"R(-1|\d*)", repeats):
            raise ValueError
        self.count = None if repeats in ("R", "R-1") else int(repeats[1:])
        head, *tail = _BETWEEN_PARTS.split(rest)
        if head.lstrip("-").startswith("P"):
            self._origin, self._first = to_datetime(self._since), 1
            self._step = _duration(head)
            if tail:
                self._end = from_datetime(_moment(*tail), "A timer")
        else:
            self._origin = _moment(head)
            if tail:
                (span,) = tail
                is_duration = span.startswith("P")
                self._step = _duration(span) if is_duration else _moment(span) - self._origin
                # Days follow the zone's clock. Hours must not repeat or skip when that changes.
                if self._step.seconds or self._step.microseconds or span.startswith("PT"):
                    self._origin = self._origin.astimezone(UTC)
        if self.count != 1 and not self._at(1) > self._at(0):
            raise ValueError

    def _tick(self, index: int) -> int | None:
        if self.count is not None and index >= self.count:
            return None
        try:
            tick = self._at(self._first + index)
        except (OverflowError, ValueError):
            return None
        if self.count == 1:
            tick = max(tick, self._since + 1)
        return tick if tick <= self._end else None

    def _at(self, steps: int) -> int:
        moment = self._origin + self._step * steps if steps else self._origin
        return round(moment.timestamp() * 1000)

    def _passed(self, time: int) -> int:
        """How many ticks there are up to this time, found without walking them."""
        low, high = 0, 1
        while (tick := self._tick(high - 1)) is not None and tick <= time:
            low, high = high, 2 * high
        while high - low > 1:
            tick = self._tick((middle := (low + high) // 2) - 1)
            low, high = (middle, high) if tick is not None and tick <= time else (low, middle)
        return low


def timetable(expression: str, since: int, timezone: str = "UTC") -> Cron | Recurrence:
    """Raises `BadValue` unless it is ISO 8601 or a cron line."""
    text = expression.strip()
    if _ISO.match(text) or not (len(text.split()) > 1 or text.startswith("@")):
        return Recurrence(text, since)
    return Cron(text.replace("?", "*"), timezone)


def _duration(text: str) -> Any:
    import isodate  # keeps `import perdure` quick

    duration = isodate.parse_duration(text)
    if isinstance(duration, isodate.Duration) and (duration.years % 1 or duration.months % 1):
        raise ValueError
    return duration


def _moment(text: str) -> datetime:
    import zoneinfo

    named = _ZONE.search(text)
    moment = datetime.fromisoformat(text[: named.start()] if named else text)
    zone = zoneinfo.ZoneInfo(named[1]) if named else moment.tzinfo or UTC
    return moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)
