"""All that is known of a workspace. Only the entries of its trail change it."""

from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from msgspec import Raw

from perdure.clock.agenda import Agenda
from perdure.workspaces import events as ev
from perdure.workspaces import rules
from perdure.workspaces.rules import Dimension, Priority, State, Urgency
from perdure.workspaces.spec import Amount, Amounts, Binding

TimerKind = Literal[
    "timeout", "compute", "grace", "gate", "escalation", "liveness", "redelivery", "adoption"
]
Timer = tuple[TimerKind, str]

_METERINGS_PER_BUDGET = 50
_SHORTEST_METERING_MS = 20
_LATEST_METERING_MS = 500


@dataclass(slots=True)
class Child:
    name: str
    group: str | None
    report: ev.ChildReported
    """The latest. Once the child's work is over, it has the checkpoint to integrate."""
    integrated: bool = False
    escalated: bool = False
    """If so, it would take any feedback for the answer."""


@dataclass(slots=True)
class Channel:
    """To one target."""

    sent: int = 0
    pending: deque[ev.Mailed] = field(default_factory=deque)


@dataclass(slots=True)
class Unacknowledged:
    envelope: ev.Mailed
    sends: int = 1


class Workspace:
    def __init__(self, created: ev.WorkspaceCreated, at: int) -> None:
        spec = self.spec = created.spec
        self.id, self.root, self.parent = created.workspace_id, created.root, created.parent
        self.permissions = frozenset(spec.permissions)
        self.owner = spec.owner or "system"
        self.priority: Priority = spec.priority or "normal"
        self.visible = {*spec.visibility_set}
        self.adoption_requests = 0
        self.created_at = self.updated_at = at
        self.length = 1
        self.timers: Agenda[Timer] = Agenda()

        self.state: State = "idle"
        self.reason = ""
        self.paused_from: State = "active"
        self.owed: ev.SignalEmitted | None = None
        """A signal that should have changed the state, and has not yet."""
        self.time_left = spec.timeout
        self.entered_at = self.heard_at = at

        self.agent: Binding | None = spec.agent
        self.input = created.input
        self.execution: str | None = None
        self.running = False
        self.bindings = 0

        self.limits = dict(spec.budget)
        self.consumed: Amounts = {}
        """Tokens and cost include those of its descendants."""
        self.charges = 0
        """How often those have grown."""
        self.metered_at = at
        self.warned: set[Dimension] = set()
        self.checkpoints: list[ev.CheckpointCreated] = []

        self.rights: dict[str, list[ev.Right]] = {}
        self.channels: dict[str, Channel] = {}
        self.unacknowledged: dict[str, Unacknowledged] = {}
        self.undeliverable: dict[str, str] = {}
        self.unreachable: set[str] = set()
        """Targets that have used up an envelope's sends since anything was acknowledged."""
        self.arrived: dict[str, int] = {}
        """The last number of each sender."""
        self.queued: deque[ev.Mailed] = deque()
        self.inbox: dict[Urgency, deque[tuple[ev.Mailed, int]]] = {
            it: deque() for it in ("blocking", "urgent", "normal")
        }
        self.signals: deque[tuple[ev.SignalDelivered, int]] = deque()

        self.children: dict[str, Child] = {}
        self.created = 0
        self.holders: dict[str, str] = {}
        """For each resource, the child whose work on it has been taken in."""
        self.troubles: dict[tuple[str, str], dict[str, int]] = {}
        """By what they share, when each child last failed or was blocked."""
        self.outage: set[str] | None = None
        """While dispatch is paused, the children that made it so."""

        self.gates: dict[str, ev.GateTriggered] = {}
        self.handed_back: set[tuple[str, str]] = set()
        self.escalation: ev.EscalationReceived | None = None
        self.delegated = False
        self.deferred: dict[str, dict[str, ev.RequestDeferred]] = {}
        self.unanswered: set[str] = set()
        """The ids of all that are deferred."""
        self.set_clocks(at)

    @property
    def is_final(self) -> bool:
        return self.state in rules.FINAL

    @property
    def arguments(self) -> Raw:
        """For an agent that is a workflow."""
        return self.input or Raw(b"{}")

    def left(self, dimension: Dimension) -> Amount:
        return self.limits[dimension] - self.consumed.get(dimension, 0)

    def can_see(self, other: str) -> bool:
        return other in self.visible or rules.is_within(other, self.id)

    def compute_at(self, now: int) -> int:
        """A metering that is very late shows that no worker was up, so only one is counted."""
        running = max(now - self.metered_at, 0) if self.state == "active" else 0
        if self._metering is not None and running > self._metering + _LATEST_METERING_MS:
            running = self._metering
        return int(self.consumed.get("compute", 0)) + running

    @property
    def _metering(self) -> int | None:
        if "compute" not in self.limits:
            return None
        return max(int(self.limits["compute"]) // _METERINGS_PER_BUDGET, _SHORTEST_METERING_MS)

    def meter(self, until: int, at: int) -> None:
        self.consumed["compute"], self.metered_at = self.compute_at(until), at

    def charge(self, usage: Amounts) -> None:
        for dimension, amount in usage.items():
            self.consumed[dimension] = self.consumed.get(dimension, 0) + amount
            self.charges += bool(amount)

    def set_clocks(self, at: int) -> None:
        timed = self.time_left is not None and self.state in rules.TIMED
        self.set_timer("timeout", "", self.entered_at, self.time_left if timed else None)
        metering = self._metering if self.state == "active" else None
        self.set_timer("compute", "", at, metering and min(metering, int(self.left("compute"))))

    def listen_from(self, at: int) -> None:
        if self.spec.liveness_interval is not None:
            interval = self.spec.liveness_interval if self.state == "active" else None
            self.set_timer("liveness", "", at, interval)

    def set_timer(self, kind: TimerKind, name: str, start: int, duration: int | None) -> None:
        if duration is None:
            self.timers.remove((kind, name))
        else:
            self.timers.add((kind, name), start + duration)
