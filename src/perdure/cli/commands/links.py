import asyncio
from typing import Annotated

import typer

from perdure.cli import options, output, stores, tables, wording
from perdure.errors import UsageError


def links(
    action: Annotated[str, typer.Argument(metavar="ACTION", help="list or remove.")] = "list",
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="The link's name.")] = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """List the links that send, with their outboxes, or remove one.

    An outbox fills from when a worker first has its link, whether or not one is up later.
    Removing the link stops that, and drops the events that it has not sent.
    """
    if action not in ("list", "remove"):
        raise UsageError(f"There is no action {action!r}. The actions: list, remove.")
    if (name is None) != (action == "list"):
        raise UsageError(f"Write: perdure links {action}{' NAME' if name is None else ''}")
    asyncio.run(_list(store, as_json) if name is None else _remove(store, name, as_json))


async def _list(location: str, as_json: bool) -> None:
    async with stores.client(location) as client:
        found = await client.links()
    if as_json:
        for it in found:
            output.emit({"name": it.name, "send": it.send, "outbox": it.outbox})
    elif found:
        rows = [(it.name, " ".join(it.send), f"{it.outbox:,}") for it in found]
        tables.show(("NAME", "SENDS", "OUTBOX"), rows)
    else:
        output.note(
            "No link has an outbox. One appears when a worker starts with a link that sends."
        )


async def _remove(location: str, name: str, as_json: bool) -> None:
    async with stores.client(location) as client:
        dropped = await client.remove_link(name)
    if as_json:
        output.emit({"name": name, "removed": True, "dropped": dropped})
    else:
        output.say(
            f"Removed {name!r}, and dropped {wording.count(dropped, 'unsent event')}. "
            "A worker that starts with it adds it again."
        )
