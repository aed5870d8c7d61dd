"""Lays out a process that comes without a layout: sizes, pools, lanes and sub-processes."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from msgspec.structs import replace

from perdure.processes.diagram import text
from perdure.processes.diagram.drawing import (
    ACTIVITIES,
    CAPTIONED,
    DATA,
    EVENTS,
    GATEWAYS,
    SCOPES,
    Box,
    Place,
    Plane,
    Point,
    Route,
    Shape,
)
from perdure.processes.diagram.geometry import around, hull, span, tidy
from perdure.processes.diagram.grid import Cell, Edge, Router, Row, Way, arrange
from perdure.processes.diagram.index import Index

HEADER = 30
_DEEPEST = 4  # sub-processes further in are collapsed, and get sheets of their own
_NOTES = -100  # the channel above a row that holds its data and annotations
_EVENT = 36
_GAP = 24
_TRACK = 12
_POOL_GAP = 40


def lay_out(index: Index, scope: str) -> Plane:
    """A sub-process, or a process together with the pools that it works with."""
    return _Layout(index, scope, 0).plane()


@dataclass
class _Band:
    """A strip across the page: an innermost lane, or else a pool, or else the whole scope."""

    frames: list[Shape]
    """The pool and the lanes that it is in, outermost first."""
    loose: list[str] = field(default_factory=list)
    """What no edge touches. It goes below the rest, so as not to widen a column."""
    top: float = 0
    bottom: float = 0


def _moved(box: Box, by: Point) -> Box:
    return Box(box.x + by.x, box.y + by.y, box.width, box.height)


def _size(label: str) -> tuple[float, float]:
    return text.extent(text.caption(label))


class _Layout:
    def __init__(self, index: Index, scope: str, depth: int) -> None:
        self.index, self.scope = index, scope
        self.bands: list[_Band] = []
        self.band_of: dict[str, int] = {}
        self.boundaries: dict[str, list[Shape]] = defaultdict(list)
        self.notes: list[Shape] = []
        pools = self._pools() if scope in index.drawing.processes else []
        for pool in pools:
            self._gather(pool.of, [pool])
        if pools:
            self.notes += self._notes_in(pools[0].parent)
        else:
            self._gather(scope, [])
        self.inner = {
            id: _Layout(index, id, depth + 1).plane()
            for id in self.band_of
            if index.shapes[id].kind in SCOPES and index.nodes(id) and depth < _DEEPEST
        }
        self.edges = list(self._edges())
        self.cells = self._cells()
        kinds = {id: index.shapes[id].kind for id in self.cells}
        self.router = Router(self.cells, kinds, set(self.boundaries))
        self.ways = self.router.route(self.edges)
        self.sizes = {id: self._measure(index.shapes[id]) for id in self.band_of}
        self.places: dict[str, Place] = {}
        self.routes: list[Route] = []
        self.xs: dict[int, float] = {}
        self.ys: dict[Row, float] = {}
        self.tracks: dict[tuple[str, str], float] = {}
        self.label_xs: dict[int, float] = {}

    # What goes where

    def _pools(self) -> list[Shape]:
        own = self.index.pools.get(self.scope)
        pools = [s for s in self.index.inside[own.parent] if s.kind == "participant"] if own else []
        return list({pool.of or pool.id: pool for pool in pools}.values())

    def _notes_in(self, scope: str) -> list[Shape]:
        shapes = self.index.inside[scope]
        return [shape for shape in shapes if shape.kind in DATA or shape.kind == "textAnnotation"]

    def _gather(self, scope: str, frames: list[Shape]) -> None:
        lanes: dict[str, list[Shape]] = defaultdict(list)
        for shape in self.index.inside[scope] if scope else []:
            if shape.kind == "lane":
                lanes[shape.lane].append(shape)
        first, by_lane = len(self.bands), {}
        waiting = [("", frames)]
        while waiting:
            id, frames = waiting.pop()
            by_lane[id] = len(self.bands)
            if inner := lanes.pop(id, None):
                waiting += [(lane.id, [*frames, lane]) for lane in reversed(inner)]
            else:
                self.bands.append(_Band(frames))
        nodes = self.index.nodes(scope) if scope else []
        activities = {node.id for node in nodes if node.kind in ACTIVITIES}
        for node in sorted(nodes, key=lambda node: node.kind != "startEvent"):
            if node.kind == "boundaryEvent" and node.of in activities:
                self.boundaries[node.of].append(node)
            else:
                self.band_of[node.id] = by_lane.get(node.lane, first)
        self.notes += self._notes_in(scope) if scope else []

    def _edges(self) -> Iterator[Edge]:
        for id in self.band_of:
            for boundary in ["", *(event.id for event in self.boundaries.get(id, ()))]:
                for link in self.index.leaving[boundary or id]:
                    if link.target in self.band_of and (boundary or link.kind != "association"):
                        yield Edge(link.id, id, link.target, boundary, link.kind == "messageFlow")

    def _cells(self) -> dict[str, Cell]:
        linked = {id for edge in self.edges for id in (edge.source, edge.target)}
        # Where flows go on to a lower band, they would run over loose nodes.
        spans = {
            (self.band_of[e.source], self.band_of[e.target]) for e in self.edges if not e.message
        }
        crossed = {band for ends in spans for band in range(min(ends), max(ends))}
        bands = {id: band for id, band in self.band_of.items() if id in linked or band in crossed}
        cells = arrange(bands, self.edges)
        taken: set[Cell] = set()
        for note in self.notes:
            near = next((cells[id] for id in self._partners(note) if id in cells), None)
            self.band_of[note.id] = near.row.band if near else len(self.bands) - 1
            if near is None:
                continue
            row = near.row._replace(channel=_NOTES)
            beside = (Cell(max(0, near.column + step), row) for step in (0, 1, -1, 2, -2, 3, -3))
            if cell := next((cell for cell in beside if cell not in taken), None):
                cells[note.id] = cell
                taken.add(cell)
        for id, band in self.band_of.items():
            if id not in cells:
                self.bands[band].loose.append(id)
        return cells

    def _partners(self, note: Shape) -> Iterator[str]:
        """The nodes that it is tied to, then those that stand for what it is tied to."""
        ids = [link.source for link in self.index.entering[note.id]]
        ids += [link.target for link in self.index.leaving[note.id]]
        yield from ids
        for id in ids:
            if shape := self.index.shapes.get(id):
                yield from (shape.of, shape.parent)
            elif link := self.index.links.get(id):
                yield link.source

    # Sizes

    def _measure(self, shape: Shape) -> tuple[float, float]:
        if shape.kind in EVENTS:
            return _EVENT, _EVENT
        if shape.kind in GATEWAYS or shape.kind == "dataStore":
            return 50, 50
        if shape.kind in DATA:
            return 36, 50
        if shape.kind == "textAnnotation":
            width, height = text.extent(text.wrap(shape.name, 150, text.SMALL))
            return width + 14, height + 14
        events = self.boundaries.get(shape.id, ())
        markers = len(shape.traits) + (shape.kind in SCOPES or shape.kind == "callActivity")
        least = sum(map(self._room, events)) + 14 + 18 * markers
        if plane := self.inner.get(shape.id):
            inside = _bounds(plane)
            width = max(
                inside.width + 2 * _GAP, min(text.width_of(shape.name, text.SIZE), 400) + 40
            )
            return max(width, least), inside.height + 2 * _GAP + HEADER
        width = max(110 if len(shape.name) < 40 else 150, least)
        lines = text.wrap(shape.name, width - 12, text.SIZE)
        return width, min(
            max(80, text.extent(lines, text.SIZE)[1] + 36 + 8 * bool(events or markers)), 160
        )

    def _room(self, boundary: Shape) -> float:
        """Along its activity's edge. Its label is to the right of the line that leaves it."""
        return max(_EVENT + 6, _size(boundary.name)[0] + 14)

    def _extent(self, id: str) -> Box:
        """The node with its labels and boundary events, when its centre is at the origin."""
        places = list(self._place(id, Point(0, 0)))
        return hull(box for place in places for box in (place.box, place.label) if box)

    def _place(self, id: str, centre: Point) -> Iterator[Place]:
        shape, box = self.index.shapes[id], around(centre, *self.sizes[id])
        yield Place(id, box, self._label(shape, box), expanded=id in self.inner)
        x = box.right - 5
        for event in self.boundaries.get(id, ()):  # the first is furthest right, and turns first
            x -= self._room(event)
            at = Point(x + _EVENT / 2 + 3, box.bottom)
            label = Box(at.x + 6, at.y + _EVENT / 2 + 1, *_size(event.name))
            yield Place(event.id, around(at, _EVENT, _EVENT), label if event.name else None)

    def _label(self, shape: Shape, box: Box) -> Box | None:
        """On a side that no line uses."""
        if not shape.name or shape.kind not in CAPTIONED:
            return None
        width, height = _size(shape.name)
        cell, x = self.cells.get(shape.id), box.centre.x
        above = Box(x - width / 2, box.y - height - 5, width, height)
        below = Box(x - width / 2, box.bottom + 5, width, height)
        sides = {True: below, False: above} if shape.kind in EVENTS else {False: above, True: below}
        free = (label for side, label in sides.items() if (cell, side) not in self.router.ports)
        return next(free, Box(x - width - 12, box.y - height + 4, width, height))

    # Coordinates

    def plane(self) -> Plane:
        extents = {id: self._extent(id) for id in self.band_of}
        left = HEADER * max(len(band.frames) for band in self.bands) + _GAP
        right = self._across(extents, left)
        right = self._down(extents, left, right)
        self.routes += [self._route(edge, way) for edge, way in self.ways.items()]
        frames: dict[str, Box] = {}
        for band in self.bands:
            for depth, frame in enumerate(band.frames):
                x, top = depth * HEADER, frames[frame.id].y if frame.id in frames else band.top
                frames[frame.id] = Box(x, top, right + _GAP - x, band.bottom - top)
        places = [*(Place(id, box) for id, box in frames.items()), *self.places.values()]
        return Plane(self.scope, tuple(places), tuple(self.routes))

    def _across(self, extents: dict[str, Box], x: float) -> float:
        """Gives each column its place, and each line in a gutter a track. Returns where it ends."""
        columns: dict[int, list[Box]] = defaultdict(list)
        for id, cell in self.cells.items():
            columns[cell.column].append(extents[id])
        gutters: dict[tuple[int, str], dict[str, None]] = defaultdict(dict)
        labels: dict[int, float] = defaultdict(float)
        for edge, way in self.ways.items():
            source, target = self.cells[edge.source], self.cells[edge.target]
            if not way.drops_out and way.row != source.row:
                gutters[source.column, "out"][edge.source] = None
            if not way.drops_in and way.row != target.row:
                gutters[target.column, "in"][edge.target] = None
            if not edge.message:
                width = _size(self.index.links[edge.id].name)[0]
                labels[source.column] = max(labels[source.column], width)
        right = x
        for column in sorted(columns):
            for id in gutters[column, "in"]:
                self.tracks[id, "in"], x = x, x + _TRACK
            x += _TRACK * bool(gutters[column, "in"])
            whole = hull(columns[column])
            self.xs[column], x = x - whole.x, x + whole.width
            for id in gutters[column, "out"]:
                self.tracks[id, "out"] = x = x + _TRACK + 4
            self.label_xs[column] = x + 6
            right, x = x + labels[column], x + max(40, labels[column] + 22)
        return right

    def _down(self, extents: dict[str, Box], left: float, right: float) -> float:
        """Gives each row its place, and puts the nodes there. Returns how far right they go."""
        rows: dict[Row, list[Box]] = defaultdict(list)
        for id, cell in self.cells.items():
            rows[cell.row].append(extents[id])
        for edge, way in self.ways.items():
            height = _size(self.index.links[edge.id].name)[1]
            rows[way.row].append(Box(0, -height, 0, height))
        waiting, y, widest = sorted(rows, reverse=True), 0.0, max(right, 700)
        for number, band in enumerate(self.bands):
            before = self.bands[number - 1].frames[:1] if number else band.frames[:1]
            band.top = y = y + _POOL_GAP * (before != band.frames[:1])
            y += _GAP
            while waiting and waiting[-1].band == number:
                whole = hull(rows[row := waiting.pop()])
                self.ys[row], y = y - whole.y, y + whole.height + _GAP + 4
            x, top = left, y
            for id in band.loose:
                extent = extents[id]
                if x > left and x + extent.width > widest:
                    x, top = left, y
                self._put(id, Point(x - extent.x, top - extent.y))
                x, y = x + extent.width + _GAP, max(y, top + extent.height + _GAP)
                right = max(right, x - _GAP)
            band.bottom = y = max(y, band.top + 70)
        for id, cell in self.cells.items():
            self._put(id, Point(self.xs[cell.column], self.ys[cell.row]))
        return max(right, left + 200)

    def _put(self, id: str, centre: Point) -> None:
        self.places |= {place.id: place for place in self._place(id, centre)}
        if plane := self.inner.get(id):
            inside = _bounds(plane).centre
            by = Point(centre.x - inside.x, centre.y - inside.y + 6)
            for place in plane.places:
                label = place.label and _moved(place.label, by)
                self.places[place.id] = replace(place, box=_moved(place.box, by), label=label)
            for route in plane.routes:
                points = tuple(Point(x + by.x, y + by.y) for x, y in route.points)
                self.routes.append(Route(route.id, points, route.label and _moved(route.label, by)))

    def _route(self, edge: Edge, way: Way) -> Route:
        """From centre to centre."""
        start = self.places[edge.boundary or edge.source].box.centre
        end, y = self.places[edge.target].box.centre, self.ys[way.row]
        if edge.message:  # off-centre, on one side for those that go down and the other for up
            shift = 24 if end.y < start.y else -24
            if edge.source in self.router.activities and not edge.boundary:
                start = Point(start.x + shift, start.y + 16 * (not way.drops_out))
            if edge.target in self.router.activities:
                end = Point(end.x + shift, end.y - 16 * (not way.drops_in))
        x1, x2 = start.x, end.x
        if not way.drops_out and way.row != self.cells[edge.source].row:
            x1 = self.tracks[edge.source, "out"]
        if not way.drops_in and way.row != self.cells[edge.target].row:
            x2 = self.tracks[edge.target, "in"]
        corners = [Point(x1, start.y), Point(x1, y), Point(x2, y), Point(x2, end.y)]
        label = None
        if name := self.index.links[edge.id].name:
            width, height = _size(name)
            x = self.label_xs[self.cells[edge.source].column]
            if edge.message or x2 <= x1:
                x = (x1 + x2 - width) / 2 if abs(x1 - x2) > width + 12 else max(x1, x2) + 6
            label = Box(x, y - height - 3, width, height)
        return Route(edge.id, tidy([start, *corners, end]), label)


def _bounds(plane: Plane) -> Box:
    boxes = [box for place in plane.places for box in (place.box, place.label)]
    boxes += [box for route in plane.routes for box in (span(*route.points), route.label)]
    return hull(box for box in boxes if box)
