"""Writes SVG elements, and keeps track of the room that they take.

Only presentation attributes are used, and no ids: simple rasterisers understand them, and any
number of these pictures can share a web page.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from perdure.processes.diagram.drawing import Box, Point
from perdure.processes.diagram.geometry import hull
from perdure.processes.diagram.text import LEADING, SMALL, escaped, extent

INK = "#2b3440"
FAINT = "#6b7685"
PAPER = "#ffffff"

Value = str | float | None


def number(value: float) -> str:
    return f"{value:.1f}".removesuffix(".0")


def pair(point: Point) -> str:
    return f"{number(point.x)} {number(point.y)}"


def opening(tag: str, /, **attributes: Value) -> str:
    """Up to its `>`. An underscore in a name stands for a hyphen, or for nothing at the end."""
    return f"<{tag}" + "".join(
        f" {name.rstrip('_').replace('_', '-')}="
        f'"{escaped(value) if isinstance(value, str) else number(value)}"'
        for name, value in attributes.items()
        if value is not None
    )


class Canvas:
    def __init__(self) -> None:
        self.parts: list[str] = []
        self._boxes: list[Box] = []

    @property
    def bounds(self) -> Box:
        return hull(self._boxes)

    def cover(self, box: Box) -> None:
        self._boxes.append(box)

    def add(self, tag: str, content: str = "", /, **attributes: Value) -> None:
        end = f">{escaped(content)}</{tag}>" if content else "/>"
        self.parts.append(opening(tag, **attributes) + end)

    @contextmanager
    def group(self, **attributes: Value) -> Iterator[None]:
        self.parts.append(opening("g", **attributes) + ">")
        yield
        self.parts.append("</g>")

    def rect(self, box: Box, **attributes: Value) -> None:
        self.cover(box)
        self.add("rect", **box._asdict(), **attributes)

    def circle(self, centre: Point, radius: float, **attributes: Value) -> None:
        self.add("circle", cx=centre.x, cy=centre.y, r=max(radius, 0), **attributes)

    def polygon(self, *points: Point, **attributes: Value) -> None:
        self.add("path", d=f"M{'L'.join(map(pair, points))}Z", **attributes)

    def text(
        self,
        lines: list[str],
        top: Point,
        size: float = SMALL,
        *,
        centred: bool = True,
        fill: str = INK,
        bold: bool = False,
    ) -> None:
        """`top` is the middle of its upper edge, or else the left end."""
        width, height = extent(lines, size * (1.1 if bold else 1))
        if lines:
            self.cover(Box(top.x - width / 2 * centred, top.y, width, height))
        for row, line in enumerate(lines):
            self.add(
                "text",
                line,
                x=top.x,
                y=top.y + size * (LEADING * row + 0.94),
                font_size=size,
                font_weight="bold" if bold else None,
                text_anchor="middle" if centred else None,
                fill=fill,
                stroke="none",
            )
