"""Recording what the code does, or on replay checking it against what it did before.

A journal alternates between inputs, which come from outside the code, and the commands that the
code then gives. Replay feeds the same inputs in the same order, and expects the same commands.
All commands that follow an input are committed together, so the journal never ends among them.
"""

import asyncio
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from perdure.engine.node import MISMATCH
from perdure.engine.stream import Stream
from perdure.journal import events
from perdure.journal.entries import Entry
from perdure.journal.events import Event
from perdure.journal.wording import as_operation
from perdure.store.records import Hold
from perdure.workflows.loop import Halted, WorkflowLoop, running_loop

E = TypeVar("E", bound=Event)

_RESUMED = events.ExecutionResumed()
_INPUTS = (
    events.ExecutionStarted,
    events.CancelRequested,
    events.InvokeStarted,
    events.InvokeRetrying,
    events.TimerFired,
    events.SignalDelivered,
)
_LIBRARIES = (f"{Path(__file__).parents[1]}/", f"{Path(asyncio.__file__).parent}/")


def _is_input(event: Event) -> bool:
    if type(event) is events.InvokeCompleted:
        return not event.abandoned
    return isinstance(event, _INPUTS)


class Recorder:
    def __init__(self, stream: Stream, loop: WorkflowLoop) -> None:
        self.live = True
        self.blocked = False
        self.now = 0
        """The clock's reading for everything that one input leads to."""
        self.cause = 0
        """The sequence number of that input."""
        self.sequence = 0
        """The sequence number of the latest command."""
        self.hold: Hold | None = None
        self._stream = stream
        self._loop = loop
        self._history: Sequence[Entry[Event]] = ()
        self._next = 0

    def inputs(self, history: Sequence[Entry[Event]]) -> Iterator[Entry[Event]]:
        """The inputs to replay. What follows one that is the journal's last entry is live."""
        self._history = history
        while (entry := self._advance()) is not None:
            if not _is_input(entry.event):
                self.mismatch(entry, "does nothing")
            self.live = self._next == len(history)
            yield entry
        self.live, self._history = True, ()

    def act(self, command: E, same: Callable[[E, E], bool] | None = None) -> E:
        """Record a command that only a running execution can give."""
        self.resume()
        return self.record(command, same)

    def resume(self) -> None:
        if self._loop.halted:
            raise Halted
        if self.blocked:
            self.blocked = False
            if self.live:
                self._stream.append(_RESUMED, self.cause, self.now)

    def record(
        self, command: E, same: Callable[[E, E], bool] | None = None, cause: int | None = None
    ) -> E:
        """The command as the journal has it. On replay, `same` judges one of the right type."""
        if self._loop.halted:
            raise Halted
        if self.live:
            # The end always fits. It may have been put off for mail, which replay could not repeat.
            if self._stream.full and not isinstance(command, events.Terminal):
                self.halt(self._stream.limit_hold())
            cause = self.cause if cause is None else cause
            self.sequence = self._stream.append(command, cause, self.now)
            return command
        entry = self._advance()
        if entry is None or type(entry.event) is not type(command):
            self.mismatch(entry, as_operation(command))
        if entry.event != command and not (same is not None and same(entry.event, command)):
            self.mismatch(entry, as_operation(command))
        self.sequence = entry.sequence
        return entry.event

    def mismatch(self, entry: Entry[Event] | None, instead: str) -> NoReturn:
        if entry is None or _is_input(entry.event):
            sequence = self._history[self._next - 1].sequence
            before = "waits" if entry is None else f"is waiting when {as_operation(entry.event)}"
        else:
            sequence, before = entry.sequence, as_operation(entry.event)
        self.unfit(
            f"At entry {sequence} the journal {before}, but the code now {instead}{_source_line()}."
        )

    def unfit(self, why: str) -> NoReturn:
        fix = "Deploy code that fits the journal, and put changes under a new version."
        self.halt(Hold(MISMATCH, f"{why} {fix}"))

    def halt(self, hold: Hold) -> NoReturn:
        self.hold = self.hold or hold
        self._loop.halted = True
        raise Halted

    def _advance(self) -> Entry[Event] | None:
        while self._next < len(self._history):
            entry = self._history[self._next]
            self._next += 1
            if type(entry.event) is not events.ExecutionResumed:  # it follows from the rest
                return entry
        return None


def same_promise(recorded: Any, command: Any) -> bool:
    """For commands whose other fields are the very values that replay must take over."""
    return bool(recorded.promise_id == command.promise_id)


def _source_line() -> str:
    """Where the workflow's own code is, if it is on the stack."""
    frame = sys._getframe().f_back if running_loop() else None
    while frame is not None and frame.f_code is not WorkflowLoop._drain.__code__:
        if not frame.f_code.co_filename.startswith(_LIBRARIES):
            return f" ({frame.f_code.co_filename}:{frame.f_lineno})"
        frame = frame.f_back
    return ""
