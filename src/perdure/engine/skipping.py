"""A clock that does not wait for timers."""

import asyncio
import contextlib
import time
from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING

from perdure.clock import Clock, Duration, from_datetime, to_datetime, to_ms

if TYPE_CHECKING:
    from perdure.engine.engine import Engine

_POLL_S = 0.001
_UNAWAITED_S = 0.05
_STEP_PATIENCE_S = 0.25
_TURNS_TO_SETTLE = 8


class SkippingClock(Clock):
    """Jumps to the next timer whenever nothing else can run. It is for scratch stores only.

    While a step runs, time passes as usual. While nobody awaits a result, the clock first leaves
    50 ms for a signal or a question to come. Runtimes on one event loop may share it.
    """

    def __init__(self, start: datetime | None = None) -> None:
        self._offset = 0.0 if start is None else from_datetime(start, "start") / 1000 - time.time()
        self._engines: list[Engine] = []
        self._pauses = 0

    def wall(self) -> float:
        return time.time() + self._offset

    def now(self) -> datetime:
        return to_datetime(self._now_ms())

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Make no jumps inside this block, apart from those of `skip`."""
        self._pauses += 1
        try:
            yield
        finally:
            self._pauses -= 1

    async def skip(self, duration: Duration) -> None:
        """Let this much time pass, timer by timer, even over a step that does not end."""
        target = self._now_ms() + to_ms(duration, "duration")
        with self.paused():
            while True:
                patience = time.monotonic() + _STEP_PATIENCE_S
                while not await self._settled(steps_too=time.monotonic() < patience):
                    await asyncio.sleep(_POLL_S)
                due = self._next_timer()
                if due is None or due > target:
                    self._jump(target)
                    return
                self._jump(due + 1)

    async def drive(self, engine: "Engine") -> None:
        """The engine runs this for as long as it is open."""
        self._engines.append(engine)
        try:
            seen, since = self._commits(), time.monotonic()
            while True:
                await asyncio.sleep(_POLL_S)
                if seen != self._commits():
                    seen, since = self._commits(), time.monotonic()
                if self._engines[0] is engine and await self._jump_if_stuck(since):
                    since = time.monotonic()
        finally:
            self._engines.remove(engine)

    async def _jump_if_stuck(self, quiet_since: float) -> bool:
        def may_jump() -> bool:
            awaited = any(engine.watchers.awaited for engine in self._engines)
            return not self._pauses and (awaited or time.monotonic() - quiet_since > _UNAWAITED_S)

        if self._next_timer() is None or not (may_jump() and await self._settled() and may_jump()):
            return False
        if (due := self._next_timer()) is not None:
            self._jump(due + 1)
        return True

    async def _settled(self, steps_too: bool = True) -> bool:
        """Whether every engine is at rest, even after a fresh look at the store."""
        if not self._at_rest(steps_too):
            return False
        commits = self._commits()
        for engine in self._engines:
            engine.watchers.nudge()
            if engine.node is not None:
                engine.node.nudge()
        for _ in range(_TURNS_TO_SETTLE):
            await asyncio.sleep(0)
        return commits == self._commits() and self._at_rest(steps_too)

    def _at_rest(self, steps_too: bool) -> bool:
        nodes = [engine.node for engine in self._engines if engine.node is not None]
        streams = (stream for node in nodes for stream in node.residents.streams.values())
        return (
            all(engine.committer.at_rest for engine in self._engines)
            and all(node.at_rest for node in nodes)
            and not (steps_too and any(stream.actor.busy for stream in streams))
        )

    def _commits(self) -> int:
        return sum(engine.committer.commits for engine in self._engines)

    def _next_timer(self) -> int | None:
        times = [engine.timers.earliest() for engine in self._engines]
        return min((due for due in times if due is not None), default=None)

    def _now_ms(self) -> int:
        """An engine is ahead of the wall clock if its store has been skipped through before."""
        return max([int(self.wall() * 1000), *(engine.clock.now() for engine in self._engines)])

    def _jump(self, to: int) -> None:
        self._offset = max(self._offset, to / 1000 - time.time())
        for engine in self._engines:
            engine.timers.ring()
