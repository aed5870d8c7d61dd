"""A parsed BPMN file, and the ways of finding things in it. Prefixes never matter."""

import re
from collections.abc import Iterator
from typing import Literal

from perdure.processes.bpmn.parsing import Element, Unreadable, parse
from perdure.processes.problems import Problem

__all__ = ["Document", "Element", "Unreadable"]

BPMN = "{http://www.omg.org/spec/BPMN/20100524/MODEL}"

TASKS = frozenset(
    {
        "task",
        "serviceTask",
        "sendTask",
        "receiveTask",
        "userTask",
        "manualTask",
        "scriptTask",
        "businessRuleTask",
    }
)
SUB_PROCESSES = frozenset({"subProcess", "adHocSubProcess", "transaction"})
ACTIVITIES = TASKS | SUB_PROCESSES | {"callActivity"}
GATEWAYS = frozenset(
    {
        "exclusiveGateway",
        "inclusiveGateway",
        "parallelGateway",
        "complexGateway",
        "eventBasedGateway",
    }
)
EVENTS = frozenset(
    {"startEvent", "endEvent", "intermediateCatchEvent", "intermediateThrowEvent", "boundaryEvent"}
)
FLOW_NODES = ACTIVITIES | GATEWAYS | EVENTS


def tag(element: Element | None) -> str:
    """The local name of an element of the standard. Anything else has none."""
    name = "" if element is None else str(element.tag)
    return name[len(BPMN) :] if name.startswith(BPMN) else ""


def children(element: Element, *tags: str) -> list[Element]:
    """Those of the standard that have one of these tags, or any if none is given."""
    return list(element.iterchildren(*(BPMN + name for name in tags or "*")))


def child(element: Element, *tags: str) -> Element | None:
    return next(element.iterchildren(*(BPMN + name for name in tags)), None)


def text(element: Element | None) -> str:
    """Its own text, without that of children such as `documentation`."""
    if element is None:
        return ""
    return "".join([element.text or "", *(inner.tail or "" for inner in element)]).strip()


def flag(element: Element, attribute: str, default: bool = False) -> bool:
    written = element.get(attribute, "").strip().lower()
    return written in ("true", "1") if written else default


def id_of(element: Element | None) -> str:
    return "" if element is None else element.get("id", "").strip()


def label(element: Element | None) -> str:
    """Its name, on one line."""
    return "" if element is None else " ".join(element.get("name", "").split())


class Document:
    def __init__(self, data: bytes) -> None:
        """Raises `Unreadable`."""
        self.root, self._lines, self.warnings = parse(data)
        if tag(self.root) != "definitions":
            raise Unreadable(
                "this is XML, but not BPMN 2.0, whose outermost element is `definitions` in the "
                f"namespace {BPMN[1:-1]}; export the diagram as BPMN 2.0 XML",
                self.line(self.root),
            )
        self.elements = list(_standard(self.root))
        """Those of the standard, in the file's order, without what is inside extensions."""
        self.by_id: dict[str, Element] = {}
        """The first of `elements` with each id."""
        self._by_tag: dict[str, list[Element]] = {}
        for element in self.elements:
            self._by_tag.setdefault(tag(element), []).append(element)
            if name := id_of(element):
                self.by_id.setdefault(name, element)
        self._incoming: dict[Element | None, list[Element]] = {}
        self._outgoing: dict[Element | None, list[Element]] = {}
        for flow in self.all("sequenceFlow"):
            self._outgoing.setdefault(self.ref(flow, "sourceRef"), []).append(flow)
            self._incoming.setdefault(self.ref(flow, "targetRef"), []).append(flow)

    def all(self, *tags: str) -> list[Element]:
        """Every element with one of these tags, at any depth, in the file's order."""
        found = [element for name in tags for element in self._by_tag.get(name, ())]
        return sorted(found, key=self.line)

    def line(self, element: Element) -> int:
        return self._lines[element]

    def resolve(self, reference: str | None) -> Element | None:
        """What an id names, with or without a prefix."""
        name = (reference or "").strip()
        return self.by_id.get(name if name in self.by_id else name.rpartition(":")[2])

    def ref(self, element: Element, name: str) -> Element | None:
        """What its attribute of this name refers to, or else its first child of this name."""
        return self.resolve(element.get(name) or text(child(element, name)))

    def incoming(self, node: Element) -> list[Element]:
        """By the sequence flows themselves, since `incoming` and `outgoing` are optional."""
        return self._incoming.get(node, [])

    def outgoing(self, node: Element) -> list[Element]:
        return self._outgoing.get(node, [])

    def definitions(self, event: Element) -> list[Element]:
        """Its event definitions, whether they are inside it or it refers to them."""
        found = (
            self.resolve(text(inner)) if tag(inner) == "eventDefinitionRef" else inner
            for inner in event
        )
        return [one for one in found if one is not None and tag(one).endswith("EventDefinition")]

    def process_of(self, element: Element) -> Element | None:
        if tag(element) == "process":
            return element
        return next(element.iterancestors(BPMN + "process"), None)

    def problem(
        self,
        severity: Literal["error", "warning"],
        element: Element,
        message: str,
        *,
        guessable: bool = False,
    ) -> Problem:
        """At this element's line, under the id of the nearest flow element or else any id."""
        around = [one for one in (element, *element.iterancestors()) if tag(one) and id_of(one)]
        drawn = [one for one in around if tag(one) in FLOW_NODES or tag(one) == "sequenceFlow"]
        if drawn and tag(drawn[0]) not in SUB_PROCESSES:
            around = drawn
        name = id_of(around[0]) if around else None
        process = id_of(self.process_of(element)) or None
        return Problem(severity, name, self.line(element), message, process, guessable)


def _standard(root: Element) -> Iterator[Element]:
    waiting = [root]
    while waiting:
        element = waiting.pop()
        yield element
        if tag(element) != "extensionElements":
            waiting.extend(element.iterchildren(BPMN + "*", reversed=True))


def whole_number(written: str | None) -> int | None:
    digits = (written or "").strip()
    return int(digits) if re.fullmatch(r"[+-]?[0-9]{1,18}", digits) else None
