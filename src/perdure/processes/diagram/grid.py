"""Gives the nodes of one scope columns and rows, and finds its edges a way between them.

Nothing here has a size yet. The main path runs straight, and each branch takes the first row
below all that is there. Edges run along rows, or along channels between them, and change rows in
their own node's column if it is clear, or else in the gutter beside it. So none crosses a node.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from perdure.processes.diagram.drawing import ACTIVITIES, GATEWAYS

_CHANNELS = 24  # beside each row; further edges share the last


class Row(NamedTuple):
    band: int
    """The lane or the pool."""
    number: int
    channel: int = 0
    """Above (negative) or below the row proper."""


class Cell(NamedTuple):
    column: int
    row: Row


@dataclass(frozen=True)
class Edge:
    id: str
    source: str
    target: str
    boundary: str = ""
    """The event on `source` that it leaves from."""
    message: bool = False
    """It has no say in the order of nodes, and prefers their tops and bottoms."""


class Way(NamedTuple):
    row: Row
    drops_out: bool
    """It leaves by the top or the bottom, and not by the right side."""
    drops_in: bool


def arrange(bands: Mapping[str, int], edges: Sequence[Edge]) -> dict[str, Cell]:
    """`bands` has every node, those to begin with first."""
    after: dict[str, list[Edge]] = {node: [] for node in bands}
    for edge in sorted(edges, key=lambda edge: bool(edge.boundary)):
        if not edge.message:
            after[edge.source].append(edge)
    entered = {edge.target for each in after.values() for edge in each}
    roots = sorted(bands, key=entered.__contains__)
    order = _in_order(roots, after)
    rank = {node: number for number, node in enumerate(order)}
    ahead = {node: [e for e in after[node] if rank[e.target] > rank[node]] for node in order}
    columns, length = dict.fromkeys(order, 0), dict.fromkeys(order, 0)
    for node in order:
        for edge in ahead[node]:
            columns[edge.target] = max(columns[edge.target], columns[node] + 1)
    for node in reversed(order):
        usual = [edge for edge in ahead[node] if not edge.boundary]
        length[node] = max((length[edge.target] + 1 for edge in usual), default=0)
        ahead[node].sort(key=lambda edge: (bool(edge.boundary), -length[edge.target]))
        if ahead[node] and node not in entered:  # a late start stands beside what it starts
            columns[node] = min(columns[edge.target] for edge in ahead[node]) - 1
    return _stack(roots, ahead, columns, bands)


def _in_order(roots: list[str], after: Mapping[str, list[Edge]]) -> list[str]:
    """An order in which only the edges that close a loop lead back."""
    seen, done = set(), []
    stack: list[tuple[str, Iterator[str]]] = [("", iter(roots))]
    while stack:
        node = next((each for each in stack[-1][1] if each not in seen), None)
        if node is None:
            done.append(stack.pop()[0])
        else:
            seen.add(node)
            stack.append((node, (edge.target for edge in after[node])))
    return done[-2::-1]


def _stack(
    roots: list[str],
    ahead: Mapping[str, list[Edge]],
    columns: Mapping[str, int],
    bands: Mapping[str, int],
) -> dict[str, Cell]:
    cells: dict[str, Cell] = {}
    width = max(columns.values(), default=0) + 1
    depths: dict[int, list[int]] = defaultdict(lambda: [0] * width)
    # The latest branch goes first, so that earlier ones pass below it.
    waiting = [Edge("", root, root) for root in reversed(roots)]
    while waiting:
        branch = waiting.pop()
        if branch.target in cells:
            continue
        chain, band = [branch.target], bands[branch.target]
        while onward := [
            edge.target
            for edge in ahead[chain[-1]]
            if edge.target not in cells and bands[edge.target] == band and not edge.boundary
        ]:
            chain.append(onward[0])
        origin = cells.get(branch.source)
        first, least = columns[chain[0]], 0
        if origin and origin.row.band == band:
            first, least = origin.column, origin.row.number + 1
        joins = [columns[edge.target] - 1 for edge in ahead[chain[-1]] if edge.target in cells]
        end = max(columns[chain[-1]], min(joins, default=0)) + 1
        number = max(least, *depths[band][first:end])
        depths[band][first:end] = [number + 1] * (end - first)
        for node in chain:
            cells[node] = Cell(columns[node], Row(band, number))
            waiting += reversed(ahead[node])
    return cells


class Router:
    def __init__(
        self, cells: Mapping[str, Cell], kinds: Mapping[str, str], hosts: Collection[str]
    ) -> None:
        """`hosts` have boundary events along their bottoms."""
        self.cells, self.hosts = cells, hosts
        self.gateways = {node for node in cells if kinds[node] in GATEWAYS}
        self.activities = {node for node in cells if kinds[node] in ACTIVITIES}
        self.ports: dict[tuple[Cell, bool], tuple[str, Row]] = {}
        """By cell and whether it is the bottom: what uses that side, and how far it reaches."""
        self._taken: dict[Row, int] = defaultdict(int)  # a bit for each column
        self._columns: dict[int, list[Row]] = defaultdict(list)
        for column, row in sorted(cells.values()):
            self._taken[row] |= 1 << column
            self._columns[column].append(row)

    def route(self, edges: Sequence[Edge]) -> dict[Edge, Way]:
        def difficulty(edge: Edge) -> tuple[bool, bool, int]:
            distance = self.cells[edge.target].column - self.cells[edge.source].column
            return edge.message, distance <= 0, abs(distance)

        return {edge: self._take(edge) for edge in sorted(edges, key=difficulty)}

    def _take(self, edge: Edge) -> Way:
        source, target = self.cells[edge.source], self.cells[edge.target]
        for way in self._ways(edge, source, target):
            # The columns that it passes over, and those in which it turns.
            start, end = 2 * source.column + (not way.drops_out), 2 * target.column
            low, high = sorted([start, end - (not way.drops_in)])
            columns = (1 << high // 2 + 1) - (1 << (low + 1) // 2)
            if not columns & self._taken[way.row]:
                break
        self._taken[way.row] |= columns
        for cell, drops, use in ((source, way.drops_out, "out"), (target, way.drops_in, "in")):
            if drops:
                below = way.row > cell.row
                _, reach = self.ports.get((cell, below), (use, way.row))
                self.ports[cell, below] = _use(edge, use), (max if below else min)(reach, way.row)
        return way

    def _ways(self, edge: Edge, source: Cell, target: Cell) -> Iterator[Way]:
        """From the best to the last resort."""
        rows = []
        if source.column < target.column and not edge.message:
            splits = edge.boundary or edge.source in self.gateways
            joins = edge.target in self.gateways and not (splits and target.row > source.row)
            to_source = joins or (not splits and target.row < source.row)
            rows = [source.row, target.row] if to_source else [target.row, source.row]
        for row in rows:
            out = self._may_drop(edge, "out", row) and bool(
                edge.boundary or edge.source in self.gateways
            )
            if out or not edge.boundary:
                into = edge.target in self.gateways and self._may_drop(edge, "in", row)
                yield Way(row, out, into)
        if edge.boundary:
            sides = [(source.row, 1)]
        elif source.row == target.row:
            sides = [(source.row, -1), (source.row, 1)][:: -1 if source.row.number else 1]
        elif edge.message:
            sides = [(min(source.row, target.row), 1), (max(source.row, target.row), -1)]
        else:
            sides = [(max(source.row, target.row), 1), (min(source.row, target.row), -1)]
        ways = []
        for (row, side), channel in product(sides, range(1, _CHANNELS)):
            row = Row(row.band, row.number, side * channel)
            out = bool(edge.boundary) or self._may_drop(edge, "out", row)
            ways.append(Way(row, out, source != target and self._may_drop(edge, "in", row)))
        yield from sorted(ways, key=lambda way: -way.drops_out - way.drops_in)

    def _may_drop(self, edge: Edge, end: str, row: Row) -> bool:
        """Whether the line between one of its nodes and that row is clear."""
        node = edge.source if end == "out" else edge.target
        cell, use = self.cells[node], _use(edge, end)
        below = row > cell.row
        aside = edge.message and node in self.activities  # it runs beside the other lines
        if row == cell.row or not (aside or self.ports.get((cell, below), (use,))[0] == use):
            return False
        if node in self.hosts and below != bool(edge.boundary and end == "out"):
            return False
        rows = self._columns[cell.column]
        index = bisect_left(rows, cell.row) + (1 if below else -1)
        if not 0 <= index < len(rows):
            return True
        limit = rows[index]
        if not aside:
            _, limit = self.ports.get((Cell(cell.column, limit), not below), ("", limit))
        return row < limit if below else row > limit


def _use(edge: Edge, end: str) -> str:
    """Edges may share a side of a node only if this is the same for them."""
    return f"message {end}" if edge.message else end
