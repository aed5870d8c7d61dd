"""The growing end of a stream: entries that are stamped and chained, but not yet stored."""

from perdure.clock import HybridClock
from perdure.engine.history import Filing, Kind
from perdure.journal.entries import GENESIS, HASH_LENGTH, Entry, Origin, seal
from perdure.journal.events import Event
from perdure.journal.sealing import PLAIN, Sealer
from perdure.store.operations import Departure, Write
from perdure.store.records import READY, Chunk, Head, Identity

_CHUNK_BYTES = 256 * 1024


class Tail:
    __slots__ = (
        "_clock", "_lines", "created_at", "filing", "hash", "hlc", "kind", "length", "sealer",
        "size", "status",
    )  # fmt: skip

    def __init__(
        self, kind: Kind, clock: HybridClock, sealer: Sealer, head: Head | None = None
    ) -> None:
        self.kind = kind
        self.sealer = sealer if kind.sealed else PLAIN
        self.filing: Filing = (None, None)
        self._clock = clock
        self._lines: list[bytes] = []
        self.created_at = 0 if head else clock.now()
        self._move_to(head or Head(0, 0, GENESIS, 0, kind.first_status))

    def _move_to(self, head: Head) -> None:
        self.length = head.length
        self.size = head.size
        self.hash = head.hash
        self.hlc = head.hlc
        self.status = head.status

    @property
    def head(self) -> Head:
        return Head(self.length, self.size, self.hash, self.hlc, self.status)

    def open(self, event: Event, cause: str, origin: Origin, at: int | None = None) -> Entry[Event]:
        """Write the first entry. It is recorded `at` an earlier time only if it is a copy."""
        now, self.filing = at or self.created_at, self.kind.filing(event)
        self.append(event, cause, now, origin)
        return Entry(0, self.hlc, now, cause, event, origin)

    def append(self, event: Event, cause: int | str, now: int, origin: Origin | None = None) -> int:
        """Add an entry, and return its sequence number. `now` is a reading of our own clock."""
        sequence = self.length
        hlc = self._clock.stamp(now)
        if self.sealer.codec is not None:
            event = self.sealer.seal(event)
        fields = (sequence, hlc, now, cause, event)
        line = seal(self.hash, fields if origin is None else (*fields, origin))
        if not self._lines:
            self.touch()
        self._lines.append(line)
        self.length = sequence + 1
        self.size += len(line)
        self.hash = line[:HASH_LENGTH]
        self.hlc = hlc
        self.status = self.kind.transitions[self.status].get(type(event), self.status)
        return sequence

    def touch(self) -> None:
        """There is something new to store."""

    def rewind(self, head: Head) -> None:
        """Forget the entries after `head`. None of them may have been cut yet."""
        del self._lines[len(self._lines) - (self.length - head.length) :]
        self._move_to(head)

    def cut(self) -> tuple[int, list[Chunk]]:
        """Hand over the new entries: the sequence number of the first, and all as chunks."""
        lines, self._lines = self._lines, []
        start = self.length - len(lines)
        if lines and sum(map(len, lines)) < _CHUNK_BYTES:
            return start, [Chunk(start, b"\n".join(lines))]
        chunks, first, size = [], 0, 0
        for end, line in enumerate(lines, 1):
            size += len(line)
            if size >= _CHUNK_BYTES or end == len(lines):
                chunks.append(Chunk(start + first, b"\n".join(lines[first:end])))
                first, size = end, 0
        return start, chunks

    def creation(self, identity: Identity, wake_at: int | None = READY) -> Write:
        """The write that creates this stream with no owner. Anyone may make it."""
        start, chunks = self.cut()
        write = Write(identity, None, None, 0, start, chunks, self.head)
        write.departure, write.created_at = Departure(wake_at), self.created_at
        write.placement, write.labels = self.filing
        return write
