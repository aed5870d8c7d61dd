"""An execution's state, as every command reports it."""

from typing import Any

from perdure.cli import wording
from perdure.cli.output import Part
from perdure.journal.status import Status
from perdure.runtime import ExecutionInfo

_STYLES = {
    Status.RUNNING: "cyan",
    Status.BLOCKED: "cyan",
    Status.CANCELLING: "magenta",
    Status.COMPLETED: "green",
    Status.FAILED: "red",
    Status.CANCELLED: "magenta",
}


def as_object(info: ExecutionInfo) -> dict[str, Any]:
    return {
        "key": info.key,
        "status": info.status,
        "result": info.result,
        "error": info.cancel_reason if info.error is None else str(info.error),
        "hold": None if info.hold is None else info.hold.reason,
        "hold_kind": None if info.hold is None else info.hold.kind,
        "workflow": info.workflow,
        "version": info.version,
        "created_at": info.created_at,
        "updated_at": info.updated_at,
        "entries": info.entries,
    }


def status(info: ExecutionInfo) -> tuple[str, str]:
    """The status in words, and its style."""
    if info.hold is not None:
        return f"{info.status}, held ({info.hold.kind})", "yellow"
    return info.status, _STYLES[info.status]


def how_to_release(key: str, store: str) -> list[Part]:
    return ["To end the hold: ", (wording.command("release", key, store=store), "bold")]
