from collections.abc import Collection, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Marks:
    """How far an instance has come, by element id."""

    finished: Mapping[str, int] = field(default_factory=dict)
    """How often each element has ended, and each sequence flow has been taken."""
    active: Mapping[str, int] = field(default_factory=dict)
    failed: Collection[str] = ()
