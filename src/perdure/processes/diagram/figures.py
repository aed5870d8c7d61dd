"""Draws BPMN's shapes."""

from perdure.processes.diagram import text
from perdure.processes.diagram.canvas import FAINT, PAPER, Canvas, number, pair
from perdure.processes.diagram.drawing import (
    BANDS,
    DATA,
    EVENTS,
    GATEWAYS,
    SCOPES,
    Box,
    Place,
    Point,
    Shape,
)
from perdure.processes.diagram.geometry import around, grown, is_wide, overlap
from perdure.processes.diagram.layout import HEADER
from perdure.processes.diagram.marks import Look, States, badge, badge_width
from perdure.processes.diagram.symbols import SYMBOLS, stamp

_TINT = "#f2f4f7"
_MARKERS = ("loop", "parallel", "sequential", "compensation")


def figure(canvas: Canvas, shape: Shape, place: Place, look: Look, on_it: list[Box]) -> None:
    """`on_it` has an activity's boundary events, or the shapes of a pool's process."""
    canvas.cover(place.box)
    if shape.kind in EVENTS:
        _event(canvas, shape, place, look)
    elif shape.kind in GATEWAYS:
        _gateway(canvas, shape, place, look)
    elif shape.kind in DATA:
        _data(canvas, shape, place)
    elif shape.kind in BANDS:
        _band(canvas, shape, place, shape.kind == "participant" and not on_it)
    elif shape.kind == "textAnnotation":
        _annotation(canvas, shape, place.box)
    elif shape.kind == "group":
        _group(canvas, shape, place)
    else:
        _activity(canvas, shape, place, look, on_it)


def badges(canvas: Canvas, shape: Shape, box: Box, states: States) -> None:
    """At an upper corner, where lines and labels rarely are."""
    width = sum(map(badge_width, states.values()))
    (x, y), size = box.centre, min(box.width, box.height)
    if shape.kind in EVENTS:
        x, y = x + size * 0.45 - 9, y - size * 0.45
    elif shape.kind in GATEWAYS and not is_wide(box):
        x, y = x - size * 0.34 + 9 - width, y - size * 0.34
    else:
        x, y = box.right + 5 - width, box.y
    for state, count in states.items():
        badge(canvas, state, count, Point(x, y))
        x += badge_width(count)


def caption(canvas: Canvas, name: str, label: Box | None) -> None:
    if label is None:
        return
    lines = text.caption(name, label.width + 0.1)
    for row, line in enumerate(lines):  # so that a flow behind it does not strike it through
        width, height = text.extent([line])
        behind = Box(label.centre.x - width / 2, label.y + row * height + 1, width, height - 1)
        canvas.rect(behind, fill=PAPER, fill_opacity=0.8, stroke="none")
    canvas.text(lines, Point(label.centre.x, label.y))


def _within(canvas: Canvas, name: str, box: Box, largest: int = text.SIZE) -> None:
    lines, size = text.fit(name, box.width, box.height, largest)
    canvas.text(lines, Point(box.centre.x, box.centre.y - text.extent(lines, size)[1] / 2), size)


def _event(canvas: Canvas, shape: Shape, place: Place, look: Look) -> None:
    centre, radius = place.box.centre, min(place.box.width, place.box.height) / 2
    rings = {"startEvent": [(radius, look.weight)], "endEvent": [(radius - 1, 3.8)]}
    for size, weight in rings.get(shape.kind, [(radius, 1.3), (radius * 0.83, 1.3)]):
        # Ten dashes to each ring, so that those of two rings line up.
        dashes = (
            f"{size * 0.4:.2f} {size * 0.228:.2f}" if "non-interrupting" in shape.traits else None
        )
        canvas.circle(centre, size, stroke_width=weight, stroke_dasharray=dashes)
    throws = shape.kind in ("endEvent", "intermediateThrowEvent")
    stamp(canvas, shape.symbol, centre, look.ink, look.fill, radius / 18, throws)
    caption(canvas, shape.name, place.label)


def _gateway(canvas: Canvas, shape: Shape, place: Place, look: Look) -> None:
    box, (x, y) = place.box, place.box.centre
    wide = is_wide(box)
    inset = 12 if wide else box.width / 2
    top = [Point(box.x + inset, box.y), Point(box.right - inset, box.y)]
    bottom = [Point(box.right - inset, box.bottom), Point(box.x + inset, box.bottom)]
    canvas.polygon(Point(box.x, y), *top, Point(box.right, y), *bottom)
    at, scale = box.centre, min(box.width, box.height) / 50
    if wide and shape.name:
        at, scale = Point(x, box.y + 9), 0.5
        _within(canvas, shape.name, Box(box.x + 9, box.y + 16, box.width - 18, box.height - 18))
    else:
        caption(canvas, shape.name, place.label)
    if shape.kind != "eventBasedGateway":
        scale *= 1.5 if shape.symbol == "loop" else 1  # a playbook's `while`
        stamp(canvas, shape.symbol or shape.kind, at, look.ink, look.fill, scale)
        return
    for radius in (14.5,) if shape.symbol else (14.5, 11.8):
        canvas.circle(at, radius * scale, stroke_width=1)
    stamp(canvas, shape.symbol or "multiple", at, look.ink, look.fill, scale * 0.85)


