"""Decides what to show of a drawing: the file's own planes where they are whole, else ours."""

from collections import defaultdict, deque
from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from perdure.processes.diagram.drawing import (
    BANDS,
    SCOPES,
    Box,
    Link,
    Place,
    Plane,
    Route,
    Shape,
)
from perdure.processes.diagram.geometry import docked, elbow, holds, middle, straight, tidy
from perdure.processes.diagram.index import Index
from perdure.processes.diagram.layout import lay_out

_MOST_OBSTACLES = 300  # on a larger sheet, lines that the file lacks do not look for a way round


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
    waiting = deque([process_id] if process_id in known else known)
    drawn: set[str] = set()
    while waiting:
        scope = waiting.popleft()
        missing = {node.id for node in index.nodes(scope)} - drawn
        if drawn and not missing:
            continue
        chosen = []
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
    hidden: set[str] = set()
    for id, place in places.items():
        if index.shapes[id].kind in SCOPES and (nodes := index.nodes(id)):
            boxes = [places[node.id].box for node in nodes if node.id in places]
            within = sum(holds(place.box, box.centre) for box in boxes)
            expanded = within > 0 and (place.expanded or within == len(boxes))
            places[id] = replace(place, expanded=expanded)
            if not expanded and plane.id != id:
                hidden.add(id)
    waiting = list(hidden)
    while waiting:
        for shape in index.inside[waiting.pop()]:
            if places.pop(shape.id, None):
                waiting.append(shape.id)
    shown = [replace(p, expanded=places[p.id].expanded) for p in plane.places if p.id in places]
    return replace(plane, places=tuple(shown))


def _sheet(index: Index, plane: Plane, title: str) -> Sheet:
    figures = [(index.shapes[place.id], place) for place in plane.places]
    boxes = {place.id: place.box for place in plane.places}
    routes = {route.id: route for route in plane.routes if route.id in index.links}
    solid = [p.box for shape, p in figures if shape.kind not in BANDS and not p.expanded]
    obstacles = solid if len(solid) <= _MOST_OBSTACLES else []
    ends = boxes | {id: Box(*middle(route.points), 0, 0) for id, route in routes.items()}
    for id in ends:
        for link in index.leaving[id]:
            if link.id not in routes and link.target in ends:
                a, b = ends[id], ends[link.target]
                line = straight(a, b) if link.kind == "association" else elbow(a, b, obstacles)
                routes[link.id] = Route(link.id, line)
    lines = []
    for id, route in routes.items():
        link, line = index.links[id], tidy(route.points)
        if link.kind == "sequenceFlow" and link.source not in boxes and link.target not in boxes:
            continue  # inside a collapsed sub-process
        for end in (link.source, link.target):
            line = line[::-1]
            if end in boxes:
                line = docked(line, index.shapes[end].kind, boxes[end])
        lines.append((link, replace(route, points=line)))
    return Sheet(title, figures, lines)
