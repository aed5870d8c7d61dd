"""The deterministic event loop that one execution's code runs on.

It never waits. The engine applies one input, runs it until nothing is ready, and returns.
Callbacks run first in, first out, and tasks and futures hash by the order of their creation.
Stored journals replay only under that same order, so it is part of the store's format.
"""

import asyncio
import logging
import sys
from asyncio import events, tasks
from collections import deque
from collections.abc import AsyncGenerator, Callable
from contextvars import Context
from types import CoroutineType, FrameType
from typing import TYPE_CHECKING, Any, NoReturn

from perdure.errors import UsageError

if TYPE_CHECKING:
    from perdure.workflows.instance import Instance

log = logging.getLogger("perdure")

MOST_CALLBACKS = 2_000_000
"""A workflow that runs this many callbacks on one input is taken to be spinning."""
_MOST_THROWS = 20

# Code that would not stop. Keeping it alive keeps its `finally` blocks from ever running.
_UNDEAD: list[object] = []


class Halted(BaseException):
    """Unwinds the code of an execution that is leaving memory. Never catch it."""


class _Future(asyncio.Future[Any]):
    __slots__ = ("order",)
    order: int

    def __hash__(self) -> int:
        return self.order


class _Task(asyncio.Task[Any]):
    order: int
    reprieved = False
    """It was due to be cancelled, but was still cleaning up after an earlier cancellation."""

    def __hash__(self) -> int:
        return self.order

    def uncancel(self) -> int:
        left = super().uncancel()
        if self.reprieved and not left:
            self.reprieved = False
            self.get_loop().call_soon(self.cancel)
        return left


def running_loop() -> "WorkflowLoop | None":
    loop = events._get_running_loop()
    return loop if type(loop) is WorkflowLoop else None


def current_instance(caller: str) -> "Instance":
    loop = running_loop()
    if loop is None:
        raise UsageError(
            f"perdure.{caller}() works only inside a @workflow function. "
            "A step is ordinary Python, and can use the standard library instead."
        )
    return loop.instance


