"""What `show` tells of a process that it does not of other executions."""

import contextlib
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from msgspec import Raw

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
    info: "ProcessInfo | None" = None
    """None if its journal is sealed, or cannot be replayed."""
    tasks: list[TaskInfo] = field(default_factory=list)
    incidents: list[str] = field(default_factory=list)

    def as_object(self) -> dict[str, Any]:
        known = self.info and vars(self.info) | {
            "incidents": [{"element": at, "reason": why} for at, why in self.info.incidents]
        }
        return {"process": known, "tasks": [vars(it) for it in self.tasks]}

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


def opening(started: ExecutionStarted) -> tuple[str, object]:
    """What it began with, and the label for that."""
    if is_sealed(started.input):
        return "Input", started.input
    given = input_of(started.input)
    if started.generation:
        return "Input", "in generation 0"
    return "Message" if values.plain(started.input).get("message") else "Input", given


def input_of(stored: Raw) -> object:
    """The variables as `--input` gives them, or the payload of the message that started it."""
    given = values.plain(stored)
    return given["message"].get("payload") if given.get("message") else given.get("variables") or {}
