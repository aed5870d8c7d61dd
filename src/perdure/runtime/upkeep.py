"""An operator's work on a whole store: verifying it, and rebuilding what can be derived."""

from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass, field

from perdure.engine.history import History
from perdure.engine.patience import persevere
from perdure.engine.system import SYSTEM
from perdure.journal.entries import Problem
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
    """Check every stream, each against its `noted` head if it has one. Work may go on."""
    unmet = {(head.key, head.generation): head for head in noted}
    await _excuse_pruned(store, unmet)  # first, since such a key may be in use again
    async for history in inspection.histories(store, Selection()):
        name = history.record.identity
        earlier = unmet.pop((name.key, name.generation), None)
        problems = history.problems + (earlier.check(history.entries) if earlier else [])
        yield Verdict(name.key, problems, len(history.entries), head_of(history), name.kind)
    await _excuse_pruned(store, unmet)
    for head in unmet.values():
        yield Verdict(head.key, [Problem("DIGEST", None, "the stream is gone from the store")])
    if findings := await persevere(store.audit):
        yield Verdict(None, [Problem("STORE", None, finding) for finding in findings])


async def _excuse_pruned(store: Store, unmet: dict[tuple[str, int], NotedHead]) -> None:
    if not unmet:
        return
    async for history in inspection.histories(store, Selection(kind=SYSTEM.name)):
        for entry in history.entries if history.damage is None else ():
            for last in entry.event.heads if isinstance(entry.event, StreamsPruned) else ():
                name = (last.key, last.generation)
                if name in unmet and unmet[name].leads_to(last):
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
        kind = inspection.KINDS[record.identity.kind]
        status = kind.fold(entry.event for entry in history.sound)
        filing = kind.filing(history.entries[0].event) if history.entries else (None, None)
        operation = Reindex(record.row, record.head.length, status, kind.is_final(status), *filing)
        batch.append((record, operation))
        if len(batch) == _STREAMS_PER_COMMIT:
            await commit()
    await commit()
    return report
