"""Where a workflow's own code is, as `file:line`, for the report of a mismatch."""

import asyncio
import inspect
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from types import FrameType
from typing import Any

from perdure.workflows.loop import WorkflowLoop, running_loop

_LIBRARIES = (f"{Path(__file__).parents[1]}/", f"{Path(asyncio.__file__).parent}/")


def running_line() -> str | None:
    """None unless that code is on the stack."""
    frames = []
    frame = sys._getframe().f_back if running_loop() else None
    while frame is not None and frame.f_code is not WorkflowLoop._drain.__code__:
        frames.append(frame)
        frame = frame.f_back
    return _first_own(frames)


def waiting_line(fn: Callable[..., Any], task: asyncio.Task[None] | None) -> str | None:
    """The innermost line at which the main task waits, or else the first line of `fn`."""
    frames, awaited = [], task and task.get_coro()
    while (frame := getattr(awaited, "cr_frame", None)) is not None:
        frames.append(frame)
        awaited = getattr(awaited, "cr_await", None)
    code = getattr(inspect.unwrap(fn), "__code__", None)
    return _first_own(reversed(frames)) or (code and f"{code.co_filename}:{code.co_firstlineno}")


def _first_own(frames: Iterable[FrameType]) -> str | None:
    for frame in frames:
        if not frame.f_code.co_filename.startswith(_LIBRARIES):
            return f"{frame.f_code.co_filename}:{frame.f_lineno}"
    return None
