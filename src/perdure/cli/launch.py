"""What `run` and `start` are asked to begin, checked before any store is created."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from msgspec import Raw

from perdure.cli import inputs, payloads, stores, times, wording
from perdure.cli.choosing import Typed, parse_labels
from perdure.cli.contents import AnyWorkflow
from perdure.cli.setups import Setup, process_file
from perdure.cli.targets import Pin, Target, load_target
from perdure.engine.sources import Sources
from perdure.errors import BadValue
from perdure.journal import ids, values
from perdure.journal.events import ExecutionStarted
from perdure.journal.sealing import PayloadCodec
from perdure.journal.wording import excerpt
from perdure.runtime import Execution, Runtime, inspection
from perdure.runtime.starting import refuse_other_workflow
from perdure.store.records import StreamRecord
from perdure.workflows.signature import Arguments


@dataclass(frozen=True)
class Terms(Typed):
    """The options that count only when the execution is new."""

    label: list[str] | None
    priority: int | None
    partition: str | None
    dedupe: str | None
    delay: str | None
    timeout: str | None

    def applied_to(self, workflow: AnyWorkflow) -> AnyWorkflow:
        delay = None if self.delay is None else times.duration(self.delay, "--delay")
        timeout = None if self.timeout is None else times.duration(self.timeout, "--timeout")
        chosen: dict[str, Any] = {
            "priority": self.priority,
            "partition": self.partition,
            "dedupe": self.dedupe,
            "delay": delay,
        }
        return workflow.options(labels=parse_labels(self.label), timeout=timeout, **chosen)


@dataclass(frozen=True)
class Launch:
    workflow: AnyWorkflow
    key: str
    arguments: Arguments | None
    """None without `--input`, when an execution that exists keeps its own."""

    @classmethod
    def of(cls, workflow: AnyWorkflow, given: str | None, key: str | None) -> Self:
        workflow.signature.check()
        if key is None:
            key = f"{workflow.name[:64]}-{secrets.token_hex(8)}"
        if given is None:
            arguments = None
        elif workflow.source is None:
            arguments = _unpack(workflow, inputs.read_json(given, "--input"))
        else:
            arguments = (inputs.read_variables(given, "--input"),), {}
            workflow.signature.pack(*arguments)
        return cls(workflow, ids.check_key(key), arguments)

    @property
    def variables(self) -> dict[str, Any]:
        """Of a process."""
        return dict(*self.given()[0])

    def check_handlers(self, served: Sequence[AnyWorkflow], pin: Pin | None = None) -> None:
        """Refuse a process that these could not see through."""
        if self.workflow.source is not None:
            from perdure.cli import processes

            workflow = self.workflow.options()
            workflow.source = workflow.source if pin is None else pin[0]
            processes.check_start(workflow, served)

    async def look(
        self, location: str, codec: PayloadCodec | None, compare_input: bool = True
    ) -> StreamRecord | None:
        """The execution, if it exists. Refuses a key that names other work, and missing input."""
        with contextlib.suppress(stores.NoStore):
            store = await stores.connect_briefly(location)
            async with Runtime(store, codec=codec) as client:
                for record in await store.find([self.key]):
                    refuse_other_workflow(self.key, self.workflow.name, record.identity.route)
                    await payloads.require_codec(store, record, codec)
                    if compare_input and self.arguments is not None:
                        await self.start(client)  # starts nothing, but compares the input
                    return record
        self.given()
        return None

    async def start(self, runtime: Runtime) -> Execution[Any]:
        args, kwargs = self.given()
        return await runtime.start(self.workflow, *args, key=self.key, kwargs=kwargs)

    async def start_with(self, runtime: Runtime, signal: str, payload: Raw, id: str | None) -> None:
        args, kwargs = self.given()
        await runtime.signal_with_start(
            self.workflow, *args, key=self.key, signal=signal, payload=payload, id=id, kwargs=kwargs
        )

    def given(self) -> Arguments:
        if self.workflow.source is not None:
            return self.arguments or (({},), {})
        schedule, parameter = self.workflow.schedule, self.workflow.tick_parameter
        # Started by hand, a workflow that has a schedule takes the present for its tick.
        tick = (
            {parameter: schedule.local(int(time.time()) * 1000)} if schedule and parameter else {}
        )
        try:
            return self.arguments or _unpack(self.workflow, values.encode(tick, "The tick"))
        except BadValue as error:
            raise BadValue(
                f"""{error} Give its arguments by name: --input '{{"name": value}}'"""
            ) from None


def find_target(target: str, setup: Setup, location: str, key: str | None) -> Target:
    """A process whose key is known needs nothing of what its file has become."""
    pin = asyncio.run(pin_of(location, key)) if process_file(target) else None
    return load_target(target, setup, pin=pin)


async def pin_of(location: str, key: str | None) -> Pin | None:
    """None unless the key is that of a process."""
    if key is None or not ids.is_printable(key):
        return None
    with contextlib.suppress(stores.NoStore):
        async with stores.reading(location) as store:
            for record in await store.find([key]):
                first = await inspection.event_at(store, record, 0)
                if isinstance(first, ExecutionStarted) and first.source is not None:
                    return await Sources(store).fetch(first.source), ids.name_in(
                        record.identity.route
                    )
    return None


def _unpack(workflow: AnyWorkflow, given: Raw) -> Arguments:
    if not bytes(given).startswith(b"{"):
        raise BadValue(
            f"--input must be a JSON object that gives the arguments by name, as in "
            f"""'{{"name": value}}', not {wording.one_line(excerpt(given, 40))}."""
        )
    arguments = workflow.signature.unpack(given)
    workflow.signature.pack(*arguments)  # what fits may still be impossible to store
    return arguments
