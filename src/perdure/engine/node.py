"""A node: one worker's membership of a store, and its search for work there."""

import asyncio
import logging
import math
from collections.abc import Coroutine, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from perdure.engine.authority import Authority
from perdure.engine.lease import Lease
from perdure.engine.patience import persevere
from perdure.engine.recovery import Recovery
from perdure.engine.residents import Residents, Route
from perdure.engine.skipping import SkippingClock
from perdure.engine.stream import RETRIED_HOLDS, Host, Stream
from perdure.engine.system import (
    LATE_ROUTE,
    SYSTEM,
    LateArrivals,
    SystemLog,
    late_arrivals_creation,
)
from perdure.engine.timers import Alarm
from perdure.errors import StoreUnavailable
from perdure.journal.system import SystemDegraded
from perdure.store.operations import Claim, Join, Leave, Reap
from perdure.store.port import Hint
from perdure.store.records import READY, Gate, Survey

if TYPE_CHECKING:
    from perdure.engine.engine import Engine

log = logging.getLogger("perdure")

_SWEEP_S = 1.0
_LATER_S = 0.02
_CLAIM_BATCH = 200
_FIRST_SHARED_CLAIM = 4
_WAKES_PER_TURN = 500
_PROBATION_S = 1.0
_CLOCK_JUMP_S = 30.0


