"""Sequence flows: what they may join, and what may not be left without them."""

from collections.abc import Iterator

from perdure.processes.bpmn.document import (
    ACTIVITIES,
    FLOW_NODES,
    GATEWAYS,
    Element,
    child,
    flag,
    id_of,
    tag,
    text,
)
from perdure.processes.bpmn.rules.faults import (
    Faults,
    Level,
    a,
    breach,
    error,
    formality,
    invalid,
    kind,
    quoted,
    technicality,
    the,
    warning,
)
from perdure.processes.bpmn.rules.view import (
    ARTIFACTS,
    CHOREOGRAPHY_ACTIVITIES,
    SCOPES,
    View,
    instantiates,
    is_event_sub_process,
)

_JOINABLE = FLOW_NODES | CHOREOGRAPHY_ACTIVITIES
_INTERMEDIATE = ("intermediateCatchEvent", "intermediateThrowEvent")

# By `_role`: the nodes that no flow may enter, and those that none may leave.
_NO_WAY_IN: dict[str, tuple[Level, str]] = {
    "start event": (error, "lead it to the node after the start event"),
    "boundary event": (error, "lead it to the activity, or use an intermediate catch event"),
    "compensation boundary event": (error, "lead it to the activity"),
    "event sub-process": (error, "remove the flow, since only its start event starts it"),
    "link catch event": (breach, "lead it to the node after the link, or to a link throw event"),
    "compensation handler": (breach, "remove the flow, or the isForCompensation mark"),
    "instantiating receive task": (breach, "remove the flow, or the instantiate mark"),
    "instantiating event-based gateway": (breach, "remove the flow, or the instantiate mark"),
}
_NO_WAY_OUT: dict[str, tuple[Level, str]] = {
    "end event": (error, "remove the flow, or use an intermediate throw event"),
    "event sub-process": (error, "move what follows into the event sub-process"),
    "compensation boundary event": (breach, "join it to its handler with an association instead"),
    "link throw event": (breach, "let the flow leave the link catch event instead"),
    "compensation handler": (breach, "put all that compensates into one sub-process"),
}


def _role(view: View, node: Element) -> str:
    name = tag(node)
    if name == "boundaryEvent" and view.triggers(node) == {"compensate"}:
        return "compensation boundary event"
    if name in _INTERMEDIATE and "link" in view.triggers(node):
        return "link catch event" if name == "intermediateCatchEvent" else "link throw event"
    if instantiates(node):
        return f"instantiating {kind(node)}"
    if is_event_sub_process(node):
        return "event sub-process"
    if name in ACTIVITIES and flag(node, "isForCompensation"):
        return "compensation handler"
    return kind(node)


def _ends(view: View, flow: Element) -> tuple[Element | None, Element | None]:
    return view.ref(flow, "sourceRef"), view.ref(flow, "targetRef")


def _is_sound(view: View, flow: Element) -> bool:
    scope = flow.getparent()
    return all(
        end is not None and tag(end) in _JOINABLE and end.getparent() is scope
        for end in _ends(view, flow)
    )


def _sound_scopes(view: View) -> Iterator[Element]:
    """A broken flow leaves nodes loose too, which is the same fault and not worth more words."""
    spoiled = {
        element.getparent()
        for flow in view.all("sequenceFlow")
        if not _is_sound(view, flow)
        for element in (flow, *_ends(view, flow))
        if element is not None
    }
    for node in view.all(*FLOW_NODES):
        if not id_of(node) or id_of(node) in view.ambiguous:
            spoiled.add(node.getparent())
    return (scope for scope in view.all(*SCOPES) if scope not in spoiled)


def flow_end(view: View) -> Faults:
    nameless = {node.getparent() for node in view.all(*FLOW_NODES) if not id_of(node)}
    for flow in view.all("sequenceFlow"):
        for name, verb in (("sourceRef", "starts"), ("targetRef", "ends")):
            end, written = view.ref(flow, name), flow.get(name, "").strip()
            fix = f"set its {name} to an activity, an event or a gateway, or remove the flow"
            if not written:
                yield error(flow, f"this sequence flow has no {name}; {fix}")
            elif end is None and written not in view.ambiguous and flow.getparent() not in nameless:
                where = f"{quoted(written)}, which does not exist"
                yield error(flow, f"this sequence flow {verb} at {where}; {fix}")
            elif tag(end) in ARTIFACTS:
                where = f"{the(end)}, which is an artifact"
                yield error(flow, f"this sequence flow {verb} at {where}; use an association")
            elif end is not None and tag(end) not in _JOINABLE:
                where = f"{the(end)}, which is not a flow node"
                yield error(flow, f"this sequence flow {verb} at {where}; {fix}")


def flow_across_scopes(view: View) -> Faults:
    for flow in view.all("sequenceFlow"):
        source, target = _ends(view, flow)
        if source is None or target is None or not {tag(source), tag(target)} <= _JOINABLE:
            continue
        here, there = source.getparent(), target.getparent()
        route = f"from {the(source)} in {the(here)} to {the(target)} in {the(there)}"
        if view.process_of(source) is not view.process_of(target):
            yield error(
                flow,
                f"this sequence flow crosses from one pool's process into another, {route}; "
                "use a message flow between pools",
            )
        elif here is not there:
            yield error(
                flow,
                f"this sequence flow crosses the border of a sub-process, {route}; "
                "connect it to the sub-process itself",
            )
        elif flow.getparent() is not here:
            yield breach(
                flow,
                f"this sequence flow joins nodes of {the(here)}, but lies in "
                f"{the(flow.getparent())}; move it beside them",
            )


