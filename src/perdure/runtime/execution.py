"""A handle on one execution, wherever it runs."""

from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast, overload

from msgspec import Raw

from perdure.engine.engine import Engine
from perdure.engine.patience import persevere
from perdure.engine.stream import DAMAGED, Stream
from perdure.errors import AlreadyFinished, BadValue, Held, KeyConflict, PerdureError, UsageError
from perdure.journal import events, exchange, failures, ids, values
from perdure.journal.events import Outcome
from perdure.journal.ids import name_in
from perdure.journal.status import Status
from perdure.runtime import inspection, sending, termination
from perdure.runtime.inspection import ExecutionInfo
from perdure.runtime.starting import made_up_key
from perdure.store.operations import Release
from perdure.store.records import INCIDENT, Note, StreamRecord, Topic
from perdure.workflows import messages, notes
from perdure.workflows.definitions import Workflow, check_version
from perdure.workflows.forks import Fork
from perdure.workflows.kind import EXECUTION, outcome_of

if TYPE_CHECKING:
    from perdure.processes.progress import ProcessInfo

R = TypeVar("R", covariant=True)
T = TypeVar("T")


@dataclass(frozen=True)
class Output(Generic[T]):
    """One value that an execution has emitted."""

    offset: int
    """From 0. To go on after this value, give `offset + 1` to `Execution.output`."""
    value: T
    step: str | None
    """The idempotency key of the step that emitted it, or None for the workflow itself."""
    attempt: int | None
    """A higher one for the same step means that the step has begun again."""


