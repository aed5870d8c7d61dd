"""The bounds that an operator can move."""

from dataclasses import dataclass, fields

from perdure.errors import BadValue


@dataclass(frozen=True, kw_only=True)
class Limits:
    journal_entries: int = 2_000_000
    """An execution whose journal reaches this many entries is held. A step takes up to five."""
    journal_bytes: int = 2 * 1024**3
    """An execution whose journal reaches this size is held."""
    resident: int = 5_000
    """Executions that one worker keeps in memory. More wait in the store."""
    idle_seconds: float = 5
    """An idle execution leaves memory after this, plus a millisecond for each of its entries."""
    threads: int = 64
    """Threaded steps that one worker runs at a time."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, bool) or not isinstance(value, field.type | int):
                kind = "a whole number" if field.type is int else "a number"
                raise BadValue(f"The limit {field.name} must be {kind}, not {value!r}.")
            if not value > 0:
                raise BadValue(f"The limit {field.name} must be above 0, not {value!r}.")
