"""What is stored of a file so that it can be drawn without it: ids, kinds, labels and geometry.

This is part of the store's format: add fields with defaults, and change none.
Kinds are BPMN's element names, for playbooks too.
"""

from typing import NamedTuple

import msgspec
from msgspec import Raw, Struct

FARTHEST = 100_000
LONGEST_LABEL = 1000

TASKS = frozenset(
    f"{kind}Task"
    for kind in ["user", "service", "send", "receive", "manual", "script", "businessRule"]
) | {"task", "callActivity", "choreographyTask", "callChoreography"}
SCOPES = frozenset(["subProcess", "transaction", "adHocSubProcess", "subChoreography"])
EVENTS = frozenset(
    ["startEvent", "endEvent", "boundaryEvent", "intermediateCatchEvent", "intermediateThrowEvent"]
)
GATEWAYS = frozenset(
    f"{kind}Gateway" for kind in ["exclusive", "inclusive", "parallel", "complex", "eventBased"]
)
ACTIVITIES = TASKS | SCOPES
FLOW_NODES = ACTIVITIES | EVENTS | GATEWAYS
DATA = frozenset(["dataObject", "dataStore", "dataInput", "dataOutput"])
CAPTIONED = EVENTS | GATEWAYS | DATA
"""Their labels stand outside them."""
BANDS = frozenset(["participant", "lane"])


class Point(NamedTuple):
    x: float
    y: float


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float

    @property
    def right(self) -> float:
        return self.x + self.width

    @property
    def bottom(self) -> float:
        return self.y + self.height

    @property
    def centre(self) -> Point:
        return Point(self.x + self.width / 2, self.y + self.height / 2)


class Part(Struct, frozen=True, omit_defaults=True):
    pass


class Shape(Part, frozen=True):
    id: str
    kind: str
    name: str = ""
    parent: str = ""
    """The process, collaboration or sub-process that it is in."""
    symbol: str = ""
    """An event's trigger, such as `timer` or `multiple`, or the variety of a gateway or a call."""
    traits: tuple[str, ...] = ()
    """Of `loop`, `parallel`, `sequential`, `compensation`, `triggered`, `non-interrupting`."""
    lane: str = ""
    """The innermost lane that holds it."""
    of: str = ""
    """A boundary event's activity, a pool's process, or the process that is called."""


class Link(Part, frozen=True):
    id: str
    source: str
    target: str
    kind: str = "sequenceFlow"
    name: str = ""
    style: str = ""
    """`default` or `conditional`; for an association, `One` or `Both` ends have an arrow."""
    way: str = ""
    """The property of a playbook's step that it stands for, such as `on_true`."""


class Place(Part, frozen=True):
    id: str
    box: Box
    label: Box | None = None
    expanded: bool = False
    upright: bool = False
    """A pool or a lane that runs down the page."""


class Route(Part, frozen=True):
    id: str
    points: tuple[Point, ...]
    label: Box | None = None


class Plane(Part, frozen=True):
    id: str = ""
    """The process, collaboration or sub-process that it shows."""
    places: tuple[Place, ...] = ()
    routes: tuple[Route, ...] = ()


class Drawing(Part, frozen=True):
    processes: dict[str, str] = {}
    """Their names, by id."""
    shapes: tuple[Shape, ...] = ()
    links: tuple[Link, ...] = ()
    planes: tuple[Plane, ...] = ()
    playbook: bool = False
    others: tuple["Drawing", ...] = ()
    """Further playbooks in the same file. They are kept apart, since steps' ids may repeat."""


def stored(drawing: Drawing) -> Raw:
    return Raw(msgspec.json.encode(drawing))


def label(text: object) -> str:
    """Text that can be stored, whatever a file had in its place."""
    if not isinstance(text, str):
        return ""
    return text.strip()[:LONGEST_LABEL].encode(errors="replace").decode()


def coordinates(*values: object) -> list[int] | None:
    """Whole numbers, or None if any of the values is no place on a page."""
    try:
        numbers = [round(float(v)) for v in values if isinstance(v, str | int | float)]
    except (ValueError, OverflowError):
        return None
    usable = len(numbers) == len(values) and all(abs(number) <= FARTHEST for number in numbers)
    return numbers if usable else None
