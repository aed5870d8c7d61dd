"""Durations are seconds or `timedelta` at the surface, and whole milliseconds inside."""

import math
from datetime import timedelta

from perdure.errors import BadValue

Duration = float | timedelta

LONGEST_MS = 1000 * 365 * 86_400_000  # a thousand years: every due time is still a valid date


def to_ms(duration: Duration, name: str) -> int:
    """Round up, so that nothing happens early. `name` is the option that an error blames."""
    seconds = duration.total_seconds() if isinstance(duration, timedelta) else duration
    if isinstance(seconds, bool) or not isinstance(seconds, int | float):
        raise BadValue(f"{name} must be a number of seconds or a timedelta, not {duration!r}.")
    if not 0 <= seconds * 1000 <= LONGEST_MS:
        raise BadValue(f"{name} must be between 0 seconds and 1,000 years, not {duration!r}.")
    # Rounding first keeps float noise from turning 0.07 s into 71 ms.
    return math.ceil(round(seconds * 1000, 4))
