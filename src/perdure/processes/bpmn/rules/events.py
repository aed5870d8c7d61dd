"""Events: which triggers stand where, and what each kind needs around it."""

from collections import defaultdict
from typing import NamedTuple

from perdure.processes.bpmn.document import (
    ACTIVITIES,
    EVENTS,
    SUB_PROCESSES,
    Element,
    children,
    flag,
    tag,
    text,
)
from perdure.processes.bpmn.rules.faults import (
    Faults,
    a,
    breach,
    error,
    formality,
    gap,
    invalid,
    kind,
    listed,
    technicality,
    the,
)
from perdure.processes.bpmn.rules.view import View, is_event_sub_process


class Position(NamedTuple):
    noun: str
    allowed: tuple[str, ...]
    tolerated: tuple[str, ...] = ()
    """Forbidden too, but with a meaning that some engine gives them."""


_WAITS = ("message", "timer", "signal", "conditional")
_POSITIONS = {
    "process": Position("the start event of a top-level process", ("none", *_WAITS)),
    "sub-process": Position("the start event of an ordinary sub-process", ("none",)),
    "event sub-process": Position(
        "the start event of an event sub-process", (*_WAITS, "error", "escalation", "compensate")
    ),
    "intermediateCatchEvent": Position("an intermediate catch event", (*_WAITS, "link")),
    "boundaryEvent": Position(
        "a boundary event", (*_WAITS, "error", "escalation", "compensate", "cancel")
    ),
    "intermediateThrowEvent": Position(
        "an intermediate throw event",
        ("none", "message", "signal", "escalation", "compensate", "link"),
        ("error", "cancel"),
    ),
    "endEvent": Position(
        "an end event",
        ("none", "message", "signal", "error", "escalation", "compensate", "cancel", "terminate"),
    ),
}
_FLOW_ENDS = ("sourceRef", "targetRef")
_THROWS = ("intermediateThrowEvent", "endEvent")


def _position(event: Element) -> Position:
    scope = event.getparent()
    if tag(event) != "startEvent":
        return _POSITIONS[tag(event)]
    if is_event_sub_process(scope):
        return _POSITIONS["event sub-process"]
    return _POSITIONS["sub-process" if tag(scope) in SUB_PROCESSES else "process"]


def _word(trigger: str) -> str:
    return "compensation" if trigger == "compensate" else trigger


def trigger_position(view: View) -> Faults:
    for event in view.all(*EVENTS):
        noun, allowed, tolerated = _position(event)
        for trigger in sorted(view.triggers(event) - {"unknown", *allowed}):
            others = [_word(one) for one in allowed if one != "none"]
            fix = f"use {listed(others)}" if others else "remove it, or make an event sub-process"
            yield (breach if trigger in tolerated else error)(
                event, f"{noun} cannot have {a(_word(trigger))} event definition; {fix}"
            )


def missing_trigger(view: View) -> Faults:
    # A message flow says well enough what a catch event waits for.
    receiving = {view.ref(flow, "targetRef") for flow in view.all("messageFlow")}
    for event in view.all(*EVENTS):
        noun, allowed, _ = _position(event)
        implied = tag(event) == "intermediateCatchEvent" and event in receiving
        if not view.triggers(event) and "none" not in allowed and not implied:
            yield (invalid if tag(event) == "startEvent" else gap)(
                event,
                f"{noun} needs a trigger, and this one has no event definition, so it never "
                f"happens; give it one: {listed(map(_word, allowed))}",
            )


def must_interrupt(view: View) -> Faults:
    for event in view.all("boundaryEvent", "startEvent"):
        mark = "cancelActivity" if tag(event) == "boundaryEvent" else "isInterrupting"
        if flag(event, mark, default=True):
            continue
        for trigger, level in (("error", breach), ("cancel", breach), ("compensate", formality)):
            if trigger in view.triggers(event) and trigger in _position(event).allowed:
                yield level(
                    event,
                    f"{a(_word(trigger))} {kind(event)} cannot be non-interrupting; "
                    f'remove {mark}="false"',
                )


def boundary_attachment(view: View) -> Faults:
    for event in view.all("boundaryEvent"):
        host = view.ref(event, "attachedToRef")
        if not view.written(event, "attachedToRef"):
            yield error(
                event,
                "this boundary event is attached to nothing; name an activity in attachedToRef",
            )
        elif host is None or tag(host) not in ACTIVITIES:
            continue
        elif host.getparent() is not event.getparent():
            yield breach(
                event,
                f"this boundary event lies in {the(event.getparent())}, but is attached to "
                f"{the(host)} in {the(host.getparent())}; move it beside its activity",
            )
        elif is_event_sub_process(host):
            yield breach(
                event,
                f"this boundary event is attached to {the(host)}, which cannot have one; "
                "attach it to an ordinary sub-process inside that",
            )


