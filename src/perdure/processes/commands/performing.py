"""Carries out an action: one command on one target in each call, so that each is journaled."""

import asyncio
import contextlib
from collections.abc import Awaitable, Mapping
from typing import Any

import msgspec

from perdure.errors import BadValue, HttpError, PerdureError, StepTimeout
from perdure.processes.commands import requesting, running
from perdure.processes.commands.filling import STAND_IN, Filler, as_json, each_text
from perdure.processes.commands.model import Action
from perdure.processes.commands.planning import Item, plan
from perdure.processes.commands.policy import Policy
from perdure.processes.commands.quoting import fill_command
from perdure.processes.jobs import Question, Reply

LONGEST_S = {"http": 60, "shell": 600}


async def perform(
    action: Action,
    variables: Mapping[str, Any],
    progress: Any,
    policy: Policy,
    secrets: Mapping[str, str],
) -> Reply:
    """`progress` is the place in the plan, and what was shown for approval there."""
    items, progress = plan(action), progress or {"at": 0}
    item = items[progress["at"]]
    onward = {"at": progress["at"] + 1} if progress["at"] + 1 < len(items) else None

    if item.way == "person":
        return Reply(question=_task(action, item, variables, policy), progress=onward)
    if item.way == "shell":
        approved = progress.get("approved")
        if approved is not None:
            variables = progress["variables"]  # the answer's own must not change what runs
        shown = Filler(action, variables, policy)
        question = _approval(item, shown)
        if approved is not None and not question.details["runs"]:
            raise BadValue(
                f"The command was approved, but this worker does not allow {item.type}. "
                f"Pass --allow-command {item.type} (allow_commands in Python)."
            )
        if not question.details["runs"]:
            return Reply(question=question, progress=onward)
        exact = [question.details["command"], question.details["on"]]
        if approved != exact:
            bound = {"at": progress["at"], "approved": exact, "variables": shown.read}
            return Reply(question=question, progress=bound)

    filler = Filler(action, variables, policy, secrets)
    try:
        output = await _within_limit(action, item, _carry_out(item, filler))
    except PerdureError as error:
        message = filler.scrub(str(error))
        kept = (error.status,) if isinstance(error, HttpError) else ()
        scrubbed = type(error)(message, *kept)
    else:
        return Reply(variables=_results(action, output, filler), progress=onward)
    raise scrubbed  # out here, so that the first is not its context


def wants_handler(action: Action, policy: Policy) -> bool:
    return any(
        item.lacks
        or (item.way == "http" and not policy.hosts)
        or (item.way == "shell" and not _may_run(item, policy))
        for item in plan(action)
    )


def describe(action: Action, variables: Mapping[str, Any]) -> list[str]:
    """One line for each item of work."""
    filler = Filler(action, variables, keeps_unset=True)
    lines = []
    for item in plan(action):
        try:
            lines.append(_line(item, filler))
        except (BadValue, ValueError) as error:
            lines.append(f"{item.type}: {item.text} (this would fail: {error})")
    return lines


def unset_in(action: Action, variables: Mapping[str, Any]) -> list[str]:
    """The variables without which its requests and shell commands would fail."""
    filler = Filler(action, variables, keeps_unset=True)
    for item in plan(action):
        with contextlib.suppress(BadValue, ValueError):
            if item.way != "person":
                _line(item, filler)
    return [*filler.unset]


def job_fields(action: Action, secrets: Mapping[str, str] | None = None) -> dict[str, Any]:
    """With `secrets`, the credentials that were written in a command are back in their places."""
    known = {it: (secrets or {}).get(name, it) for it, name in action.secrets.items()}
    fields = {"commands": action.commands, "targets": action.targets, "agent": action.agent}
    return dict(
        each_text(fields, lambda text: STAND_IN.sub(lambda it: known.get(it[0], it[0]), text))
    )


async def _carry_out(item: Item, filler: Filler) -> str:
    if item.way == "http":
        return await requesting.send(requesting.prepare(item, filler), filler)
    return await running.run(item, fill_command(item.type, item.text, filler), filler)


