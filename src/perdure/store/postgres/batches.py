"""Operations as the argument of `commit_all`, and its answer as their results."""

import base64
import re
from collections.abc import Sequence
from typing import Any

import msgspec

from perdure.store.operations import Opening, Operation, Refusal, Taken, Write
from perdure.store.records import Chunk

_LARGEST_INLINE = 4 * 1024 * 1024
_SMALLEST_STAGED = 1024
# Only a guess, which saves a first try. Whatever needs the store to itself says so when it runs.
_LIKELY_ALONE = re.compile(rb'"type":"(?:Claim|Subscribe|Tick|Reap)"|"placement":\{')
_ESCAPE = re.compile(rb"\\u0000|(\\.)")

# A step of a lone execution, at half the cost of `commit_all`. It locks one row and so needs no
# other lock. If the fence refuses it, `commit_all` finds out why.
LONE_APPEND = """
    WITH moved AS (
        UPDATE {schema}.streams SET length = $5, size = $6, hash = $7, hlc = $8, status = $9
        WHERE id = $1 AND owner IS NOT DISTINCT FROM $2 AND epoch = $3 AND length = $4
          AND current_setting('synchronous_commit') != 'off'
        RETURNING id
    )
    INSERT INTO {schema}.chunks SELECT id, $10, $11 FROM moved RETURNING stream
"""

_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder().decode


class Batch:
    def __init__(self, operations: Sequence[Operation[Any]], may_stage: bool = True) -> None:
        self.staged: list[tuple[int, bytes]] = []
        """Large values go ahead as they are, since a JSON document holds only 256 MiB."""
        text = _encode(operations)
        if len(text) > _LARGEST_INLINE and may_stage:
            text = _encode(self._stage(msgspec.to_builtins(operations, builtin_types=[bytes])))
        if b"\\u0000" in text:  # no name has one, but a hold's reason may quote anything
            text = _ESCAPE.sub(lambda found: found[1] or rb"\ufffd", text)
        self.text = text.decode()
        self.way = "alone" if _LIKELY_ALONE.search(text) else "beside"

    def _stage(self, part: Any) -> Any:
        if isinstance(part, dict):
            return {name: self._stage(value) for name, value in part.items()}
        if isinstance(part, list | tuple):
            return [self._stage(item) for item in part]
        if isinstance(part, bytes) and len(part) >= _SMALLEST_STAGED:
            self.staged.append((len(self.staged), part))
            return len(self.staged) - 1
        return part


def lone_append(operations: Sequence[Operation[Any]]) -> tuple[object, ...] | None:
    """The values for `LONE_APPEND`, if that can do all of this commit."""
    if len(operations) != 1 or type(it := operations[0]) is not Write:
        return None
    if it.row is None or it.owner is None or len(it.chunks) != 1 or it.consumed is not None:
        return None
    if it.effects or it.departure or it.progressed or it.serial or it.labels or it.placement:
        return None
    head, (chunk,) = it.head, it.chunks
    return (
        *(it.row, it.owner, it.epoch, it.start),
        *(head.length, head.size, head.hash, head.hlc, head.status, chunk.sequence, chunk.body),
    )


def only_creates(operations: Sequence[Operation[Any]]) -> bool:
    return all(
        isinstance(it, Opening) or (isinstance(it, Write) and it.row is None and it.owner is None)
        for it in operations
    )


def results_of(answer: str) -> list[Any]:
    return [_result(it) if isinstance(it, str | dict) else it for it in _decode(answer)]


def _result(plain: str | dict[str, Any]) -> Refusal | Taken | Chunk:
    if isinstance(plain, str):
        return Refusal[plain]
    if "key" in plain:
        return Taken(plain["key"])
    return Chunk(plain["sequence"], base64.b64decode(plain["body"]))
