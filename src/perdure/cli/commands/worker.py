import asyncio
import logging
from typing import Annotated

import typer

from perdure.cli import options, output, payloads, serving, stores, times, wording
from perdure.cli.setups import Setup
from perdure.cli.targets import load_modules
from perdure.cli.webhooks import Server, server_for
from perdure.errors import UsageError
from perdure.workflows.catalogue import Catalogue
from perdure.workflows.definitions import Step, Workflow


def worker(
    modules: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="MODULE...", help="Python files, modules' names, or BPMN and CACAO files."
        ),
    ] = None,
    queue: Annotated[
        list[str] | None,
        typer.Option(
            "--queue",
            metavar="NAME",
            help="Of all queues, serve only this one. May be repeated. "
            "Workflows on no queue are still served.",
        ),
    ] = None,
    retention: Annotated[
        str | None,
        typer.Option(
            "--retention", metavar="AGE", help="Keep removing what finished this long ago, as 30d."
        ),
    ] = None,
    nats: Annotated[
        str | None,
        typer.Option(
            "--nats",
            envvar="PERDURE_NATS",
            metavar="URL",
            help="Send and receive the topics fleet.> through NATS JetStream.",
        ),
    ] = None,
    webhooks: Annotated[
        str | None,
        typer.Option(
            "--webhooks",
            metavar="HOST:PORT",
            help="Serve each WebhookReceiver of the modules there, at /webhooks/NAME.",
        ),
    ] = None,
    metrics: Annotated[
        str | None,
        typer.Option("--metrics", metavar="FILE", help="Append metrics to it, as JSON lines."),
    ] = None,
    handlers: options.Handlers = None,
    calls: options.Calls = None,
    on_failure: options.OnFailure = None,
    allow_host: options.AllowHost = None,
    allow_command: options.AllowCommand = None,
    allow_secret: options.AllowSecret = None,
    trust: options.Trust = None,
    lease: options.Lease = options.DEFAULT_LEASE_S,
    drain: options.Drain = 10.0,
    limit: options.Limit = None,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Serve workflows, processes, queues, schedules and links until stopped.

    It runs every execution and queued step in the store whose code is in these modules or in those
    that they import. Any number of workers can share a store.
    """
    if not modules and not nats:
        raise UsageError("Name what to serve, as in: perdure worker shop.py")
    if as_json:
        output.reserve_stdout()
    limits = serving.parse_limits(limit)
    age = None if retention is None else times.age(retention, "--retention")
    setup = Setup(None, handlers, calls, on_failure, allow_host, allow_command, allow_secret, trust)
    contents = load_modules(modules or (), setup)
    links = [*contents.links]
    if nats:
        from perdure.bus.nats import Nats

        if any(it.name == "nats" for it in links):
            raise UsageError(
                "The modules have a link named 'nats' already. Drop --nats and PERDURE_NATS, or "
                "give that link another name."
            )
        links.append(Nats(nats))
    queues = contents.queues_to_serve(queue)
    catalogue = Catalogue(contents.workflows, queues)
    if not catalogue.served and (queue or not links):
        raise UsageError(
            f"These modules declare nothing on {', '.join(queue or ())}. "
            "Name the modules of its steps and workflows too."
        )
    service = serving.Service(
        contents.workflows,
        queues,
        payloads.load_codec(codec),
        lease,
        drain,
        limits,
        age,
        links=links,
    )
    if metrics is not None:
        _write_metrics(metrics)
    if any(it.source for it in contents.workflows):
        from perdure.cli import processes

        processes.warn_of_lacks(catalogue)
    duties = _duties(catalogue) | {"links": sorted(it.name for it in links)}
    work = _serve(service, server_for(links, webhooks), duties, store, as_json)
    asyncio.run(serving.until_signal(work, drain, lambda: "Stopped."))


def _write_metrics(path: str) -> None:
    try:
        handler = logging.FileHandler(path, encoding="utf-8")
    except OSError as error:
        raise UsageError(f"Cannot write {path}: {error.strerror}. Check --metrics.") from None
    log = logging.getLogger("perdure.metrics")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False


def _duties(catalogue: Catalogue) -> dict[str, list[str]]:
    served, workflows = catalogue.served.values(), catalogue.workflows.values()
    return {
        "workflows": sorted(it.digest for it in served if isinstance(it, Workflow)),
        "steps": sorted(it.name for it in served if isinstance(it, Step)),
        "queues": sorted({it.placing.queue.name for it in served if it.placing.queue}),
        "schedules": sorted(
            [
                *(it.name for it in workflows if it.schedule),
                *(start.name for it in workflows for start in it.timed_starts),
            ]
        ),
    }


async def _serve(
    service: serving.Service,
    server: Server,
    duties: dict[str, list[str]],
    location: str,
    as_json: bool,
) -> None:
    store = await stores.connect(location, create=True)
    async with service.runtime(store) as runtime, server as urls:
        duties = duties | {"webhooks": urls}
        if as_json:
            output.emit({"ready": True, "store": stores.shown(location), **duties})
        served = ", ".join([*duties["workflows"], *(f"step {name}" for name in duties["steps"])])
        more = [
            f" {it.title()}: {', '.join(duties[it])}."
            for it in ("queues", "schedules", "links", "webhooks")
            if duties[it]
        ]
        if service.retention is not None:
            more.append(f" Retention: {wording.duration(round(service.retention * 1000))}.")
        place = stores.shown(location)
        output.note(
            ("Worker ready", "green"), f" on {place}{served and f', serving {served}'}.", *more
        )
        await runtime.serve_forever()
