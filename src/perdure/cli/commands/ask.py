import asyncio
import secrets
from typing import Annotated, Any

import typer
from msgspec import Raw

from perdure.cli import exits, inputs, options, output, payloads, stores, times
from perdure.cli.commands.signal import refuse_options
from perdure.errors import Held, PerdureError, StoreError, UsageError
from perdure.runtime import Execution


def ask(
    key: options.Key,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The request's name.")],
    payload: options.Payload = "null",
    request_id: Annotated[
        str | None,
        typer.Option(
            "--id",
            metavar="ID",
            help="Asking again with it sends nothing, and gets the same reply.",
        ),
    ] = None,
    timeout: Annotated[
        str | None,
        typer.Option("--timeout", metavar="DURATION", help="Stop waiting then. By default, never."),
    ] = None,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Send a request to an execution, and print its reply.

    A worker must be running it. The request stays durable even if this stops waiting.
    """
    refuse_options("ask", key, name, payload)
    raw = inputs.read_json(payload, "The payload")
    patience = None if timeout is None else times.duration(timeout, "--timeout")
    if patience == 0:
        raise UsageError("--timeout must be above 0. Leave it out to wait without a limit.")
    id = secrets.token_hex(8) if request_id is None else request_id

    async def exchange() -> tuple[Any, str | None]:
        async with stores.execution(store, key, payloads.load_codec(codec)) as execution:
            return await _answer(execution, name, raw, id, patience)

    reply, error = asyncio.run(exchange())
    if as_json:
        output.emit({"key": key, "request": name, "id": id, "reply": reply, "error": error})
    elif error is None:
        output.show_value(reply)
    if error is not None:
        output.note((f"Request {name!r} failed: ", "red"), error)
        raise typer.Exit(exits.Code.UNSUCCESSFUL)


async def _answer(
    execution: Execution[Any], name: str, payload: Raw, id: str, patience: float | None
) -> tuple[Any, str | None]:
    """The reply, or why there is none."""
    again = f"The request stays with it. To wait for the reply, ask again with --id {id}"
    limit = asyncio.timeout(patience)
    try:
        async with limit:
            return await execution.ask(name, payload, id=id), None
    except (UsageError, StoreError):
        raise
    except Held as error:
        return None, f"{error} {again}"
    except Exception as error:  # the workflow may answer with any class
        if limit.expired():
            return None, f"{execution.key!r} did not reply within {patience:g} s. {again}"
        # A class that is not imported here comes as a PerdureError that names it.
        return None, str(error) if type(
            error
        ) is PerdureError else f"{type(error).__name__}: {error}"
