"""Starting one execution for each tick of a schedule, however many workers there are.

A tick moves the schedule's cursor and creates its execution in one transaction, which fails if
another worker has moved the cursor first.
"""

import asyncio
import contextlib
import functools
import itertools
import logging
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from perdure.clock import format_time, to_ms
from perdure.clock.cron import Cron, Missed, Overlap
from perdure.clock.recurrence import Recurrence, timetable
from perdure.engine.engine import Engine
from perdure.engine.patience import persevere
from perdure.errors import BadValue, CodecError
from perdure.journal import values
from perdure.journal.events import ExecutionStarted, Placement
from perdure.store.operations import Declare, Effect, Post, Tick, Write
from perdure.store.records import ScheduleRecord
from perdure.workflows import kind, messages
from perdure.workflows.definitions import Workflow

log = logging.getLogger("perdure")

LABEL = "schedule"
_TICKS_PER_COMMIT = 200


class Spec(Struct, frozen=True, omit_defaults=True):
    """A schedule as it is stored, so that a client can backfill it without the code."""

    expression: str
    timezone: str
    missed: Missed
    overlap: Overlap
    grace: int
    route: str
    parameter: str | None = None
    placement: Placement | None = None
    timeout: int | None = None
    source: str | None = None
    arguments: dict[str, Any] = {}


class StoredSchedule:
    def __init__(self, record: ScheduleRecord) -> None:
        self.record = record
        self.spec, self.cron = _parsed(record.spec, record.since)

    def key_of(self, tick: int) -> str:
        return f"{self.record.name}@{format_time(tick).replace('.000', '')}"

    def start(self, engine: Engine, tick: int) -> Write:
        spec = self.spec
        arguments = {spec.parameter: self.cron.local(tick)} if spec.parameter else spec.arguments
        started = ExecutionStarted(
            spec.route,
            values.encode(arguments, "The tick"),
            None,
            self.key_of(tick),
            placement=spec.placement,
            labels={LABEL: self.record.name},
            timeout=spec.timeout,
            source=spec.source,
        )
        return kind.creation(started, engine.clock, engine.sealer)

    def due(self, now: int) -> tuple[list[int], int]:
        """The ticks that should run by now, and the last one that this deals with."""
        cursor, spec = self.record.cursor, self.spec
        passed = itertools.takewhile(lambda tick: tick <= now, self.cron.after(cursor))
        ticks = list(itertools.islice(passed, _TICKS_PER_COMMIT if spec.overlap == "allow" else 1))
        one_survives = spec.overlap in ("skip", "cancel")  # of ticks that start together
        if not one_survives and (spec.missed == "all" or now - ticks[0] <= spec.grace):
            return ticks, ticks[-1]
        latest = self.cron.latest(cursor, now) or ticks[-1]
        return [latest] if spec.missed != "skip" or now - latest <= spec.grace else [], latest


@functools.lru_cache(maxsize=1024)
def _parsed(stored: bytes, since: int) -> tuple[Spec, Cron | Recurrence]:
    spec = msgspec.json.decode(stored, type=Spec)
    return spec, timetable(spec.expression, since, spec.timezone)


@functools.lru_cache(maxsize=1024)
def next_tick(cron: Cron | Recurrence, after: int) -> int | None:
    return next(cron.after(after), None)


def check_schedule(workflow: Workflow[..., Any]) -> None:
    """Refuse a schedule whose ticks could not start the workflow."""
    if workflow.schedule is not None and workflow.tick_parameter is not None:
        arguments = {workflow.tick_parameter: workflow.schedule.local(0)}
        try:
            workflow.signature.unpack(values.encode(arguments, "The tick"))
        except BadValue:
            raise BadValue(
                f"The {workflow.label} has a schedule, so its parameter "
                f"{workflow.tick_parameter!r} gets the tick's time. Annotate it as datetime."
            ) from None


