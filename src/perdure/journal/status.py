"""An execution's status is a fold over its events."""

from collections.abc import Iterable
from enum import StrEnum

from perdure.journal import events
from perdure.journal.events import Event


class Status(StrEnum):
    RUNNING = "running"
    BLOCKED = "blocked"
    CANCELLING = "cancelling"
    COMPLETED = "completed"
    FAILED = "failed"
    CANCELLED = "cancelled"

    @property
    def finished(self) -> bool:
        return self in _FINAL


_ENDINGS: dict[type[Event], Status] = {
    events.ExecutionCompleted: Status.COMPLETED,
    events.ExecutionFailed: Status.FAILED,
    events.ExecutionCancelled: Status.CANCELLED,
}
_FINAL = frozenset(_ENDINGS.values())
_WHILE_ACTIVE: dict[type[Event], Status] = {
    events.ExecutionAwaiting: Status.BLOCKED,
    events.ExecutionResumed: Status.RUNNING,
    events.CancelRequested: Status.CANCELLING,
    **_ENDINGS,
}
TRANSITIONS: dict[Status, dict[type[Event], Status]] = {
    Status.RUNNING: _WHILE_ACTIVE,
    Status.BLOCKED: _WHILE_ACTIVE,
    Status.CANCELLING: _ENDINGS,
    Status.COMPLETED: {},
    Status.FAILED: {},
    Status.CANCELLED: {},
}


def after(status: Status, event: Event) -> Status:
    return TRANSITIONS[status].get(type(event), status)


def fold(history: Iterable[Event]) -> Status:
    status = Status.RUNNING
    for event in history:
        status = after(status, event)
    return status
