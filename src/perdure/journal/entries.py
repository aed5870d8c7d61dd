"""Entries and the hash chain, for every kind of stream.

A stored entry is one line: its hash in hex, a space, and the JSON array
`[sequence, hlc, recorded_at, cause, event]`. The first entry has its `Origin` as a sixth item.
The hash is SHA-256 over the previous hash in hex, followed by that array.
"""

from binascii import hexlify
from collections.abc import Iterable
from hashlib import sha256
from typing import Any, Generic, TypeVar

import msgspec
from msgspec import Struct

from perdure.clock import Envelope, format_hlc, format_time
from perdure.journal.events import Event
from perdure.journal.ids import entry_id

GENESIS = b"0" * 64
HASH_LENGTH = len(GENESIS)

E = TypeVar("E", bound=Event, covariant=True)

_encode = msgspec.json.Encoder().encode
_new_hasher = sha256().copy  # cheaper than having OpenSSL set one up


class Origin(Struct, frozen=True, gc=False):
    """What all entries of a stream share. Every hash covers it, through the first entry."""

    stream_id: str
    correlation_id: str


class Entry(Struct, Generic[E], array_like=True, gc=False):
    sequence: int
    hlc: int
    recorded_at: int
    cause: int | str
    """An earlier sequence number of this stream, or the id of something outside it."""
    event: E
    origin: Origin | None = None
    hash: str = ""

    def envelope(self, origin: Origin) -> Envelope:
        cause = self.cause
        return Envelope(
            format_hlc(self.hlc),
            format_time(self.recorded_at),
            origin.correlation_id,
            entry_id(origin.stream_id, cause) if isinstance(cause, int) else cause,
        )


class Problem(Struct, frozen=True):
    """A rule that an entry breaks."""

    rule: str
    sequence: int | None
    message: str
    quarantined: bool = False
    """The entry is kept but left out of the fold, and the rest of its stream is sound."""


def seal(previous: bytes, fields: tuple[object, ...]) -> bytes:
    """The line that stores an entry's fields after the entry whose hash is `previous`."""
    body = _encode(fields)
    hasher = _new_hasher()
    hasher.update(previous + body)
    return hexlify(hasher.digest()) + b" " + body


def hash_of(previous: str, entry: Entry[Event]) -> str:
    fields = (entry.sequence, entry.hlc, entry.recorded_at, entry.cause, entry.event)
    line = seal(previous.encode(), fields if entry.origin is None else (*fields, entry.origin))
    return line[:HASH_LENGTH].decode()


def decoder_for(events: Any) -> "msgspec.json.Decoder[Entry[Event]]":
    """A decoder of entries whose events belong to the union `events`."""
    return msgspec.json.Decoder(Entry[events])


class ChainReader:
    """Decodes a stream's lines in order, and notes each place where the chain breaks."""

    def __init__(self, decoder: "msgspec.json.Decoder[Entry[Event]]") -> None:
        self.entries: list[Entry[Event]] = []
        self.problems: list[Problem] = []
        self.length = 0
        self.head = GENESIS
        self._decode = decoder.decode

    def feed(self, lines: Iterable[bytes]) -> None:
        for line in lines:
            claimed, body = line[:HASH_LENGTH], line[HASH_LENGTH + 1 :]
            digest = sha256(self.head + body).hexdigest()
            try:
                entry = self._decode(body)
            except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
                self._broken(f"the entry cannot be read ({error})")
            else:
                if entry.sequence != self.length:
                    message = f"it is missing or out of order: entry {entry.sequence} is there"
                    self._broken(message, "S-1")
                    self.length = entry.sequence
                elif not line.startswith(b"%s " % digest.encode()):
                    self._broken("its hash does not match: it was edited or is from another stream")
                entry.hash = claimed.decode(errors="replace")
                self.entries.append(entry)
            # Going on from the claimed hash reports one edit once, not at every later entry.
            self.head = claimed
            self.length += 1

    def _broken(self, message: str, rule: str = "CHAIN") -> None:
        self.problems.append(Problem(rule, self.length, message))


def check_stamps(entries: Iterable[Entry[Event]]) -> list[Problem]:
    """CLK-1: stamps strictly increase within a stream."""
    problems = []
    highest = -1
    for entry in entries:
        if entry.hlc > highest:
            highest = entry.hlc
        else:
            message = f"its stamp {format_hlc(entry.hlc)} is not above {format_hlc(highest)}"
            problems.append(Problem("CLK-1", entry.sequence, message, quarantined=True))
    return problems
