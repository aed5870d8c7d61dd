"""Takes from a BPMN document what there is to draw."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from msgspec import Raw

from perdure.processes.diagram.drawing import (
    DATA,
    FLOW_NODES,
    GATEWAYS,
    SCOPES,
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

if TYPE_CHECKING:
    from perdure.processes.bpmn.document import Document, Element

_CONTAINERS = SCOPES | {"process", "collaboration", "choreography"}
_REFERENCES = {"dataObjectReference": "dataObject", "dataStoreReference": "dataStore"}
_SHAPES = FLOW_NODES | _REFERENCES.keys() | {"participant", "lane", "textAnnotation", "group"}
_FLOWS = {"sequenceFlow", "messageFlow", "association"}


def from_bpmn(document: "Document") -> Raw:
    return stored(_Reader(document).drawing())


def _kind(element: "Element") -> str:
    return str(element.tag).rpartition("}")[2]


def _true(element: "Element", attribute: str, default: str = "false") -> bool:
    return element.get(attribute, default).strip().lower() in ("true", "1")


def _box(owner: "Element | None") -> Box | None:
    bounds = None if owner is None else owner.find("{*}Bounds")
    if bounds is None:
        return None
    numbers = coordinates(*(bounds.get(name) for name in Box._fields))
    return Box(*numbers) if numbers and min(numbers[2:]) >= 0 else None


class _Reader:
    def __init__(self, document: "Document") -> None:
        self.document = document
        self.defaults = {self._id(each.get("default")) for each in document.elements}
        self.lanes: dict[str, str] = {}
        for lane in document.elements:
            if _kind(lane) == "lane":  # an inner lane comes later, and so wins
                members = [self._id(each.text) for each in lane.iterfind("{*}flowNodeRef")]
                members += [label(each.get("id")) for each in lane.iterfind("{*}*/{*}lane")]
                self.lanes |= dict.fromkeys(members, label(lane.get("id")))

    def drawing(self) -> Drawing:
        root = self.document.root
        planes = [self._plane(each) for each in root.iterfind("{*}BPMNDiagram/{*}BPMNPlane")]
        placed = {place.id for plane in planes for place in plane.places}
        routed = {route.id for plane in planes for route in plane.routes}
        elements = {label(id): each for id, each in self.document.by_id.items()}
        shapes = {
            id: self._shape(id, each)
            for id, each in elements.items()
            if _kind(each) in _SHAPES or (_kind(each) in DATA and id in placed)
        }
        links = [
            link
            for id, each in elements.items()
            if (link := self._link(id, each))
            and (id in routed or (link.source in shapes and link.target in shapes))
        ]
        processes = {id: each for id, each in elements.items() if _kind(each) == "process"}
        names = {id: label(each.get("name")) for id, each in processes.items()}
        return Drawing(names, tuple(shapes.values()), tuple(links), tuple(planes))

    def _id(self, reference: str | None) -> str:
        """Empty unless it names something in the file."""
        target = self.document.resolve(reference)
        return "" if target is None else label(target.get("id"))

    def _shape(self, id: str, element: "Element") -> Shape:
        kind = _kind(element)
        around = (each for each in element.iterancestors() if _kind(each) in _CONTAINERS)
        of = self._id(
            element.get("attachedToRef")
            or element.get("processRef")
            or element.get("calledElement")
        )
        return Shape(
            id,
            _REFERENCES.get(kind, kind),
            self._name(element),
            label(next(around, self.document.root).get("id")),
            self._symbol(element),
            tuple(self._traits(element)),
            self.lanes.get(id, ""),
            of,
        )

    def _data(self, element: "Element") -> "Element":
        data = self.document.resolve(element.get("dataObjectRef") or element.get("dataStoreRef"))
        return element if data is None else data

    def _name(self, element: "Element") -> str:
        if (text := element.find("{*}text")) is not None:
            return label("".join(text.itertext()))
        if (category := self.document.resolve(element.get("categoryValueRef"))) is not None:
            return label(category.get("value"))
        name = label(element.get("name") or self._data(element).get("name"))
        state = element.find("{*}dataState")
        if state is not None and (word := label(state.get("name"))) and f"[{word}]" not in name:
            return label(f"{name}\n[{word}]")
        return name

    def _symbol(self, element: "Element") -> str:
        if _kind(element) == "eventBasedGateway":
            if element.get("eventGatewayType") == "Parallel":
                return "parallelMultiple"
            return "multiple" if _true(element, "instantiate") else ""
        called = self.document.resolve(element.get("calledElement"))
        if called is not None and _kind(called).startswith("global"):
            return "task"
        triggers = [_kind(each) for each in self.document.definitions(element)]
        if len(triggers) > 1:
            return "parallelMultiple" if _true(element, "parallelMultiple") else "multiple"
        return triggers[0].removesuffix("EventDefinition") if triggers else ""

    def _traits(self, element: "Element") -> Iterator[str]:
        if element.find("{*}standardLoopCharacteristics") is not None:
            yield "loop"
        if (loop := element.find("{*}multiInstanceLoopCharacteristics")) is not None:
            yield "sequential" if _true(loop, "isSequential") else "parallel"
        elif _true(self._data(element), "isCollection") or (
            element.find("{*}participantMultiplicity") is not None
        ):
            yield "parallel"
        if _true(element, "isForCompensation"):
            yield "compensation"
        if _true(element, "triggeredByEvent"):
            yield "triggered"
        if not all(_true(element, name, "true") for name in ("cancelActivity", "isInterrupting")):
            yield "non-interrupting"

    def _link(self, id: str, element: "Element") -> Link | None:
        kind, owner = _kind(element), element.getparent()
        if kind in ("dataInputAssociation", "dataOutputAssociation") and owner is not None:
            activity = label(owner.get("id"))
            if kind == "dataInputAssociation":
                source, target = self._id(element.findtext("{*}sourceRef")), activity
            else:
                source, target = activity, self._id(element.findtext("{*}targetRef"))
            return Link(id, source, target, "association", style="One")
        if kind not in _FLOWS:
            return None
        source, target = self._id(element.get("sourceRef")), self._id(element.get("targetRef"))
        style = ""
        if id in self.defaults:
            style = "default"
        elif element.get("associationDirection") in ("One", "Both"):
            style = element.get("associationDirection", "")
        elif label(element.findtext("{*}conditionExpression")):
            origin = self.document.resolve(source)
            style = "" if origin is None or _kind(origin) in GATEWAYS else "conditional"
        return Link(id, source, target, kind, label(element.get("name")), style)

    def _plane(self, plane: "Element") -> Plane:
        places, routes = [], []
        for each in plane.iterchildren("{*}BPMNShape", "{*}BPMNEdge"):
            id, caption = self._id(each.get("bpmnElement")), _box(each.find("{*}BPMNLabel"))
            if not id:
                continue
            if (box := _box(each)) and box.width and box.height:
                upright = not _true(each, "isHorizontal", "true")
                places.append(Place(id, box, caption, _true(each, "isExpanded"), upright))
            pairs = [coordinates(at.get("x"), at.get("y")) for at in each.iterfind("{*}waypoint")]
            if len(pairs) > 1 and all(pairs):
                routes.append(Route(id, tuple(Point(*pair) for pair in pairs if pair), caption))
        return Plane(self._id(plane.get("bpmnElement")), tuple(places), tuple(routes))
