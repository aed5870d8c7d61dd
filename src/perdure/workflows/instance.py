"""One execution in memory: its code, its loop, and the inputs that drive them.

Live and on replay, every input goes through `_apply`: change the state, run the code until it
waits, and then record either that wait or the end.
"""

import asyncio
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

from msgspec import Raw, Struct
from msgspec.structs import replace

from perdure.clock import physical_ms
from perdure.clock.agenda import Agenda
from perdure.engine.actor import Actor
from perdure.engine.authority import Authority
from perdure.engine.stream import Stream
from perdure.engine.timers import Alarm
from perdure.errors import AlreadyFinished, BadValue, CodecError
from perdure.journal import events, failures, ids
from perdure.journal.entries import Entry, Origin
from perdure.journal.events import Event
from perdure.store.operations import Effect
from perdure.store.records import ORPHANED, READY, Hold, Message, Source, Topic
from perdure.workflows import announcements, endings, kind, messages, notes
from perdure.workflows.attempts import StepRunner
from perdure.workflows.definitions import Workflow
from perdure.workflows.evolving import continuation_in
from perdure.workflows.invocations import Invocations
from perdure.workflows.loop import MOST_CALLBACKS, Halted, WorkflowLoop
from perdure.workflows.promises import Promises
from perdure.workflows.recorder import Recorder
from perdure.workflows.signals import Signals
from perdure.workflows.source_lines import waiting_line
from perdure.workflows.timers import Timers
from perdure.workflows.topics import Topics

_INPUTS_PER_SLICE = 500
_DEADLINE = -1  # its position in the agenda
_SPINNING = Hold(
    "spinning",
    f"Its code ran {MOST_CALLBACKS:,} callbacks without waiting for anything durable. Wait on an "
    "asyncio.Event or a signal instead of looping on sleep(0), then release it.",
)


