"""What a step's body can ask of perdure, on the loop or from its thread."""

import asyncio
from typing import Any, TypeVar, overload

from msgspec import UNSET, Raw

from perdure.errors import UsageError
from perdure.journal import values
from perdure.workflows.attempts import Attempt, StepInfo, current_attempt
from perdure.workflows.loop import running_loop

T = TypeVar("T")


def current_step() -> StepInfo:
    """The attempt that the calling code belongs to."""
    return _attempt("current_step").info


def heartbeat(detail: object = UNSET) -> None:
    """Show that this attempt is alive, and leave `detail` for the next one to resume from.

    The detail is stored with the next commit, so a crash may lose the very latest. Raises
    `asyncio.CancelledError` once nobody waits for the attempt, which lets a thread stop early.
    """
    attempt = _attempt("heartbeat")
    if attempt.stopped:
        raise asyncio.CancelledError
    attempt.beat(None if detail is UNSET else values.encode(detail, "A heartbeat's detail"))


@overload
def last_heartbeat(type: type[T]) -> T | None: ...
@overload
def last_heartbeat(type: Any = Any) -> Any: ...
def last_heartbeat(type: Any = Any) -> Any:
    """The last detail that an earlier attempt at this call stored, or None."""
    detail = _attempt("last_heartbeat").last_heartbeat
    return None if detail is None else values.codec_for(type, "The last heartbeat").decode(detail)


def emit_from_step(value: Raw) -> None:
    attempt = _attempt("emit", "a @workflow function or a running @step")
    if not attempt.stopped:
        attempt.emit(value)


def _attempt(caller: str, where: str = "a running @step") -> Attempt:
    attempt = current_attempt.get(None)
    if attempt is None or running_loop() is not None:
        raise UsageError(f"perdure.{caller}() works only inside {where}.")
    return attempt
