import asyncio
import contextlib
import dataclasses
import logging
from typing import Annotated, Any

import typer

from perdure.cli import (
    exits,
    incidents,
    options,
    output,
    payloads,
    progress,
    reports,
    serving,
    stores,
    wording,
)
from perdure.cli.circle import Circle
from perdure.cli.launch import Launch, Terms, find_target, pin_of
from perdure.cli.setups import Setup
from perdure.cli.targets import load_target
from perdure.engine.skipping import SkippingClock
from perdure.errors import KeyConflict, UsageError
from perdure.journal.status import Status
from perdure.runtime import Execution, ExecutionInfo, Runtime, inspection
from perdure.store.port import Store
from perdure.store.records import Selection, StreamRecord
from perdure.workflows.kind import EXECUTION

_DEFAULT_DRAIN_S = 2.0
_MOST_REASONS = 3
_SCRATCH = {"skip-time": "true"}
_ENDINGS = {"timeout": "timed out", "terminate": "was terminated"}


def run(
    context: typer.Context,
    target: options.Target,
    given: options.Input = None,
    key: options.NewKey = None,
    label: options.NewLabel = None,
    priority: options.Priority = None,
    partition: options.Partition = None,
    dedupe: options.Dedupe = None,
    delay: options.Delay = None,
    timeout: options.Timeout = None,
    skip_time: Annotated[
        bool,
        typer.Option(
            "--skip-time",
            help="Jump over timers. For scratch stores only; by default one in memory.",
        ),
    ] = False,
    dry_run: Annotated[
        bool,
        typer.Option(
            "--dry-run", help="Walk a process with every effect simulated, and store nothing."
        ),
    ] = False,
    process: options.Process = None,
    handlers: options.Handlers = None,
    calls: options.Calls = None,
    on_failure: options.OnFailure = None,
    allow_host: options.AllowHost = None,
    allow_command: options.AllowCommand = None,
    allow_secret: options.AllowSecret = None,
    trust: options.Trust = None,
    lease: options.Lease = options.DEFAULT_LEASE_S,
    drain: options.Drain = _DEFAULT_DRAIN_S,
    limit: options.Limit = None,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Run a workflow, a BPMN process or a CACAO playbook to its end and print its result.

    With the key of an earlier run, this resumes it, or prints the result that it has stored.
    Ctrl-C stops the process and not the execution, which stays ready to resume.

    It starts no schedule's ticks. A workflow that has a schedule runs once, now.
    """
    if as_json:
        output.reserve_stdout()
    limits = serving.parse_limits(limit)
    setup = Setup(
        process, handlers, calls, on_failure, allow_host, allow_command, allow_secret, trust
    )
    if dry_run:
        _walk(target, setup, given, key, as_json)
        return
    if skip_time:
        if getattr(context.get_parameter_source("store"), "name", None) == "DEFAULT":
            store = stores.MEMORY
        elif store == options.DEFAULT_STORE:
            store = f"./{store}"  # so that the commands printed below name it
    loaded = find_target(target, setup, store, key)
    contents = loaded.contents.unscheduled()
    queues = contents.queues_to_serve(None)
    service = serving.Service(
        contents.workflows, queues, payloads.load_codec(codec), lease, drain, limits
    )
    terms = Terms(label, priority, partition, dedupe, delay, timeout)
    workflow = terms.applied_to(loaded.workflow)
    if skip_time:
        service = dataclasses.replace(service, clock=SkippingClock())
        workflow = workflow.options(labels=_SCRATCH)
    launch = Launch.of(workflow, given, key)
    this = _Run(launch, service, store, announce=key is None)

    def resumption() -> str:
        words = ["--key", launch.key, *setup.words()]
        words += ["--input", given] if given is not None and not this.durable else []
        words += [] if this.durable else terms.words()
        words += ["--skip-time"] if skip_time else []
        words += ["--codec", codec] if codec is not None else []
        words += ["--lease", f"{lease:g}"] if lease != options.DEFAULT_LEASE_S else []
        words += ["--drain", f"{drain:g}"] if drain != _DEFAULT_DRAIN_S else []
        words += [word for setting in limit or () for word in ("--limit", setting)]
        words += ["--json"] if as_json else []
        return wording.command("run", target, *words, store=store)

    def farewell() -> str:
        if store == stores.MEMORY:
            return "Stopped. A store in memory keeps nothing to resume."
        return f"Stopped, and nothing is lost. To resume:\n  {resumption()}"

    if number := asyncio.run(serving.until_signal(this.finish(), drain, farewell)):
        raise typer.Exit(exits.by_signal(number))
    if as_json:
        output.emit(reports.as_object(this.outcome))
    elif this.outcome.status is Status.COMPLETED:
        output.show_value(this.outcome.result)
    if this.outcome.status is not Status.COMPLETED:
        _explain(this.outcome, this.incidents, store)
        if incidents.has_incident(this.outcome) and store != stores.MEMORY:
            output.note("Then, unless a worker has it: ", (resumption(), "bold"))
        raise typer.Exit(exits.Code.UNSUCCESSFUL)


def _walk(target: str, setup: Setup, given: str | None, key: str | None, as_json: bool) -> None:
    workflow = load_target(target, setup, guessing=True).workflow
    if workflow.source is None:
        raise UsageError(
            f"--dry-run walks a BPMN or CACAO file, and {workflow.name!r} is Python. "
            "To keep nothing of a run, use --store :memory:"
        )
    from perdure.cli import walks

    walks.walk(Launch.of(workflow, given, key), as_json)


class _Run:
    outcome: ExecutionInfo

    def __init__(
        self, launch: Launch, service: serving.Service, location: str, announce: bool
    ) -> None:
        self.durable = False
        self.incidents: list[str] = []
        self._launch = launch
        self._service = service
        self._location = location
        self._announce = announce

    async def finish(self) -> None:
        key, codec = self._launch.key, self._service.codec
        if self._service.clock is not None:
            await _check_scratch(self._location)
        record = await self._launch.look(self._location, codec)
        self.durable = record is not None
        if record is not None and record.closed:
            # No worker starts, since it would take up the store's other executions.
            output.note(f"Execution {key!r} has already finished. This is its stored outcome.")
            async with stores.client(self._location, codec) as client:
                self.outcome = await client.execution(key).info()
            return
        if self._launch.workflow.source is not None:
            pin = await pin_of(self._location, key)
            self._launch.check_handlers(self._service.workflows, pin)
        if record is not None:
            self._check_served(record)
            output.note(f"Resuming {key!r}.")
        elif self._announce:
            output.note("Key: ", (key, "bold"))
        logging.getLogger("perdure").addFilter(self._is_news)
        store = await stores.connect(self._location, create=True)
        async with self._service.runtime(store) as runtime:
            execution = runtime.execution(key) if record else await self._launch.start(runtime)
            self.durable = True
            if self._launch.workflow.source is not None:
                await self._see_through(runtime, store)
                return
            async with progress.following(store, key):
                self.outcome = await _settled(execution)

    async def _see_through(self, runtime: Runtime, store: Store) -> None:
        """A process, with the instances that it starts."""
        key = self._launch.key
        circle = Circle(runtime, store, key, self._service.workflows, self._location)
        async with progress.following(store, key):
            if not await circle.accompany(_settled(runtime.execution(key))):
                self.outcome = await runtime.execution(key).info()
                return
        await circle.settle()
        async with progress.following(store, key):  # they may have got it past an incident
            self.outcome = await _settled(runtime.execution(key))
        if incidents.has_incident(self.outcome) and self._service.codec is not None:
            self.incidents = await incidents.reasons(runtime, store, key)

    def _check_served(self, record: StreamRecord) -> None:
        if all(it.digest != record.identity.route for it in self._service.workflows):
            pinned = inspection.info_from(record, None)
            raise KeyConflict(
                f"Execution {pinned.key!r} is pinned to version {pinned.version} of "
                f"{pinned.workflow!r}, and this code has version {self._launch.workflow.version}. "
                "Keep the earlier version beside it until that has finished, or choose another key."
            )

    def _is_news(self, record: logging.LogRecord) -> bool:
        """This execution's own hold is told once, at the end."""
        message, key = record.getMessage(), self._launch.key
        of_child = message.startswith(repr(f"{key}~")[:-1]) and " is held (incident)" in message
        return not (of_child or message.startswith(f"{key!r} is held"))


async def _check_scratch(location: str) -> None:
    """Skipping moves a store's clock for good, so the store must have been made for that."""
    with contextlib.suppress(stores.NoStore):
        async with stores.reading(location) as store:
            async for oldest in inspection.selected(store, Selection(kind=EXECUTION.name), limit=1):
                if not (await inspection.info_of(store, oldest)).labels.items() >= _SCRATCH.items():
                    raise UsageError(
                        f"--skip-time would move the clock of {stores.shown(location)} ahead for "
                        "good, and it has executions that ran in real time. "
                        "Use --store :memory: or a new store."
                    )


async def _settled(execution: Execution[Any]) -> ExecutionInfo:
    """Wait until the execution has finished or is held."""
    while True:
        # A workflow may raise any class, ours too, so only the store can say what happened.
        with contextlib.suppress(Exception):
            await execution.result()
        info = await execution.info()
        if info.status.finished or info.hold is not None:
            return info
        await asyncio.sleep(0.1)  # released a moment ago


def _explain(info: ExecutionInfo, reasons: list[str], store: str) -> None:
    subject = f"Execution {info.key!r}"
    if info.hold is not None:
        reason = "\n".join(reasons[:_MOST_REASONS]) or info.hold.reason
        lines = "\n" + reason if "\n" in reason else reason
        heading = f"{subject} is held ({info.hold.kind}): "
        output.note((heading, "yellow"), lines.replace("\n", "\n  "))
        advice = reports.how_to_release(info, store)
    elif not info.status.finished:
        output.note(
            (f"{subject} cannot go on", "yellow"),
            ": no other command can reach a store in memory. To answer it, give --store FILE.",
        )
        return
    elif info.error is not None:
        output.note((f"{subject} failed: ", "red"), payloads.text_of(info.error))
        advice = ["To see where: ", (wording.command("show", info.key, store=store), "bold")]
    else:
        reason = f": {info.cancel_reason}" if info.cancel_reason else "."
        ending = _ENDINGS.get(info.cancel_cause or "", "was cancelled")
        output.note((f"{subject} {ending}", "magenta"), reason)
        return
    if store != stores.MEMORY:
        output.note(*advice)
