import asyncio

from rich.cells import cell_len

from perdure.cli import options, output, reports, stores, wording
from perdure.runtime import inspection
from perdure.workflows.kind import EXECUTION

_HEADINGS = ("KEY", "STATUS", "WORKFLOW", "UPDATED")
_WIDEST_COLUMN = 60  # a longer cell pushes its own row along, and no other

_Row = list[tuple[str, str]]


def listing(store: options.Store = options.DEFAULT_STORE, as_json: options.Json = False) -> None:
    """List the executions in the store, oldest first."""
    try:
        asyncio.run(_print_objects(store) if as_json else _print_table(store))
    except stores.NoStore as error:
        output.note(str(error))


async def _print_objects(location: str) -> None:
    async with stores.client(location) as client:
        async for info in client.executions():
            output.emit(reports.as_object(info))


async def _print_table(location: str) -> None:
    rows: list[_Row] = [[(heading, "bold") for heading in _HEADINGS]]
    async with stores.reading(location) as store:
        async for record in inspection.records(store, EXECUTION.name):
            info = inspection.info_from(record, None)
            updated = (wording.moment(info.updated_at), "dim")
            rows.append([(info.key, ""), reports.status(info), (info.workflow, ""), updated])
    if len(rows) == 1:
        output.note(f"There are no executions in {location} yet.")
        return
    widths = [
        min(max(cell_len(text) for text, _ in column), _WIDEST_COLUMN)
        for column in zip(*rows, strict=True)
    ]
    for *cells, last in rows:
        padded = (
            (text + " " * max(width - cell_len(text), 0) + "  ", style)
            for (text, style), width in zip(cells, widths, strict=False)
        )
        output.say(*padded, last)
