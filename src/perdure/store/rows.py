"""What both stores' rows and findings have in common."""

from collections.abc import Sequence
from typing import Any

from perdure.store.records import Head, Hold, Identity, StreamRecord

PAGE_BYTES = 1024 * 1024
PAGE_NOTES = 1000
MOST_NEWS = 10_000
MOST_FINDINGS = 20

_STRANDED = {
    "ownerless": "belongs to a worker that does not exist",
    "untimed": "has a wake time that is not a time",
    "unwakeable": "has mail, but nothing will wake it",
    "unplaced": "waits for a queue that has no row for it",
}


def record_of(row: Sequence[Any]) -> StreamRecord:
    created_at, closed, hold_kind, hold_reason, *authority, queued, superseded = row[10:20]
    hold = None if hold_kind is None else Hold(hold_kind, hold_reason)
    identity, head = Identity(*row[1:5]), Head(*row[5:10])
    authority += [bool(queued), bool(superseded)]
    return StreamRecord(row[0], identity, head, created_at, bool(closed), hold, *authority)


def finding(fault: str, subject: object) -> str:
    """`fault` is what strands a stream, or else what is left of one."""
    if fault in _STRANDED:
        return f"{subject!r} {_STRANDED[fault]}; run `perdure reindex`"
    return f"there are {fault} of stream {subject}, whose record is gone"
