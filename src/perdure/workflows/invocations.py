"""The life of each call to a step or a child: scheduled, started, retried, and completed.

A call is started at the last moment before a commit, so one that is cancelled before then has
no effect at all. The step's body runs only after that commit.
"""

import asyncio
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from msgspec import Raw

from perdure.errors import BadValue, Duplicate, KeyConflict, UsageError
from perdure.journal import events, failures, ids
from perdure.journal.events import InvokeScheduled, Outcome, RetryPolicy
from perdure.workflows import endings, kind, messages
from perdure.workflows.attempts import Attempt, StepInfo
from perdure.workflows.definitions import Definition, Step, Workflow
from perdure.workflows.recorder import same_promise
from perdure.workflows.retry import ONE_ATTEMPT, pause_ms
from perdure.workflows.signature import Arguments

if TYPE_CHECKING:
    from perdure.workflows.instance import Instance

_STARTS_PER_COMMIT = 2000
_ABANDONED = Outcome(
    error=failures.Failure("CancelledError", "the workflow stopped waiting", "asyncio.exceptions")
)


@dataclass(slots=True, eq=False)
class Invocation:
    position: int
    target: Definition[..., Any]
    input: Raw
    arguments: Arguments | None
    """Already decoded, for the first attempt. Later ones get a fresh copy."""
    policy: RetryPolicy
    child_key: str | None
    sequence: int
    """The latest entry about this call, which is the cause of the next."""
    on_done: Callable[["Invocation"], None] | None = None
    attempt: int = 0
    failures: int = 0
    running: Attempt | None = None
    job_key: str | None = None
    """Set while the latest attempt is with a queue."""
    inherited_as: str | None = None
    """The id of a child that an earlier generation has started."""
    cancelling: bool = False
    outcome: Outcome | None = None
    value: Any = None

    def result(self) -> Any:
        if self.outcome is not None and self.outcome.error is not None:
            raise _rebuilt(self.outcome.error)
        return self.value

    def decode(self, outcome: Outcome) -> None:
        if outcome.error is None:
            self.value = self.target.signature.result.decode(outcome.ok)
        self.outcome = outcome


