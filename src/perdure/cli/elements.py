"""What the views need to know of the file that an execution is pinned to."""

from collections.abc import Mapping

import msgspec

from perdure.journal.events import Event, ExecutionStarted
from perdure.journal.ids import name_in
from perdure.store.port import Store

Names = Mapping[str, str]
"""By the id of each element that has a name."""
NO_NAMES: Names = {}


class _Node(msgspec.Struct):
    name: str = ""


class _Process(msgspec.Struct):
    nodes: dict[str, _Node]
    file: str


class Outline(msgspec.Struct):
    """A part of the stored form, which is read without importing what runs it."""

    processes: dict[str, _Process] = {}

    def names(self, process: str) -> Names:
        found = self.processes.get(process)
        nodes = found.nodes.items() if found else ()
        return {id: " ".join(node.name.split()) for id, node in nodes if node.name.strip()}


def is_process(first: Event | None) -> bool:
    return isinstance(first, ExecutionStarted) and first.source is not None


async def outline_of(store: Store, first: Event | None) -> Outline:
    """`first` is an execution's first event. It is empty for Python, and where it is damaged."""
    if not isinstance(first, ExecutionStarted) or first.source is None:
        return Outline()
    try:
        return msgspec.json.decode(await store.source(first.source) or b"{}", type=Outline)
    except (msgspec.DecodeError, UnicodeError):
        return Outline()


async def names_of(store: Store, first: Event | None) -> Names:
    process = name_in(first.component_digest) if isinstance(first, ExecutionStarted) else ""
    return (await outline_of(store, first)).names(process)


def label(id: str, names: Names) -> str:
    return f"{names[id]} ({id})" if id in names else id
