"""The items of work in an action, in order. An instance in flight keeps its place in this list."""

from typing import Any, Literal, NamedTuple

from perdure.processes.commands.addresses import address_of, is_absolute, start_line
from perdure.processes.commands.filling import VARIABLE
from perdure.processes.commands.model import Action
from perdure.processes.commands.policy import SHELLS

HTTP = ("http-api", "openc2-http", "openc2")


class Item(NamedTuple):
    way: Literal["http", "shell", "person"]
    command: dict[str, Any]
    target: dict[str, Any] | None = None
    """The one that gives the address, if the command needs one."""
    lacks: str = ""
    """Why it goes to a person, though it is not `manual`."""

    @property
    def type(self) -> str:
        return str(self.command.get("type", "manual"))

    @property
    def text(self) -> str:
        return str(self.command.get("command", ""))


def plan(action: Action) -> list[Item]:
    # In many files the agent is the device, and there are no targets.
    holders = action.targets or ((action.agent,) if action.agent else ())
    return [item for command in action.commands or ({},) for item in _items(command, holders)]


def _items(command: dict[str, Any], holders: tuple[dict[str, Any], ...]) -> list[Item]:
    item = Item("person", command)
    if item.type == "manual":
        return [item]
    if item.type not in HTTP + SHELLS:
        return [item._replace(lacks="is of a type that perdure cannot run")]
    if not item.text.strip():
        return [item._replace(lacks="has no text")]
    if item.type == "ssh":
        return [Item("shell", command, it if address_of(it) else None) for it in holders or ({},)]
    if item.type in SHELLS:
        return [Item("shell", command)]
    if (line := start_line(item.text)) is None:
        return [item._replace(lacks="is not a start line such as 'GET /path HTTP/1.1'")]
    addressed = [Item("http", command, it) for it in holders if address_of(it)]
    if is_absolute(line[1]) or (VARIABLE.match(line[1]) and not addressed):
        return [Item("http", command)]
    if addressed and len(addressed) == len(holders):
        return addressed
    return [*addressed, item._replace(lacks="lacks a target with an address")]