class Instance(Actor):
    # Without slots, every attribute of an object that has 30 or more is slow.
    __slots__ = (
        "_alarm", "_cancel", "_deadline", "_ending", "_main", "_outgoing", "_restoring",
        "_started_at", "_winding_down", "agenda", "clock", "generation", "impasse", "invocations",
        "key", "loop", "on_dispose", "origin", "patches", "promises", "recorder", "replaying",
        "runner", "signals", "source", "started", "stream", "summarise", "timers", "topics",
        "workflow",
    )  # fmt: skip

    origin: Origin
    started: events.ExecutionStarted
    _main: asyncio.Task[None]
    _ending: events.Terminal

    def __init__(self, workflow: Workflow[..., Any], runner: StepRunner, stream: Stream) -> None:
        self.key = stream.identity.key
        self.generation = stream.identity.generation
        self.workflow = workflow
        self.stream = stream
        self.runner = runner
        self.clock = runner.node.engine.clock
        self.loop = WorkflowLoop(self)  # type: ignore[abstract]  # the rest is refused
        self.recorder = Recorder(stream, self.loop, self._waiting_line)
        self.promises = Promises()
        self.agenda: Agenda[int] = Agenda()
        self.invocations = Invocations(self)
        self.timers = Timers(self)
        self.signals = Signals(self)
        self.topics = Topics(self)
        self.source: Source | None = None
        self.impasse: Hold | None = None
        """While the code sets this, the execution is held whenever no step is running."""
        self.summarise = announcements.no_summary
        self.patches: dict[str, bool] = {}
        self.replaying = False
        self.on_dispose: Callable[[], None] | None = None
        self._cancel: events.CancelRequested | None = None
        self._deadline: int | None = None
        self._started_at = 0
        self._restoring = True
        self._winding_down = False
        self._outgoing: list[Effect] = []
        self._alarm: Alarm | None = None

    # For the engine

    def forestall(self, entries: Sequence[Entry[Event]], first: Message) -> bool:
        started = cast(events.ExecutionStarted, entries[0].event)
        # What is cancelled while it waits to start has nothing to clean up.
        unstarted = len(entries) == 1 and started.placement is not None and not self.generation
        if not (endings.is_terminate(first) or (first.urgent and unstarted)):
            return False
        endings.end_at_once(self.stream, entries, first, self.clock.now())
        return True

    async def prepare(self, entries: Sequence[Entry[Event]]) -> None:
        if (digest := cast(events.ExecutionStarted, entries[0].event).source) is not None:
            await self.runner.node.engine.sources.fetch(digest)

    def restore(self, entries: Sequence[Entry[Event]]) -> Iterator[None]:
        self.replaying = len(entries) > 1
        self.origin = cast(Origin, entries[0].origin)
        self._started_at = entries[0].recorded_at
        recorder = self.recorder
        try:
            for count, entry in enumerate(recorder.inputs(entries), 1):
                self.promises.reserved = recorder.patches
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
        self._restoring = self.replaying = False
        if not self.loop.halted and self.started.forked_from is not None:
            self.topics.renew()

    def resume(self) -> None:
        self.wake()
        if self._main.done() and not self.loop.halted:
            self.recorder.now = self.clock.now()
            self._react(None, self.recorder.cause, 0)  # the end was put off until the first mail
        if not self.invocations.ready:
            self.stream.made_progress()
        if self.impasse is not None:
            self.stream.touch()

    def wake(self) -> None:
        self._fire_before(self.stream.read_until)
        if not self.loop.halted:
            self._arm()

    def deliver(self, message: Message) -> bool:
        mail = messages.read(message, self.stream.sealer)
        if isinstance(mail, messages.Cancel) and mail.terminate:
            self.stream.release()  # `forestall` does the rest, on whichever node loads it
        elif not message.urgent:
            # After downtime, timers and mail take effect in the order in which they fell due. A
            # cancel goes first: a timer could lead to an end, which the store would then refuse.
            self._fire_before(min(physical_ms(message.hlc), self.clock.now()))
        if self.loop.halted:
            return False
        length = self.stream.length
        match mail:
            case messages.Signal():
                self.signals.arrived(mail, message.id)
            case messages.Published():
                self.topics.arrived(mail, message.id)
            case messages.Cancel(reason) if self._cancel is None:
                self.take_input(events.CancelRequested(reason), message.id)
            case messages.Result():
                self.invocations.result_came(mail, message.id)
        return self.stream.writable or self.stream.length > length  # else the codec failed on it

    def before_commit(self) -> None:
        if self.invocations.ready:
            self.invocations.record_starts()
        if self.impasse is not None and not (self.invocations.ready or self.invocations.in_flight):
            hold, self.impasse = self.impasse, None
            self.stream.hold(hold)

    def after_commit(self) -> None:
        self.invocations.launch()
        if self.invocations.ready and self.stream.may_start:
            self.stream.touch()  # more than one commit starts

    def close(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        self.loop.tear_down()
        self.invocations.stop_all()

    def dispose(self) -> None:
        # The parts keep their way back here, which a step that reports late still needs.
        if self.on_dispose is not None:
            self.on_dispose()
        self.recorder.dispose()
        del self.loop, self.invocations, self.timers, self.signals, self.topics
        del self._main, self.on_dispose

    @property
    def busy(self) -> bool:
        calls = self.invocations.in_flight.values()
        if self.stream.authority is Authority.ACTIVE_OWNER:
            return bool(calls)
        return any(call.running is None or not call.running.waiting for call in calls)

    @property
    def wake_at(self) -> int | None:
        calls = self.invocations
        if calls.ready or calls.in_flight:
            return ORPHANED
        return self.agenda.earliest() if self.impasse is None else READY

    @property
    def timer_count(self) -> int:
        return len(self.agenda)

    # For the parts

    @property
    def cancel_reason(self) -> str | None:
        return None if self._cancel is None else self._cancel.reason

    def take_input(self, event: Event, cause: int | str) -> None:
        """Record something that has just happened, and let the code react."""
        now = self.recorder.now = self.clock.now()
        self.stream.made_progress()
        try:
            sequence = self.stream.append(event, cause, now)
        except CodecError as error:
            self.stream.trip(error)
        else:
            self._apply(event, sequence, cause, now)

    def post(self, key: str, mail: messages.Mail) -> None:
        """Send mail with the entries that the current input leads to, if they are new."""
        if self.recorder.live:
            cause = self.recorder.cause
            post = endings.post_from(self.stream, self.origin, cause, key, mail)
            if isinstance(mail, messages.Signal):  # one input may lead to several
                post.message = replace(post.message, id=f"{post.message.id} {len(self._outgoing)}")
            self._outgoing.append(post)

    def publish(self, topic: Topic, name: str, value: Raw | Struct) -> None:
        """Like `post`, for a note."""
        if self.recorder.live:
            try:
                self._outgoing.append(notes.keep(self.stream.sealer, self.key, topic, name, value))
            except CodecError as error:
                self.recorder.halt_for(error)

    def effect(self, effect: Effect) -> None:
        """Like `post`, for anything else that the store does."""
        if self.recorder.live:
            self._outgoing.append(effect)

    # Inside

    def _waiting_line(self) -> str | None:
        return waiting_line(self.workflow.fn, getattr(self, "_main", None))

    def _apply(self, event: Event, sequence: int, cause: int | str, time: int) -> None:
        if (seconds := (time - self._started_at) / 1000) > self.loop.seconds:
            self.loop.seconds = seconds
        self._react(event, sequence, cause)

    def _react(self, event: Event | None, sequence: int, cause: int | str) -> None:
        recorder, stream = self.recorder, self.stream
        recorder.cause = sequence
        before = stream.head
        try:
            if event is not None:
                self._dispatch(event, sequence, cause)
            ending = self._run_code()
            if ending is not None:
                self._end(ending)
                return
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
        if self._outgoing:
            self._send_outgoing()
        if not self._restoring and (self.agenda or self._alarm):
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
                self.signals.delivered(event, sequence, str(cause))
            case events.CancelRequested():
                self._cancel, self.recorder.blocked = event, False
                self.agenda.remove(_DEADLINE)
                if not self._main.cancel(event.reason or None):  # it returned a moment ago
                    self._ending = events.ExecutionCancelled(event.reason, event.cause)
            case events.ExecutionStarted():
                self._begin(event)

    def _begin(self, event: events.ExecutionStarted) -> None:
        try:
            args, kwargs = self.workflow.signature.unpack(event.input)
        except BadValue as error:
            self.recorder.unfit(str(error))
        self.started, self._deadline = event, event.deadline
        if event.source is not None:
            self.source = self.runner.node.engine.sources[event.source]
        if event.deadline is None and event.timeout is not None:
            self._deadline = self._started_at + round(self.loop.seconds * 1000) + event.timeout
        if self._deadline is not None:
            self.agenda.add(_DEADLINE, self._deadline)
        # An empty context: what the host has set in its own would not be there on replay.
        self._main = self.loop.create_task(
            self._call_workflow(args, kwargs), context=contextvars.Context()
        )

    async def _call_workflow(self, args: Any, kwargs: Any) -> None:
        signature = self.workflow.signature
        try:
            result = signature.pack_result(await self.workflow.fn(*args, **kwargs))
            signature.result.decode(result)
            self._ending = events.ExecutionCompleted(result)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            if self.loop.halted:
                raise
            cancel, continuing = self._cancel, continuation_in(error)
            if cancel is not None and (continuing or isinstance(error, asyncio.CancelledError)):
                self._ending = events.ExecutionCancelled(cancel.reason, cancel.cause)
            elif continuing is not None:
                self._ending = events.ExecutionCompleted(
                    continuing.packed, continuing.workflow.digest
                )
                self.runner.expect(continuing.workflow)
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
        if recorder.patches:
            recorder.pass_patches()
        if not recorder.blocked and self._cancel is None:
            recorder.record(self.promises.awaiting())
            recorder.blocked = True
        return None

    def _run_loop(self) -> None:
        if not self.loop.run():
            self.recorder.halt(_SPINNING)
        if self.loop.halted:
            raise Halted

    def _record_ending(self) -> events.Terminal | None:
        if self.recorder.live:
            # When it has just been loaded, a cancel that is already waiting must come first.
            return None if self._restoring else self.recorder.act(self._ending)
        if self.recorder.ending_is_put_off():
            return None
        # Only a check of new code replays a journal to its end.
        same = functools.partial(endings.alike, self.workflow.signature.result)
        return self.recorder.act(self._ending, same)

    def _end(self, ending: events.Terminal) -> None:
        stream, yields = self.stream, self._cancel is None
        if not isinstance(ending, events.ExecutionCompleted) or ending.continued_as is None:
            self.invocations.cancel_bequeathed()
            self._outgoing += endings.report(stream, self.origin, self.started, ending)
            news = announcements.announcement(
                stream, self.origin, self.started, ending, self.summarise
            )
            self._send_outgoing()
            stream.close(ending, yields, afterword=news)
            return
        started = replace(
            self.started,
            component_digest=ending.continued_as,
            input=ending.result,
            deadline=self._deadline,
            generation=self.generation + 1,
            inherited=self.invocations.bequeathed or None,
        )
        cause = ids.entry_id(self.origin.stream_id, self.recorder.sequence)
        heir = kind.creation(started, self.clock, stream.sealer, cause, self.origin.correlation_id)
        heir.placement = None  # it keeps the place that this generation has
        carried = [
            messages.message(message_id, self.key, stream.hlc, signal, stream.sealer)
            for message_id, signal in self.signals.unreceived()
        ]
        for request in self.signals.unanswered:
            error = AlreadyFinished(f"Execution {self.key!r} continued as new without a reply.")
            self.publish("reply", request, events.Outcome(error=failures.capture(error)))
        self._send_outgoing()
        stream.close(ending, yields, heir, carried)

    def _send_outgoing(self) -> None:
        for effect in self._outgoing:
            self.stream.send(effect)
        self._outgoing.clear()

    def _fire_before(self, time: int) -> None:
        while not self.loop.halted and (position := self.agenda.pop_before(time)) is not None:
            if position == _DEADLINE:
                limit = (self.started.timeout or 0) / 1000
                reason = f"it ran past its timeout of {limit:g} s"
                self.take_input(events.CancelRequested(reason, "timeout"), cause=0)
            elif position in self.timers:
                self.timers.due(position)
            else:
                self.invocations.due(position)

    def _arm(self) -> None:
        when, alarm = self.agenda.earliest(), self._alarm
        if alarm is not None:
            if alarm.when == when and alarm.callback is not None:
                return
            alarm.cancel()
        node = self.runner.node
        catch_up = functools.partial(node.catch_up, self.stream)
        self._alarm = None if when is None else node.engine.timers.at(when, catch_up)
