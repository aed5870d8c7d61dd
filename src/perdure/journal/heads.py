"""A digest of chain heads, to be kept outside the store.

Whoever can write to a store can rewrite a stream and give it fresh hashes. They cannot make it
pass through a head that was noted before. Streams may grow after the digest, and new ones appear.
"""

from collections.abc import Iterable, Sequence
from hashlib import sha256

import msgspec
from msgspec import Struct

from perdure.errors import BadValue
from perdure.journal.entries import Entry, Problem
from perdure.journal.events import Event

_encode = msgspec.json.Encoder().encode


class NotedHead(Struct, frozen=True, forbid_unknown_fields=True):
    key: str
    generation: int
    length: int
    hash: str

    def check(self, entries: Sequence[Entry[Event]]) -> list[Problem]:
        """Whether the stream, as it is now, still passes through this head."""
        last = self.length - 1
        if len(entries) < self.length:
            message = f"it had {self.length} entries at the digest, and now has {len(entries)}"
            return [Problem("DIGEST", len(entries), message)]
        if entries[last].hash != self.hash:
            message = "this entry or an earlier one has been rewritten since the digest"
            return [Problem("DIGEST", last, message)]
        return []

    def leads_to(self, last: "NotedHead") -> bool:
        """Whether a stream that had this head could have ended with `last`."""
        return self.length < last.length or self == last


class Seal(Struct, frozen=True, forbid_unknown_fields=True):
    """A digest's last line. Its hash is short enough to write down, and covers the rest."""

    streams: int
    digest: str


def seal(heads: Iterable[NotedHead]) -> Seal:
    digest, count = sha256(), 0
    for head in heads:
        digest.update(_encode(head) + b"\n")
        count += 1
    return Seal(count, digest.hexdigest())


def read(text: str) -> list[NotedHead]:
    lines = [line for line in text.split("\n") if line.strip()]
    fix = "Give a whole file as `perdure verify --digest` printed it."
    try:
        heads = [msgspec.json.decode(line, type=NotedHead) for line in lines[:-1]]
        stated = msgspec.json.decode(lines[-1] if lines else "", type=Seal)
    except (msgspec.DecodeError, RecursionError) as error:
        raise BadValue(f"This is not a digest of chain heads: {error}. {fix}") from None
    if stated != seal(heads) or any(head.length < 1 for head in heads):
        raise BadValue(f"The digest has been edited, or has lost lines. {fix}")
    return heads
