"""Executions as a kind of stream: how one begins, how it is checked, and what its end means."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from msgspec import Raw

from perdure.clock import HybridClock
from perdure.engine.history import Filing, Kind
from perdure.engine.tail import Tail
from perdure.errors import Cancelled, Terminated, TimedOut
from perdure.journal import events, failures, ids, invariants, status
from perdure.journal.entries import Entry, Origin, Problem, decoder_for
from perdure.journal.events import Event, ExecutionStarted, Outcome
from perdure.journal.sealing import Sealer
from perdure.store.operations import Write
from perdure.store.records import Identity, StreamRecord
from perdure.workflows.definitions import JOB_ROUTE, Definition, Workflow

_CANCELLATIONS: dict[events.CancelCause, tuple[type[Cancelled], str]] = {
    "request": (Cancelled, "was cancelled"),
    "timeout": (TimedOut, "timed out"),
    "terminate": (Terminated, "was terminated"),
}


def _check(record: StreamRecord, entries: Sequence[Entry[Event]]) -> list[Problem]:
    checker = invariants.Checker()
    for entry in entries:
        checker.feed(entry)
    problems = checker.finish()
    if (record.head.status, record.closed) != (checker.status, checker.status.finished):
        stored = f"{record.head.status} and {'closed' if record.closed else 'open'}"
        message = f"the store says that it is {stored}, but its journal that it is {checker.status}"
        problems.append(Problem("INV-4", None, message))
    if entries and isinstance(started := entries[0].event, ExecutionStarted):
        origin = entries[0].origin
        if identity_of(started) != record.identity:
            problems.append(Problem("INV-6", 0, "these entries belong to another execution"))
        elif origin is None or origin.stream_id != execution_id(started):
            problems.append(Problem("INV-6", 0, "its id does not follow from its key"))
    return problems


def _filing(first: Event) -> Filing:
    return (first.placement, first.labels) if isinstance(first, ExecutionStarted) else (None, None)


EXECUTION = Kind(
    "execution",
    decoder_for(events.ExecutionEvent),
    status.Status.RUNNING,
    status.TRANSITIONS,
    _check,
    _filing,
)
JOB = replace(EXECUTION, name="job")
"""One attempt at a queued step: an execution of that single invoke."""


def kind_of(started: ExecutionStarted) -> Kind:
    return JOB if started.component_digest.startswith(JOB_ROUTE) else EXECUTION


def identity_of(started: ExecutionStarted) -> Identity:
    key, route = started.idempotency_key, started.component_digest
    return Identity(key, kind_of(started).name, route, started.generation)


def execution_id(started: ExecutionStarted) -> str:
    if started.parent_id is not None and not started.generation:
        return started.parent_id
    return ids.root_id(started.component_digest, started.idempotency_key, started.generation)


def opening(
    target: Definition[..., Any], key: str, packed: Raw, now: int, retry: bool = False
) -> ExecutionStarted:
    """The first event of a call to `target` that gets a stream of its own."""
    started = ExecutionStarted(target.route, packed, None, key, timeout=target.timeout_ms)
    started.placement = target.placing.placement(now, retry)
    if isinstance(target, Workflow):
        started.labels = target.labels
        started.source = target.source.digest if target.source else None
    return started


def origin_of(started: ExecutionStarted, correlation_id: str | None = None) -> Origin:
    own_id = execution_id(started)
    return Origin(own_id, correlation_id or own_id)


def creation(
    started: ExecutionStarted,
    clock: HybridClock,
    sealer: Sealer,
    cause: str | None = None,
    correlation_id: str | None = None,
) -> Write:
    """The write that creates its stream, ready for any worker or waiting in its queue."""
    origin, tail = origin_of(started, correlation_id), Tail(kind_of(started), clock, sealer)
    tail.open(started, cause or origin.stream_id, origin)
    return tail.creation(identity_of(started))


def outcome_of(key: str, ending: events.Terminal) -> Outcome:
    match ending:
        case events.ExecutionCompleted():
            return Outcome(ok=ending.result)
        case events.ExecutionFailed():
            return Outcome(error=ending.error)
        case events.ExecutionCancelled():
            cls, happened = _CANCELLATIONS[ending.cause]
            because = f": {ending.reason}" if ending.reason else "."
            return Outcome(error=failures.capture(cls(f"Execution {key!r} {happened}{because}")))
