"""`cancel` and `terminate`, of one execution or of all that pass some filters."""

import asyncio
from collections.abc import Callable
from typing import Annotated

import typer

from perdure.cli import exits, options, output, reports, stores, wording
from perdure.cli.choosing import Choice
from perdure.errors import UsageError
from perdure.runtime import ExecutionInfo, bulk, filters


def _command(forced: bool, description: str) -> Callable[..., None]:
    def command(
        key: Annotated[
            str | None, typer.Argument(metavar="KEY", help="The execution's key.")
        ] = None,
        reason: Annotated[
            str, typer.Option("--reason", metavar="TEXT", help="Why, for the journal.")
        ] = "",
        status: options.Status = None,
        workflow: options.Workflow = None,
        version: options.Version = None,
        since: options.Since = None,
        until: options.Until = None,
        label: options.Label = None,
        everything: Annotated[
            bool, typer.Option("--all", help="Every unfinished execution in the store.")
        ] = False,
        dry_run: options.DryRun = False,
        store: options.Store = options.DEFAULT_STORE,
        as_json: options.Json = False,
    ) -> None:
        choice = Choice(status, workflow, version, since, until, label)
        if (key is not None) + bool(choice.words()) + everything != 1:
            raise UsageError("Give one of these: a KEY, filters such as --workflow, or --all.")
        if key is None:
            keys = asyncio.run(_stop_all(store, choice.filters(), reason, forced, dry_run))
            _report_all(keys, forced, dry_run, as_json)
        elif dry_run:
            raise UsageError("--dry-run goes with filters or --all. `perdure show` shows one key.")
        else:
            _report(*asyncio.run(_stop(store, key, reason, forced)), forced, store, as_json)

    command.__doc__ = f"{description}\n\nWith filters or --all, it takes every unfinished match."
    return command


cancel = _command(False, "Ask executions to clean up and stop.")
terminate = _command(True, "End executions and their children now, with no clean-up.")


async def _stop(location: str, key: str, reason: str, forced: bool) -> tuple[bool, ExecutionInfo]:
    async with stores.client(location) as client:
        execution = client.execution(key)
        await execution.status()  # refuses a workspace, which would pass over the cancel
        accepted = await (execution.terminate if forced else execution.cancel)(reason)
        return accepted, await execution.info()


def _report(accepted: bool, info: ExecutionInfo, forced: bool, store: str, as_json: bool) -> None:
    key, held = info.key, info.hold is not None
    if as_json:
        output.emit({"key": key, "accepted": accepted, "status": info.status, "held": held})
    elif accepted:
        output.say(_done(repr(key), forced))
    if not accepted:
        noun = "terminate" if forced else "cancel"
        output.note(f"The {noun} came too late: {key!r} has already finished as {info.status}.")
        raise typer.Exit(exits.Code.UNSUCCESSFUL)
    if held:
        output.note("It is held, so the cancel takes effect after its release.")
        output.note(*reports.how_to_release(info, store))


async def _stop_all(
    location: str, which: filters.Filters, reason: str, forced: bool, dry_run: bool
) -> list[str]:
    if dry_run:
        async with stores.reading(location) as store:
            return await bulk.unfinished_keys(store, filters.selection(which))
    async with stores.client(location) as client:
        given = which if any(which.values()) else filters.Filters()
        return await client.cancel_all(reason, terminate=forced, **given)


def _report_all(keys: list[str], forced: bool, dry_run: bool, as_json: bool) -> None:
    for key in keys:
        if as_json:
            output.emit({"key": key, "accepted": not dry_run})
        else:
            output.say(key)
    number = wording.count(len(keys), "execution")
    if not keys:
        output.note("No unfinished executions match.")
    elif dry_run:
        output.note(f"Would {'terminate' if forced else 'cancel'} {number}. Nothing has changed.")
    else:
        output.note(_done(number, forced))


def _done(subject: str, forced: bool) -> str:
    return f"Terminated {subject}." if forced else f"Asked {subject} to cancel."
