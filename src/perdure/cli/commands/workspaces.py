import asyncio
import contextlib
import dataclasses
from collections.abc import AsyncIterator, Awaitable, Callable
from decimal import Decimal, InvalidOperation
from typing import TYPE_CHECKING, Annotated, Any

import typer

from perdure.cli import importing, options, output, payloads, stores, times, trees, wording
from perdure.cli.launch import Launch
from perdure.cli.targets import load_target
from perdure.errors import BadValue, CodecError, PerdureError, UsageError
from perdure.journal.sealing import PayloadCodec
from perdure.runtime import Runtime

if TYPE_CHECKING:
    from perdure.workspaces import Budget, Workspace, WorkspaceInfo

_BUDGET = ("--tokens", "--cost", "--compute")
_FORMS: dict[str, tuple[str, tuple[str, ...]]] = {
    "show": ("ID", ()),
    "trail": ("ID", ("--all",)),
    "order": ("ENTRY ENTRY", ()),
    "start": ("TARGET", ("--input", "--key", "--options", *_BUDGET)),
    "abort": ("ID", ("--reason",)),
    "suspend": ("ID", ("--reason",)),
    "resume": ("ID", ()),
    "budget": ("ID", _BUDGET),
}
_ORDERS = {
    "before": "{} happened before {}.",
    "after": "{} happened after {}.",
    "concurrent": "{} and {} are concurrent: neither led to the other.",
    "same": "{} and {} are the same entry.",
}
_ANSWER_PATIENCE_S = 30.0


