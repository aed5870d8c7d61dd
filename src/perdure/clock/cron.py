"""When a schedule ticks. Times are Unix milliseconds."""

import itertools
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cached_property
from typing import Literal, get_args

from perdure.clock import Duration, from_datetime, to_datetime, to_ms
from perdure.errors import BadValue

Missed = Literal["skip", "latest", "all"]
Overlap = Literal["allow", "skip", "wait", "cancel"]

_MINUTE = 60_000
_DAY = 86_400_000
_LONGEST_EXPRESSION = 1000
_ALIASES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}
_FIELDS = "minute, hour, day-of-month, month and day-of-week, with seconds before them if wanted"


@dataclass(frozen=True)
class Cron:
    """Give it to `@workflow(schedule=...)`. A sixth, leading field is seconds.

    Ticks all run if the oldest is up to `grace` late. After a longer gap, `missed` says which do.
    `overlap` says what a tick does while the run of the one before it is still going.
    """

    expression: str
    timezone: str = "UTC"
    _: KW_ONLY
    missed: Missed = "latest"
    overlap: Overlap = "allow"
    grace: Duration = 90

    def __post_init__(self) -> None:
        for option, choices in (("missed", get_args(Missed)), ("overlap", get_args(Overlap))):
            if (value := getattr(self, option)) not in choices:
                raise BadValue(f"{option} must be one of {', '.join(choices)}, not {value!r}.")
        if to_ms(self.grace, "grace") < 1000:
            raise BadValue(f"grace must be at least 1 second, not {self.grace!r}.")
        if next(self.after(int(time.time() * 1000)), None) is None:
            raise BadValue(f"The expression {self.expression!r} names no time that will come.")

    @cached_property
    def zone(self) -> tzinfo:
        import zoneinfo  # keeps `import perdure` quick

        try:
            return UTC if self.timezone == "UTC" else zoneinfo.ZoneInfo(self.timezone)
        except (LookupError, ValueError, TypeError, OSError):
            raise BadValue(
                f"timezone must be an IANA name such as 'Europe/Paris', not {self.timezone!r}."
            ) from None

    def after(self, start: int) -> Iterator[int]:
        """Every tick later than `start`."""
        seconds, _ = self._fields
        for minute in self._real_minutes(start - _MINUTE):
            for second in seconds:
                if (tick := minute + second * 1000) > start:
                    start = tick
                    yield tick

    def latest(self, start: int, end: int) -> int | None:
        """The last tick later than `start` and up to `end`, found without walking all of them."""
        window = _MINUTE
        while True:
            ticks = itertools.takewhile(lambda it: it <= end, self.after(max(start, end - window)))
            found = max(ticks, default=None)
            if found is not None or end - window <= start:
                return found
            window *= 2

    def local(self, tick: int) -> datetime:
        return to_datetime(tick).astimezone(self.zone)

    def _real_minutes(self, start: int) -> Iterator[int]:
        """When the matching minutes begin, from `start` or a little earlier.

        A fixed time of day comes once, even if the clocks skip it or repeat it. With `*` leading
        the minute or the hour, every minute that the clocks show counts. cronsim has the same
        rules, but goes wrong where the clocks move by half an hour or at midnight.
        """
        _, fields = self._fields
        fixed = not any(field.startswith("*") for field in fields.split()[:2])
        # If the clocks are about to go back, times that have passed will come again.
        offset = min(self.local(it).utcoffset() or timedelta() for it in (start, start + _DAY))
        repeats: deque[int] = deque()
        wall = to_datetime(start).replace(tzinfo=None) + offset
        for match in self._minutes(fields, wall):
            wall = max(wall, match)  # the end of a gap stands for all the matches in it
            first, second = self._occurrences(wall)
            while fixed and first > second:
                wall += timedelta(minutes=1)
                first, second = self._occurrences(wall)
            if first <= second:
                while repeats and repeats[0] < first:
                    yield repeats.popleft()
                yield first
            if first < second and not fixed:
                repeats.append(second)
        yield from repeats

    def _occurrences(self, wall: datetime) -> list[int]:
        """Two times: equal as a rule, rising if `wall` repeats, and falling if it is skipped."""
        return [from_datetime(wall.replace(tzinfo=self.zone, fold=it), "A tick") for it in (0, 1)]

    @cached_property
    def _fields(self) -> tuple[list[int], str]:
        """The seconds within each minute, and the other five fields."""
        text = self.expression
        if not isinstance(text, str) or len(text) > _LONGEST_EXPRESSION:
            raise BadValue("expression must be text of up to 1,000 characters, like '0 9 * * *'.")
        fields = _ALIASES.get(text.strip().lower(), text).split()
        if len(fields) not in (5, 6):
            raise BadValue(f"The expression {text!r} must have five or six fields: {_FIELDS}.")
        if len(fields) == 5:
            return [0], " ".join(fields)
        # Seconds have the range and the syntax of minutes.
        hour = self._minutes(f"{fields[0]} 0 * * *", to_datetime(-_MINUTE), first="second")
        seconds = [it.minute for it in itertools.takewhile(lambda it: it.day == 1, hour)]
        return seconds, " ".join(fields[1:])

    def _minutes(self, fields: str, start: datetime, first: str = "minute") -> Iterator[datetime]:
        import cronsim

        try:
            return cronsim.CronSim(fields, start)
        except (cronsim.CronSimError, ValueError) as error:
            field = str(error).removeprefix("Bad ").replace("minute", first)
            raise BadValue(
                f"The expression {self.expression!r} has a bad {field}. Its fields are {_FIELDS}."
            ) from None
