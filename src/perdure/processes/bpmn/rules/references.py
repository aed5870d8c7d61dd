"""Ids, and the references to them."""

from typing import NamedTuple

from perdure.processes.bpmn.document import (
    ACTIVITIES,
    EVENTS,
    FLOW_NODES,
    GATEWAYS,
    Element,
    id_of,
    tag,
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
    words,
)
from perdure.processes.bpmn.rules.view import (
    CHOREOGRAPHY_ACTIVITIES,
    DATA,
    GLOBAL_TASKS,
    SCOPES,
    View,
)


class Target(NamedTuple):
    noun: str
    tags: frozenset[str] | None
    """None allows anything."""


def _only(name: str, *also: str) -> Target:
    return Target(a(words(name)), frozenset({name, *also}))


_TRIGGERS = "message signal timer conditional error escalation compensate cancel terminate link"
_CONVERSATIONS = frozenset({"conversation", "subConversation", "callConversation"})

ANYTHING = Target("an element of this file", None)
ACTIVITY = Target("an activity", ACTIVITIES)
NODE = Target("an activity, an event or a gateway", FLOW_NODES | CHOREOGRAPHY_ACTIVITIES)
SOME_DATA = Target("a data object, store, input or output, or a property", DATA)
DEFINITION = Target(
    "an event definition", frozenset(f"{name}EventDefinition" for name in _TRIGGERS.split())
)
CONVERSATION = Target("a conversation", _CONVERSATIONS)
SPEAKER = Target(
    "a pool, a conversation, an activity or an event",
    _CONVERSATIONS | ACTIVITIES | EVENTS | {"participant"},
)
ITEM = _only("itemDefinition")
MESSAGE = _only("message")
PARTICIPANT = _only("participant")
CHOREOGRAPHY = _only("choreography", "globalChoreographyTask")
COLLABORATION = _only("collaboration", "globalConversation", "choreography")
# Some modellers name the event in place of its definition.
LINK = _only("linkEventDefinition", "intermediateCatchEvent", "intermediateThrowEvent")

# By the reference's name, or by "holder.name" where that matters. The level says how much of a
# run depends on it. The ends of flows, and what a loop or a call names, have rules of their own.
REFERENCES: dict[str, tuple[Target, Level]] = {
    "attachedToRef": (ACTIVITY, error),
    "activityRef": (ACTIVITY, error),
    "eventDefinitionRef": (DEFINITION, error),
    "oneBehaviorEventRef": (DEFINITION, breach),
    "noneBehaviorEventRef": (DEFINITION, breach),
    "default": (_only("sequenceFlow"), breach),
    "messageRef": (MESSAGE, invalid),
    "signalRef": (_only("signal"), invalid),
    "errorRef": (_only("error"), breach),  # Camunda 7 takes any other text for the code
    "escalationRef": (_only("escalation"), invalid),
    "linkEventDefinition.source": (LINK, breach),
    "linkEventDefinition.target": (LINK, breach),
    "operationRef": (_only("operation"), breach),
    "inMessageRef": (MESSAGE, breach),
    "outMessageRef": (MESSAGE, breach),
    "itemRef": (ITEM, breach),
    "itemSubjectRef": (ITEM, breach),
    "error.structureRef": (ITEM, breach),
    "escalation.structureRef": (ITEM, breach),
    "signal.structureRef": (ITEM, breach),
    "dataObjectRef": (_only("dataObject"), breach),
    "dataStoreRef": (_only("dataStore"), breach),
    "dataInputRefs": (_only("dataInput", "inputDataItem"), breach),
    "optionalInputRefs": (_only("dataInput"), breach),
    "whileExecutingInputRefs": (_only("dataInput"), breach),
    "dataOutputRefs": (_only("dataOutput", "outputDataItem"), breach),
    "optionalOutputRefs": (_only("dataOutput"), breach),
    "whileExecutingOutputRefs": (_only("dataOutput"), breach),
    "dataInputAssociation.sourceRef": (SOME_DATA, invalid),
    "dataInputAssociation.targetRef": (SOME_DATA, breach),
    "dataOutputAssociation.sourceRef": (SOME_DATA, breach),
    "dataOutputAssociation.targetRef": (SOME_DATA, invalid),
    "resourceRef": (_only("resource"), breach),
    "parameterRef": (_only("resourceParameter"), breach),
    "processRef": (_only("process"), breach),
    "inputSetRefs": (_only("inputSet"), warning),
    "outputSetRefs": (_only("outputSet"), warning),
    "inputDataRef": (_only("inputSet", "dataInput"), warning),
    "outputDataRef": (_only("outputSet", "dataOutput"), warning),
    "ioBinding.operationRef": (_only("operation"), warning),
    "operation.errorRef": (_only("error"), warning),
    "interfaceRef": (_only("interface"), warning),
    "supportedInterfaceRef": (_only("interface"), warning),
    "endPointRef": (_only("endPoint"), warning),
    "supports": (_only("process"), warning),
    "flowNodeRef": (NODE, warning),
    "categoryValueRef": (_only("categoryValue"), warning),
    "association.sourceRef": (ANYTHING, warning),
    "association.targetRef": (ANYTHING, warning),
    "messageFlow.messageRef": (MESSAGE, warning),
    "correlationPropertyRetrievalExpression.messageRef": (MESSAGE, warning),
    "correlationPropertyRef": (_only("correlationProperty"), warning),
    "correlationKeyRef": (_only("correlationKey"), warning),
    "definitionalCollaborationRef": (COLLABORATION, warning),
    "calledCollaborationRef": (COLLABORATION, warning),
    "choreographyRef": (CHOREOGRAPHY, warning),
    "calledChoreographyRef": (CHOREOGRAPHY, warning),
    "participantRef": (PARTICIPANT, warning),
    "initiatingParticipantRef": (PARTICIPANT, warning),
    "innerParticipantRef": (PARTICIPANT, warning),
    "outerParticipantRef": (PARTICIPANT, warning),
    "messageFlowRef": (_only("messageFlow"), warning),
    "innerMessageFlowRef": (_only("messageFlow"), warning),
    "outerMessageFlowRef": (_only("messageFlow"), warning),
    "innerConversationNodeRef": (CONVERSATION, warning),
    "outerConversationNodeRef": (CONVERSATION, warning),
    "conversationLink.sourceRef": (SPEAKER, warning),
    "conversationLink.targetRef": (SPEAKER, warning),
}