def workspaces(
    words: Annotated[
        list[str] | None,
        typer.Argument(metavar="[ACTION] [ID]", help=f"The actions: {', '.join(_FORMS)}."),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="In a trail, show the bookkeeping entries too.")
    ] = False,
    reason: Annotated[
        str | None, typer.Option("--reason", metavar="TEXT", help="Why, for the trail.")
    ] = None,
    tokens: Annotated[
        int | None, typer.Option("--tokens", metavar="N", help="The limit of tokens.")
    ] = None,
    cost: Annotated[
        str | None, typer.Option("--cost", metavar="AMOUNT", help="The limit of cost.")
    ] = None,
    compute: Annotated[
        str | None, typer.Option("--compute", metavar="DURATION", help="The limit of active time.")
    ] = None,
    given: Annotated[
        str | None,
        typer.Option("--input", metavar="JSON|@FILE", help="The coordinator's arguments by name."),
    ] = None,
    key: Annotated[
        str | None, typer.Option("--key", metavar="KEY", help="The id of the new root.")
    ] = None,
    settings: Annotated[
        str | None,
        typer.Option("--options", metavar="MODULE:NAME", help="A dict of the new root's options."),
    ] = None,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Show teams of agents and their trails, or start, abort, suspend or resume one.

    `trail ID` brackets the entries that are concurrent, and `order ENTRY ENTRY` compares any two.
    `start TARGET` creates a team for a worker to run. `budget ID` raises limits.
    """
    flags = (everything or None, reason, tokens, cost, compute, given, key, settings)
    names = ("--all", "--reason", *_BUDGET, "--input", "--key", "--options")
    used = [name for name, value in zip(names, flags, strict=True) if value is not None]
    action, subjects = _parse(words or [], used)
    place, limits = _Place(store, payloads.load_codec(codec)), _limits(tokens, cost, compute)
    if action == "show":
        _show(place, subjects[0] if subjects else None, as_json)
    elif action == "trail":
        asyncio.run(_trail(place, subjects[0], everything, as_json))
    elif action == "order":
        asyncio.run(_order(place, subjects[0], subjects[1], as_json))
    elif action == "start":
        output.reserve_stdout()
        launch = Launch.of(load_target(subjects[0]).workflow, given, key)
        info = asyncio.run(_start(place, launch, _root_options(settings, limits)))
        output.emit(info) if as_json else output.say(info.id)
    else:
        if action == "budget" and not limits:
            raise UsageError(f"Give the new limits, with {' or '.join(_BUDGET)}.")
        changes: dict[str, Callable[[Workspace[Any]], Awaitable[None]]] = {
            "abort": lambda it: it.abort(reason or ""),
            "suspend": lambda it: it.suspend(reason or ""),
            "resume": lambda it: it.resume(),
            "budget": lambda it: it.raise_budget(_budget(None, limits)),
        }
        info = asyncio.run(_steer(place, subjects[0], changes[action]))
        output.emit(info) if as_json else trees.show_trees([info])


def _parse(words: list[str], used: list[str]) -> tuple[str, list[str]]:
    if len(words) > 1 and words[0] not in _FORMS:
        raise UsageError(
            f"There is no action {words[0]!r}.{wording.suggestion(words[0], _FORMS)} "
            f"The actions: {', '.join(_FORMS)}."
        )
    action, *subjects = words if words and words[0] in _FORMS else ["show", *words]
    form, allowed = _FORMS[action]
    if words and len(subjects) != len(form.split()):
        raise UsageError(f"Write: perdure workspaces {action} {form}")
    for name in used:
        if name not in allowed:
            takers = (it for it, (_, known) in _FORMS.items() if name in known)
            raise UsageError(f"{name} goes only with {' or '.join(takers)}.")
    return action, subjects


def _limits(tokens: int | None, cost: str | None, compute: str | None) -> dict[str, Any]:
    limits: dict[str, Any] = {} if tokens is None else {"tokens": tokens}
    if compute is not None:
        limits["compute"] = times.duration(compute, "--compute")
    if cost is not None:
        try:
            limits["cost"] = Decimal(cost)
        except InvalidOperation:
            raise BadValue(f"--cost takes a number such as 2.50, not {cost!r}.") from None
    return limits


def _budget(base: object, limits: dict[str, Any]) -> "Budget":
    from perdure.workspaces import Budget  # slow to import, and no other command needs it

    return dataclasses.replace(base if isinstance(base, Budget) else Budget(), **limits)


def _root_options(named: str | None, limits: dict[str, Any]) -> dict[str, Any]:
    from perdure.workspaces.settings import spec_of

    found: Any = {}
    if named is not None:
        source, name = importing.split(named)
        found = vars(importing.load(source)[0]).get(name) if name else None
        if not isinstance(found, dict):
            raise UsageError(f"--options names a dict, as in team.py:OPTIONS. {named!r} is none.")
    chosen = {**found, "budget": _budget(found.get("budget"), limits)} if limits else {**found}
    spec_of(chosen, None, is_root=True)  # refuses what cannot work, before a store is created
    return chosen


@dataclasses.dataclass(frozen=True)
class _Place:
    store: str
    codec: PayloadCodec | None

    @contextlib.asynccontextmanager
    async def client(self, create: bool = False) -> AsyncIterator[Runtime]:
        try:
            async with stores.client(self.store, self.codec, create=create) as client:
                yield client
        except CodecError:
            if self.codec is not None:
                raise
            raise CodecError(f"The workspaces are sealed. {payloads.HOW_TO_OPEN}") from None


def _show(place: _Place, id: str | None, as_json: bool) -> None:
    try:
        found = asyncio.run(_look(place, id))
    except stores.NoStore as error:
        if id is not None:
            raise
        output.note(str(error))
        return
    if as_json:
        for info in found:
            output.emit(info)
    elif not found:
        output.note("This store has no workspaces.")
    else:
        trees.show_trees(found)
        if id is not None:
            output.say()
            trees.show_one(found[0], place.store)


async def _look(place: _Place, id: str | None) -> "list[WorkspaceInfo]":
    """All, or one and then its descendants."""
    async with place.client() as client:
        if id is None:
            return [it async for it in client.workspaces()]
        found = [await client.workspace(id).info()]
        for parent in found:
            for key in parent.children:
                if (child := await client.workspace(key).info()).parent == parent.id:
                    found.append(child)
        return found


async def _trail(place: _Place, id: str, everything: bool, as_json: bool) -> None:
    async with place.client() as client:
        levels = trees.levels_of(await client.workspace(id).trail(), everything)
    if not as_json:
        trees.show_trail(levels)
        return
    for number, level in enumerate(levels):
        for entry in level:
            output.emit({"level": number, **vars(entry)})


async def _order(place: _Place, first: str, second: str, as_json: bool) -> None:
    if "#" not in first or "#" not in second:
        raise UsageError("Name two entries as `perdure workspaces trail` does, as in 'team~1#4'.")
    async with place.client() as client:
        order = (await client.workspace(first.rpartition("#")[0]).trail()).order(first, second)
    if as_json:
        output.emit({"first": first, "second": second, "order": order})
    else:
        output.say(_ORDERS[order].format(first, second))


async def _start(place: _Place, launch: Launch, chosen: dict[str, Any]) -> "WorkspaceInfo":
    args, kwargs = launch.given()
    async with place.client(create=True) as client:
        root = await client.start_workspace(
            launch.workflow, *args, key=launch.key, kwargs=kwargs, **chosen
        )
        return await root.info()


async def _steer(
    place: _Place, id: str, change: "Callable[[Workspace[Any]], Awaitable[None]]"
) -> "WorkspaceInfo":
    async with stores.reading(place.store) as store:
        workers = await store.survey("", [])
    async with place.client() as client:
        workspace = client.workspace(id)
        has_ended = (await workspace.info()).state in ("closed", "failed")
        if not has_ended and workers.peers <= len({*workers.dead, *workers.lapsed}):
            raise PerdureError(
                f"No worker is up, so {id!r} is unchanged. Start one, as in "
                "`perdure worker team.py`, and try again."
            )
        try:
            async with asyncio.timeout(_ANSWER_PATIENCE_S):
                await change(workspace)
        except TimeoutError:
            raise PerdureError(
                f"No worker has answered in {_ANSWER_PATIENCE_S:g} s. The request is stored, and "
                f"the next worker to take up {id!r} acts on it."
            ) from None
        return await workspace.info()
