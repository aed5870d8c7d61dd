"""`state` and `output`: what an execution has published. Neither needs a worker."""

import asyncio
from typing import Annotated, Any

import typer

from perdure.cli import options, output, payloads, stores
from perdure.errors import BadValue, NotFound


def state(
    key: options.Key,
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="Print only this value.")
    ] = None,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Print the state that an execution has published."""

    async def read() -> dict[str, Any]:
        async with stores.execution(store, key, payloads.load_codec(codec)) as execution:
            return await execution.state()

    values = asyncio.run(read())
    if name is not None and name not in values:
        raise NotFound(
            f"Execution {key!r} has set no state {name!r}. "
            f"It has set: {', '.join(values) or 'nothing yet'}."
        )
    if as_json:
        output.emit({"key": key, "state": values if name is None else {name: values[name]}})
    else:
        output.show_value(values if name is None else values[name])


def emitted(
    key: options.Key,
    offset: Annotated[
        int, typer.Option("--offset", metavar="N", help="Skip this many values.")
    ] = 0,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Wait for more, until the execution ends.")
    ] = False,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Print what an execution has emitted, one value a line."""
    if offset < 0:
        raise BadValue(f"--offset must be 0 or more, not {offset}.")

    async def read() -> None:
        async with stores.execution(store, key, payloads.load_codec(codec)) as execution:
            async for item in execution.output(offset, follow=follow):
                output.emit(item if as_json else item.value)
                if follow:
                    output.flush()

    asyncio.run(read())
