"""A new execution that begins with the first part of another's journal.

Calls that had ended by the cut keep their results. So do calls that ran beside the one forked
from and went on to succeed: their results come as mail. All else that was open starts afresh.
"""

from collections.abc import Iterator, Sequence
from typing import cast

from msgspec.structs import replace

from perdure.clock import HybridClock
from perdure.engine.tail import Tail
from perdure.errors import UsageError
from perdure.journal import events, ids
from perdure.journal.entries import Entry, Origin
from perdure.journal.events import Event, ExecutionStarted, InvokeCompleted, InvokeScheduled
from perdure.journal.failures import Failure
from perdure.journal.sealing import Sealer
from perdure.store.operations import Effect, Post, Write
from perdure.workflows import kind, messages, notes
from perdure.workflows.recorder import is_input

_CALLS = ("Function", "Http")


class Fork:
    def __init__(self, entries: Sequence[Entry[Event]], step: int | str | None) -> None:
        self._source = cast(ExecutionStarted, entries[0].event)
        self._calls = {
            event.promise_id: event
            for event in (entry.event for entry in entries)
            if isinstance(event, InvokeScheduled)
        }
        position = self._failed_call(entries) if step is None else self._call_named(step)
        cut = self._cut(entries, position)
        self._kept = entries[:cut]
        ended = {_promise(it.event) for it in self._kept if isinstance(it.event, _RESOLUTIONS)}
        opened = {_promise(it.event) for it in self._kept if isinstance(it.event, _OPENINGS)}
        begun = {_promise(it.event) for it in self._kept if type(it.event) is events.InvokeStarted}
        self._successes = [
            event
            for event in (entry.event for entry in entries[cut:])
            if isinstance(event, InvokeCompleted) and event.result.error is None
            if event.promise_id in begun and event.promise_id != position
        ]
        self._afresh = opened - ended - {event.promise_id for event in self._successes}
        self.cause = ids.entry_id(
            cast(Origin, entries[0].origin).stream_id, entries[cut - 1].sequence
        )

    def creation(self, key: str, digest: str, clock: HybridClock, sealer: Sealer) -> Write:
        source, tail = self._source, Tail(kind.EXECUTION, clock, sealer)
        now = tail.created_at
        started = ExecutionStarted(
            digest,
            source.input,
            None,
            key,
            placement=source.placement and replace(source.placement, not_before=0, dedupe=None),
            labels=source.labels,
            timeout=source.timeout,
            deadline=source.timeout and now + source.timeout,
            forked_from=source.idempotency_key,
        )
        origin, moved = kind.origin_of(started), {0: 0}
        clock.stamp(now)  # the entries keep their times, which the code has seen, but not stamps
        tail.open(started, self.cause, origin, self._kept[0].recorded_at)
        for entry in self._kept[1:]:
            cause = moved.get(entry.cause, 0) if isinstance(entry.cause, int) else entry.cause
            event = self._adapted(entry.event, key, now)
            if event is not None:
                moved[entry.sequence] = tail.append(event, cause, entry.recorded_at)
            elif isinstance(cause, int):
                moved[entry.sequence] = cause
        write = tail.creation(kind.identity_of(started))
        write.effects = [*self._effects(key, origin, tail)]
        return write

    def _adapted(self, event: Event, key: str, now: int) -> Event | None:
        if getattr(event, "promise_id", None) not in self._afresh:
            return event
        match event:
            case events.InvokeStarted() | events.InvokeRetrying():
                return None
            case InvokeScheduled() if event.child_key is not None:
                return replace(event, child_key=ids.child_key(key, event.promise_id))
            case events.TimerScheduled():  # it has as long to go as it had at the cut
                waited = self._kept[-1].recorded_at
                return replace(event, fire_at=now + max(0, event.fire_at - waited))
        return event

    def _effects(self, key: str, origin: Origin, tail: Tail) -> Iterator[Effect]:
        state = {
            event.function_name: event.input
            for event in (entry.event for entry in self._kept)
            if isinstance(event, InvokeScheduled) and event.kind == "State"
        }
        for name, value in state.items():
            yield notes.keep(tail.sealer, key, "state", name, value)
        for event in self._successes:
            promise = ids.promise_id(origin.stream_id, event.promise_id)
            result = messages.Result(promise, event.result)
            yield Post(messages.message(f"fork:{promise}", key, tail.hlc, result, tail.sealer))

    def _call_named(self, step: int | str) -> int:
        calls = [call for call in self._calls.values() if call.kind in _CALLS]
        for call in reversed(calls):
            if step in (call.promise_id, call.function_name) and not isinstance(step, bool):
                return call.promise_id
        made = ", ".join(f"{call.promise_id} {call.function_name!r}" for call in calls[-10:])
        raise UsageError(
            f"Execution {self._source.idempotency_key!r} has made no call {step!r}. "
            + (f"Its latest calls are: {made}." if calls else "It has made none at all.")
        )

    def _failed_call(self, entries: Sequence[Entry[Event]]) -> int | None:
        """The call whose error ended the execution, or None if it ended by itself."""
        ending = entries[-1].event
        if not isinstance(ending, events.ExecutionFailed | events.ExecutionCancelled):
            raise UsageError(
                f"Execution {self._source.idempotency_key!r} has not failed, so name the step "
                "to run again from, by its name or its number."
            )
        errors = set(_linked(ending.error)) if isinstance(ending, events.ExecutionFailed) else ()
        for event in (entry.event for entry in reversed(entries)):
            if isinstance(event, InvokeCompleted) and not event.abandoned:
                error = event.result.error
                if error is not None and (error.type, error.message) in errors:
                    return event.promise_id
        return None

    def _cut(self, entries: Sequence[Entry[Event]], position: int | None) -> int:
        """How many entries to keep. What follows from one input is kept whole or not at all."""
        last_input, called = 0, position is None
        for index, event in enumerate(entry.event for entry in entries):
            call = self._calls.get(getattr(event, "promise_id", -1))
            if is_input(event) and (call is None or call.kind in _CALLS):
                last_input = index
            if isinstance(event, InvokeScheduled) and event.promise_id == position:
                called = True
            elif isinstance(event, InvokeCompleted) and event.promise_id == position:
                return last_input
            elif isinstance(event, events.CancelRequested) and called:
                return index
            elif isinstance(event, events.Terminal):
                return last_input + 1  # so that the code reacts to it again
        return len(entries)


_OPENINGS = (InvokeScheduled, events.TimerScheduled)
_RESOLUTIONS = (InvokeCompleted, events.TimerFired)


def _promise(event: Event) -> int | None:
    return getattr(event, "promise_id", None)


def _linked(failure: Failure) -> Iterator[tuple[str, str]]:
    yield failure.type, failure.message
    for other in filter(None, [failure.cause, *failure.members]):
        yield from _linked(other)