def cancel_outside_transaction(view: View) -> Faults:
    for event in view.events_with("cancel", "boundaryEvent"):
        host = view.ref(event, "attachedToRef")
        if tag(host) in ACTIVITIES - {"transaction"}:
            yield invalid(
                event,
                f"this cancel boundary event is attached to {the(host)}, which is not a "
                "transaction; make that a transaction, or use an error event",
            )
    for event in view.events_with("cancel", "endEvent"):
        if "transaction" not in map(tag, event.iterancestors()):
            yield breach(
                event,
                "this cancel end event lies outside any transaction; "
                "move it into one, or use an error or a terminate end event",
            )


def event_sub_process_start(view: View) -> Faults:
    for scope in filter(is_event_sub_process, view.all(*SUB_PROCESSES)):
        starts = children(scope, "startEvent")
        if not starts:
            yield invalid(
                scope,
                "this event sub-process has no start event, so it never runs; "
                "give it exactly one, with a trigger",
            )
        elif len(starts) > 1:
            yield breach(
                scope,
                f"this event sub-process has {len(starts)} start events, and must have exactly "
                "one; give one of them all the triggers, or make an event sub-process of each",
            )


def escalation_code(view: View) -> Faults:
    for event in view.events_with("escalation", *_THROWS):
        for definition in view.definitions_of(event, "escalation"):
            escalation = view.ref(definition, "escalationRef")
            if escalation is None:
                uncoded = not definition.get("escalationRef", "").strip()
            else:
                uncoded = tag(escalation) == "escalation" and not escalation.get("escalationCode")
            if uncoded:
                yield technicality(
                    event,
                    "the escalation that this event throws has no escalationCode; "
                    "name an escalation in escalationRef, and give that a code",
                )


def timer_values(view: View) -> Faults:
    for timer in view.all("timerEventDefinition"):
        values = children(timer, "timeDate", "timeDuration", "timeCycle")
        if len(given := [tag(value) for value in values if text(value)]) > 1:
            yield breach(
                timer,
                f"this timer has {listed(given[:3], 'and')} at once, which exclude each other; "
                "keep only one",
            )


def message_operation(view: View) -> Faults:
    """Only for a typed message: a model without types has no use for interfaces."""
    for event in view.events_with("message", *EVENTS):
        for definition in view.definitions_of(event, "message"):
            typed = view.ref(view.ref(definition, "messageRef"), "itemRef") is not None
            if typed and not view.written(definition, "operationRef"):
                yield formality(
                    event,
                    "this message event names no operation, which the standard asks of an "
                    "executable process; add an operationRef if other engines are to run it",
                )


def unnamed_message(view: View) -> Faults:
    """A catch that names no operation either has nothing to wait for, which the reader reports."""
    drawn = {view.ref(flow, end) for flow in view.all("messageFlow") for end in _FLOW_ENDS}
    for event in view.events_with("message", *EVENTS):
        for definition in view.definitions_of(event, "message"):
            if event in drawn or view.written(definition, "messageRef"):
                continue
            if tag(event) in _THROWS:
                yield formality(
                    event, "this message throw event names no message; add a messageRef"
                )
            elif view.written(definition, "operationRef"):
                yield technicality(
                    event,
                    f"this message {kind(event)} names an operation but no message, which an "
                    "executable process must; add a messageRef",
                )


def compensation_handler(view: View) -> Faults:
    partners: defaultdict[Element | None, list[Element]] = defaultdict(list)
    for association in view.all("association"):
        ends = view.ref(association, "sourceRef"), view.ref(association, "targetRef")
        for one, other in (ends, ends[::-1]):
            if other is not None and tag(other) in ACTIVITIES and other not in partners[one][:2]:
                partners[one].append(other)
    for event in view.events_with("compensate", "boundaryEvent"):
        handlers = partners[event]
        if len(handlers) > 1:
            yield breach(
                event,
                "this compensation boundary event is associated with several activities; "
                "keep one handler, which may be a sub-process",
            )
        elif not handlers:
            yield breach(
                event,
                "this compensation boundary event is associated with no handler; "
                "draw an association from it to an activity marked isForCompensation",
            )
        elif not flag(handlers[0], "isForCompensation"):
            yield breach(
                handlers[0],
                f"this {kind(handlers[0])} is the compensation handler of {the(event)}, but is "
                'not marked as one; set isForCompensation="true"',
            )


RULES = (
    trigger_position,
    missing_trigger,
    must_interrupt,
    boundary_attachment,
    cancel_outside_transaction,
    event_sub_process_start,
    escalation_code,
    timer_values,
    message_operation,
    unnamed_message,
    compensation_handler,
)
