"""The commonest writes, in a form that the database takes all at once and need not parse.

They begin, continue or end a stream with one chunk, and do nothing else. The database applies all
of them or none, and in that case the commit is sent again in the general form.
"""

from collections.abc import Sequence
from typing import Any

import msgspec

from perdure.store.operations import Enrol, Leave, Operation, Publish, Reap, Reload, Write

# A step of a lone execution, at half the cost of a routine. It locks one row and so needs no other
# lock.
LONE_APPEND = """
    WITH moved AS (
        UPDATE {schema}.streams SET length = $5, size = $6, hash = $7, hlc = $8, status = $9
        WHERE id = $1 AND owner IS NOT DISTINCT FROM $2 AND epoch = $3 AND length = $4
          AND current_setting('synchronous_commit') != 'off'
        RETURNING id
    )
    INSERT INTO {schema}.chunks SELECT id, $4, $10 FROM moved RETURNING stream
"""

_MOST_BYTES = 16 * 1024 * 1024
_MOVE_FENCES = (Leave, Reap, Reload, Enrol)

_encode = msgspec.json.Encoder().encode


def lone_append(operations: Sequence[Operation[Any]]) -> tuple[object, ...] | None:
    """The values for `LONE_APPEND`, if that can do all of this commit."""
    if len(operations) != 1 or type(it := operations[0]) is not Write or not _is_plain(it):
        return None
    if it.row is None or it.departure is not None:
        return None
    head, fence = it.head, (it.row, it.owner, it.epoch, it.start)
    return *fence, head.length, head.size, head.hash, head.hlc, head.status, it.chunks[0].body


class Plain:
    """They go ahead of the `rest`, so only an append may come from behind one of those."""

    def __init__(self, operations: Sequence[Operation[Any]]) -> None:
        self.rest: list[Operation[Any]] = []
        self._rows: list[int | None] = []
        """For each operation: its row, 0 if it is to get one, or None if it is of the rest."""
        self._created: list[tuple[object, ...]] = []
        self._moved: list[tuple[object, ...]] = []
        self._parts: list[bytes] = []
        self._size = 0
        keys, is_open = set[str](), True
        for it in operations:
            is_open = is_open and type(it) not in _MOVE_FENCES and self._size < _MOST_BYTES
            if type(it) is Write and it.identity.key not in keys:
                keys.add(it.identity.key)
                only_appends = it.row is not None and it.departure is None
                if is_open and (only_appends or not self.rest) and _is_plain(it):
                    self._add(it)
                    continue
            self._rows.append(None)
            self.rest.append(it)

    def __bool__(self) -> bool:
        return bool(self._parts)

    def values(self) -> tuple[str, bytes]:
        return _encode((self._created, self._moved)).decode(), b"".join(self._parts)

    def results(self, answer: list[Any]) -> list[Any]:
        """`answer` has the results of the rest, and then the rows of the new streams."""
        others, new = iter(answer), iter(answer[len(self.rest) :])
        return [next(others) if row is None else row or next(new) for row in self._rows]

    def _add(self, it: Write) -> None:
        head, body, name = it.head, it.chunks[0].body, it.identity
        span = (self._size + 1, len(head.hash), len(body))
        common = (*span, it.owner, it.epoch, head.length, head.size, head.hlc, head.status)
        self._parts += (head.hash, body)
        self._size += len(head.hash) + len(body)
        self._rows.append(it.row or 0)
        if it.row is None:
            self._created.append((*common, name.key, name.kind, name.route, it.created_at))
        elif it.departure is None:
            self._moved.append((*common, it.row, it.start))
        else:  # its last word stays text, unless somebody listens
            words = [(last.publication.topic, _encode(last).decode()) for last in _last_words(it)]
            self._moved.append((*common, it.row, it.start, it.departure.yields, *sum(words, ())))


def _is_plain(it: Write) -> bool:
    if it.owner is None or len(it.chunks) != 1 or it.chunks[0].sequence != it.start:
        return False
    if it.consumed is not None or it.progressed or it.serial or it.labels or it.placement:
        return False
    if len(it.chunks[0].body) > _MOST_BYTES:
        return False
    if (leaving := it.departure) is None:
        return not it.effects and (it.row is not None or not (it.start or it.identity.generation))
    ends = it.row is not None and leaving.closed and leaving.successor is None
    return ends and len(it.effects) == len(_last_words(it))


def _last_words(it: Write) -> list[Publish]:
    return [
        last
        for last in it.effects[:1]
        if type(last) is Publish and last.publication.broadcast and not last.receipt
    ]
