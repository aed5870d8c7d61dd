"""Events, and the triggers that their definitions stand for."""

from perdure.processes import expressions
from perdure.processes.bpmn.document import Element, child, flag, id_of, label, tag
from perdure.processes.bpmn.messages import Messages
from perdure.processes.bpmn.source import Source, quoted
from perdure.processes.bpmn.timers import timer
from perdure.processes.bpmn.vendors import CAMUNDA, SPIFF
from perdure.processes.model import Expr, Node, Trigger, TriggerKind

THROWING = ("intermediateThrowEvent", "endEvent")


def kind_of(definition: Element) -> str:
    return tag(definition).removesuffix("EventDefinition")


def definition_of(source: Source, event: Element, kind: str) -> Element | None:
    return next((it for it in source.document.definitions(event) if kind_of(it) == kind), None)


def event_node(source: Source, messages: Messages, event: Element) -> Node:
    name = source.ids[event]
    definitions = source.document.definitions(event)
    if tag(event) in THROWING:
        triggers = thrown(source, messages, event, definitions)
        sends = any(it.kind == "message" for it in triggers)
        return Node(name, "throw", triggers=triggers, type=tag(event) if sends else "")
    if definition_of(source, event, "link") is not None:
        return Node(name, "throw")
    others = (_trigger(source, event, it, throws=False) for it in definitions)
    triggers = (*messages.catches(event), *filter(None, others))
    every = flag(event, "parallelMultiple") and len(triggers) > 1
    attribute = "isInterrupting" if tag(event) == "startEvent" else "cancelActivity"
    always = any(it.kind in ("error", "cancel") for it in triggers)
    interrupts = always or flag(event, attribute, True)
    if tag(event) == "startEvent":
        return Node(name, "start", triggers=triggers, all_triggers=every, interrupting=interrupts)
    triggers = triggers or (Trigger("conditional", value=Expr(label(event), "prose")),)
    return Node(name, "catch", triggers=triggers, all_triggers=every, interrupting=interrupts)


def thrown(
    source: Source, messages: Messages, node: Element, definitions: list[Element]
) -> tuple[Trigger, ...]:
    triggers: list[Trigger] = []
    for definition in definitions:
        if kind_of(definition) == "message":
            triggers += messages.throws(node, definition)
        elif trigger := _trigger(source, node, definition, throws=True):
            triggers.append(trigger)
    return tuple(triggers)


def _trigger(
    source: Source, event: Element, definition: Element, *, throws: bool
) -> Trigger | None:
    """None for messages and links, and for what the standard does not allow here."""
    match kind_of(definition):
        case "timer" if not throws:
            return Trigger("timer", value=timer(source, event, definition))
        case "conditional" if not throws:
            return _conditional(source, event, definition)
        case "signal":
            return _named(source, event, definition, "signal", throws)
        case "error":
            return _named(source, event, definition, "error", throws)
        case "escalation":
            return _named(source, event, definition, "escalation", throws)
        case "compensate":
            activity = source.document.ref(definition, "activityRef")
            return Trigger(
                "compensate",
                activity=source.ids[activity] if activity in source.homes else "",
                wait=flag(definition, "waitForCompletion", True),
            )
        case "cancel":
            return Trigger("cancel")
        case "terminate" if throws:
            return Trigger("terminate")
    return None


def _conditional(source: Source, event: Element, definition: Element) -> Trigger:
    if condition := source.detect(child(definition, "condition")):
        return Trigger("conditional", value=source.checked(condition, event, "the condition"))
    named = f" {quoted(label(event))}" if label(event) else ""
    message = f"the conditional event{named} has no condition; give it one, such as `= stock < 10`"
    return Trigger("conditional", value=source.lacks(event, message, label(event)))


def _named(
    source: Source, event: Element, definition: Element, kind: TriggerKind, throws: bool
) -> Trigger:
    declared = source.document.ref(definition, f"{kind}Ref")
    attribute = "name" if kind == "signal" else f"{kind}Code"
    # Camunda 7 takes a reference that names nothing for the code itself.
    name = (
        definition.get(f"{kind}Ref", "") if declared is None else declared.get(attribute, "")
    ).strip()
    if not name and (throws or kind == "signal"):
        name = label(declared) or id_of(declared) or label(event) or kind
        if declared is None and kind == "signal":
            source.warn(
                event,
                f"no signal is chosen here, so the signal is called {quoted(name)}; "
                "choose one, with the name that the other side uses",
            )
    expr = None
    if name:
        what = "the signal's name" if kind == "signal" else f"the {kind} code"
        expr = source.text_or_expression(name, event, what)
    variable = SPIFF.text(declared, "variableName")
    if throws:
        written = SPIFF.text(declared, "payloadExpression")
        if written and kind != "signal":  # these carry variables, and no payload
            written = f"{{{variable or 'payload'!r}: {written}}}"
        payload = source.expression(written, event, f"the {kind}'s payload")
        if text := CAMUNDA.attribute(declared, "errorMessage"):
            payload = expressions.text_or_expression(text)
        return Trigger(kind, expr, payload=payload)
    return Trigger(
        kind,
        expr,
        variable=variable
        if kind == "signal"
        else CAMUNDA.attribute(definition, f"{kind}CodeVariable"),
        message_variable=CAMUNDA.attribute(definition, "errorMessageVariable"),
    )
