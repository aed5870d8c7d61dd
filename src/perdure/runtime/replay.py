"""Checking code against journals before it is deployed. No step runs, and nothing is written."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any, Literal, cast

from msgspec.structs import replace

from perdure.clock import Clock
from perdure.engine.engine import Engine
from perdure.engine.history import History, describe
from perdure.engine.limits import Limits
from perdure.engine.node import Node
from perdure.engine.sources import Sources
from perdure.engine.stream import Stream
from perdure.errors import StoreDamaged
from perdure.journal import events, exchange
from perdure.journal.entries import Entry
from perdure.journal.events import Event, ExecutionStarted
from perdure.journal.ids import name_in
from perdure.journal.sealing import PayloadCodec, Sealer
from perdure.store import open_store
from perdure.store.port import Store
from perdure.workflows import kind
from perdure.workflows.attempts import StepRunner
from perdure.workflows.catalogue import Catalogue
from perdure.workflows.definitions import Workflow
from perdure.workflows.instance import Instance

Verdict = Literal["fits", "differs", "no-version", "unknown", "damaged"]
"""`no-version`: the code has the workflow, but not this version. `unknown`: it lacks both."""

_NO_LIMITS = Limits(journal_entries=2**62, journal_bytes=2**62)


@dataclass(frozen=True)
class Replayed:
    key: str
    generation: int
    workflow: str
    """As `name@version`."""
    finished: bool
    verdict: Verdict
    message: str = ""
    sequence: int | None = None
    """The first entry that differs."""
    source: str | None = None
    """Where the code is at that point, as `file:line`."""


class Replayer:
    """Comes from `replayer`."""

    def __init__(self, node: Node, catalogue: Catalogue, sealer: Sealer) -> None:
        self._node = node
        self._runner = StepRunner(node, lambda _: None, catalogue.loaded)
        self._workflows = catalogue.workflows
        self._sealer = sealer

    async def stored(self, history: History) -> Replayed:
        if history.damage is None:
            return await self._check(history.sound)
        name, why = history.record.identity, f"Its journal is damaged ({describe(history.damage)})."
        return Replayed(
            name.key, name.generation, name.route, history.record.closed, "damaged", why
        )

    async def exported(self, text: str) -> Replayed:
        """Of a journal as `perdure journal KEY --json` prints it."""
        return await self._check(exchange.read_execution(text))

    async def _check(self, entries: Sequence[Entry[Event]]) -> Replayed:
        started = cast(ExecutionStarted, entries[0].event)
        digest, finished = started.component_digest, isinstance(entries[-1].event, events.Terminal)
        about = (started.idempotency_key, started.generation, digest, finished)
        workflow = self._workflows.get(digest)
        if workflow is None:
            if any(it.name == name_in(digest) for it in self._workflows.values()):
                return Replayed(*about, "no-version", f"The code no longer has {digest}.")
            return Replayed(*about, "unknown", f"The code has no workflow {name_in(digest)!r}.")
        if started.source is not None:
            try:
                await self._node.engine.sources.fetch(started.source)
            except StoreDamaged:
                why = "It runs another version of the file. Replay it from its store."
                return Replayed(*about, "no-version", why)
        opened = [replace(it, event=self._sealer.open(it.event)) for it in _run_by_code(entries)]
        stream = Stream(self._node.host, kind.identity_of(started), kind.EXECUTION)
        stream.actor = instance = Instance(workflow, self._runner, stream)
        try:
            for _ in instance.restore(opened):
                await asyncio.sleep(0)
        finally:
            stream.drop()
        if (found := instance.recorder.difference) is not None:
            return Replayed(*about, "differs", found.message, found.sequence, found.source)
        if stream.departure is not None and stream.departure.hold is not None:
            return Replayed(*about, "differs", stream.departure.hold.reason)
        return Replayed(*about, "fits")


@contextlib.asynccontextmanager
async def replayer(
    workflows: Iterable[Workflow[..., Any]],
    codec: PayloadCodec | None = None,
    store: Store | None = None,
) -> AsyncIterator[Replayer]:
    """`store` has the definitions that processes are pinned to."""
    catalogue, sealer = Catalogue(workflows, queues=()), Sealer(codec)
    engine = Engine(await open_store(":memory:"), Clock(), Random(), _NO_LIMITS, Sealer())
    engine.sources = Sources(store or engine.store)
    for route in catalogue.workflows:
        for source in filter(None, (it.source for it in catalogue.loaded(route))):
            engine.sources.add(source)
    engine.abort()  # steps start only after a commit, and a stopped engine makes none
    try:
        yield Replayer(Node(engine, lease_ms=0), catalogue, sealer)
    finally:
        await engine.store.close()


def _run_by_code(entries: Sequence[Entry[Event]]) -> Sequence[Entry[Event]]:
    """Without an ending that the code had no part in."""
    started, ending = cast(ExecutionStarted, entries[0].event), entries[-1].event
    if not isinstance(ending, events.ExecutionCancelled):
        return entries
    never_ran = len(entries) == 3 and started.placement is not None
    return entries[:-2] if ending.cause == "terminate" or never_ran else entries
