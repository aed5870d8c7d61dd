"""What an execution of a process is given beside its variables, and what children report."""

from typing import Any

from msgspec import Struct

from perdure.processes.kernel import State

REPORT = "~child"
"""The signal by which a called process reaches its caller."""


class Report(Struct, omit_defaults=True):
    key: str
    escalation: str | None = None
    variables: dict[str, Any] = {}
    incident: str | None = None
    """With neither this nor an escalation, it says that the child's incidents are over."""


class Saved(Struct, omit_defaults=True):
    """An instance between two journals."""

    state: State
    children: dict[int, str] = {}
    """The id of the child that each wait has started."""
    troubles: dict[int, str] = {}


class Opening(Struct, omit_defaults=True):
    process: str = ""
    """By default, the one that the workflow is named after."""
    at: str = ""
    trigger: int = 0
    called: bool = False
    fails: bool = False
    stopped_by: dict[str, bool] = {}
    hands_back: list[str] = []
    saved: Saved | None = None
