"""One execution in memory: its code, its loop, and the inputs that drive them.

Live and on replay, every input goes through `_apply`: change the state, run the code until it
waits, and then record either that wait or the end.
"""

import asyncio
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any, cast

from perdure.clock import physical_ms
from perdure.engine.actor import Actor
from perdure.engine.stream import Stream
from perdure.engine.timers import Alarm
from perdure.errors import BadValue
from perdure.journal import events, failures, ids
from perdure.journal.entries import Entry, Origin
from perdure.journal.events import Event
from perdure.store.operations import Post
from perdure.store.records import ORPHANED, Hold, Message
from perdure.workflows import messages
from perdure.workflows.attempts import StepRunner
from perdure.workflows.definitions import Workflow
from perdure.workflows.invocations import Invocations
from perdure.workflows.kind import outcome_of
from perdure.workflows.loop import MOST_CALLBACKS, Halted, WorkflowLoop
from perdure.workflows.promises import Agenda, Promises
from perdure.workflows.recorder import Recorder
from perdure.workflows.signals import Signals
from perdure.workflows.timers import Timers

_INPUTS_PER_SLICE = 500
_SPINNING = Hold(
    "spinning",
    f"Its code ran {MOST_CALLBACKS:,} callbacks without waiting for anything durable. Wait on an "
    "asyncio.Event or a signal instead of looping on sleep(0), then release it.",
)


