"""The promises that an execution has open, and how its journal says that it waits on them."""

from collections.abc import Container, Sized

from perdure.journal.events import AwaitKind, ExecutionAwaiting, WaitChange
from perdure.journal.waits import LONGEST_LIST, to_ranges


class Promises:
    def __init__(self) -> None:
        self.joins: list[Sized | None] = []
        """For each task inside a join set: the members that `all` lacks, or None for `next`."""
        self.reserved: Container[int] = ()
        """Positions that the journal has given to patches, which replay passes over."""
        self._count = 0
        self._open: dict[int, str | None] = {}  # the name of a signal wait, else None
        self._opened: dict[int, None] = {}  # these two: the changes since the last wait
        self._closed: list[int] = []

    def allocate(self) -> int:
        while self._count in self.reserved:
            self._count += 1
        self._count += 1
        return self._count - 1

    def open(self, position: int, signal_name: str | None = None) -> None:
        self._open[position] = signal_name
        self._opened[position] = None

    def close(self, position: int) -> None:
        del self._open[position]
        if position in self._opened:
            del self._opened[position]
        else:
            self._closed.append(position)

    def awaiting(self) -> ExecutionAwaiting:
        """The wait on all that is open. Its cost follows what changed since the last one."""
        opened, closed, self._opened, self._closed = self._opened, self._closed, {}, []
        if len(closed) >= len(self._open):
            self._open = dict(self._open.items())  # a dict that was large stays slow to walk
        kind: AwaitKind = "Any"
        if self.joins:
            lacking = self.joins[0] if len(self.joins) == 1 else None
            if lacking is not None and len(lacking) == len(self._open):
                kind = "All"
        elif len(self._open) == 1:
            ((position, name),) = self._open.items()
            if name is None:
                return ExecutionAwaiting([position], "Single")
            return ExecutionAwaiting([position], "Signal", position, name)
        signals = [(it, name) for it in opened if (name := self._open[it]) is not None] or None
        if len(self._open) <= LONGEST_LIST:
            return ExecutionAwaiting([*self._open], kind, signals=signals)
        change = WaitChange(to_ranges(opened), to_ranges(closed))
        return ExecutionAwaiting(change, kind, signals=signals)
