"""Makes the model of each process in a file. It goes on past whatever `rules` reports."""

from collections import defaultdict

from msgspec import json
from msgspec.structs import replace

from perdure.processes.bpmn import ignored, mappings, sidesteps
from perdure.processes.bpmn.data import Data
from perdure.processes.bpmn.document import (
    ACTIVITIES,
    EVENTS,
    FLOW_NODES,
    SUB_PROCESSES,
    Element,
    Unreadable,
    child,
    children,
    flag,
    label,
    tag,
    text,
    whole_number,
)
from perdure.processes.bpmn.events import THROWING, definition_of, event_node
from perdure.processes.bpmn.flows import flows_from, links
from perdure.processes.bpmn.loops import loop_of
from perdure.processes.bpmn.messages import Messages
from perdure.processes.bpmn.source import Source, flow_nodes
from perdure.processes.bpmn.tasks import implemented, task_node
from perdure.processes.bpmn.vendors import ZEEBE
from perdure.processes.model import AdHoc, Node, NodeKind, Process
from perdure.processes.problems import LARGEST_FILE

LARGEST_MODEL = 4 * LARGEST_FILE

_GATEWAYS: dict[str, NodeKind] = {
    "exclusiveGateway": "exclusive",
    "inclusiveGateway": "inclusive",
    "parallelGateway": "parallel",
    "complexGateway": "complex",
    "eventBasedGateway": "race",
}


