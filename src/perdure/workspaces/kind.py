"""Workspaces as a kind of stream: how one begins, and how its trail is checked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from perdure.clock import HybridClock
from perdure.engine.history import Filing, Kind
from perdure.engine.tail import Tail
from perdure.journal.entries import Entry, Origin, Problem, decoder_for
from perdure.journal.events import Event
from perdure.journal.sealing import Sealer
from perdure.store.operations import Write
from perdure.store.records import Identity, StreamRecord
from perdure.workspaces import rules
from perdure.workspaces.events import AnyEvent, WorkspaceCreated, WorkspaceStateChanged
from perdure.workspaces.rules import State

ROUTE = "~workspace"
"""Every worker serves it, since a workspace needs none of the user's code."""
ROOT_LABEL = "workspace"


@dataclass(frozen=True)
class _Workspaces(Kind):
    """Its status is in a field of one event, so the actor sets it."""

    def fold(self, events: Iterable[Event]) -> str:
        changes = [it.to_state for it in events if isinstance(it, WorkspaceStateChanged)]
        return changes[-1] if changes else self.first_status

    def is_final(self, status: str) -> bool:
        return status in rules.FINAL


def _check(record: StreamRecord, entries: Sequence[Entry[Event]]) -> list[Problem]:
    created, key = entries[0].event if entries else None, record.identity.key
    if not isinstance(created, WorkspaceCreated) or created.workspace_id != key:
        return [Problem("WS-1", 0, "it does not begin with the creation of this workspace")]
    state: State = "idle"
    problems = []
    for entry in entries[1:]:
        event, at = entry.event, entry.sequence
        if state in rules.FINAL:
            problems.append(Problem("WS-2", at, f"it comes after {key} has {state}", True))
        elif isinstance(event, WorkspaceCreated):
            problems.append(Problem("WS-1", at, "the workspace is created a second time"))
        elif isinstance(event, WorkspaceStateChanged):
            if event.from_state != state or not rules.allows(
                state, event.to_state, not created.parent
            ):
                problems.append(
                    Problem("WS-3", at, f"nothing leads from {state} to {event.to_state}")
                )
            state = event.to_state
    if (record.head.status, record.closed) != (state, state in rules.FINAL):
        stored = f"{record.head.status} and {'closed' if record.closed else 'open'}"
        problems.append(Problem("INV-4", None, f"the store says {stored}, but its trail {state}"))
    return problems


def _filing(first: Event) -> Filing:
    return None, {ROOT_LABEL: first.root} if isinstance(first, WorkspaceCreated) else None


WORKSPACE = _Workspaces(
    "workspace",
    decoder_for(AnyEvent),
    "idle",
    {it: {} for it in rules.TRANSITIONS},
    _check,
    _filing,
)


def identity_of(created: WorkspaceCreated) -> Identity:
    return Identity(created.workspace_id, WORKSPACE.name, ROUTE)


def origin_of(created: WorkspaceCreated) -> Origin:
    return Origin(created.workspace_id, created.root)


def creation(created: WorkspaceCreated, cause: str, clock: HybridClock, sealer: Sealer) -> Write:
    tail = Tail(WORKSPACE, clock, sealer)
    tail.open(created, cause, origin_of(created))
    return tail.creation(identity_of(created))