class Scheduler:
    def __init__(self, engine: Engine, workflows: Iterable[Workflow[..., Any]]) -> None:
        self._engine = engine
        now = engine.clock.now()
        self._specs = {name: spec for it in workflows for name, spec in _specs(it, now)}
        self._woken = asyncio.Event()

    def __bool__(self) -> bool:
        return bool(self._specs)

    async def declare(self) -> None:
        now = self._engine.clock.now()
        declarations = (
            Declare(name, f"{spec.expression} {spec.timezone}", msgspec.json.encode(spec), now)
            for name, spec in self._specs.items()
        )
        await asyncio.gather(*map(self._engine.submit, declarations))

    async def run(self) -> None:
        engine, woken = self._engine, self._woken
        while True:
            woken.clear()
            with contextlib.ExitStack() as waits:
                for record in await persevere(engine.store.schedules):
                    if record.name in self._specs:
                        due = await self._advance(StoredSchedule(record))
                        if isinstance(due, int):
                            waits.callback(engine.timers.at(due - 1, woken.set).cancel)
                        elif due is not None:
                            waits.callback(engine.spawn(self._wake_on_news(due)).cancel)
                # For what others do, such as a resume or a new expression.
                poll_s = engine.store.traits.slow_poll_s
                waits.callback(engine.loop.call_later(poll_s, woken.set).cancel)
                await woken.wait()

    async def _wake_on_news(self, key: str) -> None:
        with self._engine.watchers.listening(key) as news:
            await news.wait()
        self._woken.set()

    async def _advance(self, schedule: StoredSchedule) -> int | str | None:
        """Deal with the ticks that are due. Gives the time or the run to wait for, if any."""
        engine, record, overlap = self._engine, schedule.record, schedule.spec.overlap
        now, upcoming = engine.clock.now(), next_tick(schedule.cron, record.cursor)
        if upcoming is None or upcoming > now:
            return upcoming
        if record.paused:  # a skipping clock must stop there, in case it is resumed by then
            return next(schedule.cron.after(now), None)
        ticks, cursor = schedule.due(now)
        effects: list[Effect] = []
        running = None if overlap == "allow" else await self._running(record.last_key)
        if running is not None and ticks:
            if overlap == "wait":
                return running
            if overlap == "cancel":
                effects.append(self._cancellation(running, schedule.key_of(ticks[0])))
            else:
                ticks = []
        try:
            effects += [schedule.start(engine, tick) for tick in ticks]
        except CodecError as error:
            log.warning("The schedule %r cannot tick. %s", record.name, error)
            return None
        last_key = schedule.key_of(ticks[-1]) if ticks else record.last_key
        await engine.submit(Tick(record.name, record.cursor, cursor, effects, last_key))
        return now

    async def _running(self, key: str | None) -> str | None:
        record = None if key is None else await self._engine.find(key)
        return None if record is None or record.closed else key

    def _cancellation(self, key: str, successor: str) -> Post:
        clock, cancel = self._engine.clock, messages.Cancel(f"the next tick, {successor}, has come")
        stamp = clock.stamp(clock.now())
        return Post(messages.message(f"tick:{successor}", key, stamp, cancel, self._engine.sealer))


def _specs(workflow: Workflow[..., Any], now: int) -> Iterator[tuple[str, Spec]]:
    if workflow.schedule is None and not workflow.timed_starts:
        return
    cron = workflow.schedule or Cron("@yearly")  # for its defaults
    spec = Spec(
        cron.expression,
        cron.timezone,
        cron.missed,
        cron.overlap,
        to_ms(cron.grace, "grace"),
        workflow.route,
        workflow.tick_parameter,
        workflow.placing.placement(now, retry=True),
        workflow.timeout_ms,
        workflow.source.digest if workflow.source else None,
    )
    if workflow.schedule is not None:
        yield workflow.name, spec
    for start in workflow.timed_starts:
        yield start.name, replace(spec, expression=start.expression, arguments={**start.arguments})
