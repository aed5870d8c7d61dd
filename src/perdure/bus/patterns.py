"""Sets of topics, written as NATS subjects: `*` is any one word, and a last `>` one or more."""

import re
from collections.abc import Iterable, Iterator
from itertools import zip_longest

from perdure.errors import BadValue
from perdure.journal import ids

_WILDCARDS = {"*": r"[^.]+", ">": r".+"}


class Patterns:
    def __init__(self, given: str | Iterable[str], option: str) -> None:
        if not isinstance(given, Iterable):
            raise BadValue(f"{option} must be a list of topics, such as ['orders.>'].")
        listed = [given] if isinstance(given, str) else given
        self._patterns = tuple(dict.fromkeys(_checked(it, option) for it in listed))
        self._regex = re.compile("|".join(map(_as_regex, self._patterns)) or "(?!)")

    def __iter__(self) -> Iterator[str]:
        return iter(self._patterns)

    def __len__(self) -> int:
        return len(self._patterns)

    def match(self, topic: str) -> bool:
        return not topic.startswith("~") and self._regex.fullmatch(topic) is not None


def prefix_of(pattern: str) -> str:
    """What every topic that matches begins with."""
    words = pattern.split(".")
    first = next((n for n, word in enumerate(words) if word in _WILDCARDS), None)
    return pattern if first is None else "".join(f"{word}." for word in words[:first])


def covers(wide: str, narrow: str) -> bool:
    """Whether the first pattern matches every topic that the second does."""
    for outer, inner in zip_longest(wide.split("."), narrow.split(".")):
        if outer == ">" and inner is not None:
            return True
        if outer != inner and (outer != "*" or inner in (">", None)):
            return False
    return True


def _checked(pattern: str, option: str) -> str:
    words = ids.check_name(pattern, f"Each topic in {option}").split(".")
    partial = any(word not in _WILDCARDS and re.search("[*>]", word) for word in words)
    if "" in words or ">" in words[:-1] or partial or pattern.startswith("~"):
        raise BadValue(
            f"{pattern!r} in {option} is not a pattern of topics. Join words with dots, where '*' "
            "stands for one whole word and a last '>' for the rest, as in 'orders.*.paid' or "
            "'orders.>'."
        )
    return pattern


def _as_regex(pattern: str) -> str:
    return r"\.".join(_WILDCARDS.get(word) or re.escape(word) for word in pattern.split("."))
