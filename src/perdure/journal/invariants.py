"""The invariants of an execution's journal, checked in one pass.

Each event has one handler, which looks only at sets and counters. `docs/guarantees.md` states
the rules by their ids.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from perdure.journal import events, status
from perdure.journal.entries import Entry, Problem
from perdure.journal.events import Event
from perdure.journal.sealing import is_sealed
from perdure.journal.status import Status
from perdure.journal.waits import Wait

# The bound on retries of an invoke whose journal states no policy that we can read.
_DEFAULT_RETRIES = 3


def check(entries: Iterable[Entry[Event]]) -> list[Problem]:
    checker = Checker()
    for entry in entries:
        checker.feed(entry)
    return checker.finish()


class Checker:
    def __init__(self) -> None:
        self.status = Status.RUNNING
        self._problems: list[Problem] = []
        self._sequence = -1
        self._empty = True
        self._ended_at: int | None = None
        self._wait = Wait()
        self._allocated: set[int] = set()
        self._retries_left: dict[int, int] = {}
        self._started: set[int] = set()
        self._attempts: set[tuple[int, int]] = set()
        self._completed: set[int] = set()
        self._timers: set[int] = set()
        self._deliveries: dict[tuple[str, int], object] = {}
        self._consumed: set[tuple[str, int]] = set()
        self._join_sets: set[int] = set()
        self._set_of: dict[int, int] = {}
        self._members: set[tuple[int, int]] = set()
        self._joined: set[tuple[int, int]] = set()
        self._submits: Counter[int] = Counter()
        self._awaits: Counter[int] = Counter()

    def feed(self, entry: Entry[Event]) -> None:
        event, expected = entry.event, self._sequence + 1
        self._sequence = entry.sequence
        if entry.sequence != expected:
            self._broken("S-1", f"sequence {expected} should come next")
        if self._empty != (type(event) is events.ExecutionStarted):
            self._broken("S-2", "ExecutionStarted must be the first entry, and only the first")
        self._empty = False
        if self._ended_at is not None:
            self._after_the_end(event)
            return
        handler = _HANDLERS.get(type(event))
        if handler is not None:
            handler(self, event)
        self.status = status.after(self.status, event)

    def finish(self) -> list[Problem]:
        if self._empty:
            self._problems.append(Problem("S-2", None, "the journal has no entries"))
        return self._problems

    def _broken(self, rule: str, message: str, quarantined: bool = False) -> None:
        self._problems.append(Problem(rule, self._sequence, message, quarantined))

    def _after_the_end(self, event: Event) -> None:
        if isinstance(event, events.Terminal):
            self._broken("S-3", f"the execution already ended at entry {self._ended_at}", True)
        self._broken("S-4", f"it follows the terminal entry {self._ended_at}", True)

    def _allocate(self, promise: int) -> None:
        if promise in self._allocated:
            self._broken("INV-6", f"promise {promise} is allocated a second time")
        self._allocated.add(promise)

    def _ended(self, event: events.Terminal) -> None:
        if isinstance(event, events.ExecutionCancelled) and self.status is not Status.CANCELLING:
            self._broken("S-5", "no CancelRequested comes before it")
        self._ended_at = self._sequence

    def _invoke_scheduled(self, event: events.InvokeScheduled) -> None:
        self._allocate(event.promise_id)
        policy = event.retry_policy
        readable = isinstance(policy, events.RetryPolicy)
        self._retries_left[event.promise_id] = policy.attempts - 1 if readable else _DEFAULT_RETRIES

    def _invoke_started(self, event: events.InvokeStarted) -> None:
        promise = event.promise_id
        if promise not in self._retries_left:
            self._broken("SE-1", f"promise {promise} starts, but was never scheduled")
        if promise in self._completed:
            self._broken("SE-4", f"promise {promise} starts after it completed")
        self._started.add(promise)
        self._attempts.add((promise, event.attempt))

    def _invoke_retrying(self, event: events.InvokeRetrying) -> None:
        promise, attempt = event.promise_id, event.failed_attempt
        if (promise, attempt) not in self._attempts:
            self._broken("SE-3", f"attempt {attempt} at promise {promise} fails, but never started")
        if promise in self._completed:
            self._broken("SE-4", f"promise {promise} is retried after it completed")
        if promise in self._retries_left:
            self._retries_left[promise] -= 1
            if self._retries_left[promise] < 0:
                self._broken("SE-5", f"promise {promise} is retried more than its policy allows")

    def _invoke_completed(self, event: events.InvokeCompleted) -> None:
        promise = event.promise_id
        if promise not in self._started:
            self._broken("SE-2", f"promise {promise} completes, but never started")
        if promise in self._completed:
            self._broken("SE-4", f"promise {promise} completes a second time")
        self._completed.add(promise)
        self._wait.resolve(promise)

    def _value_captured(self, event: events.RandomGenerated | events.TimeRecorded) -> None:
        self._allocate(event.promise_id)

    def _timer_scheduled(self, event: events.TimerScheduled) -> None:
        self._allocate(event.promise_id)
        self._timers.add(event.promise_id)

    def _timer_fired(self, event: events.TimerFired) -> None:
        promise = event.promise_id
        if promise not in self._timers:
            self._broken("CF-1", f"timer {promise} fires, but was never scheduled")
        elif promise in self._wait.resolved:
            self._broken("CF-1", f"timer {promise} fires a second time")
        self._wait.resolve(promise)

    def _signal_delivered(self, event: events.SignalDelivered) -> None:
        delivery = (event.signal_name, event.delivery_id)
        if delivery in self._deliveries:
            self._broken("CF-3", f"{_delivery(delivery)} arrives a second time")
        self._deliveries[delivery] = event.payload

    def _signal_received(self, event: events.SignalReceived) -> None:
        self._allocate(event.promise_id)
        delivery = (event.signal_name, event.delivery_id)
        if delivery not in self._deliveries:
            self._broken("CF-2", f"{_delivery(delivery)} is received, but never arrived")
        elif _differ(self._deliveries[delivery], event.payload):
            self._broken("CF-2", f"{_delivery(delivery)} arrived with another payload")
        if delivery in self._consumed:
            self._broken("CF-3", f"{_delivery(delivery)} is received a second time")
        self._consumed.add(delivery)
        self._wait.resolve(event.promise_id)

    def _awaiting(self, event: events.ExecutionAwaiting) -> None:
        if self.status is Status.CANCELLING:
            self._broken("INV-4", "an execution that is being cancelled cannot become blocked")
        self._wait.begin(event)
        members = self._wait.members
        named = event.promise_id is None or event.promise_id in members
        if event.kind == "Signal" and not (len(members) == 1 and named):
            self._broken("CF-4", "a signal wait must wait on its own promise and no other")

    def _resumed(self, event: events.ExecutionResumed) -> None:
        if self.status is not Status.BLOCKED:
            self._broken("INV-4", f"the execution resumes while it is {self.status}")
        elif not self._wait.satisfied:
            self._broken("INV-4", "the execution resumes before its wait is over")

    def _join_set_created(self, event: events.JoinSetCreated) -> None:
        self._allocate(event.join_set_id)
        self._join_sets.add(event.join_set_id)

    def _join_set_submitted(self, event: events.JoinSetSubmitted) -> None:
        join_set, promise = event.join_set_id, event.promise_id
        if join_set not in self._join_sets:
            self._broken("JS-1", f"join set {join_set} was never created")
        if self._awaits[join_set]:
            self._broken("JS-2", f"join set {join_set} gets a member after it gave a result")
        owner = self._set_of.setdefault(promise, join_set)
        if owner != join_set:
            self._broken("JS-7", f"promise {promise} already belongs to join set {owner}")
        self._members.add((join_set, promise))
        self._submits[join_set] += 1

    def _join_set_awaited(self, event: events.JoinSetAwaited) -> None:
        join_set, promise = member = (event.join_set_id, event.promise_id)
        if member not in self._members:
            self._broken("JS-3", f"promise {promise} was never submitted to join set {join_set}")
        if promise not in self._completed:
            self._broken("JS-4", f"promise {promise} is taken before it completed")
        if member in self._joined:
            self._broken("JS-5", f"promise {promise} is taken a second time")
        self._joined.add(member)
        self._awaits[join_set] += 1
        if self._awaits[join_set] > self._submits[join_set]:
            self._broken("JS-6", f"join set {join_set} gives more results than it has members")


def _differ(first: object, second: object) -> bool:
    """A codec may encode one value in two ways, so sealed ones cannot be compared."""
    return first != second and not (is_sealed(first) or is_sealed(second))


def _delivery(delivery: tuple[str, int]) -> str:
    return f"delivery {delivery[1]} of signal {delivery[0]!r}"


_HANDLERS: dict[type[Event], Callable[[Checker, Any], None]] = {
    events.ExecutionCompleted: Checker._ended,
    events.ExecutionFailed: Checker._ended,
    events.ExecutionCancelled: Checker._ended,
    events.InvokeScheduled: Checker._invoke_scheduled,
    events.InvokeStarted: Checker._invoke_started,
    events.InvokeRetrying: Checker._invoke_retrying,
    events.InvokeCompleted: Checker._invoke_completed,
    events.RandomGenerated: Checker._value_captured,
    events.TimeRecorded: Checker._value_captured,
    events.TimerScheduled: Checker._timer_scheduled,
    events.TimerFired: Checker._timer_fired,
    events.SignalDelivered: Checker._signal_delivered,
    events.SignalReceived: Checker._signal_received,
    events.ExecutionAwaiting: Checker._awaiting,
    events.ExecutionResumed: Checker._resumed,
    events.JoinSetCreated: Checker._join_set_created,
    events.JoinSetSubmitted: Checker._join_set_submitted,
    events.JoinSetAwaited: Checker._join_set_awaited,
}
