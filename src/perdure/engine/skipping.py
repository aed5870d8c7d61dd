"""A clock that does not wait for timers.

It jumps only when every engine is at rest after a fresh look at the store, and no commit came
between the looks. An engine is only ever looked at from its own event loop.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING

from perdure.clock import Clock, Duration, from_datetime, to_datetime, to_ms

if TYPE_CHECKING:
    from perdure.engine.engine import Engine

_SHORTEST_NAP_S = 0.001
_LONGEST_NAP_S = 0.05
_STEP_PATIENCE_S = 0.25
_OTHER_LOOP_PATIENCE_S = 1.0
_TURNS_TO_SETTLE = 8


@dataclass(frozen=True)
class Outlook:
    """What lies ahead of engines that are at rest."""

    due: int | None
    """The next timer."""
    awaited: bool
    """Whether a caller waits for a result, a reply or output."""


class SkippingClock(Clock):
    """Jumps to the next timer whenever nothing else can run. It is for scratch stores only.

    While a step runs, time passes as usual. While nobody waits for a result, a reply or output,
    the clock first leaves `grace` for a signal to come, and with None it does not jump at all.
    The runtimes of one process may share it.
    """

    def __init__(self, start: datetime | None = None, *, grace: Duration | None = 0.05) -> None:
        self._offset = 0.0 if start is None else from_datetime(start, "start") / 1000 - time.time()
        self._grace_s = math.inf if grace is None else to_ms(grace, "grace") / 1000
        self._engines: list[Engine] = []
        self._pauses: set[object] = set()

    def wall(self) -> float:
        return time.time() + self._offset

    def now(self) -> datetime:
        return to_datetime(self._now_ms())

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Make no jumps inside this block, apart from those of `skip`."""
        self._pauses.add(pause := object())
        try:
            yield
        finally:
            self._pauses.remove(pause)

    async def skip(self, duration: Duration) -> None:
        """Wait until nothing can run, then let this much time pass, timer by timer.

        It passes even over a step that does not end, after waiting 0.25 s at each timer.
        """
        span = to_ms(duration, "duration")
        with self.paused():
            due = (await self._rest()).due
            target = self._now_ms() + span
            while due is not None and due <= target:
                self._jump(due + 1)
                due = (await self._rest()).due
            self._jump(target)

    async def drive(self, engine: "Engine") -> None:
        """The engine runs this for as long as it is open."""
        self._engines.append(engine)
        try:
            # Naps are counted, not timed, so that a stalled process does not use up the grace.
            seen, quiet_s = self._commits(), 0.0
            while True:
                nap_s = min(max(quiet_s / 4, _SHORTEST_NAP_S), _LONGEST_NAP_S)
                await asyncio.sleep(nap_s)
                before, seen = seen, self._commits()
                quiet_s = quiet_s + nap_s if seen == before else 0.0
                if self._engines[0] is engine and await self._jump_if_stuck(quiet_s):
                    quiet_s = 0.0
        finally:
            self._engines.remove(engine)

    async def _jump_if_stuck(self, quiet_s: float) -> bool:
        due = None
        for fresh in (False, True):  # the first look costs no query
            outlook = None if self._pauses else await self._outlook(fresh)
            if outlook is None or not (outlook.awaited or quiet_s > self._grace_s):
                return False
            if (due := outlook.due) is None:
                return False
        if due is None or self._pauses:
            return False
        self._jump(due + 1)
        return True

    async def _rest(self) -> Outlook:
        patience = time.monotonic() + _STEP_PATIENCE_S
        while (outlook := await self._outlook(steps_too=time.monotonic() < patience)) is None:
            await asyncio.sleep(_SHORTEST_NAP_S)
        return outlook

    async def _outlook(self, fresh: bool = True, steps_too: bool = True) -> Outlook | None:
        """None unless every engine is at rest."""
        engines, commits, here = [*self._engines], self._commits(), asyncio.get_running_loop()
        found = []
        # This loop goes last, so that nothing happens on it between the look and a jump.
        for loop in sorted({it.loop for it in engines}, key=lambda loop: loop is here):
            group = [it for it in engines if it.loop is loop]
            outlook = await (_look if loop is here else _look_from_afar)(group, fresh, steps_too)
            if outlook is None:
                return None
            found.append(outlook)
        if commits != self._commits() or engines != self._engines:
            return None
        return Outlook(_earliest([it.due for it in found]), any(it.awaited for it in found))

    def _commits(self) -> int:
        return sum(engine.committer.commits for engine in [*self._engines])

    def _now_ms(self) -> int:
        """An engine is ahead of the wall clock if its store has been skipped through before."""
        return max([int(self.wall() * 1000), *(it.clock.now() for it in [*self._engines])])

    def _jump(self, to: int) -> None:
        self._offset = max(self._offset, to / 1000 - time.time())
        for engine in [*self._engines]:
            if engine.loop is asyncio.get_running_loop():
                engine.timers.ring()
            else:
                with contextlib.suppress(RuntimeError):  # its loop has closed
                    engine.loop.call_soon_threadsafe(engine.timers.ring)


async def _look(engines: Sequence["Engine"], fresh: bool, steps_too: bool) -> Outlook | None:
    if fresh and all(_at_rest(it, steps_too) for it in engines):
        for engine in engines:
            engine.watchers.nudge()
            if engine.node is not None:
                engine.node.nudge()
        for _ in range(_TURNS_TO_SETTLE):
            await asyncio.sleep(0)
    if not all(_at_rest(it, steps_too) for it in engines):
        return None
    due = _earliest([it.timers.earliest() for it in engines])
    return Outlook(due, any(it.watchers.awaited for it in engines))


async def _look_from_afar(
    engines: Sequence["Engine"], fresh: bool, steps_too: bool
) -> Outlook | None:
    look = _look(engines, fresh, steps_too)
    try:
        answer = asyncio.wrap_future(asyncio.run_coroutine_threadsafe(look, engines[0].loop))
    except RuntimeError:  # that loop has closed
        look.close()
        return None
    await asyncio.wait([answer], timeout=_OTHER_LOOP_PATIENCE_S)
    return answer.result() if answer.done() and not answer.cancelled() else None


def _at_rest(engine: "Engine", steps_too: bool) -> bool:
    if not (engine.committer.at_rest and engine.watchers.at_rest):
        return False
    if (node := engine.node) is None:
        return True
    busy = steps_too and any(stream.actor.busy for stream in node.residents.streams.values())
    return node.accepting and node.at_rest and not busy


def _earliest(times: Sequence[int | None]) -> int | None:
    return min((due for due in times if due is not None), default=None)
