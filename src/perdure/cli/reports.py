"""An execution's state, as every command reports it."""

from typing import Any

from perdure.cli import payloads, wording
from perdure.cli.output import Part
from perdure.engine.stream import CODEC
from perdure.journal.sealing import is_sealed
from perdure.journal.status import Status
from perdure.runtime import ExecutionInfo
from perdure.store.records import INCIDENT

_STYLES = {
    Status.RUNNING: "cyan",
    Status.BLOCKED: "cyan",
    Status.CANCELLING: "magenta",
    Status.COMPLETED: "green",
    Status.FAILED: "red",
    Status.CANCELLED: "magenta",
}
_CAUSES = {"timeout": "timed out", "terminate": "terminated"}


def as_object(info: ExecutionInfo) -> dict[str, Any]:
    return {
        "key": info.key,
        "status": info.status,
        "result": None if is_sealed(info.result) else info.result,
        "error": info.cancel_reason if info.error is None else payloads.text_of(info.error),
        "hold": None if info.hold is None else info.hold.reason,
        "hold_kind": None if info.hold is None else info.hold.kind,
        "workflow": info.workflow,
        "version": info.version,
        "created_at": info.created_at,
        "updated_at": info.updated_at,
        "entries": info.entries,
        "labels": info.labels,
        "queued": info.queued,
        "generation": info.generation,
        "forked_from": info.forked_from,
        "cancel_cause": info.cancel_cause,
        "sealed": is_sealed(info.result) or is_sealed(info.error),
        "cursor": info.cursor,
    }


def status(info: ExecutionInfo) -> tuple[str, str]:
    """The status in words, and its style."""
    if info.hold is not None:
        return f"{info.status}, held ({info.hold.kind})", "yellow"
    if info.queued and not info.status.finished:
        return "queued", "blue"
    cause = f" ({_CAUSES[info.cancel_cause]})" if info.cancel_cause in _CAUSES else ""
    return f"{info.status}{cause}", _STYLES[info.status]


def how_to_release(info: ExecutionInfo, store: str) -> list[Part]:
    lacks_codec = info.hold is not None and info.hold.kind == CODEC
    words = "Once every worker has the codec and its keys: " if lacks_codec else "To end the hold: "
    command = (wording.command("release", info.key, store=store), "bold")
    if info.hold is not None and info.hold.kind == INCIDENT:
        fix = """\nTo set variables first, add: --set '{"name": value}'"""
        return ["To try again: ", command, fix]
    return [words, command]
