"""From an action step in a file to the `Action` that is stored, which holds no credential."""

import base64
from collections.abc import Collection
from typing import Any, Literal

from perdure.processes.commands.credentials import Sieve
from perdure.processes.commands.filling import VARIABLE, as_json
from perdure.processes.commands.model import Action
from perdure.processes.commands.planning import HTTP, plan

Note = tuple[Literal["error", "warning"], str]

_NOT_TEXT = ("bool", "boolean", "integer", "long", "float", "dictionary", "list")


def build_action(
    step: dict[str, Any],
    playbook: dict[str, Any],
    step_id: str = "",
    hidden: Collection[str] | None = None,
) -> tuple[Action, dict[str, str], list[Note]]:
    """The action, the credentials that were taken out of it, and what is wrong with it.

    `hidden` is `credential_variables(playbook)`, for a caller that has it already.
    """
    steps = _object(_object(playbook).get("workflow"))
    step_id = step_id or next((key for key, it in steps.items() if it is step), "")
    builder = _Builder(_object(step), _object(playbook), step_id)
    action = builder.build(credential_variables(playbook) if hidden is None else hidden)
    return action, builder.sieve.secrets, builder.notes


def credential_variables(playbook: dict[str, Any]) -> set[str]:
    """Variables that stand for a credential. The model must leave out their `value`."""
    found, tested = set(), set()
    for step_id, step in _object(_object(playbook).get("workflow")).items():
        step = _object(step)
        if "commands" in step:
            builder = _Builder(step, playbook, step_id)
            builder.build(())
            found |= builder.sieve.variables
        # What decides the playbook's course has to be in the journal.
        tested |= _variables_in([step.get("condition"), step.get("switch")])
    return found - tested


class _Builder:
    def __init__(self, step: dict[str, Any], playbook: dict[str, Any], step_id: str) -> None:
        self.step, self.playbook, self.step_id = step, playbook, step_id
        self.sieve = Sieve(str(playbook.get("id", "")), lambda name: bool(self._declared(name)))
        self.notes: list[Note] = []
        self.logins: dict[str, dict[str, Any]] = {}

    def build(self, hidden: Collection[str]) -> Action:
        step = self.step
        commands = [self._command(it, n) for n, it in enumerate(_list(step.get("commands")))]
        if not commands:
            self.notes.append(("warning", "It has no commands, so it waits for a person."))
        targets = [self._holder(it, "target") for it in _list(step.get("targets"))]
        agent = self._holder(step["agent"], "agent") if step.get("agent") else None
        for name in sorted(_variables_in([commands, targets, agent, self.logins])):
            if name in hidden:
                value = self._declared(name).get("value")
                owner = self.step_id if name in _object(step.get("step_variables")) else "variables"
                self.sieve.keep(name, f"{owner}/{name}", _text(value) or None)
        out_args = tuple(it for it in _list(step.get("out_args")) if isinstance(it, str))
        timeout = step.get("timeout")
        action = Action(
            commands=tuple(commands),
            targets=tuple(filter(None, targets)),
            agent=agent,
            out_args=out_args,
            parsed=tuple(it for it in out_args if self._declared(it).get("type") in _NOT_TEXT),
            logins=self.logins,
            secrets=self.sieve.names,
            timeout_ms=timeout if type(timeout) is int and 0 < timeout < 2**53 else None,
        )
        for kind, lacks in dict.fromkeys((it.type, it.lacks) for it in plan(action) if it.lacks):
            waits = "Without a handler, it waits for a person."
            self.notes.append(("warning", f"Its {kind} command {lacks}. {waits}"))
        return action

    def _declared(self, name: str) -> dict[str, Any]:
        own = _object(self.step.get("step_variables")).get(name)
        return _object(own or _object(self.playbook.get("playbook_variables")).get(name))

    def _command(self, given: Any, number: int) -> dict[str, Any]:
        if not isinstance(given, dict):
            self._error(f"Command {number + 1} must be an object with a type and a command.")
            return {}
        command = {key: value for key, value in given.items() if value is not None}
        if not isinstance(command.get("type"), str):
            command["type"] = "untyped"
        if not isinstance(command.get("command", ""), str):
            self._error(f"The text of command {number + 1} must be a string.")
            del command["command"]
        if "content" in command:
            command["content"] = _text(command["content"])
        for key in ("command", "content"):
            self._decode(command, key)
        if "headers" in command:
            if command["headers"] and not isinstance(command["headers"], dict):
                self._error('Write headers as an object, like {"Accept": ["text/plain"]}.')
            given = _object(command["headers"])
            command["headers"] = {name: [*map(_text, _list(it))] for name, it in given.items()}
        return self.sieve.command(command, f"{self.step_id}/{number}", command["type"] in HTTP)

    def _decode(self, command: dict[str, Any], key: str) -> None:
        if not (encoded := command.pop(f"{key}_b64", None)):
            return
        try:
            letters = "".join(encoded.split()).rstrip("=")
            data = base64.b64decode(letters + "=" * (-len(letters) % 4), b"-_", validate=True)
        except (ValueError, AttributeError):
            self._error(f"Its {key}_b64 is not base64. Encode it again, or use {key}.")
            return
        # PowerShell's own -EncodedCommand is UTF-16, and gets pasted as it is.
        wide = key == "command" and (data[:2] == b"\xff\xfe" or data[1:2] == b"\0")
        try:
            text = data.decode("utf-16-le" if wide else "utf-8")
            command[key] = text.removeprefix("\ufeff") if key == "command" else text
        except UnicodeError:
            if key == "command":
                self._error("Its command_b64 does not hold text. Encode the command as UTF-8.")
            else:
                command.pop(key, None)
                command["content_b64"] = base64.b64encode(data).decode()

    def _holder(self, reference: Any, role: str) -> dict[str, Any] | None:
        if isinstance(reference, dict):
            found, place = reference, f"{self.step_id}/{role}/{reference.get('name')}"
        else:
            place = _text(reference)
            other = "target" if role == "agent" else "agent"
            found = self._defined(role, place) or self._defined(other, place)
        if not found:
            # To leave a target out would be to skip work, but an agent only says who does it.
            severity: Any = "error" if role == "target" else "warning"
            message = f"Its {role} {place} is not defined. Add it to {role}_definitions."
            self.notes.append((severity, message))
            return None
        rest = {key: value for key, value in found.items() if key != "authentication_info"}
        holder: dict[str, Any] = self.sieve.anything(rest, place)
        if login := found.get("authentication_info"):
            key = f"{place}/login" if isinstance(login, dict) else _text(login)
            info = login if isinstance(login, dict) else self._defined("authentication_info", key)
            if not info:
                message = (
                    f"The authentication_info {key} of its {role} is not defined, so no login is "
                    "sent. Add it to authentication_info_definitions."
                )
                self.notes.append(("warning", message))
            holder["authentication_info"] = key
            self.logins[key] = self.sieve.login(info, key)
        return holder

    def _defined(self, kind: str, key: str) -> dict[str, Any]:
        return _object(_object(self.playbook.get(f"{kind}_definitions")).get(key))

    def _error(self, message: str) -> None:
        self.notes.append(("error", message))


def _variables_in(value: Any) -> set[str]:
    if isinstance(value, dict | list):
        return set().union(
            *map(_variables_in, value.values() if isinstance(value, dict) else value)
        )
    return {found[1] for found in VARIABLE.finditer(value)} if isinstance(value, str) else set()


def _object(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _text(value: Any) -> str:
    return value if isinstance(value, str) else "" if value is None else as_json(value)
