"""Executions as a kind of stream: how one begins, how it is checked, and what its end means."""

from collections.abc import Sequence

from msgspec import Raw

from perdure.engine.history import Kind
from perdure.errors import Cancelled
from perdure.journal import events, failures, ids, invariants, status
from perdure.journal.entries import Entry, Origin, Problem, decoder_for
from perdure.journal.events import Event, ExecutionStarted, Outcome
from perdure.store.records import Identity, StreamRecord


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


EXECUTION = Kind(
    "execution",
    decoder_for(events.ExecutionEvent),
    status.Status.RUNNING,
    status.TRANSITIONS,
    _check,
)


def identity_of(started: ExecutionStarted) -> Identity:
    return Identity(started.idempotency_key, EXECUTION.name, started.component_digest)


def execution_id(started: ExecutionStarted) -> str:
    return started.parent_id or ids.root_id(started.component_digest, started.idempotency_key)


def root_opening(digest: str, key: str, arguments: Raw) -> tuple[ExecutionStarted, Origin]:
    started = ExecutionStarted(digest, arguments, None, key)
    root = execution_id(started)
    return started, Origin(root, root)


def outcome_of(key: str, ending: events.Terminal) -> Outcome:
    match ending:
        case events.ExecutionCompleted():
            return Outcome(ok=ending.result)
        case events.ExecutionFailed():
            return Outcome(error=ending.error)
        case events.ExecutionCancelled():
            because = f": {ending.reason}" if ending.reason else "."
            error = Cancelled(f"Execution {key!r} was cancelled{because}")
            return Outcome(error=failures.capture(error))
