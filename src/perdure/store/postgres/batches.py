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
