"""Bounds on untrusted expressions.

Work is counted, never timed, so an expression that passes once passes again on replay. A step is
about a microsecond of work or a few dozen bytes of memory.
"""

from collections.abc import Collection
from dataclasses import dataclass, fields

from perdure.errors import UsageError
from perdure.feel.errors import FeelLimitError

# Parsers and walks over values recurse in Python, so this one cannot be an option.
MAX_NESTING = 100

CHARACTERS_PER_STEP = 32
ITEMS_PER_STEP = 8


@dataclass(frozen=True, slots=True)
class Limits:
    max_length: int = 100_000
    max_steps: int = 1_000_000
    max_size: int = 1_000_000
    max_depth: int = 1_000

    def __post_init__(self) -> None:
        for field in fields(self):
            limit = getattr(self, field.name)
            if type(limit) is not int or limit < 1:
                raise UsageError(f"{field.name} must be a whole number above 0, not {limit!r}.")

    def check_length(self, text: str) -> None:
        if len(text) > self.max_length:
            raise FeelLimitError(
                f"The expression has {len(text):,} characters, and max_length is "
                f"{self.max_length:,}. Shorten it, or raise the limit."
            )


def check_nesting(depth: int, what: str = "A value") -> None:
    if depth > MAX_NESTING:
        raise FeelLimitError(f"{what} is nested more than {MAX_NESTING} deep. Flatten it.")


class Budget:
    """What one evaluation may still spend."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.steps_left = limits.max_steps

    def charge(self, steps: int = 1) -> None:
        self.steps_left -= steps
        if self.steps_left < 0:
            raise FeelLimitError(
                f"The expression takes more than {self.limits.max_steps:,} steps. "
                "Simplify it, or raise max_steps."
            )

    def charge_for(self, value: object) -> None:
        """Pay for one quick pass over a string, or over the top level of a list or a context."""
        if isinstance(value, str):
            self.charge(len(value) // CHARACTERS_PER_STEP)
        elif isinstance(value, list | dict):
            self.charge(len(value) // ITEMS_PER_STEP)

    def charge_for_keys(self, keys: Collection[str]) -> None:
        """Pay for looking up each key, which compares it in full."""
        self.charge(len(keys) // 4 + sum(map(len, keys)) // CHARACTERS_PER_STEP)

    def check_size(self, size: int) -> None:
        """Call this before building a string or a list that can be far larger than its parts."""
        if size > self.limits.max_size:
            raise FeelLimitError(
                f"The expression builds a string or list longer than {self.limits.max_size:,}. "
                "Make it smaller, or raise max_size."
            )

    def join(self, pieces: list[str], separator: str = "") -> str:
        size = sum(map(len, pieces)) + len(separator) * (len(pieces) - 1)
        self.check_size(size)
        self.charge(max(size, 0) // CHARACTERS_PER_STEP)
        return separator.join(pieces)
