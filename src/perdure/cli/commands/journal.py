import asyncio
import heapq
import itertools
from collections.abc import Iterator
from typing import Annotated

import typer

from perdure.cli import options, output, stores, wording
from perdure.cli.narration import Narrator
from perdure.clock import to_datetime
from perdure.engine.history import History, describe
from perdure.engine.system import SYSTEM
from perdure.errors import UsageError
from perdure.journal import events, exchange, system
from perdure.journal.entries import Entry
from perdure.journal.events import Event
from perdure.runtime import inspection
from perdure.store.records import LATE_ARRIVALS

_STYLES: dict[type[Event], str] = {
    events.ExecutionStarted: "bold",
    events.ExecutionCompleted: "bold green",
    events.ExecutionFailed: "bold red",
    events.ExecutionCancelled: "bold magenta",
    events.CancelRequested: "magenta",
    events.InvokeRetrying: "yellow",
    events.InvokeStarted: "dim",
    events.ExecutionAwaiting: "dim",
    events.ExecutionResumed: "dim",
    system.SystemDegraded: "yellow",
}
_TYPE_WIDTH = len("ExecutionCompleted")
_SHORTEST_EXCERPT = 40


def journal(
    key: Annotated[str | None, typer.Argument(metavar="KEY", help="The execution's key.")] = None,
    of_system: Annotated[
        bool,
        typer.Option("--system", help="Print recoveries, outages and late arrivals instead."),
    ] = False,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Print an execution's journal, one entry a line."""
    if of_system == (key is not None):
        raise UsageError("Give either a KEY or --system. `perdure list` shows the store's keys.")
    histories = asyncio.run(_system(store) if key is None else _execution(store, key))
    (_print_objects if as_json else _print_lines)(histories)
    for history in histories:
        if history.damage is not None:
            raise inspection.damaged(history.record, describe(history.damage))
        for problem in history.problems:
            output.note(("Quarantined: ", "yellow"), describe(problem))


async def _execution(location: str, key: str) -> list[History]:
    async with stores.reading(location) as store:
        return [await inspection.history_of(store, await inspection.find_execution(store, key))]


async def _system(location: str) -> list[History]:
    histories = []
    async with stores.reading(location) as store:
        async for record in inspection.records(store, SYSTEM.name):
            histories.append(await inspection.history_of(store, record))
            if (
                record.identity.key == LATE_ARRIVALS
                and (await store.inbox(LATE_ARRIVALS, 1)).messages
            ):
                output.note("Some late arrivals are not here yet. The next worker records them.")
    return histories


def _merged(histories: list[History]) -> Iterator[tuple[History, Entry[Event]]]:
    """Entries by their stamps. Each stream keeps its own order, even if its stamps are wrong."""
    streams = (zip(itertools.repeat(history), history.entries) for history in histories)
    return heapq.merge(*streams, key=lambda pair: pair[1].hlc)


def _print_objects(histories: list[History]) -> None:
    exports = {history.record.row: exchange.export(history.entries) for history in histories}
    for history, _ in _merged(histories):
        output.emit(next(exports[history.record.row]))


def _print_lines(histories: list[History]) -> None:
    narrator, width, day = Narrator(), output.terminal_width(), None
    mark_width = max((len(_mark(it, it.entries[-1])) for it in histories if it.entries), default=0)
    for history, entry in _merged(histories):
        time = to_datetime(entry.recorded_at).astimezone()
        if time.date() != day:
            day = time.date()
            output.say((f"{'':{mark_width}}  {time:%Y-%m-%d %Z}", "bold"))
        margin = f"{_mark(history, entry):>{mark_width}}  {time.time().isoformat('milliseconds')}  "
        name = str(entry.event.__struct_config__.tag)
        room = width and max(width - len(margin) - _TYPE_WIDTH - 2, _SHORTEST_EXCERPT)
        words = wording.shortened(wording.one_line(narrator.tell(entry)), room)
        gap = " " * (_TYPE_WIDTH + 2 - len(name)) if words else ""
        style = _style_of(entry.event)
        output.say((margin, "dim"), (name, style), gap, (words, "dim" if style == "dim" else ""))


def _mark(history: History, entry: Entry[Event]) -> str:
    identity = history.record.identity
    return identity.key if identity.kind == SYSTEM.name else str(entry.sequence)


def _style_of(event: Event) -> str:
    if isinstance(event, events.InvokeCompleted):
        return "green" if event.result.error is None else "red"
    return _STYLES.get(type(event), "cyan")
