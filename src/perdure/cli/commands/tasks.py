import asyncio
import contextlib
from collections.abc import AsyncIterator
from datetime import timedelta
from typing import Annotated, Any

import typer

from perdure.cli import answers, fields, inputs, options, output, payloads, stores, tables, wording
from perdure.errors import CodecError, NotFound, UsageError
from perdure.journal.sealing import PayloadCodec
from perdure.runtime import Runtime, inspection
from perdure.runtime.tasks import TaskInfo

_FORMS = {"list": "[KEY]", "show": "ID", "complete": "ID [JSON]", "reject": "ID"}
_HEADINGS = ("ID", "KIND", "TASK", "FOR", "KEY", "SINCE")
_LABELS = {
    "fallback": "Or else",
    "description": "About",
    "out_args": "Sets",
    "follow_up": "Follow up",
}


def tasks(
    action: Annotated[
        str, typer.Argument(metavar="ACTION", help="list, show, complete or reject.")
    ] = "list",
    id: Annotated[
        str | None, typer.Argument(metavar="ID", help="The task's id, or its first characters.")
    ] = None,
    given: Annotated[
        str | None,
        typer.Argument(metavar="JSON", help="The variables to set: an object, @FILE, or @-."),
    ] = None,
    key: Annotated[
        str | None,
        typer.Option("--key", metavar="KEY", help="Only of this execution and its children."),
    ] = None,
    reason: Annotated[
        str | None, typer.Option("--reason", metavar="TEXT", help="Why it is rejected.")
    ] = None,
    code: Annotated[
        str | None,
        typer.Option("--code", metavar="CODE", help="Reject it with this BPMN error."),
    ] = None,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """List what waits for a person, or show, complete or reject one task.

    These are user tasks, a playbook's manual commands, and approvals of its shell commands.
    So are the gates and escalations of workspaces. `show` says what completing one does.
    Only the first answer counts.
    """
    if action not in _FORMS:
        raise UsageError(
            f"There is no action {action!r}.{wording.suggestion(action, _FORMS)} The actions: "
            f"{', '.join(_FORMS)}. For the tasks of one execution, give --key."
        )
    if (id is None and action != "list") or (given is not None and action != "complete"):
        raise UsageError(f"Write: perdure tasks {action} {_FORMS[action]}")
    if action != "reject" and (reason is not None or code is not None):
        raise UsageError("--reason and --code go only with `perdure tasks reject ID`.")
    variables = {} if given is None else inputs.read_variables(given, "The answer")
    chosen = payloads.load_codec(codec)
    if id is None or action == "list":
        _list(store, chosen, key or id, as_json)
        return

    async def attend() -> TaskInfo:
        async with _client(store, chosen) as client:
            task = await _find(client, id, key)
            if action == "complete":
                await client.task(task.id).complete(variables)
            elif action == "reject":
                await client.task(task.id).reject(reason or "", code=code)
            return task

    task = asyncio.run(attend())
    if action == "show":
        output.emit(vars(task)) if as_json else _show(task, store)
    elif as_json:
        output.emit({"id": task.id, "key": task.key, "completed": action == "complete"})
    elif action == "complete":
        output.say(answers.completed(task))
    else:
        output.say(f"Rejected {answers.title(task)!r} of {task.key!r}.")


@contextlib.asynccontextmanager
async def _client(location: str, codec: PayloadCodec | None) -> AsyncIterator[Runtime]:
    try:
        async with stores.client(location, codec) as client:
            yield client
    except CodecError:
        if codec is not None:
            raise
        raise CodecError(f"The tasks are sealed. {payloads.HOW_TO_OPEN}") from None


async def _find(client: Runtime, id: str, key: str | None) -> TaskInfo:
    with contextlib.suppress(NotFound):
        if key is None:
            return await client.task(id).info()
    found = [it for it in await client.tasks(key) if id and it.id.startswith(id)]
    if len(found) > 1:
        ids = wording.names(it.id for it in found)
        raise UsageError(f"Several tasks have an id that begins with {id!r}: {ids}. Give more.")
    if not found:
        raise NotFound(
            f"No open task has the id {id!r}. It may have been answered or withdrawn; "
            "`perdure tasks` lists those that are open."
        )
    return found[0]


def _list(location: str, codec: PayloadCodec | None, key: str | None, as_json: bool) -> None:
    async def look() -> list[TaskInfo]:
        if key is not None:  # a misspelt key must not read as no work
            async with stores.reading(location) as store:
                if await inspection.find_workspace(store, key) is None:
                    await inspection.find_execution(store, key)
        async with _client(location, codec) as client:
            return await client.tasks(key)

    try:
        found = asyncio.run(look())
    except stores.NoStore as error:
        output.note(str(error))
        return
    if as_json:
        for task in found:
            output.emit(vars(task))
    elif found:
        tables.show(_HEADINGS, [_row(it) for it in found])
    else:
        output.note("No task waits for a person.")


def _row(task: TaskInfo) -> list[output.Part]:
    people = (task.details.get(it) for it in ("assignee", "users", "groups", "lane", "owner"))
    whom = wording.one_line(_text(next(filter(None, people), "")))
    since = (wording.moment(task.created_at), "dim")
    return [
        task.id,
        task.kind,
        answers.title(task) + answers.command_of(task),
        whom,
        task.key,
        since,
    ]


def _show(task: TaskInfo, store: str) -> None:
    fields.show("Id", (task.id, "bold"))
    fields.show("Task", f"{answers.title(task)} ({task.element})" if task.title else task.element)
    fields.show("Kind", task.kind)
    fields.show("Key", task.key)
    fields.show("Agent" if task.kind in answers.OF_WORKSPACES else "Process", task.workflow)
    fields.show("Since", wording.moment(task.created_at))
    for name, value in task.details.items():  # never shortened: it may be what is approved
        if name == "timeout" and task.kind in answers.OF_WORKSPACES:
            fields.show("Answer by", wording.moment(task.created_at + timedelta(seconds=value)))
        elif name != "runs":  # the note says so in words
            fields.show(_LABELS.get(name, name.capitalize()), _text(value))
    fields.show("Complete", (answers.how_to("complete", task, store), "bold"))
    fields.show("Reject", (answers.how_to("reject", task, store), "bold"))


def _text(value: Any) -> str:
    if isinstance(value, list):
        separator = ", " if all(isinstance(it, str) for it in value) else "\n"
        return separator.join(map(_text, value))
    return value if isinstance(value, str) else output.as_json(value)
