"""How far an instance has come, and how that looks."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from perdure.processes.diagram.canvas import INK, PAPER, Canvas
from perdure.processes.diagram.drawing import GATEWAYS, Box, Link, Point
from perdure.processes.diagram.index import Index
from perdure.processes.diagram.symbols import stamp
from perdure.processes.diagram.text import width_of


@dataclass(frozen=True)
class Marks:
    """By element id."""

    finished: Mapping[str, int] = field(default_factory=dict)
    """How often each element has ended, and each sequence flow has been taken."""
    active: Mapping[str, int] = field(default_factory=dict)
    failed: Collection[str] = ()


class Look(NamedTuple):
    ink: str
    fill: str
    wash: str
    """A paler fill, for a shape that has others on it."""
    weight: float


LOOKS = {
    "failed": Look("#c9252d", "#fde8e8", "#fff8f8", 2.6),
    "active": Look("#0b62d6", "#dfedff", "#f6faff", 2.6),
    "finished": Look("#1a7f45", "#e3f6e9", "#f7fcf8", 1.8),
}
"""The first that applies gives an element its colour and its class."""
PLAIN = Look(INK, PAPER, PAPER, 1.5)

States = dict[str, int]

_AFTERWARDS = ("on_completion", "on_success")


def states(index: Index, marks: Marks) -> dict[str, States]:
    """By element: its states with their counts, in the order of `LOOKS`."""
    finished = {**marks.finished, **(_taken(index, marks) if index.drawing.playbook else {})}
    counts = dict.fromkeys(marks.failed, 1), marks.active, finished
    found: dict[str, States] = {}
    for state, each in zip(LOOKS, counts, strict=True):
        for id, count in each.items():
            if count > 0:
                found.setdefault(id, {})[state] = count
    return found


def _taken(index: Index, marks: Marks) -> dict[str, int]:
    """A playbook's edges have no ids, so the steps at their ends have to tell which were taken.

    An edge that may or may not explain how a step was reached is left unmarked.
    """
    failed = set(marks.failed)

    def visits(id: str) -> int:
        return max(marks.finished.get(id, 0) + marks.active.get(id, 0), id in failed)

    def departures(link: Link) -> int:
        # A step that branches is active, or has failed, while its branches run.
        branch = index.shapes[link.source].kind in GATEWAYS and link.way not in _AFTERWARDS
        if branch or link.way == "on_failure":
            return visits(link.source)
        return marks.finished.get(link.source, 0)

    def certain(link: Link) -> bool:
        return link.way in ("on_completion", "next_steps") or len(index.leaving[link.source]) == 1

    taken = {}
    for id in index.shapes:
        possible = [link for link in index.entering[id] if departures(link)]
        sure = {link.id: min(departures(link), visits(id)) for link in possible if certain(link)}
        unsure = [link for link in possible if link.id not in sure]
        if len(possible) == 1:
            taken[possible[0].id] = visits(id)
        elif len(unsure) == 1:
            taken |= sure | {unsure[0].id: visits(id) - sum(sure.values())}
        else:
            taken |= sure
    return taken


def badge_width(count: int) -> float:
    return 22 + width_of(str(count), 11) if count > 1 else 18


def badge(canvas: Canvas, state: str, count: int, left: Point) -> None:
    """Its symbol tells the states apart where colour cannot."""
    ink, (x, y) = LOOKS[state].ink, left
    box = Box(x, y - 9, badge_width(count), 18)
    canvas.rect(box, rx=9, fill=ink, stroke=PAPER, stroke_width=1.5)
    stamp(canvas, state, Point(x + 9, y), PAPER, ink)
    if count > 1:
        canvas.text([str(count)], Point(x + 16, y - 6.4), centred=False, fill=PAPER, bold=True)