class Invocations:
    def __init__(self, instance: "Instance") -> None:
        self.open: dict[int, Invocation] = {}
        self.ready: dict[int, Invocation] = {}
        """Calls that need an attempt: new ones, retries that are due, and those cut off."""
        self.in_flight: dict[int, Invocation] = {}
        self.unawaited: dict[int, Invocation] = {}
        """Calls that belong to no task, so that no task's cancellation reaches them."""
        self.bequeathed: dict[str, str] = {}
        """The children that the next generation takes over: the id of each, and its key."""
        self._inherited: dict[str, int] = {}
        self._instance = instance
        self._launching: list[Invocation] = []

    # What the code does

    async def call(
        self, target: Definition[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> Any:
        loop = self._instance.loop
        if loop.halted:
            await loop.create_future()
        invocation = self.schedule(target, args, kwargs)
        try:
            await _until_done(invocation, loop)
        except asyncio.CancelledError:
            self.cancel(invocation)
            if invocation.position in self.open:
                try:
                    await _until_done(invocation, loop)  # a child cleans up before its parent
                except asyncio.CancelledError:
                    self._forget(invocation)
            raise
        return invocation.result()

    def schedule(
        self, target: Definition[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> Invocation:
        instance, recorder, signature = self._instance, self._instance.recorder, target.signature
        signature.check()
        packed = signature.pack(args, kwargs)
        arguments = signature.unpack(packed)
        is_child = isinstance(target, Workflow)
        if is_child and instance.origin.stream_id.count(".") >= ids.DEEPEST_CHILD:
            raise UsageError(
                f"Child workflows nest at most {ids.DEEPEST_CHILD} deep. Use a loop instead."
            )
        position = instance.promises.allocate()
        child_key = ids.child_key(instance.key, position, instance.generation) if is_child else None
        policy = ONE_ATTEMPT if target.retry is None else target.retry.policy
        command = InvokeScheduled(position, target.kind, target.name, packed, policy, child_key)
        same = None if recorder.live else functools.partial(_same_call, target)
        policy = recorder.act(command, same).retry_policy
        invocation = self.open[position] = self.ready[position] = Invocation(
            position, target, packed, arguments, policy, child_key, recorder.sequence
        )
        instance.promises.open(position)
        return invocation

    def bequeath(self, child: Invocation) -> None:
        """Leave a child that has started to the next generation."""
        self.bequeathed[self.id_of(child)] = cast(str, child.child_key)
        self._close(child)

    def cancel_bequeathed(self) -> None:
        """A cancel has come first, so there is no next generation after all."""
        for key in self.bequeathed.values():
            self._instance.post(key, self._cancel(quiet=True))

    def inherit(self, target: Workflow[..., Any], child_id: str) -> Invocation:
        instance, recorder = self._instance, self._instance.recorder
        position, key = instance.promises.allocate(), (instance.started.inherited or {})[child_id]
        nothing = Raw(b"null")
        recorder.act(InvokeScheduled(position, target.kind, target.name, nothing, ONE_ATTEMPT, key))
        start = events.InvokeStarted(position, 1, instance.stream.epoch)
        recorder.record(start, same_promise, cause=recorder.sequence)
        child = self.open[position] = Invocation(
            position, target, nothing, None, ONE_ATTEMPT, key, recorder.sequence, attempt=1
        )
        child.inherited_as, self._inherited[child_id] = child_id, position
        instance.promises.open(position)
        return child

    def cancel(self, invocation: Invocation) -> None:
        """Give a step up at once. A child that has started stays open until it has ended."""
        instance, position = self._instance, invocation.position
        if position not in self.open or invocation.cancelling:
            return
        invocation.cancelling = True
        if invocation.attempt and invocation.child_key is not None:
            instance.post(invocation.child_key, self._cancel())
            return
        if invocation.job_key is not None:
            instance.post(invocation.job_key, self._cancel(quiet=True))
        self._forget(invocation)

    def cancel_unawaited(self) -> None:
        for invocation in list(self.unawaited.values()):
            self.cancel(invocation)
        self.unawaited.clear()

    def _cancel(self, quiet: bool = False) -> messages.Cancel:
        instance = self._instance
        reason = instance.cancel_reason or f"its parent {instance.key!r} stopped waiting"
        return messages.Cancel(reason, quiet=quiet)

    def _forget(self, invocation: Invocation) -> None:
        if invocation.position in self.open:
            self._close(invocation)
            if invocation.attempt:
                self._instance.recorder.record(
                    events.InvokeCompleted(
                        invocation.position, _ABANDONED, invocation.attempt, True
                    )
                )

    def _close(self, invocation: Invocation) -> None:
        position = invocation.position
        del self.open[position]
        self.ready.pop(position, None)
        self.unawaited.pop(position, None)
        self._stop(invocation)
        self._instance.promises.close(position)
        self._instance.agenda.remove(position)

    def _stop(self, invocation: Invocation) -> None:
        self.in_flight.pop(invocation.position, None)
        if invocation.running is not None:
            invocation.running.stop()
            invocation.running = None

    # What the journal says, live and on replay alike

    def started(self, event: events.InvokeStarted, sequence: int) -> None:
        invocation = self._expect(event.promise_id)
        invocation.attempt, invocation.sequence = event.attempt, sequence
        self._instance.agenda.remove(event.promise_id)
        invocation.job_key = None if event.queue is None else self._job_key(invocation)
        # A start with no epoch is a fork's copy, and what it started belongs to the source.
        if not event.epoch or (invocation.child_key is None and invocation.job_key is None):
            self.ready[event.promise_id] = invocation  # until we learn how the attempt ended
        else:
            self.ready.pop(event.promise_id, None)

    def retrying(self, event: events.InvokeRetrying, sequence: int) -> None:
        invocation = self._expect(event.promise_id)
        invocation.failures += 1
        invocation.attempt += event.reruns
        invocation.sequence, invocation.job_key = sequence, None
        self.ready.pop(event.promise_id, None)
        self._instance.agenda.add(event.promise_id, event.retry_at)

    def completed(self, event: events.InvokeCompleted) -> None:
        invocation = self._expect(event.promise_id)
        if invocation.outcome is None:
            try:
                invocation.decode(event.result)
            except BadValue as error:
                self._instance.recorder.unfit(f"Operation {event.promise_id} is stored. {error}")
        self._close(invocation)
        if invocation.on_done is not None:
            invocation.on_done(invocation)

    def _expect(self, position: int) -> Invocation:
        if position not in self.open:
            why = f"The journal runs operation {position}, but the code now cancels it."
            self._instance.recorder.unfit(why)
        return self.open[position]

    # What happens only live

    def due(self, position: int) -> None:
        self.ready[position] = self.open[position]
        self._instance.stream.touch()

    def record_starts(self) -> None:
        instance, stream = self._instance, self._instance.stream
        ready, self.ready = self.ready, {}
        if len(ready) > _STARTS_PER_COMMIT:  # so that the loop turns, and the lease is renewed
            waiting = iter(ready.items())
            ready, self.ready = dict(itertools.islice(waiting, _STARTS_PER_COMMIT)), dict(waiting)
        now = instance.clock.now()
        for position, invocation in ready.items():
            invocation.attempt += 1
            event = events.InvokeStarted(position, invocation.attempt, stream.epoch)
            queue = invocation.target.placing.queue
            if queue is not None and invocation.child_key is None:
                event.queue, invocation.job_key = queue.name, self._job_key(invocation)
            invocation.sequence = stream.append(event, invocation.sequence, now)
            if (key := invocation.child_key or invocation.job_key) is None:
                self.in_flight[position] = invocation
                self._launching.append(invocation)
            else:
                self._hand_out(invocation, key, now)

    def launch(self) -> None:
        instance = self._instance
        launching, self._launching = self._launching, []
        for invocation in launching:
            if invocation.position not in self.in_flight:
                continue  # cancelled while its start was being committed
            info = StepInfo(
                self.id_of(invocation), invocation.attempt, instance.stream.epoch, instance.key
            )
            arguments, invocation.arguments = invocation.arguments, None
            invocation.running = Attempt(
                instance.runner,
                instance.stream,
                cast("Step[..., Any]", invocation.target),
                invocation.input,
                arguments,
                info,
                functools.partial(self._attempt_ended, invocation),
            )

    def result_came(self, result: messages.Result, cause: str) -> None:
        position = ids.position_of(result.promise_id, self._instance.origin.stream_id)
        if position is None:
            position = self._inherited.get(result.promise_id, -1)
        invocation, outcome = self.open.get(position), result.result
        if invocation is None:
            self._too_late(result)
        elif result.refused:
            self._complete(invocation, Outcome(error=failures.capture(_refusal(invocation))), cause)
        elif not result.attempt:
            self._complete(invocation, outcome, cause)
        elif invocation.job_key is not None and result.attempt >= invocation.attempt:
            raised = failures.rebuild(outcome.error) if outcome.error and result.retryable else None
            self._conclude(invocation, outcome, raised, cause, result.attempt - invocation.attempt)

    def stop_all(self) -> None:
        for invocation in list(self.in_flight.values()):
            self._stop(invocation)

    def _hand_out(self, invocation: Invocation, key: str, now: int) -> None:
        """Create the stream of a child or of a job."""
        instance, promise = self._instance, self.id_of(invocation)
        stream, origin = instance.stream, instance.origin
        started = kind.opening(
            invocation.target, key, invocation.input, now, invocation.attempt > 1
        )
        started.parent_key, started.parent_id = instance.key, promise
        if invocation.job_key is not None:
            started.parent_id = ids.of_attempt(promise, invocation.attempt)
        cause = ids.entry_id(origin.stream_id, invocation.sequence)
        write = kind.creation(started, instance.clock, stream.sealer, cause, origin.correlation_id)
        refused = messages.Result(promise, Outcome(), refused=True)
        write.otherwise = endings.post_from(
            stream, origin, invocation.sequence, instance.key, refused
        )
        write.effects = instance.runner.node.engine.sources.deposits(invocation.target.source)
        stream.send(write)
        if invocation.cancelling:  # in the part of the journal that a fork has copied
            stream.send(endings.post_from(stream, origin, invocation.sequence, key, self._cancel()))
        instance.runner.expect(invocation.target)
        invocation.arguments = None

    def _attempt_ended(
        self,
        invocation: Invocation,
        attempt: Attempt,
        outcome: Outcome,
        raised: BaseException | None,
    ) -> None:
        if invocation.running is not attempt:
            self._too_late(messages.Result(self.id_of(invocation), outcome))
            return
        invocation.running = None
        del self.in_flight[invocation.position]
        self._conclude(invocation, outcome, raised, invocation.sequence)

    def _conclude(
        self,
        invocation: Invocation,
        outcome: Outcome,
        raised: BaseException | None,
        cause: int | str,
        reruns: int = 0,
    ) -> None:
        """Retry the call or complete it, now that an attempt has ended."""
        instance, policy, retry = self._instance, invocation.policy, invocation.target.retry
        if (
            outcome.error is None
            or raised is None
            or invocation.failures + 1 >= policy.attempts
            or (retry is not None and isinstance(raised, retry.give_up_on))
        ):
            self._complete(invocation, outcome, cause)
            return
        retry_at = instance.clock.now() + pause_ms(policy, invocation.failures + 1)
        position, attempt = invocation.position, invocation.attempt
        event = events.InvokeRetrying(position, attempt, outcome.error, retry_at, reruns)
        instance.take_input(event, cause)

    def _complete(self, invocation: Invocation, outcome: Outcome, cause: int | str) -> None:
        try:
            invocation.decode(outcome)
        except BadValue as error:
            outcome = invocation.outcome = Outcome(
                error=failures.capture(error.with_traceback(None))
            )
        event = events.InvokeCompleted(invocation.position, outcome, invocation.attempt)
        self._instance.take_input(event, cause)

    def _too_late(self, result: messages.Result) -> None:
        messages.record_late(self._instance.runner.node, self._instance.key, result)

    def _job_key(self, invocation: Invocation) -> str:
        key, generation = self._instance.key, self._instance.generation
        return ids.job_key(key, invocation.position, generation, invocation.attempt)

    def id_of(self, call: Invocation) -> str:
        return call.inherited_as or ids.promise_id(self._instance.origin.stream_id, call.position)


class RecordedTraceback(Exception):
    """Shows where a step or a child raised, in the traceback of the error that was rebuilt."""


def _rebuilt(failure: failures.Failure) -> Exception:
    error = failures.rebuild(failure)
    if failure.traceback:
        first: BaseException = error
        while first.__cause__ is not None:  # Python prints no context beside a cause
            first = first.__cause__
        first.__context__ = RecordedTraceback(f"\n{failure.traceback.rstrip()}")
    return error


def _refusal(invocation: Invocation) -> UsageError:
    if (dedupe := invocation.target.placing.dedupe) is not None:
        return Duplicate(f"The queue of {invocation.target.label} has work with the id {dedupe!r}.")
    return KeyConflict(
        f"The key {invocation.child_key or invocation.job_key!r} is still taken, by what is left "
        "of an execution that has been pruned. Start this one under a new key."
    )


def _until_done(invocation: Invocation, loop: asyncio.AbstractEventLoop) -> asyncio.Future[None]:
    future: asyncio.Future[None] = asyncio.Future(loop=loop)
    invocation.on_done = lambda _: future.set_result(None)
    return future


def _same_call(
    target: Definition[..., Any], recorded: InvokeScheduled, command: InvokeScheduled
) -> bool:
    """The retry policy may differ: the recorded one goes on applying."""
    return (
        recorded.promise_id == command.promise_id
        and recorded.kind == command.kind
        and recorded.function_name == command.function_name
        and (recorded.child_key is None) == (command.child_key is None)
        and target.signature.same_input(recorded.input, command.input)
    )
