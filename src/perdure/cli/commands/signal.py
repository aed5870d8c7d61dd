import asyncio
import sys
from typing import Annotated

import typer
from msgspec import Raw

from perdure.cli import inputs, options, output, stores
from perdure.errors import UsageError

PARSING = {"ignore_unknown_options": True}
"""Lets a negative number through as the payload."""


def signal(
    key: options.Key,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The signal's name.")],
    payload: Annotated[
        str,
        typer.Argument(metavar="JSON", help="The payload: JSON, @FILE, or @- for standard input."),
    ] = "null",
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Send a signal to an execution.

    It is durable when this returns, and is kept until the workflow receives it.
    """
    for word in (key, name, payload):
        if word.startswith("--") and "--" not in sys.argv:
            raise UsageError(f"No such option: {word}. `perdure signal --help` lists them.")
    asyncio.run(_send(store, key, name, inputs.read_json(payload, "The payload")))
    if as_json:
        output.emit({"key": key, "signal": name, "accepted": True})
    else:
        output.say(f"Sent signal {name!r} to {key!r}.")


async def _send(location: str, key: str, name: str, payload: Raw) -> None:
    async with stores.client(location) as client:
        await client.execution(key).signal(name, payload)
