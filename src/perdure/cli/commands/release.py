import asyncio
from typing import Annotated, Any

import typer

from perdure.cli import inputs, options, output, payloads, stores
from perdure.runtime import inspection


def release(
    key: options.Key,
    given: Annotated[
        str | None,
        typer.Option(
            "--set", metavar="JSON|@FILE", help="For a process's incident: variables to set first."
        ),
    ] = None,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """End the hold of an execution or a workspace, so that a worker tries it again."""
    variables = None if given is None else inputs.read_variables(given, "--set")
    released = asyncio.run(_release(store, key, variables, codec))
    if as_json:
        output.emit({"key": key, "released": released})
    elif released:
        output.say(f"Released {key!r}. The next worker to have its workflow tries it again.")
    else:
        unset = " No variable was set." if variables else ""
        output.say(f"Execution {key!r} is not held, so there is nothing to release.{unset}")


async def _release(
    location: str, key: str, variables: dict[str, Any] | None, codec: str | None
) -> bool:
    if variables:
        async with stores.execution(location, key, payloads.load_codec(codec)) as execution:
            return await execution.release(variables)
    async with stores.reading(location) as store:
        is_workspace = await inspection.find_workspace(store, key) is not None
    async with stores.client(location) as client:
        return await (client.workspace(key) if is_workspace else client.execution(key)).release()
