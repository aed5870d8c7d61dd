"""The handlers in the module that `--handlers` names."""

import inspect
import re
from collections.abc import Iterator, Mapping
from types import FunctionType, ModuleType
from typing import Any

from perdure.cli import importing, wording
from perdure.errors import UsageError
from perdure.processes.durable.binding import Handler, checked_handlers
from perdure.workflows.definitions import Step

_TABLES = ("handlers", "HANDLERS")
_DEFAULT = "default"


class ByName(Mapping[str, Handler]):
    """Functions, found by any id or type that is their name once it is made an identifier."""

    def __init__(self, functions: Mapping[str, Handler]) -> None:
        self._functions = functions

    def __getitem__(self, key: str) -> Handler:
        return self._functions[_DEFAULT if key == "*" else function_for(key)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._functions)

    def __len__(self) -> int:
        return len(self._functions)


def function_for(key: str) -> str:
    return re.sub(r"\W", "_", key)


def load_handlers(given: str | None) -> Mapping[str, Handler]:
    if given is None:
        return {}
    source, name = importing.split(given)
    module = importing.load(source)[0]
    names = vars(module)
    if name:
        if name not in names:
            raise UsageError(f"{source} has no {name!r}.{wording.suggestion(name, names)}")
        return checked_handlers({"*": names[name]} if callable(names[name]) else names[name])
    for table in _TABLES:
        if issubclass(type(names.get(table)), Mapping):
            return checked_handlers(names[table])
    functions = {name: it for name, it in names.items() if _is_handler(module, name, it)}
    if not functions:
        raise UsageError(
            f"{source} has no handlers. Write a function for each task, named after its id or its "
            "type, or a dict called `handlers`."
        )
    return ByName(checked_handlers(functions))


def _is_handler(module: ModuleType, name: str, found: Any) -> bool:
    """A task whose type is `sleep` must not get the function that `time` has lent the module."""
    if name.startswith("_") or not callable(found) or isinstance(found, type):
        return False
    if isinstance(found, Step) and found.placing.queue is not None:
        return False
    function = inspect.unwrap(
        found.fn if isinstance(found, Step) else getattr(found, "func", found)
    )
    if type(function) is not FunctionType or hasattr(found, "digest"):  # that is a workflow
        return False
    own = function.__module__ == module.__name__ or name in getattr(module, "__all__", ())
    return own or importing.is_users(function.__code__.co_filename)
