import asyncio

import typer

from perdure.cli import exits, options, output, stores, wording
from perdure.runtime import upkeep


def reindex(store: options.Store = options.DEFAULT_STORE, as_json: options.Json = False) -> None:
    """Rebuild statuses, queues and wake times from the journals."""
    report = asyncio.run(_reindex(store))
    if as_json:
        output.emit(report)
    else:
        for key in report.corrected:
            output.say((key, "bold"), ": its stored status was wrong, and is corrected")
        for key in report.unreadable:
            output.say((key, "bold"), ": left alone, since its chain is broken")
        running = f", and left {report.running:,} to their workers" if report.running else ""
        output.say(f"Rebuilt the records of {wording.count(report.rebuilt, 'stream')}{running}.")
    if report.unreadable:
        raise typer.Exit(exits.Code.BAD_STORE)


async def _reindex(location: str) -> upkeep.Reindexed:
    async with stores.reading(location) as store:
        return await upkeep.reindex(store)
