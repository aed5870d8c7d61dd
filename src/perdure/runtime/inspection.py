"""Looking at a store without running anything, and without the workflows' code."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from perdure.clock import physical_ms, to_datetime
from perdure.engine.history import History, describe, read_history
from perdure.engine.patience import persevere
from perdure.engine.system import SYSTEM
from perdure.errors import NotFound, StoreDamaged
from perdure.journal import events, ids, values
from perdure.journal.entries import HASH_LENGTH, Problem
from perdure.journal.events import Event
from perdure.journal.failures import Failure
from perdure.journal.status import Status
from perdure.store.port import Store
from perdure.store.records import Hold, StreamRecord
from perdure.workflows.kind import EXECUTION

KINDS = {kind.name: kind for kind in (EXECUTION, SYSTEM)}

_RECORDS_PER_QUERY = 500


@dataclass(frozen=True)
class ExecutionInfo:
    key: str
    workflow: str
    version: str
    status: Status
    result: Any
    """As plain JSON values. None unless it has completed."""
    error: Failure | None
    cancel_reason: str | None
    hold: Hold | None
    created_at: datetime
    updated_at: datetime
    entries: int


async def find_execution(store: Store, key: str) -> StreamRecord:
    records = await persevere(store.find, [key]) if ids.is_printable(key) else []
    if not records or records[0].identity.kind != EXECUTION.name:
        raise no_such_key(key)
    return records[0]


def no_such_key(key: str) -> NotFound:
    return NotFound(f"No execution has the key {key!r}. `perdure list` shows the store's keys.")


async def records(store: Store, kind: str | None = None) -> AsyncIterator[StreamRecord]:
    """Every stream, oldest first."""
    after = 0
    while batch := await persevere(store.scan, kind, after, _RECORDS_PER_QUERY):
        for record in batch:
            yield record
        after = batch[-1].row


async def history_of(store: Store, record: StreamRecord) -> History:
    """A stream's entries, with whatever is wrong with them."""
    kind = KINDS.get(record.identity.kind)
    if kind is None:
        message = f"no stream is of the kind {record.identity.kind!r}"
        return History(record, [], [Problem("HEAD", None, message)])
    return await read_history(store, kind, record.row)


async def verified_ending(store: Store, record: StreamRecord) -> events.Terminal:
    """The terminal event of a finished execution, if its whole journal is sound."""
    history = await history_of(store, record)
    if history.damage is not None:
        raise damaged(record, describe(history.damage))
    ending = history.sound[-1].event
    assert isinstance(ending, events.Terminal)  # INV-4 has checked it
    return ending


async def event_at(store: Store, record: StreamRecord, sequence: int) -> Event | None:
    """One event of an execution, unverified, read without the rest of its journal."""
    chunk = await persevere(store.chunk, record.row, sequence)
    if chunk is None:
        return None
    try:
        line = chunk.body.split(b"\n")[sequence - chunk.sequence]
        return EXECUTION.decoder.decode(line[HASH_LENGTH + 1 :]).event
    except (IndexError, ValueError):
        return None


def damaged(record: StreamRecord, what: str) -> StoreDamaged:
    return StoreDamaged(
        f"The journal of {record.identity.key!r} is damaged ({what}). "
        "`perdure verify` lists every problem; restore the store from a backup."
    )


async def info_of(store: Store, record: StreamRecord) -> ExecutionInfo:
    ending = await event_at(store, record, record.head.length - 1) if record.closed else None
    return info_from(record, ending)


def info_from(record: StreamRecord, ending: Event | None) -> ExecutionInfo:
    workflow, _, version = record.identity.route.rpartition("@")
    return ExecutionInfo(
        key=record.identity.key,
        workflow=workflow,
        version=version,
        status=status_of(record),
        result=values.plain(ending.result)
        if isinstance(ending, events.ExecutionCompleted)
        else None,
        error=ending.error if isinstance(ending, events.ExecutionFailed) else None,
        cancel_reason=ending.reason if isinstance(ending, events.ExecutionCancelled) else None,
        hold=record.hold,
        created_at=to_datetime(record.created_at),
        updated_at=to_datetime(physical_ms(record.head.hlc)),
        entries=record.head.length,
    )


def status_of(record: StreamRecord) -> Status:
    try:
        return Status(record.head.status)
    except ValueError:
        raise damaged(record, f"there is no status {record.head.status!r}") from None
