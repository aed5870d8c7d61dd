"""Nodes that the diagram does not show, for work that happens just before or after an element."""

from msgspec.structs import replace

from perdure.processes import expressions
from perdure.processes.bpmn.document import ACTIVITIES, Element, child, flag, tag
from perdure.processes.bpmn.messages import Messages
from perdure.processes.bpmn.source import Source
from perdure.processes.bpmn.vendors import SPIFF
from perdure.processes.model import Flow, Node

_IN_THE_FLOW = ACTIVITIES | {"intermediateCatchEvent", "intermediateThrowEvent"}


def insert(
    source: Source, messages: Messages, elements: list[Element], nodes: dict[str, Node]
) -> dict[str, str]:
    """Adds them to `nodes`. Returns where a token must now go to reach each element."""
    detours = {}
    for element in elements:
        node = nodes[source.ids[element]]
        if before := _script(source, element, "preScript"):
            nodes[before.id] = replace(before, flows=(Flow(f"{before.id}:flow", node.id),))
            detours[node.id] = before.id
        for after in (
            _script(source, element, "postScript"),
            _send(source, messages, element, node),
        ):
            if after:
                nodes[node.id] = replace(node, flows=(Flow(f"{after.id}:flow", after.id),))
                node = nodes[after.id] = replace(after, flows=node.flows)
    own = set(detours.values())
    for node in list(nodes.values()) if detours else ():
        if node.id not in own:
            nodes[node.id] = redirected(node, detours)
    return detours


def redirected(node: Node, detours: dict[str, str]) -> Node:
    return replace(
        node,
        flows=tuple(replace(it, target=detours.get(it.target, it.target)) for it in node.flows),
        entries=tuple(detours.get(it, it) for it in node.entries),
    )


def _script(source: Source, element: Element, which: str) -> Node | None:
    if not (code := SPIFF.text(element, which)):
        return None
    if not _has_room(source, element, before=which == "preScript"):
        source.warn(element, f"its `{which}` is not run in this position; make it a script task")
        return None
    loop = child(element, "multiInstanceLoopCharacteristics", "standardLoopCharacteristics")
    if SPIFF.attribute(loop, "scriptsOnInstances") == "true":
        source.warn(
            element,
            f"its `{which}` runs once for the whole loop, and not for each pass; "
            "loop over a sub-process that has it as a script task",
        )
    script = expressions.script(code, "python")
    return Node(
        f"{source.ids[element]}:{which}",
        "job",
        line=source.document.line(element),
        type=which,
        script=script,
        headers={} if script else {"script": code},
    )


def _has_room(source: Source, element: Element, before: bool) -> bool:
    if flag(element, "isForCompensation") or flag(element, "triggeredByEvent"):
        return False
    if not before:
        return tag(element) in _IN_THE_FLOW or tag(element) in ("startEvent", "boundaryEvent")
    document = source.document
    origins = {tag(document.ref(flow, "sourceRef")) for flow in document.incoming(element)}
    waits_first = "eventBasedGateway" in origins or flag(element, "instantiate")
    return tag(element) in _IN_THE_FLOW | {"endEvent"} and not waits_first


def _send(source: Source, messages: Messages, element: Element, node: Node) -> Node | None:
    """In a drawing, any activity may send. In an engine's file, its handler does that."""
    if tag(element) not in ACTIVITIES or node.kind == "throw" or not messages.has_receiver(element):
        return None
    if source.engine and source.document.process_of(element) in source.executable:
        return None
    if not _has_room(source, element, before=False):
        return None
    triggers = tuple(messages.throws(element, element))
    return Node(f"{node.id}:send", "throw", line=node.line, element=node.id, triggers=triggers)
