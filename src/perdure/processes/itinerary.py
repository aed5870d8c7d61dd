"""What a dry run tells of itself: each element that it visits, and what would happen there."""

from collections import Counter
from dataclasses import dataclass, field

from perdure.processes.kernel.run import Run
from perdure.processes.kernel.state import Token, Values
from perdure.processes.model import Node

VISITS_KEPT = 10
"""Of each element."""
WORK = ("job", "person", "call")

_NOUNS = {
    "start": "Start",
    "throw": "Event",
    "catch": "Event",
    "job": "Task",
    "person": "Task",
    "call": "Call",
    "scope": "Sub-process",
}


@dataclass
class Visit:
    process: str
    element: str
    name: str
    """As in the file, or else what kind of element it is."""
    depth: int
    """How many sub-processes and calls are around it."""
    does: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)


@dataclass
class Walk:
    visits: list[Visit] = field(default_factory=list)
    left_out: int = 0
    guesses: int = 0
    passed_by: list[str] = field(default_factory=list)
    """The tasks and calls that it did not come to."""
    result: Values | None = None
    """None unless it reached the end."""
    error: Exception | None = None
    obstacle: str | None = None
    """The incident that a real run would raise, or why the walk cannot go on."""
    counts: Counter[tuple[str, str]] = field(default_factory=Counter, repr=False)
    """Of the visits to each node of each process."""


class Itinerary:
    """One instance's part of a walk."""

    def __init__(self, walk: Walk, run: Run, depth: int) -> None:
        self._walk, self._run, self._depth = walk, run, depth
        self._visits: dict[int, Visit] = {}
        self._last: tuple[Visit, set[str]] | None = None
        """The latest visit, and the nodes that share it."""

    def visit(self, token: Token) -> Visit:
        if token.id not in self._visits:
            self._visits[token.id] = self.arrive(token, self._run.node(token))
        return self._visits[token.id]

    def arrive(self, token: Token, node: Node) -> Visit:
        """The nodes that a reader has made of one element share a visit."""
        run, walk = self._run, self._walk
        around = [it for it in run.ancestry(token)[1:-1] if it.id in self._visits and not it.loop]
        outer = self._visits[around[0].id] if around else None
        if outer and outer.element == node.shown_as and around[0].node != node.id:
            return outer
        if self._last and self._last[0].element == node.shown_as and node.id not in self._last[1]:
            self._last[1].add(node.id)
            return self._last[0]
        original = run.process.nodes.get(node.element, node)
        depth = outer.depth + 1 if outer else self._depth
        visit = Visit(run.process.id, node.shown_as, _name(original), depth)
        self._last = visit, {node.id}
        walk.counts[visit.process, visit.element] += 1
        if walk.counts[visit.process, visit.element] <= VISITS_KEPT:
            walk.visits.append(visit)
        else:
            walk.left_out += 1
        return visit

    def say(self, token: Token, *lines: str) -> None:
        self.visit(token).does += lines

    def guess(self, token: Token, text: str) -> None:
        self.guess_at(self.visit(token), text)

    def guess_at(self, visit: Visit, text: str) -> None:
        if text not in visit.guesses:
            self._walk.guesses += 1
            visit.guesses.append(text)


def plain(name: str) -> str:
    """Modellers break a label's lines to fit its box."""
    return " ".join(name.split())


def title(node: Node) -> str:
    return plain(node.name) or node.shown_as


def _name(node: Node) -> str:
    if name := plain(node.name):
        return name
    if "--" in node.shown_as:  # a playbook's ids begin with the type of the step
        return ""
    return "End" if node.kind == "throw" and not node.flows else _NOUNS.get(node.kind, "Gateway")
