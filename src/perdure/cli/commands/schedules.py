import asyncio
from datetime import UTC, datetime
from typing import Annotated

import typer

from perdure.cli import options, output, payloads, stores, tables, times, wording
from perdure.cli.output import Part
from perdure.errors import UsageError
from perdure.journal.sealing import PayloadCodec
from perdure.runtime import Runtime
from perdure.runtime.schedules import ScheduleInfo

_ACTIONS = ("list", "pause", "resume", "backfill", "remove")
_HEADINGS = ("NAME", "VERSION", "CRON", "ZONE", "NEXT", "LAST")


def schedules(
    action: Annotated[
        str, typer.Argument(metavar="ACTION", help="list, pause, resume, backfill or remove.")
    ] = "list",
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The name of the schedule's workflow.")
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(
            "--since", metavar="TIME", help="Backfill from then: an ISO time, or an age like 2h."
        ),
    ] = None,
    until: Annotated[
        str | None,
        typer.Option("--until", metavar="TIME", help="Backfill to before then. By default, now."),
    ] = None,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """List schedules, or pause, resume, backfill or remove one.

    A schedule appears when a worker starts with its workflow. Resuming goes on from now, and
    a backfill starts each tick of a past span that has no execution.
    """
    if action not in _ACTIONS:
        raise UsageError(f"There is no action {action!r}. The actions: {', '.join(_ACTIONS)}.")
    if (name is None) != (action == "list"):
        raise UsageError(f"Write: perdure schedules {action}{' NAME' if name is None else ''}")
    if action != "backfill" and (since is not None or until is not None):
        raise UsageError("--since and --until go only with `perdure schedules backfill NAME`.")
    if name is None:
        _print(asyncio.run(_list(store)), as_json)
    elif action != "backfill":
        asyncio.run(_change(store, action, name, as_json))
    elif since is None:
        raise UsageError("A backfill needs --since, as in --since 2d or --since 2026-03-01.")
    else:
        span = (
            times.moment(since, "--since"),
            None if until is None else times.moment(until, "--until"),
        )
        keys = asyncio.run(_backfill(store, payloads.load_codec(codec), name, *span))
        for key in keys:
            if as_json:
                output.emit({"key": key, "schedule": name})
            else:
                output.say(key)
        started = f"Started {wording.count(len(keys), 'execution')} of {name!r}."
        output.note(started if keys else "That span has no tick without an execution.")


async def _list(location: str) -> list[ScheduleInfo]:
    async with stores.client(location) as client:
        return await client.schedules()


def _print(found: list[ScheduleInfo], as_json: bool) -> None:
    if as_json:
        for info in found:
            output.emit(_as_object(info))
    elif found:
        rows = [
            (it.name, it.version, it.expression, it.timezone, _next(it), it.last_key or "")
            for it in found
        ]
        tables.show(_HEADINGS, rows)
    else:
        output.note("There are no schedules. One appears when a worker starts with its workflow.")


def _as_object(info: ScheduleInfo) -> dict[str, object]:
    return vars(info) | {"next_tick": info.next_tick and info.next_tick.astimezone(UTC)}


def _next(info: ScheduleInfo) -> Part:
    if info.next_tick is None:
        return ("paused", "yellow") if info.paused else "never"
    when, now = (int(it.timestamp() * 1000) for it in (info.next_tick, datetime.now(UTC)))
    return f"{wording.moment(info.next_tick)} ({wording.due(when, now)})"


async def _change(location: str, action: str, name: str, as_json: bool) -> None:
    async with stores.client(location) as client:
        schedule = client.schedule(name)
        if action == "remove":
            await schedule.remove()
            report: dict[str, object] = {"name": name, "removed": True}
            words = f"Removed {name!r}. A worker that starts with it declares it again."
        else:
            await (schedule.pause if action == "pause" else schedule.resume)()
            info = await schedule.info()
            report, words = _as_object(info), f"{action.title()}d {name!r}."
            if info.next_tick is not None:
                words += f" Its next tick is at {wording.moment(info.next_tick)}."
    if as_json:
        output.emit(report)
    else:
        output.say(words)


async def _backfill(
    location: str, codec: PayloadCodec | None, name: str, since: datetime, until: datetime | None
) -> list[str]:
    store = await stores.connect_briefly(location)
    async with Runtime(store, codec=codec) as client:
        schedule = client.schedule(name)
        if (last := (await schedule.info()).last_key) is not None:
            for record in await store.find([last]):
                await payloads.require_codec(store, record, codec)
        return await schedule.backfill(since, until)