def _activity(canvas: Canvas, shape: Shape, place: Place, look: Look, events: list[Box]) -> None:
    box, calls = place.box, shape.kind.startswith("call")
    fill = look.wash if place.expanded else look.fill
    scale = min(1, box.height / 64, box.width / 80)
    canvas.rect(
        box,
        rx=10 * scale,
        fill=fill,
        stroke_width=3.8 if calls else None,
        stroke_dasharray="2 3" if "triggered" in shape.traits else None,
    )
    if shape.kind == "transaction" and scale > 0.2:
        canvas.rect(grown(box, -3.5), rx=7 * scale, fill="none", stroke_width=1.2)
    markers = [trait for trait in shape.traits if trait in _MARKERS]
    if (shape.kind in SCOPES or (calls and shape.symbol != "task")) and not place.expanded:
        markers.append("collapsed")
    markers += ["ad-hoc"] * (shape.kind == "adHocSubProcess")
    step = 18 * scale
    strip = around(Point(box.centre.x, box.bottom - 12 * scale), step * len(markers), 14 * scale)
    if any(overlap(strip, grown(event, -3)) for event in events):
        strip = strip._replace(x=box.x + 7 * scale)
    for position, marker in enumerate(markers):
        at = Point(strip.x + step * (position + 0.5), strip.centre.y)
        stamp(canvas, marker, at, look.ink, fill, scale)
    if place.expanded:
        lines, size = text.fit(shape.name, box.width - 24, 28)
        canvas.text(lines, Point(box.x + 12, box.y + 7), size, centred=False)
        return
    icon = Point(box.x + 14 * scale, box.y + 13 * scale)
    stamp(canvas, shape.kind, icon, look.ink, fill, 0.9 * scale)
    taken = [around(icon, 16 * scale, 16 * scale)] * (shape.kind in SYMBOLS)
    taken += [strip] * bool(markers)
    _within(canvas, shape.name, _clear_of(taken + events, shape.name, grown(box, -4)))


def _clear_of(taken: list[Box], name: str, room: Box) -> Box:
    """All of the room if the name fits in its middle, or else a strip between what is there."""
    lines = text.wrap(name, room.width, text.SIZE)
    width, height = text.extent(lines, text.SIZE)
    if not any(overlap(around(room.centre, width, height), box) for box in taken):
        return room
    top = max([room.y, *(box.bottom for box in taken if box.bottom < room.centre.y)])
    bottom = min([room.bottom, *(box.y for box in taken if box.y > room.centre.y)])
    if text.extent(text.wrap(name, room.width, 9), 9)[1] > bottom - top:
        top = room.y  # better to touch the icon than to be cut short
    return Box(room.x, top, room.width, bottom - top)


def _data(canvas: Canvas, shape: Shape, place: Place) -> None:
    box = place.box
    if shape.kind == "dataStore":
        rim = box.height / 8
        arc = f"a{pair(Point(box.width / 2, rim))} 0 0 0"
        front, back = (f"{arc} {number(side * box.width)} 0" for side in (1, -1))
        side = box.height - 2 * rim
        starts = [f"M{pair(Point(box.x, box.y + rim * step))}" for step in (1, 1.7, 2.4)]
        outline = f"{starts[0]}v{number(side)}{front}v{number(-side)}{back}Z"
        canvas.add("path", d=outline, stroke=FAINT)
        canvas.add("path", d=front.join([*starts, ""]), stroke=FAINT, fill="none", stroke_width=1)
    else:
        fold = min(box.width, box.height) / 3
        a, b = Point(box.right - fold, box.y), Point(box.right, box.y + fold)
        corners = Point(box.right, box.bottom), Point(box.x, box.bottom), Point(box.x, box.y)
        canvas.polygon(a, b, *corners, stroke=FAINT)
        canvas.polygon(a, b, Point(a.x, b.y), stroke=FAINT, stroke_width=1)
        stamp(canvas, shape.kind, Point(box.x + 10, box.y + 10), FAINT, PAPER)
        if "parallel" in shape.traits:
            stamp(canvas, "parallel", Point(box.centre.x, box.bottom - 9), FAINT, PAPER)
    caption(canvas, shape.name, place.label)


def _band(canvas: Canvas, shape: Shape, place: Place, black_box: bool) -> None:
    box, pool = place.box, shape.kind == "participant"
    upright = place.upright and box.height > box.width / 2  # some editors say so of every pool
    header = box._replace(height=HEADER) if upright else box._replace(width=HEADER)
    if black_box:
        header = box
    if pool:
        canvas.rect(header, fill=_TINT, stroke=FAINT, stroke_width=1)
    canvas.rect(box, fill="none", stroke=FAINT, stroke_width=1.5 if pool else 1)
    if "parallel" in shape.traits:
        stamp(canvas, "parallel", Point(box.centre.x, box.bottom - 10), FAINT, PAPER)
    if header.width >= header.height:
        _within(canvas, shape.name, grown(header, -2))
    elif shape.name:
        turned = Canvas()  # whose bounds, being turned too, do not count
        _within(turned, shape.name, around(header.centre, header.height - 8, header.width - 1))
        with canvas.group(transform=f"rotate(-90 {pair(header.centre)})"):
            canvas.parts += turned.parts


def _annotation(canvas: Canvas, shape: Shape, box: Box) -> None:
    bracket = f"M{pair(Point(box.x + 12, box.y))}h-12v{number(box.height)}h12"
    canvas.add("path", d=bracket, fill="none", stroke=FAINT, stroke_width=1.2)
    lines, size = text.fit(shape.name, max(box.width - 8, 40), box.height + 12, text.SMALL)
    top = box.centre.y - text.extent(lines, size)[1] / 2
    canvas.text(lines, Point(box.x + 6, top), size, centred=False)


def _group(canvas: Canvas, shape: Shape, place: Place) -> None:
    box, label = place.box, place.label
    canvas.rect(box, rx=10, fill="none", stroke=FAINT, stroke_width=1.2, stroke_dasharray="9 4 2 4")
    if not (label and 0 < label.height < box.height / 2 and overlap(grown(box, 40), label)):
        label = Box(box.x + 8, box.y + 6, box.width - 16, 0)
    caption(canvas, shape.name, label)
