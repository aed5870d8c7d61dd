"""One process's connection to a store. With a node it runs streams; without, it is a client."""

import asyncio
import contextvars
import logging
from collections.abc import Coroutine
from random import Random
from typing import Any

from perdure.clock import Clock, HybridClock
from perdure.engine.committer import Committer
from perdure.engine.history import Kind
from perdure.engine.limits import Limits
from perdure.engine.node import Node
from perdure.engine.patience import persevere
from perdure.engine.skipping import SkippingClock
from perdure.engine.sources import Sources
from perdure.engine.stream import Stream
from perdure.engine.tail import Tail
from perdure.engine.timers import Timers
from perdure.engine.watchers import Watchers
from perdure.errors import PerdureError, StoreError, UsageError
from perdure.journal.entries import Origin
from perdure.journal.events import Event
from perdure.journal.sealing import Sealer
from perdure.store.operations import Operation, R, Refusal, Taken
from perdure.store.port import Store
from perdure.store.records import Identity, Source, StreamRecord

log = logging.getLogger("perdure")

_LAST_WORDS_S = 5.0


class Engine:
    def __init__(
        self, store: Store, clock: Clock, entropy: Random, limits: Limits, sealer: Sealer
    ) -> None:
        self.store = store
        self.sealer = sealer
        self.clock = HybridClock(clock)
        self.entropy = entropy
        self.limits = limits
        self.loop = asyncio.get_running_loop()
        self.committer = Committer(store)
        self.sources = Sources(store)
        self.timers = Timers(self.clock)
        self.watchers = Watchers(store, self._is_resident)
        self.node: Node | None = None
        self.failure: PerdureError | None = None
        self.stopped = asyncio.Event()
        self._tasks: dict[asyncio.Task[None], None] = {}
        self._context = contextvars.copy_context()

    async def open(self) -> None:
        """Anchor the clock before anything is written."""
        self.clock.anchor(await persevere(self.store.floor))
        for work in (self.committer.run(), self.watchers.run(), self._listen()):
            self.spawn(work).add_done_callback(self._vital_task_ended)
        if isinstance(self.clock.source, SkippingClock):
            self.spawn(self.clock.source.drive(self))

    async def close(self, grace_s: float) -> None:
        try:
            if self.node is not None and self.failure is None:
                await self.node.drain(grace_s)
                async with asyncio.timeout(_LAST_WORDS_S):
                    await self.node.leave()
        except (TimeoutError, StoreError):
            log.warning("The store is out of reach. The next worker will recover this one's work.")
        finally:
            self.abort()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            await self.store.close()

    def abort(self) -> None:
        """Stop at once, as if the process had died."""
        self.stop(UsageError("The runtime has been closed. Use it inside `async with`."))

    def random_hex(self, bits: int = 128) -> str:
        return f"{self.entropy.getrandbits(bits):0{bits // 4}x}"

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run a task of the engine's own. If it fails, the engine stops."""
        task = self.loop.create_task(work, context=self._context.copy())
        self._tasks[task] = None
        task.add_done_callback(self._task_ended)
        return task

    # What anyone may do

    async def create(
        self, identity: Identity, kind: Kind, event: Event, cause: str, origin: Origin
    ) -> Stream | Refusal | Taken | None:
        """Create a stream with its first entry. Gives the stream if it now runs here."""
        node = self.node
        if (
            node is not None
            and node.accepting
            and node.serves(identity.route)
            and node.residents.room > 0
            and not self._is_resident(identity.key)
            and kind.filing(event)[0] is None
        ):
            stream = node.residents.adopt(identity, event, cause, origin)
            refusal = await stream.created()
            if refusal is not Refusal.FENCED:
                return refusal or stream
        tail = Tail(kind, self.clock, self.sealer)
        tail.open(event, cause, origin)
        result = await self.submit(tail.creation(identity))
        return None if isinstance(result, int) else result

    async def submit(self, operation: Operation[R]) -> R:
        """Commit an operation that may leave work for a node."""
        try:
            return await self.committer.submit(operation)
        finally:
            if self.node is not None:
                self.node.nudge()

    async def keep(self, source: Source | None) -> None:
        """See to it that the store has this definition."""
        for deposit in self.sources.deposits(source):
            await self.committer.submit(deposit)
            self.sources.add(deposit.source)

    async def find(self, key: str) -> StreamRecord | None:
        return next(iter(await persevere(self.store.find, [key])), None)

    # Inside

    def _is_resident(self, key: str) -> bool:
        return self.node is not None and key in self.node.residents.streams

    async def _listen(self) -> None:
        while True:
            hint = await persevere(self.store.changed)
            if self.node is not None:
                self.node.heed(hint)
            if hint.news:
                self.watchers.nudge()
                await self.watchers.hear()  # at once, since its own loop rests between looks

    def _task_ended(self, task: asyncio.Task[None]) -> None:
        del self._tasks[task]
        error = None if task.cancelled() else task.exception()
        if error is None or self.failure is not None:
            return
        if not isinstance(error, StoreError):
            log.error("The runtime has failed.", exc_info=error)
            cause, error = error, PerdureError(f"The runtime has failed: {error!r}")
            error.__cause__ = cause
        self.stop(error)

    def _vital_task_ended(self, task: asyncio.Task[None]) -> None:
        self.stop(PerdureError("The runtime has stopped, because its tasks were cancelled."))

    def stop(self, reason: PerdureError) -> None:
        """Fail-stop: write nothing more, run nothing more, and tell everyone who waits."""
        if self.failure is not None:
            return
        self.failure = reason
        self.stopped.set()
        self.committer.stop(reason)
        self.watchers.fail(reason)
        if self.node is not None:
            self.node.drop_all()
        self.timers.close()
        for task in self._tasks:
            task.cancel()
