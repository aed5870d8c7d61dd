"""Finds places for the labels that stand outside their shapes.

The place that a file gives is kept, unless it is far off or on top of another shape.
"""

from collections.abc import Sequence
from itertools import pairwise

from perdure.processes.diagram import text
from perdure.processes.diagram.drawing import Box, Point, Route
from perdure.processes.diagram.geometry import around, grown, longest, overlap, span


def _given(name: str, label: Box | None, owner: Box, shapes: Sequence[Box]) -> Box | None:
    if not (label and label.width and overlap(grown(owner, 100), label)):
        return None
    width, height = text.extent(text.caption(name, label.width + 4))
    spare = label.height - height  # if the text outgrows the box, it grows away from its owner
    top = label.y + (spare / 2 if spare > 0 else spare * (label.centre.y < owner.centre.y))
    box = Box(label.centre.x - width / 2, top, width, height)
    return None if any(overlap(grown(box, -5), shape) for shape in shapes) else box


def _clearest(boxes: list[Box], shapes: Sequence[Box], lines: Sequence[Box]) -> Box:
    def cost(box: Box) -> float:
        """The area of shapes that it hides, and a little for a line."""
        hidden = sum(
            (min(box.right, shape.right) - max(box.x, shape.x))
            * (min(box.bottom, shape.bottom) - max(box.y, shape.y))
            for shape in shapes
            if overlap(box, shape)
        )
        return hidden + 100 * any(overlap(box, line) for line in lines)

    return min(boxes, key=cost)


def beside_shape(
    name: str, box: Box, label: Box | None, shapes: Sequence[Box], lines: Sequence[Box]
) -> Box:
    if given := _given(name, label, box, shapes):
        return given
    width, height = text.extent(text.caption(name))
    x, y = box.centre
    below, above = box.bottom + 4 + height / 2, box.y - 4 - height / 2
    aside, clear = width / 2 + 6, (width + box.width) / 2 + 5
    centres = [(x, below), (x, above), (x + clear, y), (x - clear, y)]
    centres += [(x + side, level) for level in (below, above) for side in (-aside, aside)]
    return _clearest([around(Point(*at), width, height) for at in centres], shapes, lines)


def beside_line(name: str, route: Route, shapes: Sequence[Box]) -> Box:
    if given := _given(name, route.label, span(*route.points), shapes):
        return given
    width, height = text.extent(text.caption(name))
    # Its last level stretch is best, since flows from one gateway often share their first.
    stretches = [span(*ends) for ends in pairwise(route.points[:20])][::-1]
    level = [each.centre for each in stretches if each.width > max(each.height, width / 2, 30)]
    up, aside, (x, y) = height / 2 + 4, width / 2 + 6, longest(route.points).centre
    centres = [Point(at.x, at.y + side) for at in level for side in (-up, up)]
    centres += [Point(x + aside, y), Point(x - aside, y), Point(x, y - up)]
    return _clearest([around(at, width, height) for at in centres], shapes, [])