def forbidden_incoming_flow(view: View) -> Faults:
    for node in view.all(*FLOW_NODES):
        role = _role(view, node)
        if role not in _NO_WAY_IN or id_of(node) in view.ambiguous:
            continue
        level, fix = _NO_WAY_IN[role]
        for flow in view.incoming(node):
            # The receive tasks behind an instantiating gateway are what instantiates.
            if not (instantiates(node) and tag(view.ref(flow, "sourceRef")) == "eventBasedGateway"):
                yield level(
                    node,
                    f"{the(flow)} enters this {role}, which cannot have an incoming flow; {fix}",
                )


def forbidden_outgoing_flow(view: View) -> Faults:
    for node in view.all(*FLOW_NODES):
        role = _role(view, node)
        if role not in _NO_WAY_OUT or id_of(node) in view.ambiguous:
            continue
        level, fix = _NO_WAY_OUT[role]
        for flow in view.outgoing(node):
            yield level(
                node, f"{the(flow)} leaves this {role}, which cannot have an outgoing flow; {fix}"
            )


def default_flow(view: View) -> Faults:
    for node in view.all(*ACTIVITIES, *GATEWAYS):
        flow = view.ref(node, "default") if node.get("default") else None
        if tag(flow) == "sequenceFlow" and view.ref(flow, "sourceRef") not in (node, None):
            yield (invalid if tag(node) in GATEWAYS else breach)(
                node,
                f"the default flow of this {kind(node)}, {quoted(id_of(flow))}, does not leave it; "
                "name one of its own outgoing flows",
            )


def lone_conditional_flow(view: View) -> Faults:
    for activity in view.all(*ACTIVITIES):
        flows = view.outgoing(activity)
        if len(flows) == 1 and text(child(flows[0], "conditionExpression")):
            yield warning(
                flows[0],
                f"the only flow that leaves {the(activity)} is conditional, so a false condition "
                "is an incident; add a default flow, or remove the condition",
            )


def delayed_flow(view: View) -> Faults:
    for flow in view.all("sequenceFlow"):
        if not flag(flow, "isImmediate", default=True):
            yield technicality(
                flow,
                "isImmediate is false, which a sequence flow of an executable process may not be; "
                "remove the attribute, and draw whatever happens in between",
            )


def stale_flow_list(view: View) -> Faults:
    for scope in _sound_scopes(view):
        for node in view.nodes(scope):
            for name, end in (("incoming", "targetRef"), ("outgoing", "sourceRef")):
                for written in view.written(node, name):
                    flow = view.resolve(written)
                    if tag(flow) != "sequenceFlow" or view.ref(flow, end) is not node:
                        why = "does not exist" if flow is None else f"is not {a(name)} flow of it"
                        yield warning(
                            node,
                            f"this {kind(node)} lists {quoted(written)} as {name}, which {why} "
                            "and is ignored; remove the entry, or add the sequence flow",
                        )


def no_start_event(view: View) -> Faults:
    for scope in view.all("process", "subProcess", "transaction"):
        ends = view.children(scope, "endEvent")
        if ends and not is_event_sub_process(scope) and not _has_start(view, scope):
            yield breach(
                scope,
                f"this {kind(scope)} has an end event, {quoted(id_of(ends[0]))}, but no start "
                "event; add a start event",
            )


def no_end_event(view: View) -> Faults:
    for scope in view.all("process", "subProcess", "transaction"):
        if view.children(scope, "startEvent") and not view.children(scope, "endEvent"):
            yield formality(
                scope,
                f"this {kind(scope)} has a start event but no end event, so it ends where its "
                "paths stop; add an end event",
            )


def no_incoming_flow(view: View) -> Faults:
    for scope in _sound_scopes(view):
        ad_hoc = tag(scope) == "adHocSubProcess"
        started = bool(view.children(scope, "startEvent"))
        for node in view.nodes(scope):
            if view.incoming(node) or _role(view, node) in _NO_WAY_IN:
                continue
            loose = f"no sequence flow enters this {kind(node)}"
            if tag(node) in GATEWAYS and not view.outgoing(node):
                yield breach(
                    node,
                    f"this {kind(node)} has no incoming and no outgoing flows, so it neither "
                    "splits nor joins; connect it, or remove it",
                )
            elif tag(node) in _INTERMEDIATE and not ad_hoc:
                yield breach(
                    node, f"{loose}, which must have an incoming flow; connect it, or remove it"
                )
            elif (started and not ad_hoc) or tag(node) == "endEvent":
                yield warning(
                    node, f"{loose}, so no start event leads to it; connect it, or remove it"
                )


def no_outgoing_flow(view: View) -> Faults:
    for scope in _sound_scopes(view):
        if tag(scope) == "adHocSubProcess":
            continue
        ended = bool(view.children(scope, "endEvent"))
        for node in view.nodes(scope):
            role = _role(view, node)
            if view.outgoing(node) or role in _NO_WAY_OUT:
                continue
            unconnected = not view.incoming(node) and role not in _NO_WAY_IN
            if not unconnected and (ended or tag(node) in (*_INTERMEDIATE, "boundaryEvent")):
                yield warning(
                    node,
                    f"no sequence flow leaves this {kind(node)}, so its path stops here; "
                    "add an outgoing flow, if only to an end event",
                )


def _has_start(view: View, scope: Element) -> bool:
    return any(tag(node) == "startEvent" or instantiates(node) for node in view.nodes(scope))


RULES = (
    flow_end,
    flow_across_scopes,
    forbidden_incoming_flow,
    forbidden_outgoing_flow,
    default_flow,
    lone_conditional_flow,
    delayed_flow,
    stale_flow_list,
    no_start_event,
    no_end_event,
    no_incoming_flow,
    no_outgoing_flow,
)
