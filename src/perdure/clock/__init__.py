"""Time: one source for stamps and durations, and the envelope that entries carry."""

from perdure.clock.durations import LONGEST_MS, Duration, to_ms
from perdure.clock.envelope import Envelope, format_time, from_datetime, parse_time, to_datetime
from perdure.clock.hybrid import Clock, HybridClock, first_stamp, format_hlc, parse_hlc, physical_ms

__all__ = [
    "LONGEST_MS",
    "Clock",
    "Duration",
    "Envelope",
    "HybridClock",
    "first_stamp",
    "format_hlc",
    "format_time",
    "from_datetime",
    "parse_hlc",
    "parse_time",
    "physical_ms",
    "to_datetime",
    "to_ms",
]