async def _within_limit(action: Action, item: Item, work: Awaitable[str]) -> str:
    # A step's own timeout is a timer of the process, which cancels this call.
    seconds = max(LONGEST_S[item.way], (action.timeout_ms or 0) / 1000)
    try:
        async with asyncio.timeout(seconds):
            return await work
    except TimeoutError:
        raise StepTimeout(
            f"The {item.type} command took more than {seconds:g} seconds. "
            "If it needs longer, give its step a timeout."
        ) from None


def _results(action: Action, output: str, filler: Filler) -> dict[str, Any]:
    if not action.out_args:
        return {}
    text = parsed = filler.scrub(output)
    with contextlib.suppress(ValueError, msgspec.DecodeError, RecursionError):
        found = msgspec.json.decode(output)
        parsed = filler.scrub(found)
        if parsed != found:  # JSON has more ways to write a secret than `scrub` knows
            text = as_json(parsed)
    if isinstance(parsed, dict):
        keys = {name: key for name in action.out_args for key in (name.strip("_"), name)
                if key in parsed}  # fmt: skip
        if keys:
            return {name: parsed[key] for name, key in keys.items()}
    name = action.out_args[0]
    return {name: parsed if name in action.parsed else text}


def _may_run(item: Item, policy: Policy) -> bool:
    return item.type in policy.commands and (item.type != "ssh" or item.target is not None)


def _task(action: Action, item: Item, variables: Mapping[str, Any], policy: Policy) -> Question:
    filler = Filler(action, variables, policy, keeps_unset=True)
    note = f"This {item.type} command {item.lacks}. Do it yourself, then complete this task."
    own = {
        "command": filler.fill(item.text),
        "content": filler.fill(item.command.get("content", "")),
        "note": note if item.lacks else "",
    }
    return Question("manual", {key: it for key, it in own.items() if it} | _details(item, filler))


def _approval(item: Item, filler: Filler) -> Question:
    command = fill_command(item.type, item.text, filler)
    runs = _may_run(item, filler.policy)
    if item.target is not None:
        on = str(running.remote_of(item.target, filler))
    else:
        on = "the worker's own machine" if runs else "its targets"
    note = (
        f"Completing this task runs exactly this command on {on}."
        if runs
        else "perdure will not run this command. Completing this task only records that you ran it."
    )
    # A variable that only a description names may be unset.
    rest = _details(item, Filler(filler.action, filler.variables, filler.policy, keeps_unset=True))
    if runs:
        rest.pop("out_args", None)  # the output sets them
    details = {"command": command, "on": on, "runs": runs, "note": note} | rest
    return Question("approval", details, once=runs)


def _details(item: Item, filler: Filler) -> dict[str, Any]:
    action = filler.action
    details = {
        "type": item.type,
        "description": filler.fill_all(item.command.get("description")),
        "agent": filler.fill_all(_brief(action.agent or {})),
        "targets": [
            filler.fill_all(_brief(it)) for it in ([item.target] if item.target else action.targets)
        ],
        "out_args": list(action.out_args),
    }
    return {key: value for key, value in details.items() if value}


def _brief(holder: dict[str, Any]) -> dict[str, Any]:
    return {key: holder[key] for key in ("type", "name", "address", "port") if key in holder}


def _line(item: Item, filler: Filler) -> str:
    if item.way == "http":
        request = requesting.prepare(item, filler)
        return f"send {request}" + (f" with {len(request.body)} bytes" if request.body else "")
    if item.way == "shell":
        on = f" on {running.remote_of(item.target, filler)}" if item.target else ""
        return f"ask for approval of {item.type}{on}: {fill_command(item.type, item.text, filler)}"
    text = filler.fill(item.text or str(item.command.get("description") or ""))
    return (
        "ask a person" + (f" ({item.type})" if item.lacks else "") + (f": {text}" if text else "")
    )