class Instance(Actor):
    origin: Origin
    _started: events.ExecutionStarted
    _main: asyncio.Task[None]
    _ending: events.Terminal

    def __init__(self, workflow: Workflow[..., Any], runner: StepRunner, stream: Stream) -> None:
        self.key = stream.identity.key
        self.stream = stream
        self.runner = runner
        self.clock = runner.node.engine.clock
        self.loop = WorkflowLoop(self)  # type: ignore[abstract]  # the rest is refused
        self.recorder = Recorder(stream, self.loop)
        self.promises = Promises()
        self.agenda = Agenda()
        self.invocations = Invocations(self)
        self.timers = Timers(self)
        self.signals = Signals(self)
        self.cancel_reason: str | None = None
        self._workflow = workflow
        self._started_at = 0
        self._restoring = True
        self._winding_down = False
        self._outgoing: list[tuple[str, messages.Mail]] = []
        self._alarm: Alarm | None = None

    # For the engine

    def restore(self, entries: Sequence[Entry[Event]]) -> Iterator[None]:
        self.origin = cast(Origin, entries[0].origin)
        self._started_at = entries[0].recorded_at
        recorder = self.recorder
        try:
            for count, entry in enumerate(recorder.inputs(entries), 1):
                recorder.now = time = self.clock.now() if recorder.live else entry.recorded_at
                # The code first runs when a worker takes it up, which the second entry dates.
                if count > 1 or not recorder.live:
                    time = entries[1].recorded_at if count == 1 else entry.recorded_at
                self._apply(entry.event, entry.sequence, entry.cause, time)
                if self.loop.halted:
                    return
                if count % _INPUTS_PER_SLICE == 0 and not recorder.live:
                    yield
        except Halted:
            self.stream.hold(cast(Hold, recorder.hold))
        self._restoring = False

    def resume(self) -> None:
        if self._main.done():
            self.recorder.now = self.clock.now()
            self._react(None, self.recorder.cause, 0)  # the end was put off until the first mail
        self._wake()
        if not self.invocations.ready:
            self.stream.made_progress()

    def deliver(self, message: Message) -> bool:
        # After downtime, timers and mail take effect in the order in which they fell due. A cancel
        # goes first: a timer could lead to an end, which the store refuses while one is unread.
        if not message.urgent:
            self._fire_before(min(physical_ms(message.hlc), self.clock.now()))
        if self.loop.halted:
            return False
        match messages.decoder.decode(message.body):
            case messages.Signal(name, payload):
                self.signals.arrived(name, payload, message.id)
            case messages.Cancel(reason) if self.cancel_reason is None:
                self.take_input(events.CancelRequested(reason), message.id)
            case messages.Result() as result:
                self.invocations.child_ended(result, message.id)
        return True

    def before_commit(self) -> None:
        if self.invocations.ready:
            self.invocations.record_starts()

    def after_commit(self) -> None:
        self.invocations.launch()

    def close(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        self.loop.tear_down()
        self.invocations.stop_all()

    @property
    def busy(self) -> bool:
        return bool(self.invocations.in_flight)

    @property
    def wake_at(self) -> int | None:
        return ORPHANED if self.invocations.ready or self.busy else self.agenda.earliest()

    @property
    def timer_count(self) -> int:
        return len(self.agenda)

    # For the parts

    def take_input(self, event: Event, cause: int | str) -> None:
        """Record something that has just happened, and let the code react."""
        now = self.recorder.now = self.clock.now()
        self.stream.made_progress()
        self._apply(event, self.stream.append(event, cause, now), cause, now)

    def post(self, key: str, mail: messages.Mail) -> None:
        """Send mail with the entries that the current input leads to, if they are new."""
        if self.recorder.live:
            self._outgoing.append((key, mail))

    # Inside

    def _apply(self, event: Event, sequence: int, cause: int | str, time: int) -> None:
        self.loop.seconds = max(self.loop.seconds, (time - self._started_at) / 1000)
        self._react(event, sequence, cause)

    def _react(self, event: Event | None, sequence: int, cause: int | str) -> None:
        recorder, stream = self.recorder, self.stream
        recorder.cause = sequence
        before = stream.head
        try:
            if event is not None:
                self._dispatch(event, sequence, cause)
            ending = self._run_code()
        except Halted:
            # The input stays, and what followed from it goes: it will be live again next time.
            stream.rewind(before)
            stream.hold(cast(Hold, recorder.hold))
            return
        except Exception as error:
            stream.rewind(before)
            stream.trip(error)
            return
        except KeyboardInterrupt:
            stream.drop()
            raise
        for key, mail in self._outgoing:
            self._send(key, mail, sequence)
        self._outgoing.clear()
        if ending is not None:
            self._end(ending)
        elif not self._restoring and (self.agenda or self._alarm):
            self._arm()

    def _dispatch(self, event: Event, sequence: int, cause: int | str) -> None:
        match event:
            case events.InvokeCompleted():
                self.invocations.completed(event)
            case events.InvokeStarted():
                self.invocations.started(event, sequence)
            case events.InvokeRetrying():
                self.invocations.retrying(event, sequence)
            case events.TimerFired():
                self.timers.fired(event)
            case events.SignalDelivered():
                self.signals.delivered(event, sequence, cause)
            case events.CancelRequested():
                self.cancel_reason, self.recorder.blocked = event.reason, False
                if not self._main.cancel(event.reason or None):  # it returned a moment ago
                    self._ending = events.ExecutionCancelled(event.reason)
            case events.ExecutionStarted():
                self._begin(event)

    def _begin(self, event: events.ExecutionStarted) -> None:
        try:
            args, kwargs = self._workflow.signature.unpack(event.input)
        except BadValue as error:
            self.recorder.unfit(str(error))
        self._started = event
        # An empty context: what the host has set in its own would not be there on replay.
        self._main = self.loop.create_task(
            self._call_workflow(args, kwargs), context=contextvars.Context()
        )

    async def _call_workflow(self, args: Any, kwargs: Any) -> None:
        signature = self._workflow.signature
        try:
            result = signature.pack_result(await self._workflow.fn(*args, **kwargs))
            signature.result.decode(result)
            self._ending = events.ExecutionCompleted(result)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            if self.loop.halted:
                raise
            if self.cancel_reason is not None and isinstance(error, asyncio.CancelledError):
                self._ending = events.ExecutionCancelled(self.cancel_reason)
            else:
                self._ending = events.ExecutionFailed(failures.capture(error))

    def _run_code(self) -> events.Terminal | None:
        recorder, loop = self.recorder, self.loop
        self._run_loop()
        if self._main.done():
            if not self._winding_down:
                # As `asyncio.run` does: cancel what is left, and wait while it cleans up.
                self._winding_down = True
                loop.cancel_tasks()
                self._run_loop()
            if loop.tasks_done():
                self.invocations.cancel_unawaited()
                if not self.invocations.open:
                    return self._record_ending()
        if not recorder.blocked and self.cancel_reason is None:
            recorder.record(self.promises.awaiting())
            recorder.blocked = True
        return None

    def _run_loop(self) -> None:
        if not self.loop.run():
            self.recorder.halt(_SPINNING)
        if self.loop.halted:
            raise Halted

    def _record_ending(self) -> events.Terminal | None:
        if self._restoring and self.recorder.live:
            return None  # a cancel that is already waiting must come first
        return self.recorder.act(self._ending)

    def _end(self, ending: events.Terminal) -> None:
        started = self._started
        if started.parent_id is not None and started.parent_key is not None:
            result = messages.Result(started.parent_id, outcome_of(self.key, ending))
            self._send(started.parent_key, result, self.recorder.sequence)
        self.stream.close(ending, yields=self.cancel_reason is None)

    def _send(self, key: str, mail: messages.Mail, cause: int) -> None:
        message_id = ids.entry_id(self.origin.stream_id, cause)
        urgent = isinstance(mail, messages.Cancel)
        body = messages.encode(mail)
        self.stream.send(Post(Message(message_id, key, self.stream.hlc, body, urgent)))

    def _wake(self) -> None:
        self._fire_before(self.clock.now())
        if not self.loop.halted:
            self._arm()

    def _fire_before(self, time: int) -> None:
        while not self.loop.halted and (position := self.agenda.pop_before(time)) is not None:
            if position in self.timers:
                self.timers.due(position)
            else:
                self.invocations.due(position)

    def _arm(self) -> None:
        when, alarm = self.agenda.earliest(), self._alarm
        if alarm is not None:
            if alarm.when == when and alarm.callback is not None:
                return
            alarm.cancel()
        timers = self.runner.node.engine.timers
        self._alarm = None if when is None else timers.at(when, self._wake)
