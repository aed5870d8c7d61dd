"""The one timer service. It measures by the same clock that stamps entries."""

import asyncio
import heapq
import itertools
from collections.abc import Callable

from perdure.clock import HybridClock

_LONGEST_NAP_S = 0.5  # so that a wall clock that jumps ahead is noticed
_MOST_PER_TURN = 500
_FEWEST_TO_COMPACT = 1024


class Alarm:
    __slots__ = ("callback", "when")

    def __init__(self, when: int, callback: Callable[[], None]) -> None:
        self.when = when
        self.callback: Callable[[], None] | None = callback

    def cancel(self) -> None:
        self.callback = None


class Timers:
    def __init__(self, clock: HybridClock) -> None:
        self._clock = clock
        self._loop = asyncio.get_running_loop()
        self._heap: list[tuple[int, int, Alarm]] = []
        self._order = itertools.count()
        self._compact_at = _FEWEST_TO_COMPACT
        self._nap: asyncio.TimerHandle | None = None

    def at(self, when: int, callback: Callable[[], None]) -> Alarm:
        """Call back once millisecond `when` has wholly passed, so never early."""
        if len(self._heap) >= self._compact_at:
            self._heap = [item for item in self._heap if item[2].callback is not None]
            heapq.heapify(self._heap)
            self._compact_at = max(_FEWEST_TO_COMPACT, 2 * len(self._heap))
        alarm = Alarm(when, callback)
        heapq.heappush(self._heap, (when, next(self._order), alarm))
        if self._heap[0][2] is alarm:
            self._arm()
        return alarm

    def earliest(self) -> int | None:
        while self._heap and self._heap[0][2].callback is None:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else None

    def close(self) -> None:
        self._heap.clear()
        self._arm()

    def _arm(self) -> None:
        if self._nap is not None:
            self._nap.cancel()
        if self._heap:
            seconds = (self._heap[0][0] + 1 - self._clock.now()) / 1000
            self._nap = self._loop.call_later(min(seconds, _LONGEST_NAP_S), self.ring)

    def ring(self) -> None:
        """Call back what is due."""
        now = self._clock.now()
        try:
            for _ in range(_MOST_PER_TURN):
                if not self._heap or self._heap[0][0] >= now:
                    break
                alarm = heapq.heappop(self._heap)[2]
                callback, alarm.callback = alarm.callback, None
                if callback is not None:
                    callback()
        finally:
            self._arm()
