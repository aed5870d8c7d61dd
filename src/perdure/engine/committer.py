"""Group commit: whatever is queued during one commit goes into the next, and nothing waits for
company. A running engine writes to its store only through here."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import Any, Protocol, TypeVar

from perdure.engine.patience import persevere
from perdure.errors import StoreError, StoreUnavailable
from perdure.store.operations import Operation
from perdure.store.port import DEFAULT_IDLE_MS, SharedTransaction, Store

R = TypeVar("R")

log = logging.getLogger("perdure")

_LARGEST_BATCH = 1000
_WORTH_HALVING = 16
_PAUSING_S = 2.0
_REST_S = 0.012
_REST_SHARE = 0.2


class Pending(Protocol):
    """Something with work for a commit. It is asked for that work at the last moment."""

    def take(self) -> Operation[Any] | None: ...

    def settle(self, result: Any) -> None:
        """What `take` gave is durable, or was refused."""

    def fail(self, error: BaseException) -> None:
        """The committer has stopped for good."""


class _Request:
    def __init__(self, operation: Operation[Any] | Callable[[], Operation[Any]]) -> None:
        self.answer: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self._operation = operation

    def take(self) -> Operation[Any]:
        return self._operation() if callable(self._operation) else self._operation

    def settle(self, result: Any) -> None:
        if not self.answer.done():
            self.answer.set_result(result)

    def fail(self, error: BaseException) -> None:
        if not self.answer.done():
            self.answer.set_exception(error)


class Committer:
    def __init__(self, store: Store) -> None:
        self.commits = 0
        self.outage: StoreUnavailable | None = None
        self.on_recovered: Callable[[StoreUnavailable, float], None] | None = None
        """Hears of each outage when it is over, with its length in seconds."""
        self.idle_ms = DEFAULT_IDLE_MS
        """How long a transaction of a frozen process may keep others waiting."""
        self._store = store
        self._transactions = 0
        self._queue: deque[Pending] = deque()
        self._batch: list[Pending] = []
        self._arrival: asyncio.Future[None] | None = None
        self._stopped: BaseException | None = None
        self._writing = asyncio.Lock()
        self._sharing = asyncio.Lock()  # so that a batch gets a turn between two transactions
        self._rest_owed_s = self._ended_at = 0.0

    @property
    def at_rest(self) -> bool:
        sharing = self._transactions or self._sharing.locked()
        return not (self._queue or self._writing.locked() or sharing)

    def enqueue(self, pending: Pending) -> None:
        if self._stopped is not None:
            pending.fail(self._stopped)
            return
        self._queue.append(pending)
        if self._arrival is not None and not self._arrival.done():
            self._arrival.set_result(None)

    async def submit(self, operation: Operation[R] | Callable[[], Operation[R]]) -> R:
        """A function is called for its operation only when the commit is about to begin."""
        request = _Request(operation)
        self.enqueue(request)
        result: R = await request.answer
        return result

    async def run(self) -> None:
        loop, overlapped = asyncio.get_running_loop(), 0
        while True:
            if not self._queue:
                self._arrival = loop.create_future()
                await self._arrival
            elif not overlapped:
                await asyncio.sleep(0)  # a commit that ran inline has not let the loop turn
            async with self._writing:
                operations, overlapped = self._take_batch(overlapped), 0
                if not operations:
                    continue
                started = loop.time()
                results = await persevere(self._store.commit, operations, on_outage=self._stall)
                self.commits += 1
                if self.outage is not None:
                    self._recover(self.outage, loop.time() - started)
                if self._queue and self._store.traits.remote:
                    overlapped = len(operations)
                for pending, result in zip(self._batch, results, strict=True):
                    pending.settle(result)
                self._batch = []

    @contextlib.asynccontextmanager
    async def transaction(self) -> AsyncIterator[SharedTransaction]:
        """Unless committed, it is rolled back."""
        async with self._turn_for_transaction():
            if self._stopped is not None:
                raise self._stopped
            transaction = await persevere(self._store.begin, self.idle_ms)
            self._transactions += 1
            try:
                yield transaction
            finally:
                self.commits += 1
                self._transactions -= 1
                with contextlib.suppress(StoreError):  # then it cannot commit either
                    await transaction.rollback()

    @contextlib.asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """Inside a transaction: no batch is in flight, so a stream's next write may join it."""
        async with contextlib.AsyncExitStack() as stack:
            if self._store.traits.remote:
                try:
                    async with asyncio.timeout(_PAUSING_S):
                        await stack.enter_async_context(self._writing)
                except TimeoutError:  # behind a pooler, the batch may need this very session
                    raise StoreUnavailable("The commit before this one is stuck.") from None
            yield

    @contextlib.asynccontextmanager
    async def _turn_for_transaction(self) -> AsyncIterator[None]:
        if self._store.traits.remote:
            yield
            return
        now = asyncio.get_running_loop().time
        async with self._sharing:
            if self._rest_owed_s >= _REST_S:  # other processes get the store only while we rest
                self._rest_owed_s = 0
                await asyncio.sleep(self._ended_at + _REST_S - now())
            async with self._writing:
                began_at = now()
                try:
                    yield
                finally:
                    self._ended_at = now()
                    self._rest_owed_s += (self._ended_at - began_at) * _REST_SHARE

    def stop(self, error: BaseException) -> None:
        self._stopped = error
        for pending in (*self._batch, *self._queue):
            pending.fail(error)
        self._queue.clear()

    def _take_batch(self, running: int) -> list[Operation[Any]]:
        """A server commits one half of the busy streams while the other half is `running` here."""
        operations, most = [], _LARGEST_BATCH
        if self._store.traits.remote:
            most = min(most, max(_WORTH_HALVING, (len(self._queue) + running + 1) // 2))
        for _ in range(min(len(self._queue), most)):
            pending = self._queue.popleft()
            operation = pending.take()
            if operation is not None:
                self._batch.append(pending)
                operations.append(operation)
        return operations

    def _stall(self, error: StoreUnavailable) -> None:
        if self.outage is None:
            self.outage = error
            log.warning("%s Work waits until the store is back.", error)

    def _recover(self, outage: StoreUnavailable, seconds: float) -> None:
        self.outage = None
        log.warning("The store is back after %.1f s.", seconds)
        if self.on_recovered is not None:
            self.on_recovered(outage, seconds)
