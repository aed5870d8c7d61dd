import asyncio
from collections.abc import Callable
from typing import Annotated

import typer

from perdure.cli import options, output, payloads, reports, stores, tables, wording
from perdure.cli.choosing import Choice
from perdure.cli.output import Part
from perdure.errors import BadValue
from perdure.runtime import ExecutionInfo

_HEADINGS = ("KEY", "STATUS", "WORKFLOW", "VERSION", "UPDATED", "LABELS")


def listing(
    status: options.Status = None,
    workflow: options.Workflow = None,
    version: options.Version = None,
    since: options.Since = None,
    until: options.Until = None,
    label: options.Label = None,
    limit: Annotated[
        int | None, typer.Option("--limit", metavar="N", help="List at most this many.")
    ] = None,
    after: Annotated[
        str | None, typer.Option("--after", metavar="CURSOR", help="Go on from an earlier page.")
    ] = None,
    newest_first: Annotated[
        bool, typer.Option("--newest-first", help="Begin with the latest to start.")
    ] = False,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """List the executions in the store, oldest first.

    An execution must pass every filter that is given. A queued step is listed only if it is held.
    """
    choice = Choice(status, workflow, version, since, until, label)
    which = choice.filters()
    if limit is not None and limit < 1:
        raise BadValue(f"--limit must be 1 or more, not {limit}. Leave it out to list them all.")
    opens_results = payloads.load_codec(codec) if as_json else None
    rows: list[list[Part]] = []

    async def page(take: Callable[[ExecutionInfo], None]) -> str | None:
        """Gives the cursor of the next page, if there is one."""
        listed, cursor = 0, None
        async with stores.client(store, opens_results) as client:
            async for info in client.executions(after=after, newest_first=newest_first, **which):
                if listed == limit:
                    return cursor
                take(info)
                listed, cursor = listed + 1, info.cursor
        return None

    try:
        cursor = asyncio.run(page(_emit if as_json else lambda info: rows.append(_row(info))))
    except stores.NoStore as error:
        output.note(str(error))
        return
    if rows:
        tables.show(_HEADINGS, rows)
    elif not as_json:
        narrowed = choice.words() or after is not None
        empty = f"There are no executions in {stores.shown(store)}."
        output.note("No executions match." if narrowed else empty)
    if cursor is not None:
        words = [*choice.words(), "--limit", str(limit), "--after", cursor]
        words += ["--newest-first"] if newest_first else []
        words += ["--codec", codec] if as_json and codec is not None else []
        words += ["--json"] if as_json else []
        output.note("Next page: ", (wording.command("list", None, *words, store=store), "bold"))


def _emit(info: ExecutionInfo) -> None:
    output.emit(reports.as_object(info))


def _row(info: ExecutionInfo) -> list[Part]:
    return [
        info.key,
        reports.status(info),
        wording.route(info.workflow),
        info.version,
        (wording.moment(info.updated_at), "dim"),
        wording.labels(info.labels),
    ]