class WorkflowLoop(asyncio.AbstractEventLoop):
    def __init__(self, instance: "Instance") -> None:
        self.instance = instance
        self.halted = False
        self.seconds = 0.0
        self._ready: deque[asyncio.Handle] = deque()
        self._order = 0
        self._tasks: list[_Task] = []
        self._generators: list[AsyncGenerator[Any, Any]] = []
        self._prune_at = 64

    # For the instance

    def run(self) -> bool:
        """Run until nothing is ready. False if the code spins instead."""
        return not self._ready or self._inside(self._drain)

    def next_order(self) -> int:
        self._order += 1
        return self._order

    def cancel_tasks(self) -> None:
        for task in list(self._tasks):
            if task.cancelling():  # do not cut a clean-up short
                task.reprieved = True
            else:
                task.cancel()

    def tasks_done(self) -> bool:
        while self._tasks and self._tasks[-1].done():
            self._tasks.pop()
        return not self._tasks

    def tear_down(self) -> None:
        """Unwind all suspended code now, rather than at some garbage collection."""
        self.halted = True
        if self._generators or not self.tasks_done():
            Context().run(self._inside, self._unwind)
        self._ready.clear()

    def _drain(self) -> bool:
        ready = self._ready
        for _ in range(MOST_CALLBACKS):
            if not ready or self.halted:
                return True
            handle = ready.popleft()
            if not handle._cancelled:
                try:  # noqa: SIM105 (the hot path)
                    handle._run()
                except SystemExit:
                    pass  # the task holds it as its outcome; a workflow cannot end the worker
        return False

    def _unwind(self) -> bool:
        # `finally` blocks may add to both lists while we walk them.
        for task in self._tasks:
            if not task.done():
                _unwind(task.get_coro())
        for generator in self._generators:
            _unwind(generator.aclose(), begin=True)
        self._tasks, self._generators = [], []
        return True

    def _inside(self, work: Callable[[], bool]) -> bool:
        """Do `work` as the running loop, in the middle of a callback or a task of the host's."""
        host = events._get_running_loop()
        host_task = None if host is None else tasks.current_task(host)
        hooks = sys.get_asyncgen_hooks()
        if host is not None and host_task is not None:
            tasks._leave_task(host, host_task)
        events._set_running_loop(self)
        sys.set_asyncgen_hooks(self._keep_generator, None)
        try:
            return work()
        finally:
            sys.set_asyncgen_hooks(*hooks)
            events._set_running_loop(host)
            if host is not None and host_task is not None:
                tasks._enter_task(host, host_task)

    def _keep_generator(self, generator: AsyncGenerator[Any, Any]) -> None:
        self._prune()
        self._generators.append(generator)

    def _prune(self) -> None:
        if len(self._tasks) + len(self._generators) >= self._prune_at and not self.halted:
            self._tasks = [task for task in self._tasks if not task.done()]
            self._generators = [it for it in self._generators if getattr(it, "ag_frame", None)]
            self._prune_at = 64 + 2 * (len(self._tasks) + len(self._generators))

    # For asyncio

    def time(self) -> float:
        """Seconds from the execution's start to the input that it is reacting to."""
        return self.seconds

    def call_soon(  # type: ignore[override]
        self, callback: Callable[..., object], *args: Any, context: Context | None = None
    ) -> asyncio.Handle:
        handle = asyncio.Handle(callback, args, self, context)
        self._ready.append(handle)
        return handle

    def call_later(  # type: ignore[override]
        self,
        delay: float,
        callback: Callable[..., object],
        *args: Any,
        context: Context | None = None,
    ) -> asyncio.TimerHandle:
        handle = TimerHandle(self.seconds + delay, callback, args, self, context)
        if delay <= 0:
            self.fire(handle)
        elif not self.halted:
            self.instance.timers.start(handle, delay)
        return handle

    def call_at(  # type: ignore[override]
        self,
        when: float,
        callback: Callable[..., object],
        *args: Any,
        context: Context | None = None,
    ) -> asyncio.TimerHandle:
        return self.call_later(when - self.seconds, callback, *args, context=context)

    def fire(self, handle: asyncio.TimerHandle) -> None:
        self._ready.append(handle)

    def _timer_handle_cancelled(self, handle: "TimerHandle") -> None:
        if handle.position is not None and not self.halted:
            self.instance.timers.stop(handle.position)

    def create_future(self) -> asyncio.Future[Any]:
        future = _Future(loop=self)
        future.order = self.next_order()
        return future

    def create_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        if type(coro) is CoroutineType:
            _refuse_as_completed(coro, sys._getframe().f_back)
        task = _Task.__new__(_Task)
        # asyncio files every task of the process in one set as it is made. A hash that is unique
        # for that moment keeps the first tasks of all executions from colliding there.
        task.order = id(task) >> 4
        asyncio.Task.__init__(task, coro, loop=self, **options)
        task.order = self.next_order()
        self._prune()
        self._tasks.append(task)
        return task

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        error = context.get("exception")
        if isinstance(error, Exception) and self.instance.recorder.live:
            log.warning("In %r: %s", self.instance.key, context["message"], exc_info=error)

    def get_debug(self) -> bool:
        return False

    def is_running(self) -> bool:
        return True

    def is_closed(self) -> bool:
        return False

    def get_task_factory(self) -> None:
        return None


class TimerHandle(asyncio.TimerHandle):
    position: int | None = None


def _unwind(coroutine: Any, begin: bool = False) -> None:
    try:
        if begin:
            coroutine.send(None)
        for _ in range(_MOST_THROWS):  # each await in a `finally` block takes one more
            coroutine.throw(Halted())
    except KeyboardInterrupt:
        raise
    except BaseException:
        return
    _UNDEAD.append(coroutine)


def _refuse_as_completed(
    coroutine: "CoroutineType[Any, Any, Any]", frame: FrameType | None
) -> None:
    while frame is not None and frame.f_globals is vars(tasks):
        if frame.f_code.co_qualname in ("as_completed", "_AsCompletedIterator.__init__"):
            coroutine.close()
            raise UsageError(
                "asyncio.as_completed starts bare coroutines in an order that differs from run to "
                "run. Wrap them in tasks: as_completed([asyncio.create_task(c) for c in ...])."
            )
        frame = frame.f_back


def _refusal(method: str, what: str) -> Callable[..., NoReturn]:
    def refuse(*args: object, **kwargs: object) -> NoReturn:
        raise UsageError(
            f"A workflow cannot use {what} (loop.{method}), because replay could not repeat the "
            "outcome. Move this code into a @perdure.step function, and await that."
        )

    return refuse


def _forbid_the_rest() -> None:
    """Every method that we have not written reaches outside the workflow."""
    for method in vars(asyncio.AbstractEventLoop):
        if method.startswith("_") or method in vars(WorkflowLoop):
            continue
        if "executor" in method or "thread" in method:
            what = "threads"
        elif "subprocess" in method or "pipe" in method:
            what = "subprocesses"
        elif method.startswith(("run", "stop", "close", "set_", "get_", "shutdown", "default")):
            what = "the controls of its event loop"
        else:
            what = "signal handlers" if "signal" in method else "sockets"
        setattr(WorkflowLoop, method, _refusal(method, what))


_forbid_the_rest()
