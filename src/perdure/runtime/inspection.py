"""Looking at a store without running anything, and without the workflows' code."""

import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from perdure.clock import physical_ms, to_datetime
from perdure.engine.history import History, Kind, describe, read_history
from perdure.engine.patience import persevere
from perdure.engine.system import SYSTEM
from perdure.errors import CodecError, NotFound, StoreDamaged
from perdure.journal import events, ids, values
from perdure.journal.entries import HASH_LENGTH, Problem
from perdure.journal.events import Event
from perdure.journal.failures import Failure
from perdure.journal.sealing import PLAIN, Sealer
from perdure.journal.status import Status
from perdure.store.port import Store
from perdure.store.records import Chunk, Hold, Selection, StreamRecord
from perdure.workflows.kind import EXECUTION, JOB

_KINDS = {kind.name: kind for kind in (EXECUTION, JOB, SYSTEM)}

_RECORDS_PER_QUERY = 500

WORKSPACE_KIND = "workspace"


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
    queued: bool = False
    """It waits for its queue or its start time. Its status is `running` meanwhile."""
    generation: int = 0
    """How often it has continued as new. The times and `entries` are of this generation."""
    labels: dict[str, str] = field(default_factory=dict)
    forked_from: str | None = None
    cancel_cause: events.CancelCause | None = None
    cursor: str = ""
    """Give it to `Runtime.executions(after=...)` for the next page."""


async def find_execution(store: Store, key: str, generation: int | None = None) -> StreamRecord:
    """By default, its latest generation."""
    records = await persevere(store.find, [key]) if ids.is_printable(key) else []
    if records and records[0].identity.kind == WORKSPACE_KIND:
        raise NotFound(
            f"{key!r} is a workspace, not an execution. `perdure workspaces` shows it, its trail "
            "and its agent's key, and can abort it."
        )
    if not records or records[0].identity.kind not in (EXECUTION.name, JOB.name):
        raise no_such_key(key)
    latest = records[0].identity.generation
    if generation is None or generation == latest:
        return records[0]
    exists = type(generation) is int and 0 <= generation < latest
    if not exists or (record := await persevere(store.generation, key, generation)) is None:
        why = "It has been pruned" if exists else f"Its latest is {latest}"
        raise NotFound(f"Execution {key!r} has no generation {generation!r}. {why}.")
    return record


async def find_workspace(store: Store, key: str) -> StreamRecord | None:
    records = await persevere(store.find, [key]) if ids.is_printable(key) else []
    return next((it for it in records if it.identity.kind == WORKSPACE_KIND), None)


def no_such_key(key: str) -> NotFound:
    return NotFound(f"No execution has the key {key!r}. `perdure list` shows the store's keys.")


async def records(store: Store, kind: str | None = None) -> AsyncIterator[StreamRecord]:
    """Every stream, oldest first."""
    async for record in selected(store, Selection(kind=kind)):
        yield record


async def selected(
    store: Store, selection: Selection, after: int | None = None, limit: int | None = None
) -> AsyncIterator[StreamRecord]:
    while limit is None or limit > 0:
        wanted = min(_RECORDS_PER_QUERY, limit or _RECORDS_PER_QUERY)
        batch = await persevere(store.scan, selection, after, wanted)
        for record in batch:
            yield record
        if len(batch) < wanted:
            return
        after, limit = batch[-1].row, limit and limit - len(batch)


async def histories(store: Store, selection: Selection) -> AsyncIterator[History]:
    """It passes over streams that are pruned while it reads."""
    async for record in selected(store, selection):
        try:
            history = await history_of(store, record)
        except NotFound:
            continue
        yield history


def kind_named(name: str) -> Kind | None:
    if name == WORKSPACE_KIND:  # few stores have any, and their events are slow to load
        from perdure.workspaces.kind import WORKSPACE

        return WORKSPACE
    return _KINDS.get(name)


async def history_of(store: Store, record: StreamRecord) -> History:
    """A stream's entries, with whatever is wrong with them."""
    kind = kind_named(record.identity.kind)
    if kind is None:
        message = f"no stream is of the kind {record.identity.kind!r}"
        return History(record, [], [Problem("HEAD", None, message)])
    return await read_history(store, kind, record.row)


async def verified_history(store: Store, record: StreamRecord) -> History:
    """Raises `StoreDamaged` unless the journal can be trusted."""
    history = await history_of(store, record)
    if history.damage is not None:
        raise damaged(record, describe(history.damage))
    return history


async def verified_ending(store: Store, record: StreamRecord) -> events.Terminal:
    """The terminal event of a finished execution, if its whole journal is sound."""
    ending = (await verified_history(store, record)).sound[-1].event
    assert isinstance(ending, events.Terminal)  # INV-4 has checked it
    return ending


async def event_at(store: Store, record: StreamRecord, sequence: int) -> Event | None:
    """One event of an execution, unverified, read without the rest of its journal."""
    return event_in(await persevere(store.chunk, record.row, sequence), sequence)


def event_in(chunk: Chunk | None, sequence: int) -> Event | None:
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


async def info_of(store: Store, record: StreamRecord, sealer: Sealer = PLAIN) -> ExecutionInfo:
    ending = await event_at(store, record, record.head.length - 1) if record.closed else None
    return info_from(record, ending, await event_at(store, record, 0), sealer)


def info_from(
    record: StreamRecord, ending: Event | None, first: Event | None = None, sealer: Sealer = PLAIN
) -> ExecutionInfo:
    """A result or an error that `sealer` cannot open is given as it is stored."""
    workflow, _, version = record.identity.route.rpartition("@")
    if record.identity.kind == JOB.name:
        workflow, version = record.identity.route, ""
    if ending is not None:
        with contextlib.suppress(CodecError):
            ending = sealer.open(ending)
    started = first if isinstance(first, events.ExecutionStarted) else None
    cancelled = ending if isinstance(ending, events.ExecutionCancelled) else None
    return ExecutionInfo(
        key=record.identity.key,
        workflow=workflow,
        version=version,
        status=status_of(record),
        result=values.plain(ending.result)
        if isinstance(ending, events.ExecutionCompleted)
        else None,
        error=ending.error if isinstance(ending, events.ExecutionFailed) else None,
        cancel_reason=cancelled.reason if cancelled else None,
        hold=record.hold,
        created_at=to_datetime(record.created_at),
        updated_at=to_datetime(physical_ms(record.head.hlc)),
        entries=record.head.length,
        queued=record.queued,
        generation=record.identity.generation,
        labels=(started.labels if started else None) or {},
        forked_from=started.forked_from if started else None,
        cancel_cause=cancelled.cause if cancelled else None,
        cursor=str(record.row),
    )


def status_of(record: StreamRecord) -> Status:
    try:
        return Status(record.head.status)
    except ValueError:
        raise damaged(record, f"there is no status {record.head.status!r}") from None
