"""The 20 events of an execution.

Times are Unix milliseconds and durations are milliseconds. `Raw` fields hold a user's value as
JSON. A field with a default is left out while it has that value, so adding one changes no
stored entry and no hash.
"""

from typing import Literal

from msgspec import Raw, Struct

from perdure.journal.failures import Failure

InstantKind = Literal["State", "Output", "Reply", "Patch", "Publish", "Subscribe", "Workspace"]
"""Invokes that the engine carries out itself, in the commit that schedules them."""
InvokeKind = Literal["Function", "Http", InstantKind]
CancelCause = Literal["request", "timeout", "terminate"]
AwaitKind = Literal["Single", "Any", "All", "Signal"]

_NOTHING = Raw()


class Event(Struct, tag=True, omit_defaults=True, gc=False):
    """Anything that a stream of any kind can record."""


class Outcome(Struct, omit_defaults=True, gc=False):
    """How an invoke ended: with a value or with an error."""

    ok: Raw = _NOTHING
    error: Failure | None = None


class RetryPolicy(Struct, omit_defaults=True, frozen=True, gc=False):
    attempts: int
    backoff: int = 0
    factor: float = 0.0
    max_backoff: int = 0


class WaitChange(Struct, gc=False):
    """A large `waiting_on`, as inclusive ranges of positions that differ from the last one's."""

    add: list[tuple[int, int]]
    drop: list[tuple[int, int]]


class Placement(Struct, omit_defaults=True, frozen=True, gc=False):
    """Where work waits before it may start. With no queue, it waits only for `not_before`."""

    queue: str = ""
    partition: str = ""
    priority: int = 0
    not_before: int = 0
    dedupe: str | None = None


# Lifecycle


class ExecutionStarted(Event):
    component_digest: str
    input: Raw
    parent_id: str | None
    idempotency_key: str
    parent_key: str | None = None
    placement: Placement | None = None
    labels: dict[str, str] | None = None
    timeout: int | None = None
    """Counted from when the code first runs."""
    deadline: int | None = None
    """Takes the place of `timeout` where the count began before this stream."""
    generation: int = 0
    forked_from: str | None = None
    source: str | None = None
    """The digest of the stored definition that it runs, if its code is not Python."""
    inherited: dict[str, str] | None = None
    """Children that an earlier generation has started: the id of each, and its key."""


class ExecutionCompleted(Event):
    result: Raw
    continued_as: str | None = None
    """The digest of the next generation, whose input `result` then is."""


class ExecutionFailed(Event):
    error: Failure


class CancelRequested(Event):
    reason: str
    cause: CancelCause = "request"


class ExecutionCancelled(Event):
    reason: str
    cause: CancelCause = "request"


# Side effects


class InvokeScheduled(Event):
    promise_id: int
    kind: InvokeKind
    function_name: str
    input: Raw
    retry_policy: RetryPolicy
    child_key: str | None = None


class InvokeStarted(Event):
    promise_id: int
    attempt: int
    epoch: int = 0
    queue: str | None = None
    """The attempt was handed to this queue, as a job."""


class InvokeCompleted(Event):
    promise_id: int
    result: Outcome
    attempt: int
    abandoned: bool = False
    """The workflow stopped waiting, so the step's own outcome is unknown."""


class InvokeRetrying(Event):
    promise_id: int
    failed_attempt: int
    error: Failure
    retry_at: int
    reruns: int = 0
    """Attempt numbers that the job used up, because crashes cut it off."""


# Nondeterminism


class RandomGenerated(Event):
    promise_id: int
    value: str
    form: Literal["float", "uuid"] = "float"


class TimeRecorded(Event):
    promise_id: int
    time: int


# Control flow


class TimerScheduled(Event):
    promise_id: int
    duration: int
    fire_at: int


class TimerFired(Event):
    promise_id: int


class SignalDelivered(Event):
    signal_name: str
    payload: Raw
    delivery_id: int
    request_id: str | None = None
    """The sender waits for a reply under this id."""


class SignalReceived(Event):
    promise_id: int
    signal_name: str
    payload: Raw
    delivery_id: int


class ExecutionAwaiting(Event):
    waiting_on: list[int] | WaitChange
    kind: AwaitKind
    promise_id: int | None = None
    signal_name: str | None = None
    signals: list[tuple[int, str]] | None = None
    """The position and name of each new signal wait, when `kind` is not `Signal`."""


class ExecutionResumed(Event):
    pass


# Concurrency


class JoinSetCreated(Event):
    join_set_id: int


class JoinSetSubmitted(Event):
    join_set_id: int
    promise_id: int


class JoinSetAwaited(Event):
    join_set_id: int
    promise_id: int
    result: Outcome


Terminal = ExecutionCompleted | ExecutionFailed | ExecutionCancelled

ExecutionEvent = (
    ExecutionStarted
    | Terminal
    | CancelRequested
    | InvokeScheduled
    | InvokeStarted
    | InvokeCompleted
    | InvokeRetrying
    | RandomGenerated
    | TimeRecorded
    | TimerScheduled
    | TimerFired
    | SignalDelivered
    | SignalReceived
    | ExecutionAwaiting
    | ExecutionResumed
    | JoinSetCreated
    | JoinSetSubmitted
    | JoinSetAwaited
)
