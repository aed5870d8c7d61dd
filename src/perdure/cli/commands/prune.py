import asyncio
import dataclasses
from typing import Annotated

import typer

from perdure.cli import exits, options, output, stores, times, wording
from perdure.runtime.retention import Pruned


def prune(
    older_than: Annotated[
        str, typer.Option("--older-than", metavar="AGE", help="Such as 12h or 30d. 0 takes all.")
    ],
    dry_run: options.DryRun = False,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Remove what finished long ago.

    Its keys are then free to be used again. A journal that does not verify is kept, and the exit
    code is 3.
    """
    report = asyncio.run(_prune(store, times.age(older_than, "--older-than"), dry_run))
    if as_json:
        output.emit(dataclasses.asdict(report) | {"dry_run": dry_run})
    elif report.streams:
        journals = wording.count(report.streams, "journal")
        entries = wording.count(report.entries, "entry", "entries")
        output.say(f"{'Would remove' if dry_run else 'Removed'} {journals} with {entries}.")
    else:
        output.say("There is nothing to remove.")
    for key in report.damaged:
        output.note((key, "bold"), " is kept, since it is damaged. `perdure verify` says how.")
    if report.damaged:
        raise typer.Exit(exits.Code.BAD_STORE)


async def _prune(location: str, age: float, dry_run: bool) -> Pruned:
    async with stores.client(location) as client:
        return await client.prune(age, dry_run=dry_run)
