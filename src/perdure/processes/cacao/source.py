"""An object of a playbook, read property by property, with each problem put on its line."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, Literal, TypeVar

from perdure.processes.cacao.document import Key, Outline
from perdure.processes.problems import Problem

T = TypeVar("T")

_KINDS = {str: "text", bool: "true or false", dict: "an object", list: "a list"}


@dataclass(frozen=True)
class Source:
    data: dict[str, Any]
    outline: Outline
    problems: list[Problem]
    process: str | None = None
    element: str | None = None

    def note(
        self,
        severity: Literal["error", "warning"],
        message: str,
        *path: Key,
        guessable: bool = False,
    ) -> None:
        line = self.outline.at(*path).line
        self.problems.append(
            Problem(severity, self.element, line, message, self.process, guessable)
        )

    def error(self, message: str, *path: Key, guessable: bool = False) -> None:
        self.note("error", message, *path, guessable=guessable)

    def warn(self, message: str, *path: Key) -> None:
        self.note("warning", message, *path)

    def has(self, key: str) -> bool:
        """Editors write null or "" for what was left blank."""
        return self.data.get(key) not in (None, "")

    def get(self, key: str, kind: type[T]) -> T:
        """The property, or else the empty value of its kind."""
        value = self.data.get(key)
        if isinstance(value, kind):
            return value
        if self.has(key) and value not in ([], {}):
            self.error(f"{quoted(key)} must be {_KINDS[kind]}. Correct or remove it.", key)
        return kind()

    def label(self, key: str) -> str:
        """Text on which nothing depends."""
        value = self.data.get(key)
        return value if isinstance(value, str) else ""

    def part(self, key: str) -> "Source":
        return replace(self, data=self.get(key, dict), outline=self.outline.at(key))

    def names(self, key: str) -> tuple[str, ...]:
        value = self.data.get(key) or []
        values = value if isinstance(value, list) else [value]
        if not all(isinstance(each, str) for each in values):
            self.error(f"`{key}` must be a list of texts. Correct or remove it.", key)
            return ()
        return tuple(dict.fromkeys(filter(None, values)))

    def time(self, key: str) -> datetime | None:
        if not self.has(key):
            return None
        try:
            moment = datetime.fromisoformat(self.label(key))
        except ValueError:
            self.warn(f"`{key}` is not a time. Write it like 2030-01-31T09:00:00.000Z.", key)
            return None
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)

    def untimely(self) -> tuple[str, str] | None:
        """The property by which it is not valid now, and why."""
        now = datetime.now(UTC)
        if (start := self.time("valid_from")) and now < start:
            return "valid_from", f"is not valid until {self.data['valid_from']}"
        if (end := self.time("valid_until")) and now >= end:
            return "valid_until", f"expired at {self.data['valid_until']}"
        return None


def quoted(text: object) -> str:
    shown = str(text)
    return f"`{shown}`" if len(shown) <= 100 else f"`{shown[:100]}...`"


def nearest(word: str, words: Iterable[str]) -> str | None:
    return next(iter(difflib.get_close_matches(word[:100], list(words), 1, 0.85)), None)