class Translation:
    def __init__(self, source: Source, file: str) -> None:
        self._source = source
        self._file = file
        self._size = 0
        self._document = document = source.document
        self._messages = Messages(source)
        self._data = Data(source)
        self._links = links(source)
        self._lanes = {
            document.resolve(text(member)): label(member.getparent())
            for member in document.all("flowNodeRef")
        }
        self._pools = {
            document.ref(it, "processRef"): label(it) for it in document.all("participant")
        }
        self._boundaries: dict[Element | None, list[Element]] = defaultdict(list)
        for boundary in document.all("boundaryEvent"):
            self._boundaries[document.ref(boundary, "attachedToRef")].append(boundary)
        self._associated: dict[Element | None, Element] = {}
        """An activity at the other end of an association."""
        for association in document.all("association"):
            ends = [document.ref(association, end) for end in ("sourceRef", "targetRef")]
            for one, other in (ends, ends[::-1]):
                if other is not None and tag(other) in ACTIVITIES:
                    self._associated.setdefault(one, other)

    def processes(self) -> list[Process]:
        """Empty ones come last, and count as not executable."""
        source, root = self._source, self._document.root
        ignored.report(source)
        elements = children(root, "process")
        filled = [it for it in elements if child(it, *FLOW_NODES) is not None]
        empty = [it for it in elements if child(it, *FLOW_NODES) is None]
        if not filled:
            source.refuse(
                elements[0] if elements else root,
                f"the file has {'only an empty' if elements else 'no'} process, so there is "
                "nothing to run; draw one, with a start event, tasks and an end event",
            )
        elif not source.executable.intersection(filled):
            source.warn(
                filled[0],
                "no process is marked as executable, so this may be only a drawing; "
                'set isExecutable="true" on those that are meant to run',
            )
        for element in empty if filled else ():
            if flag(element, "isExecutable"):
                source.warn(element, "this process is empty; draw its steps, or remove it")
        return [self._process(element) for element in filled + empty]

    def _process(self, process: Element) -> Process:
        source = self._source
        elements = flow_nodes(process)
        nodes = {source.ids[element]: self._node(element) for element in elements}
        root = replace(
            self._scope(process),
            name=label(process) or self._pools.get(process, ""),
            line=self._document.line(process),
        )
        starts = tuple(
            source.ids[it]
            for it in children(process, *FLOW_NODES)
            if _starts_process(it, nodes[source.ids[it]])
        )
        detours = sidesteps.insert(source, self._messages, elements, nodes)
        executable = bool(nodes) and process in source.executable
        return Process(sidesteps.redirected(root, detours), nodes, self._file, starts, executable)

    def _node(self, element: Element) -> Node:
        source, kind = self._source, tag(element)
        if kind in EVENTS:
            node = self._event(element)
        elif kind in ACTIVITIES:
            node = self._activity(element)
        else:
            node = Node(
                source.ids[element],
                _GATEWAYS[kind],
                all_triggers=element.get("eventGatewayType") == "Parallel",
                condition=source.formal(
                    child(element, "activationCondition"), "the activation condition"
                ),
            )
        link = self._links.get(element)
        node = replace(
            mappings.attach(source, element, self._data.attach(element, node)),
            name=label(element),
            line=self._document.line(element),
            flows=(link,) if link else flows_from(source, element),
        )
        self._size += len(json.encode(node))
        if self._size > LARGEST_MODEL:
            raise Unreadable(
                "with each message and global task written out wherever it is used, the file is "
                f"larger than {LARGEST_MODEL >> 20} MiB; shorten them, or split the file",
                node.line,
            )
        return node

    def _event(self, event: Element) -> Node:
        source = self._source
        message = definition_of(source, event, "message") if tag(event) in THROWING else None
        if message is not None and (job := implemented(source, event, message)):
            if len(self._document.definitions(event)) > 1:
                source.refuse(
                    event,
                    "a handler sends this event's message, so it cannot throw anything else; "
                    "give each of its triggers an event of its own",
                )
            return job
        node = event_node(source, self._messages, event)
        parent = event.getparent()
        if node.kind == "start" and parent is not None and _is_event_sub_process(parent):
            return replace(node, owner=source.ids[parent])
        return node

    def _activity(self, activity: Element) -> Node:
        source = self._source
        if tag(activity) in SUB_PROCESSES:
            node = self._sub_process(activity)
        else:
            node = task_node(source, self._messages, activity, self._lanes.get(activity, ""))
        boundaries, compensation = [], node.compensation
        for boundary in self._boundaries.get(activity, ()):
            if not source.together(boundary, activity):
                continue
            if definition_of(source, boundary, "compensate") is None:
                boundaries.append(source.ids[boundary])
            elif (handler := self._associated.get(boundary)) is not None:
                compensation = source.ids[handler] if source.together(handler, activity) else ""
        return replace(
            node,
            boundaries=tuple(boundaries),
            compensation=compensation,
            loop=loop_of(source, self._messages, self._data, activity),
            tokens_in=max(whole_number(activity.get("startQuantity")) or 1, 1),
            tokens_out=max(whole_number(activity.get("completionQuantity")) or 1, 1),
        )

    def _sub_process(self, element: Element) -> Node:
        source = self._source
        if job := implemented(source, element, element):
            source.warn(
                element,
                "a worker chooses what runs inside this sub-process, so its handler stands for "
                "all of it and the activities inside are not run; call them from the handler",
            )
            return job
        if child(element, *FLOW_NODES) is None:
            source.warn(
                element,
                "this sub-process is empty, so it does nothing; draw its steps, or make it a task",
            )
        scope = self._scope(element)
        if tag(element) != "adHocSubProcess":
            return scope
        chosen = ZEEBE.setting(element, "adHoc", "activeElementsCollection")
        ad_hoc = AdHoc(
            sequential=element.get("ordering") == "Sequential",
            chosen=source.expression(chosen, element, "the list of activities to run"),
            until=source.formal(child(element, "completionCondition"), "the completion condition"),
            cancels_rest=flag(element, "cancelRemainingInstances", True),
        )
        return replace(scope, ad_hoc=ad_hoc)

    def _scope(self, scope: Element) -> Node:
        source = self._source
        listeners, compensation = [], ""
        for inner in filter(_is_event_sub_process, children(scope, *SUB_PROCESSES)):
            for start in children(inner, "startEvent"):
                if definition_of(source, start, "compensate") is not None:
                    compensation = source.ids[inner]
                elif self._document.definitions(start):
                    listeners.append(source.ids[start])
        return Node(
            source.ids[scope],
            "scope",
            entries=tuple(source.ids[it] for it in self._entries(scope)),
            listeners=tuple(listeners),
            compensation=compensation,
        )

    def _entries(self, scope: Element) -> list[Element]:
        if starts := children(scope, "startEvent"):
            plain = [it for it in starts if not self._document.definitions(it)]
            conditional = [
                it for it in starts if definition_of(self._source, it, "conditional") is not None
            ]
            return plain[:1] or conditional or starts[:1]
        inside = children(scope, *FLOW_NODES)
        entries = [
            element
            for element in inside
            if not self._document.incoming(element)
            and tag(element) != "boundaryEvent"
            and not flag(element, "isForCompensation")
            and not _is_event_sub_process(element)
            and (tag(element) in THROWING or definition_of(self._source, element, "link") is None)
        ]
        if inside and not entries:
            self._source.refuse(
                scope, "nothing in it can begin, so it would do nothing; add a start event"
            )
        return entries


def _is_event_sub_process(element: Element) -> bool:
    return tag(element) in SUB_PROCESSES and flag(element, "triggeredByEvent")


def _starts_process(element: Element, node: Node) -> bool:
    if node.kind != "start":
        return node.kind in ("catch", "race") and flag(element, "instantiate")
    return any(
        trigger.kind in ("message", "signal")
        or (trigger.kind == "timer" and trigger.value and trigger.value.dialect != "prose")
        for trigger in node.triggers
    )
