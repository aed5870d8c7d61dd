"""Decides what to show of a drawing: the file's own planes where they are whole, else ours."""

from collections import defaultdict, deque
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from msgspec.structs import replace

from perdure.processes.diagram.drawing import (
    BANDS,
    CAPTIONED,
    SCOPES,
    Box,
    Link,
    Place,
    Plane,
    Route,
    Shape,
)
from perdure.processes.diagram.geometry import (
    Line,
    docked,
    elbow,
    grown,
    holds,
    longest,
    span,
    tidy,
)
from perdure.processes.diagram.index import Index
from perdure.processes.diagram.labels import beside_line, beside_shape
from perdure.processes.diagram.layout import lay_out

_MOST_OBSTACLES = 300  # on a larger sheet, new lines and labels do not look for clear ground
_REACH = 30  # a line that ends further from its shape is a mistake


class Sheet(NamedTuple):
    title: str
    figures: list[tuple[Shape, Place]]
    lines: list[tuple[Link, Route]]


def sheets(index: Index, process_id: str) -> Iterator[Sheet]:
    """The process, or else all there are, and then each sub-process that was shown collapsed."""
    known = index.drawing.processes
    planes = [_visible(index, plane) for plane in index.drawing.planes]
    showing: dict[str, dict[int, set[str]]] = defaultdict(lambda: defaultdict(set))
    for number, plane in enumerate(planes):
        for place in plane.places:
            showing[index.shapes[place.id].parent][number].add(place.id)
    waiting = deque([process_id] if process_id in known else filter(index.nodes, known))
    drawn: set[str] = set()
    while waiting:
        scope = waiting.popleft()
        missing = {node.id for node in index.nodes(scope)} - drawn
        if drawn and not missing:
            continue
        chosen: list[Plane] = []
        for number, ids in sorted(showing[scope].items(), key=lambda each: -len(each[1])):
            if ids & missing or not (chosen or missing):
                chosen.append(planes[number])
                missing -= ids
        for plane in chosen if chosen and not missing else [lay_out(index, scope)]:
            new = [index.shapes[place.id] for place in plane.places if place.id not in drawn]
            drawn.update(shape.id for shape in new)
            waiting += [shape.id for shape in new if shape.kind in SCOPES]
            yield _sheet(index, plane, index.name(scope))


def _visible(index: Index, plane: Plane) -> Plane:
    """Editors disagree about `isExpanded`, so this goes by where a sub-process's content is."""
    places = {place.id: place for place in plane.places if place.id in index.shapes}
    content: dict[str, list[Place]] = defaultdict(list)
    for id, place in places.items():
        content[index.shapes[id].parent].append(place)
    hidden: set[str] = set()
    for id, place in places.items():
        if index.shapes[id].kind in SCOPES and index.inside[id]:
            boxes = [each.box for each in content[id]]
            within = sum(holds(place.box, box.centre) for box in boxes)
            expanded = within > 0 and (place.expanded or within == len(boxes))
            places[id] = replace(place, expanded=expanded)
            if not expanded and plane.id != id:
                hidden.add(id)
    waiting = list(hidden)
    while waiting:
        waiting += [each.id for each in content[waiting.pop()] if places.pop(each.id, None)]
    shown = [replace(p, expanded=places[p.id].expanded) for p in plane.places if p.id in places]
    return replace(plane, places=tuple(shown))


def _sheet(index: Index, plane: Plane, title: str) -> Sheet:
    figures = [(index.shapes[place.id], place) for place in plane.places]
    solid = [place.box for shape, place in figures if not is_ground(shape, place)]
    if len(solid) > _MOST_OBSTACLES or len(index.links) > 4 * _MOST_OBSTACLES:
        solid = []
    lines = [
        (link, replace(route, label=beside_line(link.name, route, solid)) if link.name else route)
        for link, route in _lines(index, plane, solid)
    ]
    stretches = [span(*ends) for _, route in lines for ends in pairwise(route.points)]
    stretches = stretches[: 4 * len(solid)]
    for number, (shape, place) in enumerate(figures):
        if shape.name and shape.kind in CAPTIONED:
            label = beside_shape(shape.name, place.box, place.label, solid, stretches)
            figures[number] = shape, replace(place, label=label)
    return Sheet(title, figures, lines)


def is_ground(shape: Shape, place: Place) -> bool:
    """Whether other shapes lie on it."""
    return place.expanded or shape.kind in BANDS or shape.kind == "group"


def _lines(index: Index, plane: Plane, obstacles: list[Box]) -> Iterator[tuple[Link, Route]]:
    """Those of the plane, and new ones for any that it lacks or that miss their shapes."""
    boxes: dict[str, list[Box]] = defaultdict(list)  # data may be shown in several places
    for place in plane.places:
        boxes[place.id].append(place.box)

    def attached(link: Link, line: Line) -> Line | None:
        for end in (link.source, link.target):
            line = line[::-1]
            if end in boxes:
                reached = (box for box in boxes[end][:20] if holds(grown(box, _REACH), line[-1]))
                if (box := next(reached, None)) is None:
                    return None
                line = docked(line, index.shapes[end].kind, box)
        return line

    ends = {id: each[0] for id, each in boxes.items()}
    for route in plane.routes:
        link = index.links.get(route.id)
        if link is None or (link.kind == "sequenceFlow" and link.source not in boxes):
            continue  # such as inside a collapsed sub-process
        if line := attached(link, tidy(route.points)):
            ends[link.id] = Box(*longest(line).centre, 0, 0)  # for an annotation of it
            yield link, replace(route, points=line)
    for id, a in ends.items():
        for link in index.leaving[id]:
            if link.id not in ends and (b := ends.get(link.target)):
                line = a.centre, b.centre
                if link.kind != "association":
                    line = elbow(a, b, obstacles, upright=link.kind == "messageFlow")
                yield link, Route(link.id, attached(link, tidy(line)) or line)
