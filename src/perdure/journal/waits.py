"""What an execution waits on, kept in time that does not grow with the size of the wait."""

from collections.abc import Iterable, Iterator

from perdure.journal.events import AwaitKind, ExecutionAwaiting, WaitChange

LONGEST_LIST = 32
"""A wait on more promises than this is recorded as a `WaitChange`."""


def to_ranges(positions: Iterable[int]) -> list[tuple[int, int]]:
    ranges: list[tuple[int, int]] = []
    for position in sorted(positions):
        if ranges and ranges[-1][1] == position - 1:
            ranges[-1] = (ranges[-1][0], position)
        else:
            ranges.append((position, position))
    return ranges


def from_ranges(ranges: Iterable[tuple[int, int]]) -> Iterator[int]:
    for first, last in ranges:
        yield from range(first, last + 1)


class Wait:
    """Follows a journal's `ExecutionAwaiting` events and resolutions."""

    def __init__(self) -> None:
        self.kind: AwaitKind = "Single"
        self.members: set[int] = set()
        self.pending: set[int] = set()
        self.resolved: set[int] = set()

    def begin(self, event: ExecutionAwaiting) -> None:
        self.kind = event.kind
        if isinstance(event.waiting_on, WaitChange):
            added = set(from_ranges(event.waiting_on.add))
            for position in from_ranges(event.waiting_on.drop):
                self.members.discard(position)
                self.pending.discard(position)
            self.members |= added
            self.pending |= added - self.resolved
        else:
            self.members = set(event.waiting_on)
            self.pending = self.members - self.resolved

    def resolve(self, position: int) -> None:
        self.resolved.add(position)
        self.pending.discard(position)

    @property
    def satisfied(self) -> bool:
        return len(self.pending) < len(self.members) if self.kind == "Any" else not self.pending
