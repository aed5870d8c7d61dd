"""Threads for steps that are plain functions.

They are daemons, unlike those of `concurrent.futures`: a step that never returns must not keep
a stopped worker's process alive.
"""

import asyncio
import contextlib
import contextvars
import logging
import queue
import threading
from collections.abc import Callable
from typing import Any, Self

log = logging.getLogger("perdure")

MOST_ABANDONED = 1000
_WARN_EVERY = 50

_Ended = tuple[Any, BaseException | None]
_Job = tuple[Callable[[], Any], contextvars.Context, "asyncio.Future[_Ended]"]


class Slot:
    """The right to use a thread."""

    def __init__(self, threads: "Threads") -> None:
        self._threads = threads
        self._abandoned = False

    async def __aenter__(self) -> Self:
        await self._threads.free.acquire()
        return self

    async def __aexit__(self, *error: object) -> None:
        if self._abandoned:
            self._threads.abandoned -= 1
        else:
            self._threads.free.release()

    def abandon(self) -> None:
        """Nobody waits for this thread any more, so it must not keep other steps waiting."""
        threads = self._threads
        if self._abandoned or threads.abandoned == MOST_ABANDONED:
            return
        self._abandoned = True
        threads.abandoned += 1
        threads.free.release()
        if threads.abandoned % _WARN_EVERY == 0:
            log.warning(
                "%d threads are still inside steps that timed out or were cancelled. Past %d they "
                "keep other steps waiting. Give blocking calls time-outs of their own.",
                threads.abandoned,
                MOST_ABANDONED,
            )


class Threads:
    """Runs each job at once. The caller holds a slot for it."""

    def __init__(self, slots: int) -> None:
        self.free = asyncio.Semaphore(slots)
        self.abandoned = 0
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._threads = 0
        self._busy = 0

    async def run(self, work: Callable[[], Any]) -> Any:
        future: asyncio.Future[_Ended] = asyncio.get_running_loop().create_future()
        if self._busy == self._threads:
            threading.Thread(target=self._serve, name="perdure-step", daemon=True).start()
            self._threads += 1
        self._busy += 1
        self._jobs.put((work, contextvars.copy_context(), future))
        value, error = await future
        if error is not None:
            raise error
        return value

    def close(self) -> None:
        for _ in range(self._threads):
            self._jobs.put(None)

    def _serve(self) -> None:
        while (job := self._jobs.get()) is not None:
            self._do(*job)
            del job  # an idle thread must not keep the last step's values alive

    def _do(
        self,
        work: Callable[[], Any],
        context: contextvars.Context,
        future: "asyncio.Future[_Ended]",
    ) -> None:
        ended: _Ended
        try:
            ended = (context.run(work), None)
        except BaseException as error:
            ended = (None, error)
        with contextlib.suppress(RuntimeError):  # the loop has closed
            future.get_loop().call_soon_threadsafe(self._report, future, ended)

    def _report(self, future: "asyncio.Future[_Ended]", ended: _Ended) -> None:
        self._busy -= 1
        if not future.done():
            future.set_result(ended)
