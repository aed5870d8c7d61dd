"""Pools, message flows, conversations and choreographies. None of it stops a process running."""

from perdure.processes.bpmn.document import (
    ACTIVITIES,
    EVENTS,
    Element,
    children,
    flag,
    tag,
    whole_number,
)
from perdure.processes.bpmn.rules.faults import Faults, kind, listed, quoted, the, warning
from perdure.processes.bpmn.rules.view import (
    ARTIFACTS,
    CHOREOGRAPHY_ACTIVITIES,
    View,
)

_TALKERS = ACTIVITIES | EVENTS | CHOREOGRAPHY_ACTIVITIES | {"participant"}
_THROWS = frozenset({"endEvent", "intermediateThrowEvent"})
# The reference, what a flow does at that end, and the events that cannot be there.
_ENDS = (("sourceRef", "starts", EVENTS - _THROWS), ("targetRef", "ends", _THROWS))
_NOT_GLOBAL = ("conversation", "subConversation", "callConversation", "conversationLink")


def message_flow_end(view: View) -> Faults:
    for flow in view.all("messageFlow"):
        for name, verb, _ in _ENDS:
            end, written = view.ref(flow, name), flow.get(name, "").strip()
            if end is not None and tag(end) not in _TALKERS:
                what = "is an artifact" if tag(end) in ARTIFACTS else "cannot exchange messages"
                where = f"{the(end)}, which {what}"
            elif view.is_missing(written):
                where = f"{quoted(written)}, which does not exist" if written else "nothing"
            else:
                continue
            yield warning(
                flow,
                f"this message flow {verb} at {where}; "
                f"set its {name} to a pool, an activity or an event",
            )


def message_flow_in_pool(view: View) -> Faults:
    for flow in view.all("messageFlow"):
        if (pool := _only_pool(view, flow)) is not None:
            yield warning(
                flow,
                f"both ends of this message flow lie in the same pool, that of {the(pool)}; "
                "use a sequence flow inside a pool",
            )


def message_flow_event(view: View) -> Faults:
    for flow in view.all("messageFlow"):
        if _only_pool(view, flow) is not None:
            continue
        for name, verb, backwards in _ENDS:
            event = view.ref(flow, name)
            if event is None or tag(event) not in EVENTS:
                continue
            if tag(event) in backwards:
                can = "send" if tag(event) in _THROWS else "receive"
                yield warning(
                    flow,
                    f"this message flow {verb} at {the(event)}, which can only {can} a message; "
                    "turn the flow around, or use another kind of event",
                )
            elif not view.triggers(event) & {"message", "unknown"}:
                yield warning(
                    flow,
                    f"this message flow {verb} at {the(event)}, which has no message event "
                    "definition; make that a message event",
                )


def participant_multiplicity(view: View) -> Faults:
    for element in view.all("participantMultiplicity"):
        least = whole_number(element.get("minimum")) or 0
        most = whole_number(element.get("maximum", "1"))
        if least < 0:
            yield warning(
                element,
                "the minimum multiplicity of this participant is negative; make it 0 or more",
            )
        if most is not None and most < max(least, 1):
            yield warning(
                element,
                f"the maximum multiplicity of this participant, {most}, is below "
                f"{'its minimum' if most < least else '1'}; make it at least {max(least, 1)}",
            )


def choreography_reference(view: View) -> Faults:
    for owner in view.all("choreography", "globalChoreographyTask", "globalConversation"):
        if view.written(owner, "choreographyRef"):
            yield warning(
                owner,
                f"this {kind(owner)} refers to a choreography, which only a collaboration may; "
                "remove the choreographyRef",
            )


def choreography_closed(view: View) -> Faults:
    for collaboration in view.all("collaboration"):
        for other in view.refs(collaboration, "choreographyRef"):
            differs = flag(other, "isClosed") != flag(collaboration, "isClosed")
            if tag(other) == "choreography" and differs:
                yield warning(
                    collaboration,
                    f"this collaboration and {the(other)} that it refers to disagree on isClosed; "
                    "give both the same value",
                )


def global_conversation_content(view: View) -> Faults:
    for conversation in view.all("globalConversation"):
        if inside := sorted(set(map(kind, children(conversation, *_NOT_GLOBAL, *ARTIFACTS)))):
            yield warning(
                conversation,
                "a global conversation cannot contain conversation nodes or artifacts, and this "
                f"one has: {listed(inside, 'and')}; move them to a collaboration",
            )


def _only_pool(view: View, flow: Element) -> Element | None:
    source, target = (_pool(view, view.ref(flow, name)) for name, _, _ in _ENDS)
    return source if source is target else None


def _pool(view: View, end: Element | None) -> Element | None:
    if end is None or tag(end) not in _TALKERS:
        return None
    if tag(end) != "participant":
        return view.process_of(end)
    process = view.ref(end, "processRef")
    return end if process is None else process


RULES = (
    message_flow_end,
    message_flow_in_pool,
    message_flow_event,
    participant_multiplicity,
    choreography_reference,
    choreography_closed,
    global_conversation_content,
)