class Node:
    def __init__(self, engine: "Engine", lease_ms: int) -> None:
        self.id = engine.random_hex(64)
        self.engine = engine
        self.lease = Lease(self.id, lease_ms, engine.clock, engine.committer)
        self.accepting = False
        self._routes = {
            LATE_ROUTE: Route(SYSTEM, lambda stream: LateArrivals(stream, engine.clock))
        }
        self._gates: list[Gate] = []
        self._queued_routes: set[str] = set()
        self.host = host = Host(
            self.id,
            engine.clock,
            engine.committer,
            engine.limits,
            engine.sealer,
            self.nudge,
            self._nudge_later,
            self._gone,
            engine.watchers.news,
        )
        self.system = SystemLog(host)
        self.residents = Residents(host, engine.store, self._routes, engine.spawn)
        self._nudged = asyncio.Event()
        self._later: asyncio.TimerHandle | None = None
        self._recovery: Recovery | None = Recovery(self._stamp())
        self._alarm: Alarm | None = None
        self._patrolling = self._survey_is_due = False
        self._mailed: dict[str, None] = {}
        self._catching_up: dict[Stream, None] = {}
        self._starved = False
        self._appetite = _FIRST_SHARED_CLAIM
        self._draining = False
        self._next_suspect_at = float("-inf")
        self._tasks: list[asyncio.Task[None]] = []

    def serves(self, route: str) -> bool:
        return route in self._routes

    def serve(self, routes: Mapping[str, Route], gate: Gate | None = None) -> None:
        """Take on routes. `gate` is that of their queue, with all that the node serves of it."""
        self._routes.update(routes)
        if gate is None:
            return
        self._gates = [*(it for it in self._gates if it.queue != gate.queue), gate]
        if gate.queue:
            self._queued_routes.update(gate.routes)
        if gate.worker_concurrency is not None:
            self.residents.pinned.update(gate.routes)
        self.nudge()

    @property
    def at_rest(self) -> bool:
        """Whether it is neither looking for work nor loading any."""
        return not (self._patrolling or self._nudged.is_set() or self.residents.loading)

    async def start(self) -> None:
        engine = self.engine
        engine.committer.on_recovered = self._outage_ended
        engine.committer.idle_ms = self.lease.term_ms
        await engine.committer.submit(late_arrivals_creation(engine.clock))
        await self._join(retry=RETRIED_HOLDS)
        self._keeper = engine.spawn(self.lease.keep(self._replaced))
        self.keep_doing(self._patrol())
        self.keep_doing(self._tick())

    def keep_doing(self, work: Coroutine[Any, Any, None]) -> None:
        """Run `work` until the node begins to drain."""
        self._tasks.append(self.engine.spawn(work))

    def nudge(self) -> None:
        """Look at the store soon."""
        self._survey_is_due = True
        self._nudged.set()

    def heed(self, hint: Hint) -> None:
        if hint.work:
            self.nudge()
        for key in (key for owner, key in hint.mail if owner == self.id):
            self._mailed[key] = None
            self._nudged.set()

    def catch_up(self, stream: Stream) -> None:
        """Give a stream the mail that it has by now, and then wake its actor.

        A timer must not overtake mail that came before it. A node that drains reads no mail, and
        so leaves such timers to the next owner.
        """
        self._catching_up[stream] = None
        self.nudge()

    async def drain(self, grace_s: float) -> None:
        """Start nothing new, give the steps in flight time to end, and hand everything over."""
        self.accepting, self._draining = False, True
        for task in self._tasks:
            task.cancel()
        residents = self.residents
        for key in list(residents.loading):
            residents.streams[key].drop()
        self._complete_recovery()
        loop = asyncio.get_running_loop()
        deadline = loop.time() + grace_s
        while any(stream.writable for stream in residents.streams.values()):
            for stream in list(residents.streams.values()):
                stream.drain()
                if not stream.actor.busy or loop.time() >= deadline:
                    stream.release()
            await asyncio.sleep(0.005)
        self._keeper.cancel()

    async def leave(self) -> None:
        await self.engine.committer.submit(Leave(self.id))

    def drop_all(self) -> None:
        self.accepting = False
        for stream in list(self.residents.streams.values()):
            stream.drop()

    # Membership

    def _stamp(self) -> int:
        return self.engine.clock.stamp(self.engine.clock.now())

    async def _join(self, retry: Sequence[str]) -> None:
        join = Join(self.id, self.lease.term_ms, self._stamp(), [*self._routes], retry, self._gates)
        await self.lease.obtain(join)
        self.accepting = not self._draining
        self.nudge()

    async def _replaced(self) -> None:
        log.warning("This worker's lease ran out, and others have taken its work. Joining again.")
        self.drop_all()
        await self._join(retry=())

    def _gone(self, stream: Stream) -> None:
        self.residents.remove(stream)
        key, departure = stream.identity.key, stream.departure
        if stream.authority is not Authority.RETIRED or departure is None:
            self.engine.watchers.nudge()
        elif departure.closed and departure.successor is None:
            self.engine.watchers.notify(key, stream.ending)
            if not self._starved and stream.identity.route not in self._queued_routes:
                return
        elif departure.hold is not None:
            log.warning("%r is held (%s): %s", key, departure.hold.kind, departure.hold.reason)
            self.engine.watchers.notify(key, None)
        self.nudge()

    # Looking for work

    def _nudge_later(self) -> None:
        """One look serves all that ask meanwhile."""
        if isinstance(self.engine.clock.source, SkippingClock):  # it would skip past the work
            self.nudge()
        elif self._later is None:
            self._later = self.engine.loop.call_later(_LATER_S, self.nudge)

    async def _patrol(self) -> None:
        store, clock = self.engine.store, self.engine.clock
        while True:
            self._patrolling = False
            await self._nudged.wait()
            self._nudged.clear()
            self._patrolling = True
            await self._fetch_mail()
            if not self._survey_is_due:
                continue
            self._survey_is_due = False
            if self._later is not None:
                self._later.cancel()
                self._later = None
            now = clock.now()
            due, self._catching_up = self._catching_up, {}
            survey = await persevere(store.survey, self.id, [*self._routes], self._gates, now - 1)
            if not self.accepting:
                continue
            unread = set()
            for record in survey.flagged:
                if await self.residents.attend(record, self._recovery):
                    unread.add(record.row)
            await self._wake(due, unread, now)
            if await self._reap(survey):
                self.nudge()
                continue
            if self._recovery is not None and await self._has_recovered(survey):
                self._complete_recovery()
            if await self._claim(survey):
                self.nudge()

    async def _fetch_mail(self) -> None:
        """Where a hint has named the stream, its mail need not wait for a survey."""
        mailed, self._mailed = self._mailed, {}
        for key in mailed:
            stream = self.residents.streams.get(key)
            if stream is None or stream.row is None or key in self.residents.loading:
                self._survey_is_due = True
            elif self.accepting:
                await self.residents.fetch_mail(stream)

    async def _wake(self, streams: Iterable[Stream], unread: set[int], now: int) -> None:
        for count, stream in enumerate(streams, 1):
            if stream.row in unread:
                self._catching_up[stream] = None  # the commit of this page brings us back
            else:
                stream.read_until = now
                stream.actor.wake()
            if count % _WAKES_PER_TURN == 0:
                await asyncio.sleep(0)

    async def _has_recovered(self, survey: Survey) -> bool:
        """Whether all that other nodes left in mid-run has been claimed and loaded."""
        orphans = survey.suspects or (survey.next_wake is not None and survey.next_wake < READY)
        if orphans or self.residents.loading:
            return False
        awaited = [name for name, route in self._routes.items() if route.awaited]
        if not awaited or survey.next_wake != READY:
            return True
        return (await persevere(self.engine.store.survey, self.id, awaited)).next_wake != READY

    async def _reap(self, survey: Survey) -> bool:
        reaped = False
        for node in dict.fromkeys(survey.dead + (survey.lapsed if self.lease.steady else [])):
            last_seen = await self.engine.committer.submit(Reap(node))
            if last_seen is not None:
                self._recovery = self._recovery or Recovery(self._stamp())
                self._recovery.took_over(last_seen)
                reaped = True
        return reaped

    async def _claim(self, survey: Survey) -> bool:
        engine, wake_at = self.engine, survey.next_wake
        now, monotonic = engine.clock.now(), engine.clock.source.monotonic()
        suspect = survey.suspects and monotonic >= self._next_suspect_at
        if not suspect and (wake_at is None or wake_at >= now):
            self._starved, self._appetite = False, _FIRST_SHARED_CLAIM
            self._wake_at(wake_at)
            return False
        room = self.residents.room
        self._starved = room <= 0
        if self._starved:
            self.residents.make_room(_CLAIM_BATCH)
            return False
        if suspect:
            self._next_suspect_at = monotonic + _PROBATION_S
        # Queues take turns at going first, so that a long one cannot use up all the room.
        gates = self._gates = self._gates[1:] + self._gates[:1]
        # Among others it begins small, so that they get their share of a burst.
        most = self._appetite if survey.peers and not suspect else _CLAIM_BATCH
        self._appetite = min(2 * self._appetite, _CLAIM_BATCH)
        routes, limit = [*self._routes], min(room, most)

        def claim() -> Claim:  # rate limits go by its time, so that must be fresh
            return Claim(self.id, routes, engine.clock.now() - 1, limit, suspect, gates)

        return await engine.committer.submit(claim) > 0

    def _wake_at(self, when: int | None) -> None:
        if self._alarm is not None:
            if self._alarm.when == when and self._alarm.callback is not None:
                return
            self._alarm.cancel()
        self._alarm = None if when is None else self.engine.timers.at(when, self.nudge)

    def _complete_recovery(self) -> None:
        if self._recovery is not None:
            self.system.record(self._recovery.completed(self.engine.clock.now()))
            self._recovery = None

    async def _tick(self) -> None:
        """The slow poll: the safety net under hints, and the housekeeping."""
        clock = self.engine.clock
        source = clock.source
        # Starting from our own time also catches a step back while no worker was running.
        offset = clock.now() / 1000 - source.monotonic()
        poll_s = self.engine.store.traits.poll_s
        while True:
            for _ in range(math.ceil(_SWEEP_S / poll_s)):
                await asyncio.sleep(poll_s)
                before, offset = offset, source.wall() - source.monotonic()
                if abs(offset - before) > _CLOCK_JUMP_S and not isinstance(source, SkippingClock):
                    self._clock_jumped(offset - before)
                self.nudge()
            self.residents.evict_idle(clock.now())

    # Trouble worth a record

    def _outage_ended(self, error: StoreUnavailable, seconds: float) -> None:
        self.lease.disturbed()
        reason = f"Writes failed for {seconds:.1f} s: {error}"
        affected = [*self.residents.streams][:100]
        self.system.record(SystemDegraded(reason, "trail_storage", affected, "wait"))

    def _clock_jumped(self, seconds: float) -> None:
        reason = (
            f"The wall clock jumped {abs(seconds):,.0f} s {'ahead' if seconds > 0 else 'back'}."
        )
        log.warning(reason)
        self.system.record(SystemDegraded(reason, "clock", [], "wait"))