# XML Schema's own types are often written where an item definition belongs.
_TYPE_REFERENCES = {"evaluatesToTypeRef", "correlationProperty.type", "resourceParameter.type"}
REFERENCES |= dict.fromkeys(_TYPE_REFERENCES, (ITEM, warning))

_RUN_BY_ID = FLOW_NODES | {"sequenceFlow", "process"}


def duplicate_id(view: View) -> Faults:
    for element in view.elements:
        first = view.by_id.get(id_of(element), element)
        if first is not element:
            level = error if {tag(element), tag(first)} <= _RUN_BY_ID else breach
            yield level(
                element,
                f"this {kind(element)} has a duplicate id: {the(first)} on line "
                f"{view.line(first)} has the same; give each a unique id",
            )


def missing_id(view: View) -> Faults:
    for node in view.all(*FLOW_NODES):
        if not id_of(node):
            yield error(
                node,
                f"this {kind(node)} has no id, so no sequence flow can refer to it; "
                "give it the id that its flows name in sourceRef or targetRef",
            )


def broken_reference(view: View) -> Faults:
    for element in view.elements:
        holder = tag(element)
        if not holder or holder == "extensionElements":
            continue
        for name in dict.fromkeys([*map(str, element.attrib), *map(tag, element)]):
            key = f"{holder}.{name}" if f"{holder}.{name}" in REFERENCES else name
            if key in REFERENCES:
                for reference in view.written(element, name):
                    yield from _follow(view, element, key, reference)


def _follow(view: View, holder: Element, key: str, reference: str) -> Faults:
    wanted, level = REFERENCES[key]
    found = view.resolve(reference)
    name = key.rpartition(".")[2]
    subject = f"the {name} of this {kind(holder)} names"
    if found is not None:
        if wanted.tags is not None and tag(found) not in wanted.tags:
            fix = f"refer to {wanted.noun} instead"
            yield level(holder, f"{subject} {the(found)}, which is the wrong type; {fix}")
    elif view.is_missing(reference) and key not in _TYPE_REFERENCES:
        if key == "default" and tag(holder) in GATEWAYS:
            level = invalid
        elif view.namespace(reference) and level is not error and level is not invalid:
            level = formality  # such as xsd:string, from a namespace that is not imported
        yield level(
            holder,
            f"{subject} {quoted(reference)}, which does not exist; "
            f"refer to {wanted.noun}, or remove the reference",
        )


def called_element(view: View) -> Faults:
    for call in view.all("callActivity"):
        called = view.ref(call, "calledElement")
        # Engines look only among processes, so there the same id may mean another file's.
        if called is None or called is call:
            continue
        if tag(called) not in GLOBAL_TASKS | {"process"}:
            inner = "; draw it as a process of its own" if tag(called) in SCOPES else ""
            yield technicality(
                call,
                f"the calledElement names {the(called)}, but only a process or a global task "
                f"can be called{inner or '; name one of those'}",
            )


def shared_event_definition(view: View) -> Faults:
    for event in view.all(*EVENTS):
        for definition in view.refs(event, "eventDefinitionRef"):
            owner = definition.getparent()
            if tag(definition).endswith("EventDefinition") and tag(owner) != "definitions":
                yield breach(
                    event,
                    f"the eventDefinitionRef names {the(definition)}, which is nested in "
                    f"{the(owner)} and belongs to it alone; move it directly under `definitions`",
                )


def unread_import(view: View) -> Faults:
    for element in view.all("import"):
        unread = (
            f"the import {quoted(element.get('location', ''))} is not opened, so nothing checks "
            "that the file exists, or what is referred to in it"
        )
        if "BPMN" in element.get("importType", ""):
            fix = "name it in `calls` to call its processes, and copy in whatever else is needed"
            yield warning(element, f"{unread}; {fix}")
        else:
            yield formality(element, f"{unread}; remove the import unless other tools need it")


RULES = (
    duplicate_id,
    missing_id,
    broken_reference,
    called_element,
    shared_event_definition,
    unread_import,
)
