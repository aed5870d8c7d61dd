import asyncio
from typing import Annotated

import typer

from perdure.cli import options, output, serving, stores
from perdure.cli.targets import load_workflows


def worker(
    modules: Annotated[
        list[str], typer.Argument(metavar="MODULE...", help="Python files or modules' names.")
    ],
    lease: options.Lease = options.DEFAULT_LEASE_S,
    drain: options.Drain = 10.0,
    limit: options.Limit = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Serve workflows until stopped.

    It runs every execution in the store whose workflow is in these modules or in those that they
    import. Any number of workers can share a store.
    """
    if as_json:
        output.reserve_stdout()
    limits = serving.parse_limits(limit)
    service = serving.Service(load_workflows(modules), lease, drain, limits)
    asyncio.run(serving.until_signal(_serve(service, store, as_json), drain, lambda: "Stopped."))


async def _serve(service: serving.Service, location: str, as_json: bool) -> None:
    async with service.runtime(await stores.connect(location, create=True)) as runtime:
        served = sorted(workflow.digest for workflow in service.workflows)
        if as_json:
            output.emit({"ready": True, "store": location, "workflows": served})
        output.note(("Worker ready", "green"), f" on {location}, serving {', '.join(served)}.")
        await runtime.serve_forever()
