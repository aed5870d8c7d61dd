"""What lasts from one evaluation to the next."""

from collections.abc import Callable
from typing import Any


class Context:
    """What the expressions of one instance share."""

    def __init__(self, now: Callable[[], int]) -> None:
        self.now = now
        """Unix milliseconds. Each call may be journaled, so ask only when the time is needed."""
        self.spent = 0
        """The evaluator's steps so far. The same expressions and variables give the same count."""
        self.converted: dict[int, Any] = {}
        """FEEL's copies of the large values that were used last, by identity."""
