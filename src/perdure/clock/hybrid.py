"""The hybrid logical clock (HLC).

A stamp is one integer: Unix milliseconds above a 16-bit counter. Integer order is then stamp
order, a full counter carries into the next millisecond, and each case of the published
algorithm comes down to taking a maximum.
"""

import re
import time

_COUNTER_BITS = 16
_COUNTER_MASK = (1 << _COUNTER_BITS) - 1
_TEXT = re.compile(r"([0-9]{1,15}):([0-9]{1,5})")


class Clock:
    """The machine's two clocks. Subclass it to give a runtime another time."""

    def wall(self) -> float:
        """Seconds since the Unix epoch. It may step either way."""
        return time.time()

    def monotonic(self) -> float:
        """Seconds since any fixed moment. It never steps."""
        return time.monotonic()


class HybridClock:
    """The time source of one runtime: `now` for durations, `stamp` for order."""

    def __init__(self, source: Clock) -> None:
        self.source = source
        self.last = 0
        self._offset = float("-inf")

    def now(self) -> int:
        """Unix milliseconds. While the wall clock lags, this runs on by the monotonic clock."""
        # The wall clock is read first, so that a pause between the reads cannot push time ahead.
        wall = self.source.wall()
        monotonic = self.source.monotonic()
        if wall - monotonic > self._offset:
            self._offset = wall - monotonic
        # The extra microsecond keeps float noise from reading a whole millisecond early.
        return int((monotonic + self._offset) * 1000 + 0.001)

    def stamp(self, now: int) -> int:
        """A stamp for a local event at `now`, above every stamp given or observed so far."""
        physical = now << _COUNTER_BITS
        self.last = stamp = physical if physical > self.last else self.last + 1
        return stamp

    def observe(self, stamp: int) -> None:
        """Merge a stamp from elsewhere: the next one given here will be above it."""
        if stamp > self.last:
            self.last = stamp

    def anchor(self, floor: int) -> None:
        """Carry on from the highest stamp in a store, whatever the wall clock says."""
        self.observe(floor)
        self._offset = max(self._offset, physical_ms(floor) / 1000 - self.source.monotonic())


def physical_ms(stamp: int) -> int:
    return stamp >> _COUNTER_BITS


def first_stamp(ms: int) -> int:
    return ms << _COUNTER_BITS


def format_hlc(stamp: int) -> str:
    return f"{stamp >> _COUNTER_BITS}:{stamp & _COUNTER_MASK}"


def parse_hlc(text: str) -> int:
    parts = _TEXT.fullmatch(text)
    if parts is None or int(parts[2]) > _COUNTER_MASK:
        raise ValueError(f"{text!r} is not <milliseconds>:<counter up to {_COUNTER_MASK}>")
    return int(parts[1]) << _COUNTER_BITS | int(parts[2])
