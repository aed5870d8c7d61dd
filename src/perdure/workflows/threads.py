"""Threads for steps that are plain functions.

They are daemons, unlike those of `concurrent.futures`: a step that never returns must not keep
a stopped worker's process alive.
"""

import asyncio
import contextlib
import contextvars
import queue
import threading
from collections.abc import Callable
from typing import Any

_Ended = tuple[Any, BaseException | None]
_Job = tuple[Callable[[], Any], contextvars.Context, "asyncio.Future[_Ended]"]


class Threads:
    """Runs each job at once. The caller limits how many it hands in."""

    def __init__(self) -> None:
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
