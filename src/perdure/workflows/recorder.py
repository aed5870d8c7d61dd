"""Recording what the code does, or on replay checking it against what it did before.

A journal alternates between inputs, which come from outside the code, and the commands that the
code then gives. Replay feeds the same inputs in the same order, and expects the same commands.
All commands that follow an input are committed together, so the journal never ends among them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

from msgspec import Raw

from perdure.engine.stream import CODEC, MISMATCH, Stream
from perdure.errors import CodecError
from perdure.journal import events
from perdure.journal.entries import Entry
from perdure.journal.events import Event
from perdure.journal.wording import as_operation
from perdure.store.records import Hold
from perdure.workflows.loop import Halted, WorkflowLoop
from perdure.workflows.retry import ONE_ATTEMPT
from perdure.workflows.source_lines import running_line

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
_DONE = events.Outcome(ok=Raw(b"null"))


@dataclass(frozen=True)
class Difference:
    """The first point at which code does not fit a journal."""

    sequence: int
    message: str
    source: str | None
    """As `file:line`."""


def is_input(event: Event) -> bool:
    if type(event) is events.InvokeCompleted:
        return not event.abandoned
    return isinstance(event, _INPUTS)


class Recorder:
    def __init__(self, stream: Stream, loop: WorkflowLoop, where: Callable[[], str | None]) -> None:
        """`where` finds the line at which the code is waiting."""
        self.live = True
        self.blocked = False
        self.now = 0
        """The clock's reading for everything that one input leads to."""
        self.cause = 0
        """The sequence number of that input."""
        self.sequence = 0
        """The sequence number of the latest command."""
        self.hold: Hold | None = None
        self.difference: Difference | None = None
        self.patches: dict[int, str] = {}
        """The patches that the journal has taken, by position."""
        self._where = where
        self._stream = stream
        self._loop = loop
        self._history: Sequence[Entry[Event]] = ()
        self._next = 0

    def inputs(self, history: Sequence[Entry[Event]]) -> Iterator[Entry[Event]]:
        """The inputs to replay. What follows one that is the journal's last entry is live."""
        self._history = history
        self.patches = {
            event.promise_id: event.function_name
            for event in (entry.event for entry in history)
            if type(event) is events.InvokeScheduled and event.kind == "Patch"
        }
        while (entry := self._advance()) is not None:
            if not is_input(entry.event):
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
            if self._stream.is_full() and not isinstance(command, events.Terminal):
                self.halt(self._stream.limit_hold())
            cause = self.cause if cause is None else cause
            try:
                self.sequence = self._stream.append(command, cause, self.now)
            except CodecError as error:  # it must not become the workflow's own failure
                self.halt_for(error)
            return command
        entry = self._advance()
        if entry is None or type(entry.event) is not type(command):
            self.mismatch(entry, as_operation(command))
        if entry.event != command and not (same is not None and same(entry.event, command)):
            self.mismatch(entry, as_operation(command))
        self.sequence = entry.sequence
        return entry.event

    def instant(self, position: int, kind: events.InstantKind, name: str, value: Raw) -> None:
        """Record an invoke that is over at once. Its value may differ on replay."""
        self.act(events.InvokeScheduled(position, kind, name, value, ONE_ATTEMPT), _same_instant)
        self.record(events.InvokeStarted(position, 1), cause=self.sequence)
        self.record(events.InvokeCompleted(position, _DONE, 1), cause=self.sequence)

    def pass_patches(self) -> None:
        """Replay skips the record of a patch, so that the call to `patched` can be removed."""
        while self.patches and (entry := self._peek()) is not None:
            if getattr(entry.event, "promise_id", None) not in self.patches:
                return
            self._next += 1
            self.blocked = False

    def ending_is_put_off(self) -> bool:
        """On replay: whether the code had ended here, and its record waited for one more input."""
        self.pass_patches()
        entry = self._peek()
        return entry is not None and is_input(entry.event)

    def mismatch(self, entry: Entry[Event] | None, instead: str) -> NoReturn:
        if entry is None or is_input(entry.event):
            sequence = self._history[self._next - 1].sequence
            before = "waits" if entry is None else f"is waiting when {as_operation(entry.event)}"
        else:
            sequence, before = entry.sequence, as_operation(entry.event)
        self.unfit(
            f"At entry {sequence} the journal {before}, but the code now {instead}.", sequence
        )

    def unfit(self, why: str, sequence: int | None = None) -> NoReturn:
        source = running_line() or self._where()
        self.difference = self.difference or Difference(
            self.cause if sequence is None else sequence, why, source
        )
        if self._stream.sealer.codec is not None:  # the reason is stored, and may quote values
            why = "The code does not fit the journal, and `perdure replay` shows how."
        where = f" ({source})." if source else "."
        fix = "Deploy code that fits the journal, and put changes under a new version."
        self.halt(Hold(MISMATCH, f"{why.removesuffix('.')}{where} {fix}"))

    def halt(self, hold: Hold) -> NoReturn:
        self.hold = self.hold or hold
        self._loop.halted = True
        raise Halted

    def halt_for(self, error: CodecError) -> NoReturn:
        self.halt(Hold(CODEC, str(error)))

    def dispose(self) -> None:
        del self._loop, self._where

    def _peek(self) -> Entry[Event] | None:
        while self._next < len(self._history):
            entry = self._history[self._next]
            if type(entry.event) is not events.ExecutionResumed:  # it follows from the rest
                return entry
            self._next += 1
        return None

    def _advance(self) -> Entry[Event] | None:
        if self.patches:
            self.pass_patches()
        if (entry := self._peek()) is not None:
            self._next += 1
        return entry


def same_promise(recorded: Any, command: Any) -> bool:
    """For commands whose other fields are the very values that replay must take over."""
    return bool(recorded.promise_id == command.promise_id)


def _same_instant(recorded: events.InvokeScheduled, command: events.InvokeScheduled) -> bool:
    return same_promise(recorded, command) and (
        (recorded.kind, recorded.function_name) == (command.kind, command.function_name)
    )
