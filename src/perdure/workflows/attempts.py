"""Running a step's body, on the host's loop or in a thread."""

import asyncio
import contextvars
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from perdure.engine.node import Node
from perdure.engine.timers import Alarm
from perdure.errors import StepTimeout, UsageError
from perdure.journal import failures
from perdure.journal.events import Outcome
from perdure.workflows.definitions import Step
from perdure.workflows.signature import Arguments
from perdure.workflows.threads import Threads


@dataclass(slots=True)
class StepInfo:
    idempotency_key: str
    """The same for every attempt at this call, and for no other call."""
    attempt: int
    """From 1. An attempt that a crash cut off has a number too."""
    epoch: int
    """Rises whenever the execution gets a new owner. Use it as a fencing token."""
    execution_key: str


_current: contextvars.ContextVar[StepInfo] = contextvars.ContextVar("perdure_step")


def current_step() -> StepInfo:
    """The attempt that the calling code belongs to."""
    try:
        return _current.get()
    except LookupError:
        raise UsageError("perdure.current_step() works only inside a running @step.") from None


class StepRunner:
    """What all attempts on one node share."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.threads = Threads()
        self.thread_slots = asyncio.Semaphore(node.engine.limits.threads)
        self.context = contextvars.copy_context()
        self.tasks: dict[Attempt, asyncio.Task[None]] = {}

    async def close(self) -> None:
        tasks = list(self.tasks.values())
        for task in tasks:
            if not task.cancelling():
                task.cancel()
        self.threads.close()
        if tasks:
            await asyncio.wait(tasks, timeout=1)  # a moment for their own `finally` blocks


class Attempt:
    """One run of a step's body. It reports how it ended, and whether a retry could help.

    After a time-out or `stop`, a body that ends all the same is reported once more.
    """

    __slots__ = ("_alarm", "_in_thread", "_report", "_runner", "_step", "_stopped")

    def __init__(
        self,
        runner: StepRunner,
        step: Step[..., Any],
        arguments: Arguments,
        info: StepInfo,
        report: Callable[["Attempt", Outcome, bool], None],
    ) -> None:
        self._runner = runner
        self._step = step
        self._report = report
        self._alarm: Alarm | None = None
        self._in_thread = self._stopped = False
        runner.tasks[self] = runner.node.engine.loop.create_task(
            self._run(arguments, info), context=runner.context.copy()
        )

    def stop(self) -> None:
        self._stopped = True
        if self._alarm is not None:
            self._alarm.cancel()
        task = self._runner.tasks.get(self)
        if task is not None and not self._in_thread:  # a thread cannot be recalled
            task.add_done_callback(lambda _: self._runner.tasks.pop(self, None))
            task.cancel()

    async def _run(self, arguments: Arguments, info: StepInfo) -> None:
        step, (args, kwargs) = self._step, arguments
        _current.set(info)
        try:
            if step.threaded:
                value = await self._run_in_thread(functools.partial(step.fn, *args, **kwargs))
            else:
                await self._begin()
                value = await step.fn(*args, **kwargs)
        except (KeyboardInterrupt, GeneratorExit):
            raise
        except BaseException as error:
            if self._stopped and isinstance(error, asyncio.CancelledError):
                raise
            outcome, retryable = self._failure(error)
        else:
            retryable = False
            try:
                outcome = Outcome(ok=step.signature.pack_result(value))
            except Exception as error:  # a user's serializer may raise anything
                outcome = Outcome(error=failures.capture(error.with_traceback(None)))
        finally:
            self._runner.tasks.pop(self, None)
        # This runs workflow code, which inside an `except` block would see the live exception.
        self._end(outcome, retryable)

    async def _run_in_thread(self, work: Callable[[], Any]) -> Any:
        async with self._runner.thread_slots:
            await self._begin()
            self._in_thread = True
            try:
                value = await self._runner.threads.run(work)
            finally:
                self._in_thread = False
        # An `async def` under a plain wrapper has only made its coroutine so far.
        if inspect.iscoroutine(value):
            return await value
        return value

    async def _begin(self) -> None:
        """The last thing before the body: a node that may have been replaced starts nothing."""
        node = self._runner.node
        if not node.lease.valid:
            await node.lease.until_valid()
        if self._step.timeout_ms is not None:
            deadline = node.engine.clock.now() + self._step.timeout_ms
            self._alarm = node.engine.timers.at(deadline, self._time_out)

    def _time_out(self) -> None:
        seconds = (self._step.timeout_ms or 0) / 1000
        self.stop()
        error = StepTimeout(f"The {self._step.label} ran past its timeout of {seconds:g} s.")
        self._end(*self._failure(error))

    def _failure(self, error: BaseException) -> tuple[Outcome, bool]:
        retry = self._step.retry
        retryable = retry is not None and not isinstance(error, retry.give_up_on)
        return Outcome(error=failures.capture(error)), retryable

    def _end(self, outcome: Outcome, retryable: bool) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        self._report(self, outcome, retryable)
