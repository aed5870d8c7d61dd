"""The world of one run: a store in memory, a client, and a worker that is replaced if it dies."""

import asyncio
import contextlib
import threading
import time
from collections.abc import AsyncIterator, Sequence
from datetime import datetime
from random import Random
from typing import Any, cast
from weakref import WeakKeyDictionary

from perdure.engine.skipping import Outlook, SkippingClock
from perdure.runtime import Runtime
from perdure.store import open_store
from perdure.store.operations import Leave
from perdure.store.port import Store
from perdure.testing.faults import Connection, Crashed, Fuse
from perdure.workflows.definitions import Workflow
from perdure.workflows.loop import running_loop
from perdure.workflows.queues import Queue

_POLL_S = 0.001
_THREAD_PATIENCE_S = 2.0
_LOOKS_TO_BE_STUCK = 5


class RunClock(SkippingClock):
    """It makes no jump while there is no worker, so that a crash adds no downtime to speak of."""

    worker: Connection | None = None

    async def stuck(self) -> None:
        """Return once nothing runs and no timer is set."""
        looks = 0
        while looks < _LOOKS_TO_BE_STUCK:
            await asyncio.sleep(10 * _POLL_S)
            outlook = await self._outlook()
            looks = looks + 1 if outlook is not None and outlook.due is None else 0

    async def _outlook(self, fresh: bool = True, steps_too: bool = True) -> Outlook | None:
        outlook = await super()._outlook(fresh, steps_too)
        return None if self.worker is None or self.worker.dead else outlook


class _Entropy(Random):
    """Each execution draws from a sequence of its own, which starts afresh with each replay.

    So its values do not depend on which worker runs it, or on what else that worker has drawn.
    """

    def __init__(self, seed: int, owner: str) -> None:
        super().__init__(f"{seed}:{owner}")
        self._seed = seed
        self._sequences: WeakKeyDictionary[object, Random] = WeakKeyDictionary()

    def random(self) -> float:
        own = self._sequence()
        return super().random() if own is None else own.random()

    def getrandbits(self, k: int, /) -> int:
        own = self._sequence()
        return super().getrandbits(k) if own is None else own.getrandbits(k)

    def _sequence(self) -> Random | None:
        if (loop := running_loop()) is None:
            return None
        name = loop.instance.stream.identity
        seed = f"{self._seed}:{name.generation}:{name.key}"
        return self._sequences.setdefault(loop, Random(seed))


class Scratch:
    def __init__(
        self,
        workflows: Sequence[Workflow[..., Any]],
        queues: Sequence[Queue] | None,
        fuse: Fuse,
        start: datetime,
        seed: int,
    ) -> None:
        self.clock = RunClock(start, grace=None)
        self._workflows = workflows
        self._queues = queues
        self._fuse = fuse
        self._seed = seed
        self._connections: list[Connection] = []

    @contextlib.asynccontextmanager
    async def client(self) -> AsyncIterator[Runtime]:
        self._store = await open_store(":memory:")
        connection = cast(Store, Connection(self._store, self._connections))
        entropy = _Entropy(self._seed, "client")
        try:
            async with Runtime(connection, clock=self.clock, entropy=entropy) as client:
                yield client
        finally:
            await self._store.close()

    async def serve(self) -> None:
        """Keep a worker going until cancelled."""
        while True:
            threads = set(threading.enumerate())
            connection = Connection(self._store, self._connections, self._fuse)
            worker = Runtime(
                cast(Store, connection),
                self._workflows,
                queues=self._queues,
                drain=0,
                clock=self.clock,
                entropy=_Entropy(self._seed, f"worker {len(self._connections)}"),
            )
            try:
                with contextlib.suppress(Crashed):
                    async with worker:
                        self.clock.worker = connection
                        await worker.serve_forever()
            finally:
                await _outwait_steps(threads)
            assert connection.node is not None
            await self._store.commit([Leave(connection.node)])  # no file lock can prove its death


async def _outwait_steps(earlier: set[threading.Thread]) -> None:
    """A thread cannot be killed, and must not have its effect in the middle of another run."""
    threads = [
        it for it in threading.enumerate() if it.name == "perdure-step" and it not in earlier
    ]
    deadline = time.monotonic() + _THREAD_PATIENCE_S
    while any(it.is_alive() for it in threads) and time.monotonic() < deadline:
        await asyncio.sleep(_POLL_S)
