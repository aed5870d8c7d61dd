"""Takes from a CACAO playbook what there is to draw, in BPMN's shapes."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from msgspec import Raw
from msgspec.structs import replace

from perdure.processes.diagram.drawing import (
    Box,
    Drawing,
    Link,
    Place,
    Plane,
    Point,
    Route,
    Shape,
    coordinates,
    label,
    stored,
)
from perdure.processes.diagram.geometry import Line, grown, holds

_MOST_LINES = 100  # that leave one step; the rest are drawn anew
_KINDS = {
    "start": "startEvent",
    "end": "endEvent",
    "playbook-action": "callActivity",
    "parallel": "parallelGateway",
    "if-condition": "exclusiveGateway",
    "while-condition": "exclusiveGateway",
    "switch-condition": "exclusiveGateway",
}
_COMMANDS = {
    "manual": "userTask",
    "http-api": "serviceTask",
    "openc2-http": "serviceTask",
    "bash": "scriptTask",
    "ssh": "scriptTask",
    "powershell": "scriptTask",
}
_EXITS = {
    "on_true": "true",
    "on_false": "false",
    "next_steps": "",
    "cases": "",
    "on_completion": "",
    "on_success": "success",
    "on_failure": "failure",
}


def from_playbook(playbook: dict[str, Any], *others: dict[str, Any]) -> Raw:
    """`others` are those that share its file."""
    return stored(replace(_drawing(playbook), others=tuple(map(_drawing, others))))


def _drawing(playbook: dict[str, Any]) -> Drawing:
    playbook = _object(playbook)
    id = label(playbook.get("id")) or "playbook"
    steps = {label(key): _object(step) for key, step in _object(playbook.get("workflow")).items()}
    boxes = {key: box for key, step in steps.items() if (box := _box(step))}
    shapes, links, routes = [], [], []
    for key, step in steps.items():
        shapes.append(_shape(key, step, id))
        lines = list(islice(_connections(step), _MOST_LINES))
        exits = [each for each in _exits(step) if each[2] in steps]
        branches = any(way in ("on_true", "on_false", "next_steps", "cases") for way, _, _ in exits)
        for number, (way, case, target) in enumerate(exits):
            name = case or _EXITS[way] or ("then" if branches and way == "on_completion" else "")
            links.append(Link(f"{key}/{number}", key, target, name=name, way=way))
            # A line does not name its target, and editors leave some out, so go by where it ends.
            goal = grown(boxes[target], 15) if target in boxes else None
            if line := next((each for each in lines if goal and holds(goal, each[-1])), None):
                lines.remove(line)
                routes.append(Route(links[-1].id, line))
    places = [Place(key, box) for key, box in boxes.items()]
    planes = (Plane(id, tuple(places), tuple(routes)),) if places else ()
    names = {id: label(playbook.get("name"))}
    return Drawing(names, tuple(shapes), tuple(links), planes, playbook=True)


def _object(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _list(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _shape(key: str, step: dict[str, Any], parent: str) -> Shape:
    type = label(step.get("type"))
    commands = [label(_object(each).get("type")) for each in _list(step.get("commands"))]
    kind = _KINDS.get(type) or _COMMANDS.get(next(iter(commands), ""), "task")
    name = label(step.get("name")) or ("" if type in ("start", "end", "parallel") else type)
    return Shape(key, kind, name, parent, "loop" if type == "while-condition" else "")


def _exits(step: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Each way out of a step: its property, its case if it is one, and where it leads."""
    for way in _EXITS:
        cases = _object(step.get(way)) if way == "cases" else {"": step.get(way)}
        for case, targets in cases.items():
            yield from ((way, label(case), label(each)) for each in _list(targets) if each)


def _layout(step: dict[str, Any]) -> dict[str, Any]:
    """The layout extension's entry, as it is published or as its first editor wrote it."""
    for extension in map(_object, _object(step.get("step_extensions")).values()):
        if extension.get("type") in ("layout", "coordinates"):
            return _object(extension.get("coordinates", extension))
    return {}


def _box(step: dict[str, Any]) -> Box | None:
    type, layout = step.get("type"), _layout(step)
    size = (60, 40) if type in ("start", "end") else (150 if type == "action" else 120, 60)
    width, height = layout.get("width", size[0]), layout.get("height", size[1])
    numbers = coordinates(layout.get("x"), layout.get("y"), width, height)
    return Box(*numbers) if numbers and min(numbers[2:]) > 0 else None


def _connections(step: dict[str, Any]) -> Iterator[Line]:
    for each in map(_object, _list(_layout(step).get("outgoing_connections"))):
        xs, ys = coordinates(*_list(each.get("x"))), coordinates(*_list(each.get("y")))
        if xs and ys and len(xs) == len(ys) > 1:
            yield tuple(map(Point, xs, ys))
