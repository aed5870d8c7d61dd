"""Declared variables, and their values as their types have them."""

import json
import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

from perdure.processes.cacao import document
from perdure.processes.cacao.source import Source, quoted

_NAME = re.compile(r"__.+__")
_TYPES: dict[str, tuple[tuple[type, ...], str]] = {
    "bool": ((bool,), "true or false"),
    "boolean": ((bool,), "true or false"),
    "integer": ((int,), "a whole number"),
    "long": ((int,), "a whole number"),
    "float": ((float, int), "a number"),
    "dictionary": ((dict,), "a JSON object"),
}


@dataclass(frozen=True)
class Variable:
    name: str
    value: Any
    """None if it is unknown."""
    constant: bool
    external: bool


def declared(owner: Source, key: str, secret: Container[str]) -> tuple[Variable, ...]:
    """A `secret` one has no value here: the actions that use it keep that out of the store."""
    table = owner.part(key)
    variables = []
    for name in table.data:
        source = table.part(name)
        if not _NAME.fullmatch(name):
            source.warn(
                f"Commands and conditions cannot use the variable {quoted(name)}. "
                f"Name it {quoted('__' + name.strip('_') + '__')}."
            )
        value = None if name in secret else _value(name, source)
        constant, external = source.get("constant", bool), source.get("external", bool)
        variables.append(Variable(name, value, constant, external))
    return tuple(variables)


def arguments(step: Source, key: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name.removesuffix(":value") for name in step.names(key)))


def _value(name: str, source: Source) -> Any:
    value, kind = source.data.get("value"), source.label("type")
    if value is None or kind not in _TYPES:
        as_text = kind == "string" and isinstance(value, bool | int | float)
        return json.dumps(value) if as_text else value
    classes, wanted = _TYPES[kind]
    if isinstance(value, str):
        if not value.strip():
            return None
        value = _parsed(value if kind == "dictionary" else value.lower())
    if type(value) not in classes:
        source.warn(
            f"The value of {quoted(name)} is not {wanted}, as its type `{kind}` says, so it is "
            "kept as written. Correct the value or the type.",
            "value",
        )
        return source.data["value"]
    return value


def _parsed(text: str) -> Any:
    plain = re.sub(r"^\s*\+?(-?)0*(?=\d)", r"\1", text)  # JSON has no +1 or 007
    try:
        return document.parse(plain.encode()).value
    except document.Unreadable:
        return None
