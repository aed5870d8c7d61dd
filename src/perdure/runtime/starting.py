"""Starting an execution: on its own, with a signal, or inside a caller's transaction."""

from collections.abc import Mapping, Sequence
from typing import Any

from perdure.clock import HybridClock
from perdure.engine.engine import Engine
from perdure.engine.patience import persevere
from perdure.engine.stream import Stream
from perdure.errors import Duplicate, KeyConflict
from perdure.journal import events, ids, values
from perdure.journal.events import Event
from perdure.journal.ids import name_in
from perdure.journal.wording import excerpt
from perdure.runtime import inspection
from perdure.store.operations import Opening, Operation, Refusal, Taken, Write
from perdure.store.records import StreamRecord
from perdure.workflows import kind
from perdure.workflows.catalogue import checked
from perdure.workflows.definitions import Loaded


def made_up_key(engine: Engine, workflow_name: str) -> str:
    return f"{workflow_name[:64]}-{engine.random_hex(80)}"


def refuse_other_workflow(key: str, wanted: str, stored_route: str) -> None:
    if (name := name_in(stored_route)) != wanted:
        taker = f"an execution of {name!r}, not of {wanted!r}" if name else "a workspace"
        raise KeyConflict(f"The key {key!r} is taken by {taker}. Choose another key.")


class Start:
    """One caller's wish to start a workflow, checked and ready for the store."""

    def __init__(
        self,
        engine: Engine,
        loaded: Loaded,
        workflow: object,
        args: Sequence[Any],
        kwargs: Mapping[str, Any] | None,
        key: str | None,
        clock: HybridClock | None = None,
    ) -> None:
        self.workflow = checked(workflow)
        self.workflow.check_start(loaded)
        self._engine = engine
        self._clock = clock or engine.clock
        self._key_given = key is not None
        signature = self.workflow.signature
        packed = signature.pack(args, kwargs or {})
        signature.unpack(packed)
        if key is None:
            key = made_up_key(engine, self.workflow.name)
        self.key = ids.check_key(key)
        self._started = kind.opening(self.workflow, key, packed, self._clock.now())

    async def alone(self) -> Stream | None:
        """Gives the stream if it now runs here."""
        engine, started = self._engine, self._started
        record = await engine.find(self.key) if self._key_given else None
        if record is None:
            await engine.keep(self.workflow.source)
            origin = kind.origin_of(started)
            created = await engine.create(
                kind.identity_of(started), kind.EXECUTION, started, origin.stream_id, origin
            )
            self.refuse_duplicate(created)
            if not isinstance(created, Refusal):
                return created if isinstance(created, Stream) else None
            record = await inspection.find_execution(engine.store, self.key)
        await self._check_stored(record)
        return None

    def creation(self) -> Write:
        write = kind.creation(self._started, self._clock, self._engine.sealer)
        write.effects = self._engine.sources.deposits(self.workflow.source)
        return write

    def operations(self) -> list[Operation[Any]]:
        """For a caller's transaction. Their results go to `accept`."""
        return [Opening(self.key), self.creation()]

    def accept(self, results: Sequence[Any]) -> None:
        opening, created = results
        self.refuse_duplicate(created)
        first = inspection.event_in(opening, 0)
        if isinstance(first, events.ExecutionStarted):
            refuse_other_workflow(self.key, self.workflow.name, first.component_digest)
            if (conflict := self._other_input(first)) is not None:
                raise conflict

    def refuse_duplicate(self, result: object) -> None:
        if isinstance(result, Taken):
            raise Duplicate(
                f"The execution {result.key!r} is in the queue with the same id, "
                f"{self.workflow.placing.dedupe!r}. Wait for that one instead.",
                result.key,
            )

    async def _check_stored(self, record: StreamRecord) -> None:
        store = self._engine.store
        refuse_other_workflow(self.key, self.workflow.name, record.identity.route)
        if record.identity.generation:
            original = await persevere(store.generation, self.key, 0)
            record = original or record
        conflict = self._other_input(await inspection.event_at(store, record, 0))
        # An input that was edited in the store is not the caller's mistake.
        if conflict is not None and (await inspection.history_of(store, record)).damage is None:
            raise conflict

    def _other_input(self, first: Event | None) -> KeyConflict | None:
        if not isinstance(first, events.ExecutionStarted) or first.generation:
            return None  # the input that it was started with has been pruned
        stored, given = self._engine.sealer.open_value(first.input), self._started.input
        if self.workflow.signature.same_input(stored, given):
            return None
        if self.workflow.source is not None:  # people give a process only its variables
            stored, given = (
                values.encode(values.plain(it).get("variables") or {}, "The input")
                for it in (stored, given)
            )
        return KeyConflict(
            f"The key {self.key!r} is taken by an execution of {self.workflow.name!r} with the "
            f"input {excerpt(stored)}, not {excerpt(given)}. Give that input to resume it, or "
            "choose another key."
        )
