"""JSON from bytes, with the line on which each part of it begins."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

DEEPEST = 64
_LONGEST_NUMBER = 400
_TOKEN = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?|[{}\[\],]|[^\s"{}\[\],:]++', re.DOTALL)
_NUMBER = re.compile(r"-?\d+(\.\d+)?([eE][+-]?\d+)?")
_SURROGATE = re.compile("[\ud800-\udfff]")

Key = str | int


class Unreadable(Exception):
    def __init__(self, line: int | None, message: str) -> None:
        self.line, self.message = line, message


@dataclass(slots=True)
class Outline:
    """The lines of a value and of what is in it."""

    line: int
    parts: dict[Key, "Outline"] = field(default_factory=dict)

    def at(self, *path: Key) -> "Outline":
        """As far along the path as the file goes."""
        outline = self
        for key in path:
            if key not in outline.parts:
                return Outline(outline.line)
            outline = outline.parts[key]
        return outline


class Repeated(NamedTuple):
    """A key that an object has twice."""

    path: tuple[Key, ...]
    line: int
    first_line: int
    differs: bool


@dataclass
class Document:
    value: Any
    outline: Outline
    repeated: list[Repeated]


def parse(data: bytes) -> Document:
    text = _decode(data)
    if not text.strip():
        raise Unreadable(None, "The file is empty. Save the playbook as JSON.")
    _refuse_excess(text)
    conflicts: set[str] = set()

    def members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result = dict(pairs)
        if len(result) < len(pairs):
            conflicts.update(key for key, value in pairs if value != result[key])
        return result

    try:
        value = json.loads(text, object_pairs_hook=members)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        raise Unreadable(
            error.lineno,
            f"This is not JSON: {cause[0].lower()}{cause[1:]} at column {error.colno}. Correct it "
            "there. JSON has no comments, single quotes or trailing commas.",
        ) from None
    return Document(value, *_outline(text, conflicts))


def _decode(data: bytes) -> str:
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise Unreadable(
            line, f"This line is not valid {error.encoding.upper()}. Save the file as UTF-8."
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line, seen = 1, 0
    for match in _TOKEN.finditer(text):
        line += text.count("\n", seen, match.start())
        seen = match.start()
        yield match[0], line


def _refuse_excess(text: str) -> None:
    """What Python's parser would take but no store could, or would overflow its stack on."""
    depth = 0
    for token, line in _tokens(text):
        if token in ("{", "["):
            depth += 1
            if depth > DEEPEST:
                raise Unreadable(line, f"The JSON nests more than {DEEPEST} deep. Flatten it.")
        elif token in ("}", "]"):
            depth -= 1
        elif token in ("NaN", "Infinity", "-Infinity"):
            raise Unreadable(line, f"{token} is not JSON. Write a number, or null.")
        elif _NUMBER.fullmatch(token) and (
            len(token) > _LONGEST_NUMBER or math.isinf(float(token))
        ):
            raise Unreadable(line, "A number is too large. Write it as text, in quotes.")


def _outline(text: str, conflicts: set[str]) -> tuple[Outline, list[Repeated]]:
    """Of text that is known to be JSON."""
    top = Outline(1)
    outlines = [top]
    path: list[Key] = [0]  # in each open list or object, the place of the value at hand
    repeated = []
    wants_key = False
    for token, line in _tokens(text):
        if "\\u" in token and _SURROGATE.search(json.loads(token)):
            raise Unreadable(line, "A \\u escape is half of a character. Complete or remove it.")
        parts, place = outlines[-1].parts, path[-1]
        if token in ("}", "]"):
            del outlines[-1], path[-1]
            wants_key = False
        elif token == ",":
            wants_key = isinstance(place, str)
            path[-1] = "" if isinstance(place, str) else place + 1
        elif wants_key:
            key = path[-1] = json.loads(token) if "\\" in token else token[1:-1]
            if key in parts:
                repeated.append(Repeated(tuple(path[1:]), line, parts[key].line, key in conflicts))
            parts[key] = Outline(line)
            wants_key = False
        elif token in ("{", "["):
            outlines.append(parts.setdefault(place, Outline(line)))
            wants_key = token == "{"
            path.append("" if wants_key else 0)
    return top.at(0), repeated