class Execution(Generic[R]):
    """Comes from `Runtime.start` or `Runtime.execution`."""

    def __init__(
        self,
        key: str,
        engine: Callable[[], Engine],
        workflow_for: Callable[[str], Workflow[..., Any] | None],
        stream: Stream | None = None,
    ) -> None:
        self.key = key
        self._engine = engine
        self._workflow_for = workflow_for
        self._stream = stream

    def __repr__(self) -> str:
        return f"<Execution {self.key!r}>"

    # Looking

    async def result(self) -> R:
        """Wait for the end, and return what the workflow returned or raise what it raised.

        Raises `Cancelled` if it was cancelled, and `Held` if it needs a person. Cancelling this
        wait does nothing to the execution.
        """
        route, ending = await self._ending()
        result = self._value_of(outcome_of(self.key, ending))
        workflow = self._workflow_for(route)
        decode = values.plain if workflow is None else workflow.signature.result.decode
        return cast(R, decode(result))

    async def status(self) -> Status:
        """The status as committed. A held execution keeps the one that it had."""
        return inspection.status_of(await self._record())

    async def info(self) -> ExecutionInfo:
        """The status with the result, the error or the hold. It does not wait."""
        engine, record = self._engine(), await self._record()
        ending = await inspection.verified_ending(engine.store, record) if record.closed else None
        first = await inspection.event_at(engine.store, record, 0)
        return inspection.info_from(record, ending, first, engine.sealer)

    async def journal(self, generation: int | None = None) -> list[dict[str, Any]]:
        """Every entry of one generation, as `perdure journal --json` prints it."""
        store = self._engine().store
        record = await inspection.find_execution(store, self.key, generation)
        history = await inspection.history_of(store, record)
        return [values.plain(messages.encode(line)) for line in exchange.export(history.entries)]

    async def process(self) -> "ProcessInfo":
        """Of a BPMN process or a playbook: its variables, where its tokens are, its incidents."""
        from perdure.runtime import processes  # few programs need them, and they are slow to load

        return (await processes.look(self._engine(), await self._record()))[1]

    async def svg(self) -> str:
        """Its diagram, with the finished, active and failed elements marked."""
        from perdure.runtime import processes

        return processes.svg_of(*await processes.look(self._engine(), await self._record()))

    @overload
    async def state(self) -> dict[str, Any]: ...
    @overload
    async def state(self, name: str, type: type[T]) -> T | None: ...
    @overload
    async def state(self, name: str, type: Any = Any) -> Any: ...
    async def state(self, name: str | None = None, type: Any = Any) -> Any:
        """What the workflow has published with `set_state`: all of it, or one value or None."""
        engine = self._engine()
        if name is not None:
            ids.check_name(name, "The name of a state")
        await self._record()
        found = await persevere(engine.store.notes, self.key, "state", name, 0)
        state = {note.name: notes.read(engine.sealer, note, Raw) for note in found}
        if name is None:
            return {name: values.plain(raw) for name, raw in state.items()}
        return values.codec_for(type, f"The state {name!r}").decode(state[name]) if state else None

    @overload
    def output(
        self, offset: int = 0, *, type: type[T], follow: bool = True
    ) -> AsyncIterator[Output[T]]: ...
    @overload
    def output(
        self, offset: int = 0, *, type: Any = Any, follow: bool = True
    ) -> AsyncIterator[Output[Any]]: ...
    async def output(
        self, offset: int = 0, *, type: Any = Any, follow: bool = True
    ) -> AsyncIterator[Output[Any]]:
        """What is emitted, in order, from `offset`. With `follow`, until the execution ends."""
        if isinstance(offset, bool) or not isinstance(offset, int) or not 0 <= offset < 2**63:
            raise BadValue(f"offset must be a whole number from 0 up, not {offset!r}.")
        codec = values.codec_for(type, "The output")
        while found := await self._notes("output", "", offset, follow):
            for note in found:
                emitted = notes.read(self._engine().sealer, note, notes.Emitted)
                offset = cast(int, note.position) + 1
                yield Output(offset - 1, codec.decode(emitted.value), emitted.step, emitted.attempt)

    # Talking

    async def signal(self, name: str, payload: object = None, *, id: str | None = None) -> None:
        """Send a signal. It is durable when this returns, and kept until it is received.

        Of all the signals with one name and one `id`, only the first is delivered.
        """
        await self._send(sending.signal(name, payload), id)

    @overload
    async def ask(
        self, name: str, payload: object = None, *, type: type[T], id: str | None = None
    ) -> T: ...
    @overload
    async def ask(
        self, name: str, payload: object = None, *, type: Any = Any, id: str | None = None
    ) -> Any: ...
    async def ask(
        self, name: str, payload: object = None, *, type: Any = Any, id: str | None = None
    ) -> Any:
        """Send a request to `receive_request`, and wait for the reply or raise its error.

        Asking again with the same name and `id` sends nothing, and gives the same answer.
        """
        codec = values.codec_for(type, f"The reply to {name!r}")
        request_id = await self._send(sending.signal(name, payload, request=True), id)
        for note in await self._notes("reply", cast(str, request_id), 0, wait=True):
            return codec.decode(self._value_of(notes.read(self._engine().sealer, note, Outcome)))
        raise AlreadyFinished(f"Execution {self.key!r} finished without a reply to {name!r}.")

    # Operating

    async def cancel(self, reason: str = "") -> bool:
        """Ask the execution to stop and clean up. False if it had already finished.

        After True, its code gets `asyncio.CancelledError` before it can finish.
        """
        return await self._send(sending.cancel(reason)) is not None

    async def terminate(self, reason: str = "") -> bool:
        """End it and its children now, with no clean-up. False if it had already finished.

        It needs no worker, and ends an execution that is held too.
        """
        engine, record = self._engine(), await self._record()
        if record.hold is not None and record.hold.kind == DAMAGED:
            raise inspection.damaged(record, "nothing can be added to it")
        if record.closed or await self._send(sending.cancel(reason, terminate=True)) is None:
            return False
        await termination.see_through(engine, self.key)
        return True

    async def release(self, variables: Mapping[str, object] | None = None) -> bool:
        """End a hold, so that a worker tries again. False if there was none.

        For a process's incident, `variables` are set first.
        """
        engine, changes = self._engine(), sending.variables_of(variables)
        if (hold := (await self._record()).hold) is None:
            return False
        if hold.kind == INCIDENT:
            return await engine.submit(Release(self.key, sending.retry(engine, self.key, changes)))
        if changes:
            raise UsageError(
                f"Execution {self.key!r} is held ({hold.kind}), but not for an incident, so no "
                "variable can be set. Release it without any."
            )
        return await engine.submit(Release(self.key))

    async def fork(
        self,
        key: str | None = None,
        *,
        step: int | str | None = None,
        version: str | int | None = None,
    ) -> "Execution[R]":
        """Start a copy under `key`, which keeps the results before `step` and runs on from there.

        `step` is an operation's number, or a name for the last call with that name. Without it,
        an execution that failed or was cancelled runs again from where that happened.
        """
        engine, record = self._engine(), await self._record()
        if record.identity.kind != EXECUTION.name:
            raise UsageError(f"{self.key!r} is a queued step. Fork the execution that called it.")
        history = await inspection.verified_history(engine.store, record)
        fork, route = Fork(history.opened(engine.sealer).sound, step), record.identity.route
        if version is not None:
            route = f"{name_in(route)}@{check_version(version)}"
        if key is None:
            key = made_up_key(engine, name_in(route))
        write = fork.creation(ids.check_key(key), route, engine.clock, engine.sealer)
        if not isinstance(await engine.submit(write), int):
            other = await persevere(engine.store.generation, key, 0)
            same = other is not None and other.identity.route == route
            first = (await inspection.history_of(engine.store, other)).entries[:1] if other else []
            if not same or [entry.cause for entry in first] != [fork.cause]:
                raise KeyConflict(f"The key {key!r} is taken. Fork into a key that is new.")
        return Execution(key, self._engine, self._workflow_for)

    # Inside

    async def _send(self, mail: messages.Mail, given_id: str | None = None) -> str | None:
        """Gives the message's id, or None if it came too late."""
        engine = self._engine()
        message_id = sending.message_id(engine, mail, given_id)
        return None if await sending.send(engine, self.key, mail, message_id) else message_id

    async def _record(self) -> StreamRecord:
        return await inspection.find_execution(self._engine().store, self.key)

    async def _notes(self, topic: Topic, name: str, start: int, wait: bool) -> list[Note]:
        """Empty only if there are none, and with `wait` only if none can come."""
        with self._engine().watchers.listening(self.key) as news:
            while True:
                news.clear()
                record = await self._record()
                found = await persevere(self._engine().store.notes, self.key, topic, name, start)
                if found or record.closed or not wait:
                    return found
                if record.hold is not None:
                    raise Held(self.key, record.hold.kind, record.hold.reason)
                await news.wait()

    def _value_of(self, outcome: Outcome) -> Raw:
        if outcome.error is None:
            return outcome.ok
        error = failures.rebuild(outcome.error, unknown=PerdureError)
        if outcome.error.traceback:
            note = f"In execution {self.key!r}:\n{outcome.error.traceback.rstrip()}"
            # Not `add_note`, which a frozen dataclass refuses.
            object.__setattr__(error, "__notes__", [*getattr(error, "__notes__", ()), note])
        raise error

    async def _ending(self) -> tuple[str, events.Terminal]:
        """The execution's route and its terminal event."""
        engine, stream = self._engine(), self._stream
        if stream is not None:
            # It began here, so there may be no need to read anything back.
            ending = stream.ending or await engine.watchers.wait(self.key)
            if isinstance(ending, events.Terminal):
                return stream.identity.route, ending
        while not (record := await self._record()).closed:
            if record.hold is not None:
                raise Held(self.key, record.hold.kind, record.hold.reason)
            ending = await engine.watchers.wait(self.key)
            if isinstance(ending, events.Terminal):
                return record.identity.route, ending
        stored = await inspection.verified_ending(engine.store, record)
        return record.identity.route, engine.sealer.open(stored)
