"""An event loop on a thread of its own, and the way into it from other threads.

Every wait here also watches for the end of that thread, so no caller can be left behind.
"""

import asyncio
import atexit
import contextlib
import os
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterator
from concurrent import futures
from contextlib import AbstractAsyncContextManager
from typing import Any, Generic, TypeVar

from perdure.clock import Duration, to_ms
from perdure.errors import UsageError
from perdure.workflows.loop import running_loop

T = TypeVar("T")
R = TypeVar("R")

_LAST_TASKS_S = 1.0
_END: Any = object()

_CLOSED = "This runtime is not open. Call its open() first, or use it inside `with runtime:`."
_FORKED = (
    "This runtime was opened before the process forked, and its thread stayed in the parent. "
    "Open it only after the fork: with gunicorn, in a post_fork hook or without --preload."
)
_OWN_LOOP = (
    "A blocking runtime cannot be used in a workflow or in one of its own async steps, where it "
    "would wait for itself. Use it in a step that is a plain `def`."
)
_IN_TRANSACTION = (
    "The runtime cannot be used inside one of its transactions, which it would wait for. "
    "Do this before or after the transaction."
)


class Errand(Generic[T]):
    """One piece of work for the loop, whose outcome another thread can wait for."""

    def __init__(self, work: Callable[[], Awaitable[T]]) -> None:
        self.outcome: futures.Future[T] = futures.Future()
        self._work = work
        self._task: asyncio.Task[None] | None = None

    async def run(self) -> None:
        try:
            self.outcome.set_result(await self._work())
        except (asyncio.CancelledError, GeneratorExit):
            raise
        except BaseException as error:
            self.outcome.set_exception(error)

    def start(self) -> None:
        self._task = asyncio.create_task(self.run())
        self._task.add_done_callback(self._ended)

    def cancel(self) -> None:
        if self._task is not None:
            self._task.cancel()

    def _ended(self, _: object) -> None:
        if not self.outcome.done():
            self.outcome.set_exception(UsageError(_CLOSED))


class _LoopThread:
    """One opening of a portal. It is a daemon, so that it keeps no process alive."""

    def __init__(self, resource: AbstractAsyncContextManager[Any]) -> None:
        self.pid = os.getpid()
        self.closing = False
        self.opened: futures.Future[None] = futures.Future()
        self.ended: futures.Future[None] = futures.Future()
        self.thread = threading.Thread(target=self._run, name="perdure", daemon=True)
        self._resource = resource
        self._loop = asyncio.new_event_loop()
        self._stop = asyncio.Event()

    def post(self, callback: Callable[[], object]) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed, which `ended` tells
            self._loop.call_soon_threadsafe(callback)

    def stop(self) -> None:
        self.closing = True
        self.post(self._stop.set)

    def _run(self) -> None:
        # Not `asyncio.run`, which would wait without limit for a step that ignores its cancel.
        try:
            with contextlib.closing(self._loop) as loop:
                try:
                    loop.run_until_complete(self._hold())
                finally:
                    loop.run_until_complete(_clear_up())
        except BaseException as error:
            self.ended.set_exception(error)
        else:
            self.ended.set_result(None)

    async def _hold(self) -> None:
        async with self._resource:
            self.opened.set_result(None)
            await self._stop.wait()


async def _clear_up() -> None:
    tasks = asyncio.all_tasks() - {asyncio.current_task()}
    for task in tasks:
        task.cancel()
    tasks.add(asyncio.create_task(asyncio.get_running_loop().shutdown_asyncgens()))
    await asyncio.wait(tasks, timeout=_LAST_TASKS_S)


