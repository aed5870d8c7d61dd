"""What an execution has done and is waiting for: a fold over its journal."""

from collections.abc import Iterable
from typing import get_args

from msgspec import Struct

from perdure.cli import payloads, wording
from perdure.journal import events, ids
from perdure.journal.entries import Entry
from perdure.journal.events import Event
from perdure.journal.waits import Wait

INSTANTS = get_args(events.InstantKind)
WORKSPACE_REPLY = "~workspace:"
"""Begins the name of each signal that answers an agent's call."""


class _Promise(Struct, tag_field="kind", tag=str.lower):
    position: int


class Step(_Promise):
    name: str
    since: int
    attempt: int = 0
    retry_at: int | None = None
    last_error: str | None = None
    queue: str | None = None
    job: str | None = None
    """The key of the latest attempt, if that went to a queue."""


class Child(_Promise):
    name: str
    key: str


class Timer(_Promise):
    duration: int
    fire_at: int


class Signal(_Promise):
    name: str


Pending = Step | Child | Timer | Signal


class Activity:
    def __init__(self) -> None:
        self.started: events.ExecutionStarted | None = None
        self.steps_done = 0
        self.children_done = 0
        self.retries = 0
        self._open: dict[int, Pending] = {}
        self._wait = Wait()
        self._since_wait: set[int] = set()

    def feed(self, entries: Iterable[Entry[Event]]) -> None:
        for entry in entries:
            self._apply(entry.event, entry.recorded_at)

    def waiting_for(self) -> list[Pending]:
        # A timer that the code drops leaves no entry. It is only missing from the next wait.
        positions = sorted(self._wait.pending | self._since_wait)
        return [self._open[position] for position in positions if position in self._open]

    def admission(self, now: int) -> str:
        """What it waits for while it is queued."""
        placement = (self.started and self.started.placement) or events.Placement()
        if placement.not_before > now:
            return f"its start time, {wording.due(placement.not_before, now)}"
        return f"its turn in queue {placement.queue!r}" if placement.queue else "a worker"

    def _apply(self, event: Event, time: int) -> None:
        match event:
            case events.ExecutionStarted():
                self.started = event
            case events.InvokeScheduled() if event.kind in INSTANTS:
                pass  # it is no step, and nothing waits for it
            case events.InvokeScheduled(child_key=str(key)):
                self._begin(Child(event.promise_id, event.function_name, key))
            case events.InvokeScheduled():
                self._begin(Step(event.promise_id, event.function_name, time))
            case events.InvokeStarted() if step := self._step(event.promise_id):
                step.attempt, step.since, step.retry_at = event.attempt, time, None
                step.queue, step.job = event.queue, job_key(self.started, event)
            case events.InvokeRetrying() if step := self._step(event.promise_id):
                step.retry_at, step.last_error = event.retry_at, payloads.text_of(event.error)
                self.retries += 1
            case events.InvokeCompleted():
                ended = self._end(event.promise_id)
                self.steps_done += isinstance(ended, Step) and not event.abandoned
                self.children_done += isinstance(ended, Child)
            case events.TimerScheduled():
                self._begin(Timer(event.promise_id, event.duration, event.fire_at))
            case events.TimerFired() | events.SignalReceived():
                self._end(event.promise_id)
            case events.ExecutionAwaiting():
                for position, name in new_signal_waits(event):
                    self._begin(Signal(position, name))
                self._wait.begin(event)
                self._since_wait.clear()
            case events.CancelRequested():  # from here on, no wait says what was dropped
                calls = (it for it in self.waiting_for() if isinstance(it, Step | Child))
                self._open = {call.position: call for call in calls}
            case (
                events.ExecutionCompleted() | events.ExecutionFailed() | events.ExecutionCancelled()
            ):
                self._open.clear()

    def _step(self, position: int) -> Step | None:
        pending = self._open.get(position)
        return pending if isinstance(pending, Step) else None

    def _begin(self, pending: Pending) -> None:
        self._open[pending.position] = pending
        self._since_wait.add(pending.position)

    def _end(self, position: int) -> Pending | None:
        self._wait.resolve(position)
        return self._open.pop(position, None)


def job_key(started: events.ExecutionStarted | None, event: events.InvokeStarted) -> str | None:
    if started is None or event.queue is None:
        return None
    return ids.job_key(started.idempotency_key, event.promise_id, started.generation, event.attempt)


def new_signal_waits(event: events.ExecutionAwaiting) -> list[tuple[int, str]]:
    if event.promise_id is not None and event.signal_name is not None:
        return [(event.promise_id, event.signal_name)]
    return event.signals or []
