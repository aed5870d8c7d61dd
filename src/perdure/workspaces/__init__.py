"""Workspaces: agents that are bounded in time and cost, supervised, and alive after a crash."""

from perdure.errors import Conflict, Refused, WorkspaceFailed
from perdure.workspaces.agent import Agent, current
from perdure.workspaces.events import Clash
from perdure.workspaces.handle import Workspace
from perdure.workspaces.settings import Budget, Gate, OutagePolicy, Role
from perdure.workspaces.trails import Trail, TrailEntry
from perdure.workspaces.views import Checkpoint, Envelope, Outcome, Signal, Usage, WorkspaceInfo

__all__ = [
    "Agent",
    "Budget",
    "Checkpoint",
    "Clash",
    "Conflict",
    "Envelope",
    "Gate",
    "OutagePolicy",
    "Outcome",
    "Refused",
    "Role",
    "Signal",
    "Trail",
    "TrailEntry",
    "Usage",
    "Workspace",
    "WorkspaceFailed",
    "WorkspaceInfo",
    "current",
]
