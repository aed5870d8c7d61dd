import asyncio
import sys
from typing import Annotated

import typer
from msgspec import Raw

from perdure.cli import inputs, options, output, payloads, stores
from perdure.errors import UsageError
from perdure.journal.sealing import PayloadCodec

PARSING = {"ignore_unknown_options": True}
"""Lets a negative number through as the payload."""


def signal(
    key: options.Key,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The signal's name.")],
    payload: options.Payload = "null",
    signal_id: Annotated[
        str | None,
        typer.Option("--id", metavar="ID", help="Of signals with one name and id, one arrives."),
    ] = None,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Send a signal to an execution.

    It is durable when this returns, and is kept until the workflow receives it.
    """
    refuse_options("signal", key, name, payload)
    raw = inputs.read_json(payload, "The payload")
    asyncio.run(_send(store, payloads.load_codec(codec), key, name, raw, signal_id))
    if as_json:
        output.emit({"key": key, "signal": name, "accepted": True})
    else:
        output.say(f"Sent signal {name!r} to {key!r}.")


def refuse_options(command: str, *words: str) -> None:
    """What `PARSING` lets through by mistake."""
    for word in words:
        if word.startswith("--") and "--" not in sys.argv:
            raise UsageError(f"No such option: {word}. `perdure {command} --help` lists them.")


async def _send(
    location: str, codec: PayloadCodec | None, key: str, name: str, payload: Raw, id: str | None
) -> None:
    async with stores.execution(location, key, codec) as execution:
        await execution.signal(name, payload, id=id)
