"""The small pictures on tasks, events and gateways, as paths about 20 wide around the origin."""

import math
from typing import NamedTuple

from perdure.processes.diagram.canvas import Canvas, pair
from perdure.processes.diagram.drawing import Point


class Symbol(NamedTuple):
    body: str = ""
    """Closed. It is hollow, or filled for what throws or sends."""
    detail: str = ""
    """Lines on top of it."""
    weight: float = 1.2
    solid: bool = False


def _ring(radius: float, y: float = 0) -> str:
    arc = f"a{radius} {radius} 0 1 0"
    return f"M{-radius} {y}{arc} {2 * radius} 0{arc} {-2 * radius} 0Z"


def _polar(radius: float, degrees: float) -> str:
    angle = math.radians(degrees)
    return pair(Point(radius * math.sin(angle), -radius * math.cos(angle)))


_TOOTH = [(6.4, -14), (8.8, -9), (8.8, 9), (6.4, 14)]
_COG = "M" + "L".join(_polar(r, 45 * n + turn) for n in range(8) for r, turn in _TOOTH) + "Z"
_HOURS = "".join(f"M{_polar(8.3, 30 * n)}L{_polar(10.5, 30 * n)}" for n in range(12))
_PENTAGON = "M" + "L".join(_polar(10, 72 * n) for n in range(5)) + "Z"
_PLUS = "M-2.7-9.5h5.4v6.8h6.8v5.4H2.7v6.8h-5.4V2.7h-6.8v-5.4h6.8Z"
_ENVELOPE = Symbol("M-9-6.5h18v13h-18Z", "M-9-6.5L0 1L9-6.5")

SYMBOLS = {
    # Events
    "message": _ENVELOPE,
    "timer": Symbol(_ring(10.5), _HOURS + "M2-6.5L0 0H4.5"),
    "error": Symbol("M-8.5 8.5L-3.5-8.5L3 1L8.5-8.5L3.5 8.5L-3-1Z"),
    "escalation": Symbol("M0-10L7 8L0 1.5L-7 8Z"),
    "signal": Symbol("M0-10.5L9 5.5H-9Z"),
    "compensate": Symbol("M-10.5 0L-1.5-6.5V6.5ZM-1.5 0L7.5-6.5V6.5Z"),
    "conditional": Symbol("M-7-8.5h14v17h-14Z", "M-4.5-5h9m-9 3.3h9m-9 3.4h9m-9 3.3h9"),
    "link": Symbol("M-8-3.5H2V-8L10 0L2 8V3.5H-8Z"),
    "cancel": Symbol(
        "M-5-8.5L0-3.5L5-8.5L8.5-5L3.5 0L8.5 5L5 8.5L0 3.5L-5 8.5L-8.5 5L-3.5 0L-8.5-5Z"
    ),
    "terminate": Symbol(_ring(10.5), solid=True),
    "multiple": Symbol(_PENTAGON),
    "parallelMultiple": Symbol(_PLUS),
    # Tasks
    "userTask": Symbol("M-8 8.5C-8 3-4.5 1.5 0 1.5S8 3 8 8.5Z" + _ring(3.9, -4.2)),
    "serviceTask": Symbol(_COG, _ring(2.8)),
    "sendTask": _ENVELOPE._replace(solid=True),
    "receiveTask": _ENVELOPE,
    "manualTask": Symbol(
        "M-9-2L-4.5-6.5H1.5a1.5 1.5 0 0 1 0 3H8a1.4 1.4 0 0 1 0 2.8H7a1.4 1.4 0 0 1 0 "
        "2.8H6a1.4 1.4 0 0 1 0 2.8H4.5a1.3 1.3 0 0 1 0 2.6H-6L-9 5Z",
        "M-3-3.5H2M1-.7H7M1 2.1H6M1 4.9H5",
    ),
    "scriptTask": Symbol("M-4-8H8C1-3 11 3 4 8H-8C-1 3-11-3-4-8Z", "M-3-4H3M-2.8 0H3.2M-2.8 4H3.2"),
    "businessRuleTask": Symbol("M-9-7h18v14h-18Z", "M-9-4.5h18M-9-3h18M-9 2h18M-3.5-3V7"),
    # Gateways
    "exclusiveGateway": Symbol(detail="M-7-8L7 8M7-8L-7 8", weight=3.6),
    "parallelGateway": Symbol(detail="M0-11V11M-11 0H11", weight=3.6),
    "inclusiveGateway": Symbol(detail=_ring(10.5), weight=2.6),
    "complexGateway": Symbol(detail="M0-11V11M-11 0H11M-8-8L8 8M8-8L-8 8", weight=2.8),
    # Markers
    "collapsed": Symbol("M-7-7h14v14h-14Z", "M0-4V4M-4 0H4"),
    "loop": Symbol(detail="M3 5A5.8 5.8 0 1 0-3.6 4.6M-3.2 .6V5H-7.6", weight=1.5),
    "parallel": Symbol(detail="M-4.5-5.5v11M0-5.5v11M4.5-5.5v11", weight=2),
    "sequential": Symbol(detail="M-5.5-4.5h11M-5.5 0h11M-5.5 4.5h11", weight=2),
    "compensation": Symbol("M-7 0L0-5V5ZM0 0L7-5V5Z"),
    "ad-hoc": Symbol(detail="M-6.5 2C-3-7 3 7 6.5-2", weight=2),
    "dataInput": Symbol("M-6-2H0V-5L6 0L0 5V2H-6Z"),
    "dataOutput": Symbol("M-6-2H0V-5L6 0L0 5V2H-6Z", solid=True),
    # States
    "finished": Symbol(detail="M-3.8 .2L-1.2 3L3.8-2.8", weight=1.9),
    "active": Symbol("M-2.2-3.6L3.8 0L-2.2 3.6Z", solid=True),
    "failed": Symbol(detail="M-3-3L3 3M3-3L-3 3", weight=1.9),
}


def stamp(
    canvas: Canvas,
    name: str,
    at: Point,
    ink: str,
    paper: str,
    scale: float = 1,
    solid: bool = False,
) -> None:
    symbol = SYMBOLS.get(name)
    if symbol is None:
        return
    solid = solid or symbol.solid
    transform = f"translate({pair(at)})" + (f" scale({scale:.2f})" if scale != 1 else "")
    with canvas.group(transform=transform, stroke=ink, stroke_width=symbol.weight):
        if symbol.body:
            canvas.add("path", d=symbol.body, fill=ink if solid else paper)
        if symbol.detail:
            canvas.add("path", d=symbol.detail, fill="none", stroke=paper if solid else None)
