"""An operator's work on a whole store: verifying it, and rebuilding what can be derived."""

from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass, field

from perdure.engine.history import History
from perdure.engine.patience import persevere
from perdure.engine.sources import Sources
from perdure.engine.system import SYSTEM
from perdure.errors import StoreDamaged
from perdure.journal.entries import Problem
from perdure.journal.events import ExecutionStarted
from perdure.journal.heads import NotedHead
from perdure.journal.system import StreamsPruned
from perdure.runtime import inspection
from perdure.store.operations import RebuildIndexes, Reindex
from perdure.store.port import Store
from perdure.store.records import Selection, StreamRecord

_UNREADABLE = ("CHAIN", "HEAD", "S-1")
_STREAMS_PER_COMMIT = 500


@dataclass(frozen=True)
class Verdict:
    """On one stream, or without a key on the store as a whole."""

    key: str | None
    problems: list[Problem]
    entries: int = 0
    head: NotedHead | None = None
    kind: str | None = None


async def verify_store(store: Store, noted: Iterable[NotedHead] = ()) -> AsyncIterator[Verdict]:
    """Check every stream, each against its `noted` head if it has one. Work may go on.

    The noted heads must be in the order in which an earlier call gave them.
    """
    digest, sources = _Digest(store, noted), Sources(store)
    async for history in inspection.histories(store, Selection()):
        name, problems = history.record.identity, history.problems + await digest.check(history)
        problems += await check_source(sources, history)
        yield Verdict(name.key, problems, len(history.entries), head_of(history), name.kind)
    for head in await digest.missing():
        yield Verdict(head.key, [Problem("DIGEST", None, "the stream is gone from the store")])
    if findings := await persevere(store.audit):
        yield Verdict(None, [Problem("STORE", None, finding) for finding in findings])


async def check_source(sources: Sources, history: History) -> list[Problem]:
    """An instance of a process cannot be followed without the model that it is pinned to."""
    started = history.entries[0].event if history.entries else None
    if isinstance(started, ExecutionStarted) and started.source is not None:
        try:
            await sources.fetch(started.source)
        except StoreDamaged:
            what = f"its definition, {started.source[:12]}, is missing or has been changed"
            return [Problem("SOURCE", 0, what)]
    return []


class _Digest:
    """Noted heads. Each must be met by its stream, or by a record that the stream was pruned."""

    def __init__(self, store: Store, noted: Iterable[NotedHead]) -> None:
        self._store = store
        self._unmet = {(head.key, head.generation): head for head in noted}
        self._order = {name: place for place, name in enumerate(self._unmet)}
        self._read_up_to: int | None = None

    async def check(self, history: History) -> list[Problem]:
        name = (history.record.identity.key, history.record.identity.generation)
        problems = self._unmet[name].check(history.entries) if name in self._unmet else []
        if problems:
            await self._excuse_pruned()  # the key may be in use again
        return problems if self._unmet.pop(name, None) else []

    async def missing(self) -> list[NotedHead]:
        if self._unmet:
            await self._excuse_pruned()
        return [*self._unmet.values()]

    async def _excuse_pruned(self) -> None:
        unmet, system = self._unmet, Selection(kind=SYSTEM.name)
        async for record in inspection.selected(self._store, system, self._read_up_to):
            self._read_up_to = record.row
            history = await inspection.history_of(self._store, record)
            # A record that is older than a stream is about an earlier use of its key.
            place = self._order.get((record.identity.key, 0), len(self._order))
            for entry in history.entries if history.damage is None else ():
                for last in entry.event.heads if isinstance(entry.event, StreamsPruned) else ():
                    name = (last.key, last.generation)
                    if name in unmet and self._order[name] < place and unmet[name].leads_to(last):
                        del unmet[name]


def head_of(history: History) -> NotedHead | None:
    if not history.entries:
        return None
    identity = history.record.identity
    last = history.entries[-1]
    return NotedHead(identity.key, identity.generation, len(history.entries), last.hash)


@dataclass
class Reindexed:
    rebuilt: int = 0
    corrected: list[str] = field(default_factory=list)
    """Streams whose stored status was wrong."""
    running: int = 0
    """Streams left alone, because a worker has them and keeps their records."""
    unreadable: list[str] = field(default_factory=list)


async def reindex(store: Store) -> Reindexed:
    """Derive each stream's status, labels and queue from its entries, and wake it if it is open.

    A worker that loads a stream finds its timers, and stores when it is next due.
    """
    await persevere(store.commit, [RebuildIndexes()])
    report, batch = Reindexed(), list[tuple[StreamRecord, Reindex]]()

    async def commit() -> None:
        results = await persevere(store.commit, [operation for _, operation in batch])
        for (record, operation), done in zip(batch, results, strict=True):
            report.rebuilt += done
            report.running += not done
            if done and (record.head.status, record.closed) != (operation.status, operation.closed):
                report.corrected.append(record.identity.key)
        batch.clear()

    async for history in inspection.histories(store, Selection()):
        record = history.record
        if any(problem.rule in _UNREADABLE for problem in history.problems):
            report.unreadable.append(record.identity.key)
            continue
        kind = inspection.kind_named(record.identity.kind)
        assert kind is not None  # or its history could not have been read
        status = kind.fold(entry.event for entry in history.sound)
        filing = kind.filing(history.entries[0].event) if history.entries else (None, None)
        closed = kind.is_final(status) or (kind is SYSTEM and record.superseded)
        operation = Reindex(record.row, record.head.length, status, closed, *filing)
        batch.append((record, operation))
        if len(batch) == _STREAMS_PER_COMMIT:
            await commit()
    await commit()
    return report
