"""A workspace's states and roles, as tables."""

from typing import Literal

State = Literal[
    "idle", "active", "blocked", "suspended", "migrating", "integrating", "conflicted", "closed",
    "failed",
]  # fmt: skip
Priority = Literal["critical", "interactive", "normal", "background"]
BaseRole = Literal["coordinator", "worker", "observer"]
EnvelopeType = Literal["directive", "feedback", "query"]
Urgency = Literal["blocking", "urgent", "normal"]
GateType = Literal[
    "workspace_create", "workspace_abort", "envelope_delivery", "integration", "conflict_resolution"
]
Dimension = Literal["tokens", "cost", "compute"]

TRANSITIONS: dict[State, set[State]] = {
    "idle": {"active", "failed"},
    "active": {"blocked", "suspended", "migrating", "integrating", "failed"},
    "blocked": {"active", "suspended", "migrating", "failed"},
    "suspended": {"active", "blocked", "failed"},
    "migrating": {"active", "blocked", "failed"},
    "integrating": {"closed", "conflicted", "failed"},
    "conflicted": {"closed", "failed"},
    "closed": set(),
    "failed": set(),
}
FINAL = ("closed", "failed")
PAUSED = ("suspended", "migrating")
AT_WORK = ("idle", "active", "blocked")
TIMED = (*AT_WORK, "conflicted")
"""The states whose time counts toward a time-out."""

SIGNAL_MOVES: dict[str, dict[State, State]] = {
    "ready": {"idle": "idle", "active": "active"},
    "started": {"active": "active", "blocked": "active"},
    "blocked": {"active": "blocked"},
    "complete": {"active": "integrating"},
    "failed": {"idle": "failed", "active": "failed", "blocked": "failed"},
}
"""The signals that an agent emits itself: in which states it may, and where each leads."""

_ANYONE = {"signal:ready", "signal:started", "signal:failed", "signal:complete"}
COORDINATING = frozenset({"coordinate", "send:directive", "send:feedback"})
PERMISSIONS: dict[BaseRole, frozenset[str]] = {
    "coordinator": frozenset({*_ANYONE, *COORDINATING, "receive"}),
    "worker": frozenset(
        {*_ANYONE, "signal:blocked", "escalate", "send:query", "checkpoint:artifact", "receive"}
    ),
    "observer": frozenset({*_ANYONE, "escalate", "checkpoint:observation"}),
}

DEEPEST = 16
SENDS = 4
"""How often an envelope is sent before it counts as undeliverable."""


def allows(before: State, after: State, is_root: bool) -> bool:
    """Nobody integrates the root, so it closes by itself."""
    return after in TRANSITIONS[before] or (is_root and (before, after) == ("active", "closed"))


def is_within(workspace: str, ancestor: str) -> bool:
    rest = workspace.removeprefix(ancestor)
    numbers = rest.split("~")
    return rest != workspace and not numbers[0] and all(map(str.isdecimal, numbers[1:]))
