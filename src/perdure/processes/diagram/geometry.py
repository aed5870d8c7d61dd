"""Boxes, outlines, and lines between shapes that already have their places."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

from perdure.processes.diagram.drawing import EVENTS, GATEWAYS, Box, Point

Line = tuple[Point, ...]


def around(centre: Point, width: float, height: float) -> Box:
    return Box(centre.x - width / 2, centre.y - height / 2, width, height)


def grown(box: Box, margin: float) -> Box:
    return around(box.centre, box.width + 2 * margin, box.height + 2 * margin)


def hull(boxes: Iterable[Box]) -> Box:
    corners = [(box.x, box.y, box.right, box.bottom) for box in boxes] or [(0, 0, 0, 0)]
    lefts, tops, rights, bottoms = zip(*corners, strict=True)
    return Box(min(lefts), min(tops), max(rights) - min(lefts), max(bottoms) - min(tops))


def span(*points: Point) -> Box:
    return hull(Box(*point, 0, 0) for point in points)


def holds(box: Box, point: Point) -> bool:
    return box.x <= point.x <= box.right and box.y <= point.y <= box.bottom


def overlap(a: Box, b: Box) -> bool:
    return a.x < b.right and b.x < a.right and a.y < b.bottom and b.y < a.bottom


def toward(start: Point, end: Point, distance: float) -> Point:
    share = distance / (math.dist(start, end) or 1)
    return Point(start.x + (end.x - start.x) * share, start.y + (end.y - start.y) * share)


def longest(line: Line) -> Box:
    """Around its longest stretch."""
    return span(*max(pairwise(line), key=lambda ends: math.dist(*ends)))


def tidy(points: Iterable[Point]) -> Line:
    """Without repeated points. It keeps two, even so."""
    first, *rest = points
    line = (first, *(b for a, b in pairwise([first, *rest]) if math.dist(a, b) > 0.01))
    return line if len(line) > 1 else (first, first)


def is_wide(box: Box) -> bool:
    """A gateway of this shape, as playbook editors draw them, has its label inside."""
    return box.width >= max(100, 1.6 * box.height)


def _inside(kind: str, box: Box, point: Point) -> bool:
    if kind in EVENTS:
        return math.dist(point, box.centre) <= min(box.width, box.height) / 2
    if kind in GATEWAYS and not is_wide(box):
        x, y = box.centre
        return abs(point.x - x) / box.width + abs(point.y - y) / box.height <= 0.5
    return holds(box, point)


def docked(line: Line, kind: str, box: Box) -> Line:
    """Ends it on the shape's outline, since editors also stop at its box, or go to its centre."""
    while len(line) > 2 and _inside(kind, box, line[-2]):
        line = line[:-1]
    outer, end = line[-2:]
    tries = (toward(end, outer, -beyond) for beyond in (0, 1, 4, 8, 14))
    inner = next((point for point in tries if _inside(kind, box, point)), None)
    if inner is None or _inside(kind, box, outer):
        return line
    while math.dist(outer, inner) > 0.05:
        half = Point((outer.x + inner.x) / 2, (outer.y + inner.y) / 2)
        outer, inner = (outer, half) if _inside(kind, box, half) else (half, inner)
    return (*line[:-1], inner)


def elbow(source: Box, target: Box, obstacles: Sequence[Box], upright: bool) -> Line:
    """The simplest right-angled line from centre to centre among those that hit the least.

    An `upright` one prefers to leave and to arrive by a top or a bottom.
    """
    a, b, both = source.centre, target.centre, grown(hull([source, target]), 22)
    if source == target:
        return a, Point(both.right, a.y), Point(both.right, both.y), Point(a.x, both.y), a
    left, right = sorted([source, target])
    upper, lower = sorted([source, target], key=lambda box: box.y)
    narrow, broad = sorted([source, target], key=lambda box: box.width)
    lines: list[Line] = []
    if broad.x + 10 <= (x := narrow.centre.x) <= broad.right - 10 and upper.bottom < lower.y:
        lines.append((Point(x, a.y), Point(x, b.y)))
    if abs(a.y - b.y) < 10:
        lines.append((a, Point(b.x, a.y)))
    lines += [
        (a, corner, b)
        for corner in (Point(a.x, b.y), Point(b.x, a.y))
        if not holds(grown(source, 12), corner) and not holds(grown(target, 12), corner)
    ]
    xs = [(left.right + right.x) / 2, left.right + 15, right.x - 15] * (left.right + 20 < right.x)
    ys = [upper.bottom + 15, lower.y - 15] * (upper.bottom + 20 < lower.y)
    lines += [(a, Point(x, a.y), Point(x, b.y), b) for x in xs]
    lines += [(a, Point(a.x, y), Point(b.x, y), b) for y in [*ys, both.bottom, both.y]]
    lines += [(a, Point(x, a.y), Point(x, b.y), b) for x in (both.right, both.x)]
    near = [
        grown(box, 6) for box in obstacles if overlap(box, both) and box not in (source, target)
    ]

    def hits(line: Line) -> float:
        stretches = [span(*ends) for ends in pairwise(line)]
        sideways = upright and bool(stretches[0].width or stretches[-1].width)
        return sum(overlap(stretch, box) for stretch in stretches for box in near) + sideways / 2

    return min(lines, key=hits)
