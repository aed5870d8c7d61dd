"""Durations, ages and moments, as people type them."""

import re
from datetime import UTC, datetime, timedelta

from perdure.clock import to_ms
from perdure.errors import BadValue

_SECONDS = {"ms": 0.001, "s": 1, "min": 60, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800}
_NUMBER = r"[0-9]+(?:\.[0-9]+)?"
_PART = re.compile(rf"({_NUMBER}) ?({'|'.join(_SECONDS)}) ?")
_UNITS = "The units are ms, s, m, h, d and w."


def duration(text: str, option: str) -> float:
    """In seconds, which is what a bare number means."""
    seconds = float(text) if re.fullmatch(_NUMBER, text) else _with_units(text)
    if seconds is None:
        raise BadValue(f"{option} takes a duration such as 30, 5m or 1h30m, not {text!r}. {_UNITS}")
    return to_ms(seconds, option) / 1000


def age(text: str, option: str) -> float:
    """In seconds. It needs a unit: whoever types 30 for days must not lose all but 30 seconds."""
    seconds = 0 if text == "0" else _with_units(text)
    if seconds is None:
        raise BadValue(f"{option} takes an age with a unit, such as 30d, not {text!r}. {_UNITS}")
    return to_ms(seconds, option) / 1000


def moment(text: str, option: str) -> datetime:
    """An ISO time, which is local unless it names a zone, or an age."""
    try:
        if (seconds := _with_units(text)) is not None:
            return datetime.now(UTC) - timedelta(seconds=seconds)
        return datetime.fromisoformat(text).astimezone(UTC)
    except (ValueError, OverflowError):
        raise BadValue(
            f"{option} takes a time such as 2026-03-01 or 2026-03-01T09:30Z, or an age such as "
            f"2h or 7d, not {text!r}."
        ) from None


def _with_units(text: str) -> float | None:
    if not text or _PART.sub("", text):
        return None
    return sum(float(number) * _SECONDS[unit] for number, unit in _PART.findall(text))
