import asyncio
import heapq
import itertools
from collections.abc import Iterator
from typing import Annotated

import typer

from perdure.cli import elements, options, output, payloads, stores, wording
from perdure.cli.narration import Narrator
from perdure.clock import to_datetime
from perdure.engine.history import History, describe
from perdure.engine.system import SYSTEM
from perdure.errors import UsageError
from perdure.journal import events, exchange, system
from perdure.journal.entries import Entry
from perdure.journal.events import Event
from perdure.runtime import inspection
from perdure.store.records import LATE_ARRIVALS, Selection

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
    generation: Annotated[
        int | None,
        typer.Option(
            "--generation", metavar="N", help="An earlier one, from 0, if it has continued as new."
        ),
    ] = None,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Print an execution's journal, one entry a line.

    With --json, entries are as they are stored, sealed payloads included, so that they verify.
    """
    if of_system == (key is not None):
        raise UsageError("Give either a KEY or --system. `perdure list` shows the store's keys.")
    if of_system and generation is not None:
        raise UsageError("--generation goes with a KEY, not with --system.")
    opener = None if as_json else payloads.Opener(payloads.load_codec(codec))
    if key is None:
        histories, names = asyncio.run(_system(store)), elements.NO_NAMES
    else:
        histories, names = asyncio.run(_execution(store, key, generation))
    if opener is None:
        _print_objects(histories)
    else:
        _print_lines(histories, Narrator(opener, names))
        opener.explain()
        if key is not None and generation is None:
            _mention_earlier(key, histories[0].record.identity.generation, store)
    for history in histories:
        if history.damage is not None:
            raise inspection.damaged(history.record, describe(history.damage))
        for problem in history.problems:
            output.note(("Quarantined: ", "yellow"), describe(problem))


def _mention_earlier(key: str, generation: int, store: str) -> None:
    if generation:
        command = wording.command("journal", key, "--generation", f"{generation - 1}", store=store)
        output.note(f"This is generation {generation}. For the one before: ", (command, "bold"))


async def _execution(
    location: str, key: str, generation: int | None
) -> tuple[list[History], elements.Names]:
    async with stores.reading(location) as store:
        record = await inspection.find_execution(store, key, generation)
        names = await elements.names_of(store, await inspection.event_at(store, record, 0))
        return [await inspection.history_of(store, record)], names


async def _system(location: str) -> list[History]:
    async with stores.reading(location) as store:
        histories = [it async for it in inspection.histories(store, Selection(kind=SYSTEM.name))]
        if (await store.inbox(LATE_ARRIVALS, 1)).messages:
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


def _print_lines(histories: list[History], narrator: Narrator) -> None:
    width, day = output.terminal_width(), None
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
        style = "dim" if narrator.is_formality(entry.event) else _style_of(entry.event)
        output.say((margin, "dim"), (name, style), gap, (words, "dim" if style == "dim" else ""))


def _mark(history: History, entry: Entry[Event]) -> str:
    identity = history.record.identity
    return identity.key if identity.kind == SYSTEM.name else str(entry.sequence)


def _style_of(event: Event) -> str:
    if isinstance(event, events.InvokeCompleted):
        return "green" if event.result.error is None else "red"
    return _STYLES.get(type(event), "cyan")
