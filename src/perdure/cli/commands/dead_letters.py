import asyncio
import base64
from typing import TYPE_CHECKING, Annotated

import typer

from perdure.cli import options, output, payloads, stores, tables, wording
from perdure.errors import BadValue, UsageError
from perdure.runtime import Runtime

if TYPE_CHECKING:
    from perdure.bus.dead_letters import DeadLetter

_ACTIONS = ("list", "show", "replay", "discard")
_HEADINGS = ("ID", "WHEN", "STAGE", "BY", "TOPIC", "REASON")


def dead_letters(
    action: Annotated[
        str, typer.Argument(metavar="ACTION", help="list, show, replay or discard.")
    ] = "list",
    letter: Annotated[str | None, typer.Argument(metavar="ID", help="The letter's id.")] = None,
    every: Annotated[bool, typer.Option("--all", help="Replay or discard all of them.")] = False,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """List the events that links gave up on, or show, replay or discard one.

    A replay tries the event again, past the link's limits on size and drift. If it still cannot
    work, the letter stays. None of this needs a worker.
    """
    if action not in _ACTIONS:
        raise UsageError(f"There is no action {action!r}. The actions: {', '.join(_ACTIONS)}.")
    form = {"list": "", "show": " ID"}.get(action, " ID (or --all)")
    if (letter is not None) + every != (action != "list") or (every and action == "show"):
        raise UsageError(f"Write: perdure dead-letters {action}{form}")

    async def act() -> None:
        async with stores.client(store, payloads.load_codec(codec)) as client:
            if action == "list":
                await _list(client, as_json)
            elif action == "show":
                _show(await client.dead_letter(letter or ""), as_json)
            else:
                ids = (
                    [letter]
                    if letter is not None
                    else [it.id async for it in client.dead_letters()]
                )
                await _settle(client, action, ids, as_json)

    asyncio.run(act())


async def _list(client: Runtime, as_json: bool) -> None:
    rows = []
    async for it in client.dead_letters():
        if as_json:
            output.emit(_summary(it))
        else:
            reason = wording.one_line(it.reason)
            rows.append((it.id, wording.moment(it.at), it.stage, it.by, it.topic, reason))
    if rows:
        tables.show(_HEADINGS, rows)
    elif not as_json:
        output.note("There are no dead letters.")


def _show(it: "DeadLetter", as_json: bool) -> None:
    try:
        form, body = "body", it.body.decode()
    except UnicodeError:
        form, body = "body_base64", base64.b64encode(it.body).decode()
    if as_json:
        output.emit(_summary(it) | {"headers": it.headers, form: body})
        return
    shown = _summary(it) | {"at": wording.moment(it.at)}
    fields = [*shown.items(), *it.headers.items(), (form, body)]
    width = max(len(name) for name, _ in fields)
    for name, value in fields:
        if value:
            output.say((name.ljust(width), "bold"), f"  {value}")


async def _settle(client: Runtime, action: str, ids: list[str], as_json: bool) -> None:
    settle = client.replay_dead_letter if action == "replay" else client.discard_dead_letter
    left = 0
    for letter in ids:
        try:
            await settle(letter)
        except BadValue as error:
            if len(ids) == 1:
                raise
            output.warn(str(error))
            left += 1
        else:
            if as_json:
                output.emit({"id": letter, f"{action}ed": True})
            else:
                output.say(f"{action.title()}ed {letter}.")
    if left:
        raise UsageError(f"{left:,} of {len(ids):,} dead letters could not be replayed.")
    if not ids:
        output.note("There are no dead letters.")


def _summary(it: "DeadLetter") -> dict[str, object]:
    return {name: value for name, value in vars(it).items() if name not in ("headers", "body")}
