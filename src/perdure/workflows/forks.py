"""A new execution that begins with the first part of another's journal.

Calls that had ended by the cut keep their results. So do calls that ran beside the one forked
from and went on to succeed: their results come as mail. All else that was open starts afresh.
"""

from collections.abc import Iterator, Sequence
from typing import cast

from msgspec.structs import replace

from perdure.clock import HybridClock
from perdure.engine.tail import Tail
from perdure.errors import Cancelled, UsageError
from perdure.journal import events, ids
from perdure.journal.entries import Entry, Origin
from perdure.journal.events import Event, ExecutionStarted, InvokeCompleted, InvokeScheduled
from perdure.journal.failures import Failure
from perdure.journal.sealing import Sealer
from perdure.store.operations import Effect, Post, Write
from perdure.workflows import kind, messages, notes
from perdure.workflows.recorder import is_input

_CALLS = ("Function", "Http")
_OPENINGS = (InvokeScheduled, events.TimerScheduled)
_RESOLUTIONS = (InvokeCompleted, events.TimerFired)
_ATTEMPTS = (events.InvokeStarted, events.InvokeRetrying)
_DRAWS = (events.RandomGenerated, events.TimeRecorded)


class Fork:
    def __init__(self, entries: Sequence[Entry[Event]], step: int | str | None) -> None:
        history = [entry.event for entry in entries]
        self._source = cast(ExecutionStarted, history[0])
        if self._source.inherited:
            raise UsageError(
                f"Execution {self._source.idempotency_key!r} has taken over children from an "
                "earlier generation, which a fork could not wait for. Start a new one instead."
            )
        self._calls = {it.promise_id: it for it in history if isinstance(it, InvokeScheduled)}
        position = self._culprit(history) if step is None else self._call_named(step)
        cut = self._cut(history, position, named=step is not None)
        opened = {_promise(it): at for at, it in enumerate(history[:cut]) if type(it) in _OPENINGS}
        self._successes = {
            event.promise_id: event.result
            for event in history[cut:]
            if isinstance(event, InvokeCompleted) and event.result.error is None
            if event.promise_id in opened and event.promise_id != position
        }
        call = None if position is None else opened.get(position)
        self._paused_at = entries[call or cut - 1].recorded_at
        if call is not None:
            cut = self._before_the_call(history[:cut], call)
        self._kept = entries[:cut]
        self._open = {*opened} - {_promise(it) for it in history[:cut] if type(it) in _RESOLUTIONS}
        last = self._kept[-1].sequence
        self.cause = ids.entry_id(cast(Origin, entries[0].origin).stream_id, last)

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
            source=source.source,
        )
        origin, moved = kind.origin_of(started), {0: 0}
        clock.stamp(now)  # the entries keep their times, which the code has seen, but not stamps
        tail.open(started, self.cause, origin, self._kept[0].recorded_at)
        unstarted: dict[int, int] = {}
        for entry in self._kept[1:]:
            cause = moved.get(entry.cause, 0) if isinstance(entry.cause, int) else entry.cause
            event = self._adapted(entry.event, key, now)
            if event is not None:
                moved[entry.sequence] = tail.append(event, cause, entry.recorded_at)
            elif isinstance(cause, int):
                moved[entry.sequence] = cause
            if isinstance(event, InvokeScheduled) and event.promise_id in self._successes:
                unstarted[event.promise_id] = moved[entry.sequence]
            elif isinstance(event, events.InvokeStarted):
                unstarted.pop(event.promise_id, None)
        for position, scheduling in unstarted.items():  # a result needs a start before it
            tail.append(events.InvokeStarted(position, 1), scheduling, self._kept[-1].recorded_at)
        write = tail.creation(kind.identity_of(started))
        write.effects = [*self._effects(key, origin, tail)]
        return write

    def _adapted(self, event: Event, key: str, now: int) -> Event | None:
        if _promise(event) not in self._open or _promise(event) in self._successes:
            return event
        match event:
            case events.InvokeStarted() if self._calls[event.promise_id].child_key is not None:
                # Code that has cancelled a child waits for it only if it had started. With no
                # epoch, the start is known to be a copy, and the fork starts a child of its own.
                return replace(event, epoch=0)
            case events.InvokeStarted() | events.InvokeRetrying():
                return None
            case InvokeScheduled() if event.child_key is not None:
                return replace(event, child_key=ids.child_key(key, event.promise_id))
            case events.TimerScheduled():  # the time that the forked call took does not count
                left = min(event.duration, max(0, event.fire_at - self._paused_at))
                return replace(event, fire_at=now + left)
        return event

    def _effects(self, key: str, origin: Origin, tail: Tail) -> Iterator[Effect]:
        state = {
            event.function_name: event.input
            for event in (entry.event for entry in self._kept)
            if isinstance(event, InvokeScheduled) and event.kind == "State"
        }
        for name, value in state.items():
            yield notes.keep(tail.sealer, key, "state", name, value)
        for position, outcome in self._successes.items():
            promise = ids.promise_id(origin.stream_id, position)
            result = messages.Result(promise, outcome)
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

    def _culprit(self, history: Sequence[Event]) -> int | None:
        """The call or the timer that made the execution fail, if the journal shows one."""
        ending = history[-1]
        if isinstance(ending, events.ExecutionCancelled):
            return None
        if not isinstance(ending, events.ExecutionFailed):
            raise UsageError(
                f"Execution {self._source.idempotency_key!r} has not failed, so name the step "
                "to run again from, by its name or its number."
            )
        inputs = [event for event in history if self._is_input(event)]
        failed: dict[tuple[str, str], list[int]] = {}
        for index, event in enumerate(inputs):
            if isinstance(event, InvokeCompleted) and (error := event.result.error) is not None:
                failed.setdefault((error.type, error.message), []).append(index)
        if blamed := [*_blamed(ending.error, failed)]:
            return _promise(inputs[min(blamed)])
        if any(indexes[-1:] == [len(inputs) - 1] for indexes in failed.values()):
            last = cast(InvokeCompleted, inputs[-1])
            if cast(Failure, last.result.error).type != Cancelled.__name__:
                return last.promise_id  # its handler raised another error, and did not say `from`
        if any(error.type == TimeoutError.__name__ for error in _linked(ending.error)):
            timers = (it for it in reversed(inputs) if isinstance(it, events.TimerFired))
            return next((timer.promise_id for timer in timers), None)
        return None

    def _cut(self, history: Sequence[Event], position: int | None, named: bool) -> int:
        """How many entries to keep. What follows from one input is kept whole or not at all."""
        last_input, start, called = 0, 0, position is None
        for index, event in enumerate(history):
            if self._is_input(event):
                last_input = index
            if isinstance(event, events.CancelRequested) and called:
                return index
            if isinstance(event, events.Terminal):
                return last_input + 1  # so that the code reacts to it again
            if position is None or _promise(event) != position:
                continue
            called = True
            if isinstance(event, events.InvokeStarted):
                start = index
            elif isinstance(event, _RESOLUTIONS):
                # The journal does not show when the code cancelled a child, so go back further.
                return start if named and self._is_cancelled_child(event) else last_input
        return len(history)

    def _before_the_call(self, kept: Sequence[Event], call: int) -> int:
        """If it loses nothing, cut earlier, so that corrected code can make the call otherwise."""
        cut = 1 + max(index for index in range(call) if self._is_input(kept[index]))
        begun = {it.promise_id for it in kept[:cut] if isinstance(it, events.InvokeStarted)}
        loses = not begun.issuperset(self._successes) or any(
            isinstance(it, _DRAWS) or (self._is_input(it) and not isinstance(it, _ATTEMPTS))
            for it in kept[cut:]
        )
        return len(kept) if loses else cut

    def _is_input(self, event: Event) -> bool:
        call = self._calls.get(_promise(event))
        return is_input(event) and (call is None or call.kind in _CALLS)

    def _is_cancelled_child(self, event: Event) -> bool:
        if not isinstance(event, InvokeCompleted) or event.result.error is None:
            return False
        is_child = self._calls[event.promise_id].child_key is not None
        return is_child and event.result.error.type == Cancelled.__name__


def _promise(event: Event) -> int:
    """Its position, or -1 if it has none."""
    position: int | None = getattr(event, "promise_id", None)
    return -1 if position is None else position


def _linked(failure: Failure) -> Iterator[Failure]:
    yield failure
    for other in filter(None, [failure.cause, *failure.members]):
        yield from _linked(other)


def _blamed(failure: Failure, failed: dict[tuple[str, str], list[int]]) -> Iterator[int]:
    """For each call's error that a failure is made of, take the latest call that raised it."""
    if calls := failed.get((failure.type, failure.message)):
        yield calls.pop()
        return
    for other in filter(None, [failure.cause, *failure.members]):
        yield from _blamed(other, failed)
