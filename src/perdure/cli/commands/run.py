import asyncio
import logging
from typing import Any

import typer

from perdure.cli import exits, options, output, progress, reports, serving, stores, wording
from perdure.cli.launch import Launch
from perdure.cli.targets import load_target
from perdure.errors import KeyConflict
from perdure.journal.status import Status
from perdure.runtime import Execution, ExecutionInfo, inspection
from perdure.store.port import Store
from perdure.store.records import StreamRecord

_DEFAULT_DRAIN_S = 2.0


def run(
    target: options.Target,
    given: options.Input = None,
    key: options.NewKey = None,
    lease: options.Lease = options.DEFAULT_LEASE_S,
    drain: options.Drain = _DEFAULT_DRAIN_S,
    limit: options.Limit = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Run a workflow to its end and print its result.

    With the key of an earlier run, this resumes it, or prints the result that it has stored.
    Ctrl-C stops the process and not the execution, which stays ready to resume.
    """
    if as_json:
        output.reserve_stdout()
    limits = serving.parse_limits(limit)
    loaded = load_target(target)
    service = serving.Service(loaded.served, lease, drain, limits)
    launch = Launch.of(loaded.workflow, given, key)
    this = _Run(launch, service, store, announce=key is None)

    def farewell() -> str:
        if store == stores.MEMORY:
            return "Stopped. A store in memory keeps nothing to resume."
        words = ["--key", launch.key]
        words += ["--input", given] if given is not None and not this.durable else []
        words += ["--lease", f"{lease:g}"] if lease != options.DEFAULT_LEASE_S else []
        words += ["--drain", f"{drain:g}"] if drain != _DEFAULT_DRAIN_S else []
        words += [word for setting in limit or () for word in ("--limit", setting)]
        words += ["--json"] if as_json else []
        resume = wording.command("run", target, *words, store=store)
        return f"Stopped, and nothing is lost. To resume:\n  {resume}"

    if number := asyncio.run(serving.until_signal(this.finish(), drain, farewell)):
        raise typer.Exit(exits.by_signal(number))
    if as_json:
        output.emit(reports.as_object(this.outcome))
    elif this.outcome.status is Status.COMPLETED:
        output.emit(this.outcome.result, indent=2 if output.terminal_width() else 0)
    if this.outcome.status is not Status.COMPLETED:
        _explain(this.outcome, store)
        raise typer.Exit(exits.Code.UNSUCCESSFUL)


class _Run:
    outcome: ExecutionInfo

    def __init__(
        self, launch: Launch, service: serving.Service, location: str, announce: bool
    ) -> None:
        self.durable = False
        self._launch = launch
        self._service = service
        self._location = location
        self._announce = announce

    async def finish(self) -> None:
        key = self._launch.key
        record = await self._launch.look(self._location)
        self.durable = record is not None
        if record is not None and record.closed:
            # No worker starts, since it would take up the store's other executions.
            output.note(f"Execution {key!r} has already finished. This is its stored outcome.")
            async with stores.reading(self._location) as store:
                self.outcome = await _verified(store, record)
            return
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
            async with progress.following(store, key):
                self.outcome = await _settled(execution, store)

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
        return not record.getMessage().startswith(f"{self._launch.key!r} is held")


async def _settled(execution: Execution[Any], store: Store) -> ExecutionInfo:
    """Wait until the execution has finished or is held."""
    while True:
        try:
            await execution.result()
        except Exception:
            # A workflow may raise any class, ours too, so only the store can say what happened.
            info = await execution.info()
            if info.status.finished:
                return await _verified(store, await inspection.find_execution(store, info.key))
            if info.hold is not None:
                return info
            await asyncio.sleep(0.1)  # released a moment ago
        else:
            return await execution.info()


async def _verified(store: Store, record: StreamRecord) -> ExecutionInfo:
    return inspection.info_from(record, await inspection.verified_ending(store, record))


def _explain(info: ExecutionInfo, store: str) -> None:
    subject = f"Execution {info.key!r}"
    if info.hold is not None:
        output.note((f"{subject} is held ({info.hold.kind}): ", "yellow"), info.hold.reason)
        advice = reports.how_to_release(info.key, store)
    elif info.error is not None:
        output.note((f"{subject} failed: ", "red"), str(info.error))
        advice = ["To see where: ", (wording.command("show", info.key, store=store), "bold")]
    else:
        reason = f": {info.cancel_reason}" if info.cancel_reason else "."
        output.note((f"{subject} was cancelled", "magenta"), reason)
        return
    if store != stores.MEMORY:
        output.note(*advice)
