"""A handle on one execution, wherever it runs."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

from perdure.engine.engine import Engine
from perdure.engine.stream import Stream
from perdure.errors import AlreadyFinished, BadValue, Held, PerdureError
from perdure.journal import events, exchange, failures, ids, values
from perdure.journal.status import Status
from perdure.runtime import inspection
from perdure.runtime.inspection import ExecutionInfo
from perdure.store.operations import Refusal, Release
from perdure.store.records import StreamRecord
from perdure.workflows import messages
from perdure.workflows.definitions import Workflow
from perdure.workflows.kind import outcome_of

R = TypeVar("R", covariant=True)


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

    async def result(self) -> R:
        """Wait for the end, and return what the workflow returned or raise what it raised.

        Raises `Cancelled` if it was cancelled, and `Held` if it needs a person. Cancelling this
        wait does nothing to the execution.
        """
        route, ending = await self._ending()
        outcome = outcome_of(self.key, ending)
        if outcome.error is not None:
            error = failures.rebuild(outcome.error, unknown=PerdureError)
            if outcome.error.traceback:
                note = f"In execution {self.key!r}:\n{outcome.error.traceback.rstrip()}"
                # Not `add_note`, which a frozen dataclass refuses.
                object.__setattr__(error, "__notes__", [*getattr(error, "__notes__", ()), note])
            raise error
        workflow = self._workflow_for(route)
        decode = values.plain if workflow is None else workflow.signature.result.decode
        return cast(R, decode(outcome.ok))

    async def status(self) -> Status:
        """The status as committed. A held execution keeps the one that it had."""
        return inspection.status_of(await self._record())

    async def info(self) -> ExecutionInfo:
        """The status with the result, the error or the hold. It does not wait."""
        store, record = self._engine().store, await self._record()
        ending = await inspection.verified_ending(store, record) if record.closed else None
        return inspection.info_from(record, ending)

    async def journal(self) -> list[dict[str, Any]]:
        """Every entry, as `perdure journal --json` prints it."""
        history = await inspection.history_of(self._engine().store, await self._record())
        return [values.plain(messages.encode(line)) for line in exchange.export(history.entries)]

    async def signal(self, name: str, payload: object = None) -> None:
        """Send a signal. It is durable when this returns, and kept until it is received."""
        ids.check_name(name, "A signal's name")
        signal = messages.Signal(name, values.encode(payload, f"The payload of signal {name!r}"))
        if not await self._post(signal):
            raise AlreadyFinished(
                f"Execution {self.key!r} has already finished, so it cannot receive {name!r}. "
                "The signal is kept with the late arrivals (`perdure journal --system`)."
            )

    async def cancel(self, reason: str = "") -> bool:
        """Ask the execution to stop and clean up. False if it had already finished.

        After True, its code gets `asyncio.CancelledError` before it can finish.
        """
        if not isinstance(reason, str):
            raise BadValue(f"The reason must be a string, not {type(reason).__name__}.")
        return await self._post(messages.Cancel(failures.storable(reason)))

    async def release(self) -> bool:
        """End a hold, so that a worker tries again. False if there was none."""
        await self._record()
        return await self._engine().submit(Release(self.key))

    async def _post(self, mail: messages.Mail) -> bool:
        if self.key.startswith("~") or not ids.is_printable(self.key):
            raise inspection.no_such_key(self.key)
        urgent = isinstance(mail, messages.Cancel)
        refusal = await self._engine().post(self.key, messages.encode(mail), urgent)
        if refusal is Refusal.UNKNOWN:
            raise inspection.no_such_key(self.key)
        return refusal is None

    async def _record(self) -> StreamRecord:
        return await inspection.find_execution(self._engine().store, self.key)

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
        return record.identity.route, await inspection.verified_ending(engine.store, record)
