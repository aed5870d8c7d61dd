"""Running a step's body: on the host's loop, in a thread, or inside a transaction."""

import asyncio
import contextvars
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from msgspec import Raw

from perdure.engine.authority import Authority
from perdure.engine.node import Node
from perdure.engine.patience import persevere
from perdure.engine.stream import Stream
from perdure.engine.timers import Alarm
from perdure.errors import CodecError, StepTimeout
from perdure.journal import failures
from perdure.journal.events import Outcome
from perdure.store.records import Topic
from perdure.workflows import notes, transactions
from perdure.workflows.definitions import Definition, Loaded, Step
from perdure.workflows.signature import Arguments
from perdure.workflows.threads import Slot, Threads

current_attempt: contextvars.ContextVar["Attempt"] = contextvars.ContextVar("perdure_attempt")

Report = Callable[["Attempt", Outcome, BaseException | None], None]
"""Hears how an attempt ended, with what it raised if trying again could help."""


@dataclass(slots=True)
class StepInfo:
    idempotency_key: str
    """The same for every attempt at this call, and for no other call."""
    attempt: int
    """From 1. An attempt that a crash cut off has a number too."""
    epoch: int
    """Rises whenever the call moves to a new owner. Use it as a fencing token."""
    execution_key: str


class StepRunner:
    """What all attempts on one node share."""

    def __init__(
        self, node: Node, expect: Callable[[Definition[..., Any]], None], loaded: Loaded
    ) -> None:
        self.node = node
        self.loaded = loaded
        self.expect = expect
        """Hears of each child or queued step that this node leaves in the store."""
        self.threads = Threads(node.engine.limits.threads)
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
    """One run of a step's body.

    After a time-out or `stop`, a body that ends all the same is reported once more.
    """

    last_heartbeat: Raw | None = None
    waiting = False
    """For a thread or for the transaction. A node that drains does not wait for such attempts."""
    _slot: Slot | None = None
    _in_thread = False
    _heard_at = 0
    _detail = _sent = Raw()

    def __init__(
        self,
        runner: StepRunner,
        stream: Stream,
        step: Step[..., Any],
        packed: Raw,
        arguments: Arguments | None,
        info: StepInfo,
        report: Report,
    ) -> None:
        """`arguments` are those of `packed`, if they have been decoded and never used."""
        self.stopped = self.ended = self._beat_queued = False
        self._deadline: Alarm | None = None
        self._silence: Alarm | None = None
        self.info = info
        self.stream = stream
        self.engine = runner.node.engine
        self._runner = runner
        self._step = step
        self._packed = packed
        self._arguments = arguments
        self._report = report
        runner.tasks[self] = self.engine.loop.create_task(
            self._run(), name=step.label, context=runner.context.copy()
        )

    def stop(self) -> None:
        self.stopped = True
        self._disarm()
        task = self._runner.tasks.get(self)
        if self._in_thread and self._slot is not None:  # a thread cannot be recalled
            self._slot.abandon()
        elif task is not None:
            task.add_done_callback(lambda _: self._runner.tasks.pop(self, None))
            task.cancel()

    # For the body, from any thread

    def emit(self, value: Raw) -> None:
        emitted = notes.Emitted(value, self.info.idempotency_key, self.info.attempt)
        self._on_loop(self._publish, "output", "", emitted)

    def beat(self, detail: Raw | None) -> None:
        self._heard_at = self.engine.clock.now()
        if detail is not None:
            self._detail = detail
            if not self._beat_queued:  # only the latest is worth sending, however fast they come
                self._beat_queued = True
                self._on_loop(self._send_heartbeat)

    # Inside

    async def _run(self) -> None:
        current_attempt.set(self)
        raised: BaseException | None = None
        try:
            if self.info.attempt > 1:
                await self._recall_heartbeat()
            if self._step.transactional:
                outcome = await self._run_in_transaction()
            elif self._step.body.threaded:
                outcome = self._success(await self._run_in_thread())
            else:
                await self._begin()
                outcome = self._success(await self._work()())
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            if self.stopped and isinstance(error, asyncio.CancelledError):
                raise
            running = asyncio.current_task(self.engine.loop) is self._runner.tasks.get(self, self)
            if isinstance(error, GeneratorExit) and not running:
                raise  # it is not the step's own: the task is being destroyed
            outcome, raised = Outcome(error=failures.capture(error)), error
        finally:
            self._runner.tasks.pop(self, None)
        # This runs workflow code, which inside an `except` block would see the live exception.
        if outcome is not None:
            self._end(outcome, raised)

    def _work(self) -> Callable[[], Any]:
        args, kwargs = self._arguments or self._step.signature.unpack(self._packed)
        self._arguments = None
        return functools.partial(self._step.body.fn, *args, **kwargs)

    def _success(self, value: object, check: bool = False) -> Outcome:
        signature = self._step.signature
        try:
            result = signature.pack_result(value)
            if check:
                signature.result.decode(result)
        except Exception as error:  # a user's serializer may raise anything
            return Outcome(error=failures.capture(error.with_traceback(None)))
        return Outcome(ok=result)

    async def _run_in_thread(self) -> Any:
        self.waiting = self._runner.threads.free.locked()
        async with Slot(self._runner.threads) as self._slot:
            self._stop_waiting()
            await self._begin()
            self._in_thread = True
            try:
                value = await self._runner.threads.run(self._work())
            finally:
                self._in_thread = False
        # An `async def` under a plain wrapper has only made its coroutine so far.
        if inspect.iscoroutine(value):
            return await value
        return value

    async def _run_in_transaction(self) -> Outcome | None:
        """Gives None once it has reported a success, and an outcome after a rollback."""

        async def try_once() -> Outcome | None:
            await self._runner.node.lease.until_valid()
            self.waiting = True
            async with transactions.opened(self.engine) as shared:
                self._stop_waiting()
                self._arm()
                try:
                    outcome = self._success(await self._work()(), check=True)
                finally:
                    self._disarm()
                if self.stopped:  # the body swallowed its cancellation
                    raise asyncio.CancelledError
                if outcome.error is not None:
                    return outcome
                report = functools.partial(self._end, outcome, None)
                await transactions.commit_with(self._runner.node, self.stream, shared, report)
                return None

        return await persevere(try_once)

    def _stop_waiting(self) -> None:
        if self.waiting and self.stream.authority is not Authority.ACTIVE_OWNER:
            self.stopped = True  # it is left to the next worker
            raise asyncio.CancelledError
        self.waiting = False

    async def _recall_heartbeat(self) -> None:
        key, call = self.info.execution_key, self.info.idempotency_key
        for note in await persevere(self.engine.store.notes, key, "heartbeat", call, 0):
            try:
                self.last_heartbeat = notes.read(self.stream.sealer, note, Raw)
            except CodecError as error:
                self.stream.trip(error)  # which stops this attempt
                raise asyncio.CancelledError from None

    async def _begin(self) -> None:
        """The last thing before the body: a node that may have been replaced starts nothing."""
        lease = self._runner.node.lease
        if not lease.valid:
            await lease.until_valid()
        if self._step.timeout_ms is not None or self._step.heartbeat_ms is not None:
            self._arm()

    def _arm(self) -> None:
        self._heard_at = now = self.engine.clock.now()
        if (limit := self._step.timeout_ms) is not None:
            what = f"ran past its timeout of {limit / 1000:g} s"
            self._deadline = self.engine.timers.at(now + limit, lambda: self._time_out(what))
        self._listen()

    def _listen(self) -> None:
        if (limit := self._step.heartbeat_ms) is None:
            return
        if self.engine.clock.now() > self._heard_at + limit:
            self._time_out(f"sent no heartbeat for {limit / 1000:g} s")
        else:
            self._silence = self.engine.timers.at(self._heard_at + limit, self._listen)

    def _disarm(self) -> None:
        if self._deadline is not None:
            self._deadline.cancel()
        if self._silence is not None:
            self._silence.cancel()

    def _time_out(self, what: str) -> None:
        self.stop()
        error = StepTimeout(f"The {self._step.label} {what}.")
        self._end(Outcome(error=failures.capture(error)), error)

    def _end(self, outcome: Outcome, raised: BaseException | None) -> None:
        self._disarm()
        if self._beat_queued:
            self._send_heartbeat()
        self.ended = True
        self._report(self, outcome, raised)

    def _on_loop(self, call: Callable[..., None], *args: object) -> None:
        if asyncio._get_running_loop() is self.engine.loop:
            call(*args)
        elif not self.engine.loop.is_closed():
            self.engine.loop.call_soon_threadsafe(call, *args)

    def _send_heartbeat(self) -> None:
        self._beat_queued = False
        if (detail := self._detail) is not self._sent:
            self._sent = detail
            self._publish("heartbeat", self.info.idempotency_key, detail)

    def _publish(self, topic: Topic, name: str, value: Raw | notes.Emitted) -> None:
        stream = self.stream
        if stream.writable and not self.ended:
            try:
                stream.send(notes.keep(stream.sealer, self.info.execution_key, topic, name, value))
            except CodecError as error:  # it must not become the step's own failure
                stream.trip(error)
