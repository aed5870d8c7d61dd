import asyncio
from typing import Annotated, NamedTuple

import typer
from msgspec import Raw

from perdure.cli import inputs, options, output, payloads, reports, stores
from perdure.cli.launch import Launch, Terms, find_target
from perdure.cli.setups import Setup
from perdure.errors import UsageError
from perdure.journal import ids
from perdure.journal.sealing import PayloadCodec
from perdure.runtime import ExecutionInfo


class _Signal(NamedTuple):
    name: str
    payload: Raw
    id: str | None


def start(
    target: options.Target,
    given: options.Input = None,
    key: options.NewKey = None,
    label: options.NewLabel = None,
    priority: options.Priority = None,
    partition: options.Partition = None,
    dedupe: options.Dedupe = None,
    delay: options.Delay = None,
    timeout: options.Timeout = None,
    signal: Annotated[
        str | None,
        typer.Option("--signal", metavar="NAME", help="Also send this signal, new key or not."),
    ] = None,
    payload: Annotated[
        str | None, typer.Option("--payload", metavar="JSON|@FILE", help="That signal's payload.")
    ] = None,
    signal_id: Annotated[
        str | None, typer.Option("--signal-id", metavar="ID", help="As for `signal --id`.")
    ] = None,
    process: options.Process = None,
    handlers: options.Handlers = None,
    calls: options.Calls = None,
    on_failure: options.OnFailure = None,
    allow_host: options.AllowHost = None,
    allow_command: options.AllowCommand = None,
    allow_secret: options.AllowSecret = None,
    trust: options.Trust = None,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Start an execution for a worker to run, and print its key."""
    output.reserve_stdout()
    mail = _signal_of(key, signal, payload, signal_id)
    terms = Terms(label, priority, partition, dedupe, delay, timeout)
    setup = Setup(
        process, handlers, calls, on_failure, allow_host, allow_command, allow_secret, trust
    )
    if allow_host or allow_command or allow_secret:
        output.warn("What is allowed is not stored. Give the --allow options to the worker.")
    loaded = find_target(target, setup, store, key)
    launch = Launch.of(terms.applied_to(loaded.workflow), given, key)
    if handlers is not None:  # else they are the worker's business
        launch.check_handlers(loaded.contents.workflows)
    info = asyncio.run(_start(launch, mail, store, payloads.load_codec(codec)))
    if as_json:
        output.emit(reports.as_object(info))
    else:
        output.say(info.key)


def _signal_of(
    key: str | None, name: str | None, payload: str | None, id: str | None
) -> _Signal | None:
    if name is None:
        if payload is not None or id is not None:
            raise UsageError(
                "--payload and --signal-id go with --signal NAME. "
                "The workflow's own arguments go in --input."
            )
        return None
    if key is None:
        raise UsageError("--signal needs --key, to say which execution to signal or to start.")
    return _Signal(
        ids.check_name(name, "A signal's name"),
        inputs.read_json("null" if payload is None else payload, "--payload"),
        None if id is None else ids.check_name(id, "--signal-id"),
    )


async def _start(
    launch: Launch, signal: _Signal | None, location: str, codec: PayloadCodec | None
) -> ExecutionInfo:
    exists = await launch.look(location, codec, compare_input=signal is None) is not None
    async with stores.client(location, codec, create=True) as client:
        execution = client.execution(launch.key)
        if signal is not None and exists:
            await execution.signal(signal.name, signal.payload, id=signal.id)
        elif signal is not None:
            await launch.start_with(client, *signal)
        elif not exists:
            await launch.start(client)
        info = await execution.info()
    if exists:
        sent = "" if signal is None else f" Sent it the signal {signal.name!r}."
        state = reports.status(info)[0]
        output.note(f"Execution {info.key!r} exists already, and is {state}.{sent}")
    return info
