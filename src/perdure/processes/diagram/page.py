"""Puts a process's sheets one below the other, under a legend, as one SVG document."""

from collections import defaultdict

import msgspec
from msgspec import Raw

from perdure.processes.diagram import text
from perdure.processes.diagram.canvas import INK, PAPER, Canvas, number, opening, pair
from perdure.processes.diagram.drawing import FLOW_NODES, Box, Drawing, Place, Point, Shape
from perdure.processes.diagram.figures import badges, figure
from perdure.processes.diagram.index import Index
from perdure.processes.diagram.lines import line
from perdure.processes.diagram.marks import LOOKS, PLAIN, Marks, States, badge, states
from perdure.processes.diagram.sheets import Sheet, is_ground, sheets

_MARGIN = 24
_LARGEST = 8000  # pixels a side; a larger picture is scaled, since rasterisers would refuse it


def svg(drawing: Raw, process_id: str, marks: Marks) -> str:
    """If the drawing has no such process, it shows all that it has."""
    first = msgspec.json.decode(drawing, type=Drawing)
    index = Index(next((each for each in first.others if process_id in each.processes), first))
    marked = states(index, marks)
    shown = list(sheets(index, process_id))
    page, y = Canvas(), float(_MARGIN)
    for sheet in shown:
        title = sheet.title if len(sheet.title) <= 120 else sheet.title[:119] + "…"
        page.text([title], Point(_MARGIN, y), 14, centred=False, bold=True)
        canvas = _draw(index, sheet, marked)
        bounds, y = canvas.bounds, y + 34
        with page.group(transform=f"translate({pair(Point(_MARGIN - bounds.x, y - bounds.y))})"):
            page.parts += canvas.parts
        page.cover(Box(_MARGIN, y, bounds.width, bounds.height))
        y += bounds.height + _MARGIN
    if not shown:
        page.text(["There is no process to draw."], Point(_MARGIN, y), text.SIZE, centred=False)
    elif marked:
        _legend(page, y + 6)
    width, height = round(page.bounds.right + _MARGIN), round(page.bounds.bottom + _MARGIN)
    scale = min(1, _LARGEST / max(width, height))
    whole = Canvas()
    whole.add("title", shown[0].title if shown else "Process")
    whole.add("desc", _description(index, shown, marked))
    whole.rect(Box(0.5, 0.5, width - 1, height - 1), rx=6, fill=PAPER, stroke="#d5dae1")
    root = opening(
        "svg",
        xmlns="http://www.w3.org/2000/svg",
        width=max(1, round(width * scale)),
        height=max(1, round(height * scale)),
        viewBox=f"0 0 {number(width)} {number(height)}",
        role="img",
        font_family=text.FONT,
        fill=INK,
        stroke_linejoin="round",
    )
    return "\n".join([root + ">", *whole.parts, *page.parts, "</svg>", ""])


def _draw(index: Index, sheet: Sheet, marked: dict[str, States]) -> Canvas:
    canvas = Canvas()
    on: dict[str, list[Box]] = defaultdict(list)
    for shape, place in sheet.figures:
        if shape.kind == "boundaryEvent":
            on[shape.of].append(place.box)
        elif shape.parent and (pool := index.pools.get(shape.parent)):
            on[pool.id].append(place.box)

    def draw(shape: Shape, place: Place) -> None:
        own = marked.get(shape.id, {})
        state = next(iter(own), None)
        look = LOOKS[state] if state else PLAIN
        with canvas.group(
            data_element_id=shape.id,
            class_=state,
            fill=look.fill,
            stroke=look.ink,
            stroke_width=look.weight,
        ):
            name = index.name(shape.id)
            canvas.add("title", f"{name}: {', '.join(own)}" if own else name)
            figure(canvas, shape, place, look, on[shape.id])
            badges(canvas, shape, place.box, own)

    # Large shapes go below small ones, and lines between those that hold others and the rest.
    figures = sorted(sheet.figures, key=lambda each: -each[1].box.width * each[1].box.height)
    for shape, place in figures:
        if is_ground(shape, place):
            draw(shape, place)
    for link, route in sorted(sheet.lines, key=lambda each: each[0].id in marked):
        own = marked.get(link.id, {})
        with canvas.group(data_element_id=link.id, class_=next(iter(own), None)):
            line(canvas, link, route, own)
    for shape, place in figures:
        if not is_ground(shape, place):
            draw(shape, place)
    return canvas


def _legend(page: Canvas, y: float) -> None:
    x = float(_MARGIN)
    with page.group(class_="legend"):
        for state in reversed(LOOKS):
            badge(page, state, 1, Point(x, y))
            page.text([state], Point(x + 23, y - 6.5), centred=False)
            x += 44 + text.width_of(state, text.SMALL)


def _description(index: Index, shown: list[Sheet], marked: dict[str, States]) -> str:
    """What the picture says, for those who cannot see it."""
    nodes = {s.id: s for sheet in shown for s, _ in sheet.figures if s.kind in FLOW_NODES}
    sentences = [f"A {'CACAO playbook' if index.drawing.playbook else 'BPMN process'} diagram."]
    for state in LOOKS:
        names = [index.name(id) for id in nodes if state in marked.get(id, {})]
        if names:
            more = f" and {len(names) - 20} more" if len(names) > 20 else ""
            sentences.append(f"{state.capitalize()}: {', '.join(names[:20])}{more}.")
    return " ".join(sentences)
