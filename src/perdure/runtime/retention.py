"""Removing finished streams. Each is verified first, and leaves its last hash behind."""

import asyncio
import logging
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, cast

from perdure.clock import first_stamp
from perdure.engine.engine import Engine
from perdure.engine.history import History
from perdure.engine.system import lone_record
from perdure.journal.heads import NotedHead
from perdure.journal.system import StreamsPruned
from perdure.runtime import inspection
from perdure.runtime.upkeep import head_of
from perdure.store.operations import Prune
from perdure.store.records import Selection

if TYPE_CHECKING:
    from perdure.workspaces.events import WorkspaceCreated

log = logging.getLogger("perdure")

_STREAMS_PER_COMMIT = 200
_BYTES_PER_COMMIT = 16 * 1024 * 1024
_SWEEPS_PER_RETENTION = 10
_SHORTEST_REST_S, _LONGEST_REST_S = 1.0, 3600.0


@dataclass
class Pruned:
    streams: int = 0
    """Executions, jobs and earlier generations."""
    entries: int = 0
    damaged: list[str] = field(default_factory=list)
    """Keys that were kept, as evidence, because they do not verify."""


async def prune(engine: Engine, age_ms: int, dry_run: bool = False) -> Pruned:
    report, batch, size = Pruned(), dict[int, NotedHead](), 0
    cutoff = first_stamp(max(0, engine.clock.now() - age_ms) + 1)
    old = Selection(closed_before=cutoff)

    async def commit() -> None:
        if batch and not dry_run:
            key = f"~pruned-{engine.random_hex(64)}"
            record = lone_record(key, StreamsPruned([*batch.values()]), engine.clock)
            record.effects = [Prune(row) for row in batch]
            await engine.committer.submit(record)
        batch.clear()

    async for history in inspection.histories(engine.store, old):
        record, head = history.record, head_of(history)
        key = record.identity.key
        if key in report.damaged:
            continue
        if head is None or history.problems:
            report.damaged.append(key)
            continue
        if await _is_of_a_tree_in_use(engine, history, cutoff):
            continue
        batch[record.row], size = head, size + record.head.size
        report.streams += 1
        report.entries += head.length
        if len(batch) == _STREAMS_PER_COMMIT or size > _BYTES_PER_COMMIT:
            size = 0
            await commit()
        await asyncio.sleep(0)
    await commit()
    return report


async def _is_of_a_tree_in_use(engine: Engine, history: History, cutoff: int) -> bool:
    """A workspace stays as long as its root, whose causal queries need every trail."""
    if history.record.identity.kind != inspection.WORKSPACE_KIND:
        return False
    key = cast("WorkspaceCreated", history.entries[0].event).root
    root = await inspection.find_workspace(engine.store, key)
    return root is not None and not (root.closed and root.head.hlc < cutoff)


async def keep_pruning(engine: Engine, age_ms: int) -> None:
    rest_s = min(max(age_ms / 1000 / _SWEEPS_PER_RETENTION, _SHORTEST_REST_S), _LONGEST_REST_S)
    reported = set[str]()
    while True:
        for key in set((await prune(engine, age_ms)).damaged) - reported:
            reported.add(key)
            log.warning("%r is kept past its retention, because it does not verify.", key)
        await asyncio.sleep(rest_s)
