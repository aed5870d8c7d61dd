"""Times, counts, values and commands, as people read them."""

import difflib
import os
import shlex
import shutil
import sys
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path

from perdure.cli.options import DEFAULT_STORE, STORE_VARIABLE
from perdure.journal.events import Placement
from perdure.store.locations import shown
from perdure.workflows.definitions import JOB_ROUTE

_UNITS = (("d", 86_400), ("h", 3_600), ("min", 60), ("s", 1))
_MOST_NAMES = 3


def count(number: int, singular: str, plural: str | None = None) -> str:
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def duration(ms: int) -> str:
    if ms < 1000:
        return f"{max(ms, 0)} ms"
    if ms < 59_950:
        return f"{ms / 1000:.1f} s".replace(".0 ", " ")
    seconds = round(ms / 1000)
    parts: list[str] = []
    for unit, size in _UNITS:
        amount, seconds = divmod(seconds, size)
        if amount or parts:
            parts.append(f"{amount} {unit}" if amount else "")
    return " ".join(parts[:2]).rstrip()


def due(when: int, now: int) -> str:
    return f"in {duration(when - now)}" if when >= now else f"{duration(now - when)} overdue"


def moment(time: datetime) -> str:
    return f"{time.astimezone():%Y-%m-%d %H:%M:%S %Z}"


def shortened(text: str, longest: int | None) -> str:
    return text if longest is None or len(text) <= longest else text[: longest - 1] + "…"


def one_line(text: str) -> str:
    return text.replace("\n", "\\n").replace("\t", "\\t")


def names(found: Iterable[str]) -> str:
    """The first few."""
    distinct = list(dict.fromkeys(found))
    return ", ".join(distinct[:_MOST_NAMES]) + (", …" if len(distinct) > _MOST_NAMES else "")


def suggestion(name: str, known: Iterable[str]) -> str:
    near = difflib.get_close_matches(name, list(known), n=1, cutoff=0.7)
    return f" Did you mean {near[0]!r}?" if near else ""


def route(name: str) -> str:
    return f"step {name.removeprefix(JOB_ROUTE)}" if name.startswith(JOB_ROUTE) else name


def labels(given: Mapping[str, str]) -> str:
    return ", ".join(f"{name}={value}" for name, value in given.items())


def place(placement: Placement) -> str:
    """A queue, and the place in it."""
    details = {
        "partition": placement.partition,
        "priority": placement.priority,
        "dedupe id": placement.dedupe,
    }
    given = (f"{name} {value!r}" for name, value in details.items() if value)
    return ", ".join([repr(placement.queue), *given])


def command(name: str, subject: str | None, *options: str, store: str) -> str:
    """A command to paste into the shell that ran this one."""
    usual = os.environ.get(STORE_VARIABLE)
    has_its_password_there = store == usual and shown(store) != store
    if (store != DEFAULT_STORE or usual) and not has_its_password_there:
        options += ("--store", shown(store))
    if subject is not None:
        options = (*options, "--", subject) if subject.startswith("-") else (subject, *options)
    return shlex.join((*_program(), name, *options))


def _program() -> list[str]:
    script = Path(sys.argv[0])
    if script.name != "perdure":
        return [_as_typed(sys.executable), "-m", "perdure"]
    return [_as_typed(sys.argv[0])]


def _as_typed(program: str) -> str:
    name = Path(program).name
    return name if shutil.which(name) == program else program
