"""A handle on one schedule. It needs none of the workflow's code."""

import asyncio
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from perdure.clock import from_datetime
from perdure.clock.cron import Missed, Overlap
from perdure.engine.engine import Engine
from perdure.engine.patience import persevere
from perdure.errors import BadValue, NotFound
from perdure.journal import ids
from perdure.store.operations import Operation, Pause, Unschedule
from perdure.workflows.schedules import StoredSchedule, next_tick

MOST_BACKFILLED = 10_000


@dataclass(frozen=True)
class ScheduleInfo:
    name: str
    """That of its workflow."""
    version: str
    expression: str
    timezone: str
    missed: Missed
    overlap: Overlap
    paused: bool
    next_tick: datetime | None
    """None while it is paused. A time in the past means that it waits for a worker or a run."""
    last_key: str | None


def info_of(stored: StoredSchedule) -> ScheduleInfo:
    record, spec = stored.record, stored.spec
    upcoming = None if record.paused else next_tick(stored.cron, record.cursor)
    return ScheduleInfo(
        record.name,
        spec.route.rpartition("@")[2],
        spec.expression,
        spec.timezone,
        spec.missed,
        spec.overlap,
        record.paused,
        None if upcoming is None else stored.cron.local(upcoming),
        record.last_key,
    )


class Schedule:
    """Comes from `Runtime.schedule`."""

    def __init__(self, name: str, engine: Callable[[], Engine]) -> None:
        self.name = ids.check_name(name, "A schedule's name")
        self._engine = engine

    def __repr__(self) -> str:
        return f"<Schedule {self.name!r}>"

    async def info(self) -> ScheduleInfo:
        return info_of(await self._stored())

    async def pause(self) -> None:
        """Start no more ticks, on any worker and after any restart, until `resume`."""
        await self._change(Pause(self.name, True, self._engine().clock.now()))

    async def resume(self) -> None:
        """Go on from now. `backfill` runs the ticks that fell in the pause."""
        await self._change(Pause(self.name, False, self._engine().clock.now()))

    async def remove(self) -> None:
        """Forget it. A worker whose code still has it declares it anew when it next starts."""
        await self._stored()
        await self._engine().submit(Unschedule(self.name))

    async def backfill(self, since: datetime, until: datetime | None = None) -> list[str]:
        """Start each tick from `since` to before `until` that has no execution. Gives their keys.

        They all start at once, whatever `overlap` says, so let a queue limit them.
        """
        engine, stored = self._engine(), await self._stored()
        first, now = from_datetime(since, "since"), engine.clock.now()
        end = now if until is None else from_datetime(until, "until")
        if not 0 <= first < end <= now:
            raise BadValue("since must be before until, which must not be in the future.")
        past = itertools.takewhile(lambda tick: tick < end, stored.cron.after(first - 1))
        ticks = list(itertools.islice(past, MOST_BACKFILLED + 1))
        if len(ticks) > MOST_BACKFILLED:
            raise BadValue(
                f"That span has more than {MOST_BACKFILLED:,} ticks. Backfill it in parts."
            )
        results = await asyncio.gather(*(engine.submit(stored.start(engine, it)) for it in ticks))
        return [
            stored.key_of(it) for it, row in zip(ticks, results, strict=True) if type(row) is int
        ]

    async def _stored(self) -> StoredSchedule:
        for record in await persevere(self._engine().store.schedules):
            if record.name == self.name:
                return StoredSchedule(record)
        raise self._missing()

    async def _change(self, operation: Operation[bool]) -> None:
        if not await self._engine().submit(operation):
            raise self._missing()

    def _missing(self) -> NotFound:
        return NotFound(
            f"No schedule is named {self.name!r}. One appears, under its workflow's name, when a "
            "worker starts with it. `perdure schedules` lists them."
        )
