"""Draws sequence flows, message flows and associations."""

import math

from perdure.processes.diagram import text
from perdure.processes.diagram.canvas import FAINT, INK, PAPER, Canvas, pair
from perdure.processes.diagram.drawing import Link, Point, Route
from perdure.processes.diagram.figures import caption
from perdure.processes.diagram.geometry import Line, around, longest, overlap, span, toward
from perdure.processes.diagram.marks import LOOKS, States


def line(canvas: Canvas, link: Link, route: Route, states: States) -> None:
    points, state = route.points, next(iter(states), None)
    ink = LOOKS[state].ink if state else INK if link.kind == "sequenceFlow" else FAINT
    start, end = (points[0], points[1]), (points[-1], points[-2])
    canvas.cover(span(*points))
    with canvas.group(stroke=ink, stroke_width=1.3, fill=PAPER):
        if link.kind == "association":
            canvas.add("path", d=_path(points), fill="none", stroke_dasharray="1.5 4")
            for tip in {"One": [end], "Both": [end, start]}.get(link.style, []):
                barbs = _offsets(*tip, (9, 4.5), (0, 0), (9, -4.5))
                canvas.add("path", d="M" + "L".join(map(pair, barbs)), fill="none")
        elif link.kind == "messageFlow":
            canvas.add("path", d=_path(points), fill="none", stroke_dasharray="7 5")
            canvas.circle(toward(*start, 4), 3.5)
            canvas.polygon(*_offsets(*end, (1, 0), (11, 4.5), (11, -4.5)))
        else:
            shaft = (*points[:-1], toward(*end, min(4, math.dist(*end))))
            canvas.add("path", d=_path(shaft), fill="none", stroke_width=2.8 if state else None)
            canvas.polygon(*_offsets(*end, (1.5, 0), (10.5, 4.2), (10.5, -4.2)), fill=ink)
            if link.style == "default":
                canvas.polygon(*_offsets(*start, (6, 5), (13, -5)))
            elif link.style == "conditional":
                canvas.polygon(*_offsets(*start, (0, 0), (8, 4.5), (16, 0), (8, -4.5)))
    caption(canvas, link.name, route.label)
    if state and states[state] > 1:
        _count(canvas, states[state], route, ink)


def _count(canvas: Canvas, count: int, route: Route, ink: str) -> None:
    """Beside its longest stretch, on the side that its label is not."""
    lines = [f"\N{MULTIPLICATION SIGN}{count}"]
    width, height = text.extent(lines)
    stretch = longest(route.points)
    x, y = stretch.centre
    sides = [Point(x - 3, y + 10), Point(x - 3, y - 10)]
    if stretch.height > stretch.width:
        sides = [Point(x - width / 2 - 6, y), Point(x + width / 2 + 6, y)]
    taken = route.label is not None and overlap(around(sides[0], width, height), route.label)
    x, y = sides[taken]
    canvas.text(lines, Point(x, y - height / 2), fill=ink, bold=True)


def _offsets(tip: Point, tail: Point, *offsets: tuple[float, float]) -> list[Point]:
    """Points so far along the line from `tip`, and so far to its side."""
    dx, dy = toward(Point(0, 0), Point(tail.x - tip.x, tail.y - tip.y), 1)
    return [Point(tip.x + dx * on - dy * off, tip.y + dy * on + dx * off) for on, off in offsets]


def _path(points: Line) -> str:
    """With rounded corners."""
    path = [f"M{pair(points[0])}"]
    for before, corner, after in zip(points, points[1:], points[2:], strict=False):
        radius = min(6, math.dist(before, corner) / 2, math.dist(corner, after) / 2)
        into, out = toward(corner, before, radius), toward(corner, after, radius)
        path.append(f"L{pair(into)}Q{pair(corner)} {pair(out)}")
    return "".join(path) + f"L{pair(points[-1])}"
