import asyncio

from perdure.cli import options, output, reports, stores
from perdure.cli.launch import Launch
from perdure.cli.targets import load_target
from perdure.runtime import ExecutionInfo


def start(
    target: options.Target,
    given: options.Input = None,
    key: options.NewKey = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Start an execution for a worker to run, and print its key."""
    output.reserve_stdout()
    info = asyncio.run(_start(Launch.of(load_target(target).workflow, given, key), store))
    if as_json:
        output.emit(reports.as_object(info))
    else:
        output.say(info.key)


async def _start(launch: Launch, location: str) -> ExecutionInfo:
    exists = await launch.look(location) is not None
    async with stores.client(location, create=True) as client:
        execution = client.execution(launch.key) if exists else await launch.start(client)
        info = await execution.info()
    if exists:
        output.note(f"Execution {info.key!r} exists already, and is {reports.status(info)[0]}.")
    return info
