import asyncio
import re
from typing import Annotated

import typer

from perdure.cli import options, output, payloads, reports, stores
from perdure.runtime import ExecutionInfo


def fork(
    key: options.Key,
    step: Annotated[
        str | None,
        typer.Option(
            "--step",
            metavar="N|NAME",
            help="The call to run again from: its number in the journal, or the last of that "
            "name. By default, where the execution failed or was cancelled.",
        ),
    ] = None,
    new_key: Annotated[
        str | None,
        typer.Option("--key", metavar="NEW", help="The copy's key. By default one is made up."),
    ] = None,
    version: Annotated[
        str | None,
        typer.Option("--version", metavar="VERSION", help="Run the copy on this version."),
    ] = None,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Run a copy of an execution again from one of its steps.

    The copy keeps the results before that step, and waits for a worker. This prints its key.
    """
    number = re.fullmatch(r"\.?([0-9]{1,18})", step or "")  # the journal writes it as .3

    async def copy() -> ExecutionInfo:
        async with stores.execution(store, key, payloads.load_codec(codec)) as execution:
            call = int(number[1]) if number else step
            return await (await execution.fork(new_key, step=call, version=version)).info()

    info = asyncio.run(copy())
    if as_json:
        output.emit(reports.as_object(info))
    else:
        output.say(info.key)
