"""A job: one attempt at a queued step, in a stream of its own that any worker can take.

Its parent decides about retries, so a step that is waiting for one holds no place in the queue.
"""

from collections.abc import Iterator, Sequence
from typing import Any, cast

from msgspec import Raw

from perdure.engine.actor import Actor
from perdure.engine.authority import Authority
from perdure.engine.stream import Stream
from perdure.errors import CodecError
from perdure.journal import events, ids
from perdure.journal.entries import Entry, Origin
from perdure.journal.events import Event, Outcome
from perdure.store.records import ORPHANED, Message
from perdure.workflows import endings, messages
from perdure.workflows.attempts import Attempt, StepInfo, StepRunner
from perdure.workflows.definitions import Step
from perdure.workflows.retry import ONE_ATTEMPT

_NULL = Raw(b"null")


class JobRun(Actor):
    _first: Entry[Event]
    _order: events.ExecutionStarted
    _call: str
    _number: int

    def __init__(self, step: Step[..., Any], runner: StepRunner, stream: Stream) -> None:
        self._step = step
        self._runner = runner
        self._stream = stream
        self._clock = runner.node.engine.clock
        self._wanted = self._started = False
        self._attempt: Attempt | None = None

    def forestall(self, entries: Sequence[Entry[Event]], first: Message) -> bool:
        if first.urgent:
            endings.end_at_once(self._stream, entries, first, self._clock.now())
        return first.urgent

    def restore(self, entries: Sequence[Entry[Event]]) -> Iterator[None]:
        self._first, self._order = entries[0], cast(events.ExecutionStarted, entries[0].event)
        self._call, first_number = ids.split_attempt(cast(str, self._order.parent_id))
        last = entries[-1].event
        self._number = last.attempt + 1 if isinstance(last, events.InvokeStarted) else first_number
        return iter(())

    def deliver(self, message: Message) -> bool:
        return not self.forestall([self._first], message)  # a job has no use for other mail

    def resume(self) -> None:
        self._wanted = True
        self._stream.touch()

    def before_commit(self) -> None:
        if self._wanted and not self._started:
            stream, step, now = self._stream, self._step, self._clock.now()
            if stream.length == 1:  # the input is in the first entry
                stream.append(
                    events.InvokeScheduled(0, step.kind, step.name, _NULL, ONE_ATTEMPT), 0, now
                )
            stream.append(events.InvokeStarted(0, self._number, stream.epoch), 1, now)
            self._started = True

    def after_commit(self) -> None:
        if self._started and self._attempt is None:
            step, order = self._step, self._order
            if order.timeout is not None:
                step = step.options(timeout=order.timeout / 1000)
            # Each job has epochs of its own, but attempt numbers rise over all of them.
            info = StepInfo(self._call, self._number, self._number, cast(str, order.parent_key))
            self._attempt = Attempt(
                self._runner, self._stream, step, order.input, None, info, self._ended
            )

    def close(self) -> None:
        if self._attempt is not None and not self._attempt.ended:
            self._attempt.stop()
        self._attempt = None

    @property
    def busy(self) -> bool:
        if self._attempt is None or self._stream.authority is Authority.ACTIVE_OWNER:
            return self._started
        return not self._attempt.waiting

    @property
    def wake_at(self) -> int:
        return ORPHANED

    def _ended(self, attempt: Attempt, outcome: Outcome, raised: BaseException | None) -> None:
        stream, now = self._stream, self._clock.now()
        result = messages.Result(self._call, outcome, self._number, retryable=raised is not None)
        parent = attempt.info.execution_key
        if attempt is not self._attempt:
            messages.record_late(self._runner.node, parent, result)
            return
        failure = outcome.error
        ending = events.ExecutionFailed(failure) if failure else events.ExecutionCompleted(_NULL)
        head, origin = stream.head, cast(Origin, self._first.origin)
        try:
            completed = events.InvokeCompleted(0, outcome, self._number)
            last = stream.append(ending, stream.append(completed, stream.length - 1, now), now)
            stream.send(endings.post_from(stream, origin, last, parent, result))
        except CodecError as error:
            stream.rewind(head)
            stream.trip(error)
        else:
            stream.close(ending, yields=False)