class Portal:
    """Keeps an async context manager entered from `open` to `close`."""

    def __init__(self, resource: AbstractAsyncContextManager[Any]) -> None:
        self._resource = resource
        self._current: _LoopThread | None = None
        self._opening = threading.Lock()
        self._in_blocks: set[int] = set()

    @property
    def closing(self) -> bool:
        return self._current is not None and self._current.closing

    def open(self) -> None:
        self._refuse_fork()
        with self._opening:
            if self._current is not None and not self._current.ended.done():
                raise UsageError("This runtime is already open. Open it once.")
            self._current = current = _LoopThread(self._resource)
            current.thread.start()
        try:
            futures.wait([current.opened, current.ended], return_when=futures.FIRST_COMPLETED)
        except BaseException:
            current.stop()
            raise
        if not current.opened.done():
            current.ended.result()
        atexit.register(self.close)

    def close(self) -> None:
        current = self._current
        if current is None or current.pid != os.getpid() or current.ended.done():
            return
        self._refuse_waiting_for_itself(current)
        atexit.unregister(self.close)
        current.stop()
        current.thread.join()
        current.ended.result()

    def check_open(self) -> _LoopThread:
        self._refuse_fork()
        current = self._current
        if current is None or current.ended.done():
            raise UsageError(_CLOSED)
        return current

    def call(
        self, work: Callable[[], Awaitable[T]], timeout: Duration | None = None, what: str = ""
    ) -> T:
        """Run `work` on the loop. If the wait for `what` is given up, the work is cancelled."""
        seconds = None if timeout is None else to_ms(timeout, "timeout") / 1000
        current, errand = self._entrance(), Errand(work)
        try:
            current.post(errand.start)
            if not _wait(errand.outcome, current.ended, seconds):
                raise TimeoutError(f"{what} did not come within {seconds:g} s.")
        finally:
            if not errand.outcome.done():
                current.post(errand.cancel)
        # The async runtime's own words for this would point to `async with`.
        if not errand.outcome.done() or (
            current.closing and type(errand.outcome.exception()) is UsageError
        ):
            raise UsageError(_CLOSED)
        return errand.outcome.result()

    def iterate(
        self, source: AsyncIterator[T], timeout: Duration | None = None, what: str = ""
    ) -> Generator[T, None, None]:
        """The items of an async generator. `timeout` bounds the wait for each."""
        current = self._entrance()

        def items() -> Generator[T, None, None]:
            try:
                while (item := self.call(lambda: anext(source, _END), timeout, what)) is not _END:
                    yield item
            except GeneratorExit:
                # With no wait, since the garbage collector may do this on any thread.
                current.post(Errand(source.aclose).start)  # type: ignore[attr-defined]
                raise

        return items()

    @contextlib.contextmanager
    def inside(self, manager: AbstractAsyncContextManager[T]) -> Iterator["Block[T]"]:
        """An `async with` block. It is all one task, as time-outs and context variables need."""
        current = self._entrance()
        block = Block(manager, current)
        self._in_blocks.add(thread := threading.get_ident())
        try:
            block.enter()
            yield block
            block.leave()
        finally:
            self._in_blocks.discard(thread)
            block.abandon()

    def _entrance(self) -> _LoopThread:
        current = self.check_open()
        self._refuse_waiting_for_itself(current)
        _wait(current.opened, current.ended)  # another thread may be in the middle of `open`
        return current

    def _refuse_fork(self) -> None:
        current = self._current
        if current is not None and current.pid != os.getpid() and not current.ended.done():
            raise UsageError(_FORKED)

    def _refuse_waiting_for_itself(self, current: _LoopThread) -> None:
        if threading.current_thread() is current.thread or running_loop() is not None:
            raise UsageError(_OWN_LOOP)
        if threading.get_ident() in self._in_blocks:
            raise UsageError(_IN_TRANSACTION)


class Block(Generic[T]):
    """Comes from `Portal.inside`."""

    _value: T

    def __init__(self, manager: AbstractAsyncContextManager[T], thread: _LoopThread) -> None:
        self._manager = manager
        self._thread = thread
        self._errands: asyncio.Queue[Errand[Any] | None] = asyncio.Queue()
        self._whole = Errand(self._serve)
        self._over = False
        thread.post(self._whole.start)

    def enter(self) -> None:
        self.call(lambda _: asyncio.sleep(0))

    def call(self, work: Callable[[T], Awaitable[R]]) -> R:
        errand = Errand(lambda: work(self._value))
        self._thread.post(lambda: self._errands.put_nowait(errand))
        ends: list[futures.Future[Any]] = [errand.outcome, self._whole.outcome, self._thread.ended]
        futures.wait(ends, return_when=futures.FIRST_COMPLETED)
        if errand.outcome.done():
            return errand.outcome.result()
        if not self._over:
            self._raise_if_failed()
        raise UsageError("This transaction has ended. Use it only inside its `with` block.")

    def leave(self) -> None:
        self._thread.post(lambda: self._errands.put_nowait(None))
        _wait(self._whole.outcome, self._thread.ended)
        self._raise_if_failed()

    def abandon(self) -> None:
        self._over = True
        self._thread.post(self._whole.cancel)
        _wait(self._whole.outcome, self._thread.ended)

    async def _serve(self) -> None:
        async with self._manager as self._value:
            while (errand := await self._errands.get()) is not None:
                await errand.run()

    def _raise_if_failed(self) -> None:
        if not self._whole.outcome.done():
            raise UsageError(_CLOSED)
        self._whole.outcome.result()


def _wait(
    wanted: futures.Future[Any], ended: futures.Future[None], seconds: float | None = None
) -> bool:
    """False if neither came in time."""
    limit = None if seconds is None else min(seconds, threading.TIMEOUT_MAX)
    return bool(futures.wait([wanted, ended], limit, futures.FIRST_COMPLETED).done)
