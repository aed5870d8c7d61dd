"""An operator's work on a whole store: verifying it, and rebuilding what can be derived."""

from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass, field

from perdure.engine.history import History
from perdure.engine.patience import persevere
from perdure.journal.entries import Problem
from perdure.journal.heads import NotedHead
from perdure.runtime import inspection
from perdure.store.operations import RebuildIndexes, Reindex
from perdure.store.port import Store
from perdure.store.records import StreamRecord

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
    async for record in inspection.records(store):
        history = await inspection.history_of(store, record)
        earlier = unmet.pop((record.identity.key, record.identity.generation), None)
        problems = history.problems + (earlier.check(history.entries) if earlier else [])
        name = record.identity
        yield Verdict(name.key, problems, len(history.entries), _head_of(history), name.kind)
    for head in unmet.values():
        yield Verdict(head.key, [Problem("DIGEST", None, "the stream is gone from the store")])
    if findings := await persevere(store.audit):
        yield Verdict(None, [Problem("STORE", None, finding) for finding in findings])


def _head_of(history: History) -> NotedHead | None:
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
    """Derive each stream's status from its entries again, and wake every open stream.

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

    async for record in inspection.records(store):
        history = await inspection.history_of(store, record)
        if any(problem.rule in _UNREADABLE for problem in history.problems):
            report.unreadable.append(record.identity.key)
            continue
        kind = inspection.KINDS[record.identity.kind]
        status = kind.fold(entry.event for entry in history.sound)
        operation = Reindex(record.row, history.record.head.length, status, kind.is_final(status))
        batch.append((history.record, operation))
        if len(batch) == _STREAMS_PER_COMMIT:
            await commit()
    await commit()
    return report
