"""What `show` tells of a process that it does not of other executions."""

import contextlib
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from perdure.cli import elements, fields, incidents, output, payloads, stores
from perdure.errors import CodecError, UsageError
from perdure.journal import values
from perdure.journal.events import ExecutionStarted
from perdure.journal.ids import name_in
from perdure.journal.sealing import PayloadCodec, is_sealed
from perdure.runtime import Runtime, inspection
from perdure.runtime.tasks import TaskInfo

if TYPE_CHECKING:
    from perdure.processes.progress import ProcessInfo


@dataclass
class Inside:
    file: str
    opening: tuple[str, object] | None = None
    """A label, and what it began with. None once its first generation has been pruned."""
    info: "ProcessInfo | None" = None
    """None if its journal is sealed, or cannot be replayed."""
    tasks: list[TaskInfo] = field(default_factory=list)
    incidents: list[str] = field(default_factory=list)

    def as_object(self) -> dict[str, Any]:
        known = self.info and vars(self.info) | {
            "incidents": [{"element": at, "reason": why} for at, why in self.info.incidents]
        }
        given = self.opening and self.opening[1]
        return {
            "input": None if is_sealed(given) else given,
            "process": known,
            "tasks": [vars(it) for it in self.tasks],
        }

    def show(self, names: elements.Names, has_result: bool) -> None:
        if self.info is None or has_result:
            return
        fields.value("Variables", self.info.variables)
        places = [
            elements.label(id, names) + (f", {count:,} times" if count > 1 else "")
            for id, count in self.info.active.items()
        ]
        fields.lines("At", places)


async def look(location: str, key: str, codec: PayloadCodec | None) -> Inside:
    store = await stores.connect_briefly(location)
    async with Runtime(store, codec=codec) as client:
        record = await inspection.find_execution(store, key)
        outline = await elements.outline_of(store, await inspection.event_at(store, record, 0))
        process = outline.processes.get(name_in(record.identity.route))
        inside = Inside(process.file if process else "a file")
        original = await store.generation(key, 0) if record.identity.generation else record
        started = original and await inspection.event_at(store, original, 0)
        if isinstance(started, ExecutionStarted):
            inside.opening = _opening(payloads.Opener(codec)(started))
        with contextlib.suppress(CodecError):  # the rest of the view says so
            await payloads.require_codec(store, record, codec)
            inside.tasks = await client.tasks(key)
            try:
                inside.info = await client.execution(key).process()
            except CodecError:
                raise
            except UsageError as error:
                output.note(str(error))
            if record.hold is not None:
                inside.incidents = await incidents.reasons(client, store, key)
    return inside


async def draw(location: str, key: str, codec: PayloadCodec | None) -> str:
    async with stores.execution(location, key, codec) as execution:
        return await execution.svg()


def _opening(started: ExecutionStarted) -> tuple[str, object]:
    """The variables as `--input` gives them, or the payload of the message that started it."""
    if is_sealed(started.input):
        return "Input", started.input
    given = values.plain(started.input)
    if given.get("message"):
        return "Message", given["message"].get("payload")
    return "Input", given.get("variables") or {}
