import asyncio
from typing import Annotated

import typer

from perdure.cli import exits, options, output, reports, stores
from perdure.runtime import ExecutionInfo


def cancel(
    key: options.Key,
    reason: Annotated[
        str, typer.Option("--reason", metavar="TEXT", help="Why, for the journal.")
    ] = "",
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Ask an execution to clean up and stop."""
    accepted, info = asyncio.run(_cancel(store, key, reason))
    held = info.hold is not None
    if as_json:
        output.emit({"key": key, "accepted": accepted, "status": info.status, "held": held})
    elif accepted:
        output.say(f"Asked {key!r} to cancel.")
    if not accepted:
        output.note(f"The cancel came too late: {key!r} has already finished as {info.status}.")
        raise typer.Exit(exits.Code.UNSUCCESSFUL)
    if held:
        output.note("It is held, so the cancel takes effect after its release.")
        output.note(*reports.how_to_release(key, store))


async def _cancel(location: str, key: str, reason: str) -> tuple[bool, ExecutionInfo]:
    async with stores.client(location) as client:
        execution = client.execution(key)
        return await execution.cancel(reason), await execution.info()
