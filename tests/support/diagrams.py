"""Writes BPMN files from a compact description.

    write(tmp_path, process(
        "start -> check -> xor -[amount > 100]-> approve -> end",
        "xor -[default]-> end",
        "late -> end_late",
        user("approve"),
        boundary("late", "approve", timer("PT1H")),
    ))

Text is a path of flows, and expressions are FEEL. An id that nothing declares is a service task of
that type, unless its first word says otherwise: `start`, `end`, `xor`, `or`, `and` or `race`, as in
`and_join` or `end2`. Keyword arguments are XML attributes.
"""

import re
from dataclasses import dataclass, field
from xml.sax.saxutils import escape, quoteattr

_ROOT = {
    "xmlns": "http://www.omg.org/spec/BPMN/20100524/MODEL",
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xmlns:zeebe": "http://camunda.org/schema/zeebe/1.0",
    "xmlns:camunda": "http://camunda.org/schema/1.0/bpmn",
    "targetNamespace": "urn:test",
}
_IMPLIED = {
    "start": "startEvent",
    "end": "endEvent",
    "xor": "exclusiveGateway",
    "or": "inclusiveGateway",
    "and": "parallelGateway",
    "race": "eventBasedGateway",
}
_ARROW = re.compile(r"\s*(?:-\[(.*?)\])?->\s*")


@dataclass
class Element:
    tag: str
    attributes: dict
    children: list
    declares: list = field(default_factory=list)
    """Messages and the like, which go at the top of the file."""

    def __str__(self):
        def written(value):
            return quoteattr(str(value).lower() if isinstance(value, bool) else str(value))

        given = [f" {name}={written(it)}" for name, it in self.attributes.items() if it is not None]
        inner = (escape(it) if isinstance(it, str) else f"\n{it}" for it in self.children)
        return f"<{self.tag}{''.join(given)}>{''.join(inner)}</{self.tag}>"


def element(tag, id=None, /, *children, **attributes):
    """Any element. Zeebe's go into its extensions."""
    children = [it for it in children if it is not None]
    declares = [it for child in children for it in getattr(child, "declares", ())]
    ours = [it for it in children if getattr(it, "tag", "").startswith("zeebe:")]
    if ours and not tag.startswith("zeebe:"):
        rest = [it for it in children if it not in ours]
        children = [Element("extensionElements", {}, ours), *rest]
    return Element(tag, {"id": id, **attributes}, children, declares)


def formal(tag, text):
    written = None if text is None else _feel(text)
    return written and element(tag, None, written, **{"xsi:type": "tFormalExpression"})


def _feel(text):
    return text if text is None or str(text).startswith(("=", "${")) else f"= {text}"


# Files and scopes


def diagram(*parts):
    """The text of a file with these processes."""
    declared = {it.attributes["id"]: it for part in parts for it in part.declares}
    return str(Element("definitions", {"id": "file", **_ROOT}, [*declared.values(), *parts]))


def write(folder, *parts, name="test.bpmn"):
    (folder / name).write_text(diagram(*parts), encoding="utf-8")
    return folder / name


def process(*parts, id="main", **attributes):
    return _scope("process", id, parts, **{"isExecutable": True, **attributes})


def sub(id, *parts, tag="subProcess", **attributes):
    return _scope(tag, id, parts, **attributes)


def event_sub(id, *parts):
    return sub(id, *parts, triggeredByEvent=True)


def transaction(id, *parts):
    return sub(id, *parts, tag="transaction")


def ad_hoc(id, *parts, until=None, **attributes):
    return sub(
        id, *parts, formal("completionCondition", until), tag="adHocSubProcess", **attributes
    )


def _scope(tag, id, parts, **attributes):
    parts = [it for part in parts for it in (part if isinstance(part, list) else [part]) if it]
    given = [it for it in parts if not isinstance(it, str)]
    nodes, flows = {it.attributes["id"]: it for it in given}, {}
    for path in (_ARROW.split(it.strip()) for it in parts if isinstance(it, str)):
        for name in path[::2]:
            if name not in nodes:
                implied = _IMPLIED.get(re.match("[a-z]*", name)[0])
                given.append(
                    nodes.setdefault(name, element(implied, name) if implied else task(name))
                )
        for source, condition, target in zip(path[::2], path[1::2], path[2::2], strict=False):
            name = f"{source}-{target}"
            while name in flows:
                name += "-again"
            if condition == "default":
                nodes[source].attributes["default"], condition = name, None
            stated = formal("conditionExpression", condition)
            flows[name] = element("sequenceFlow", name, stated, sourceRef=source, targetRef=target)
    ordered = sorted([*given, *flows.values()], key=_place)
    return element(tag, id, *ordered, **attributes)


def _place(part):
    """The schema's order."""
    if part.tag.endswith("LoopCharacteristics"):
        return 0
    return {"association": 2, "completionCondition": 3}.get(part.tag, 1)


# Activities, and what goes in them


def task(id, *parts, type=None, retries=None, **attributes):
    definition = element("zeebe:taskDefinition", type=type or id, retries=retries)
    return element("serviceTask", id, definition, *parts, **attributes)


def script(id, variable, expression, *parts, **attributes):
    code = element("zeebe:script", expression=_feel(expression), resultVariable=variable)
    return element("scriptTask", id, code, *parts, **attributes)


def user(id, *parts, **attributes):
    return element("userTask", id, *parts, **attributes)


def call(id, process, *parts, **attributes):
    return element("callActivity", id, *parts, calledElement=process, **attributes)


def receive(id, name, *parts, key=None, **attributes):
    awaited = message(name, key)
    made = element("receiveTask", id, *parts, messageRef=awaited.attributes["messageRef"])
    made.attributes |= attributes
    made.declares += awaited.declares
    return made


def mapping(inputs=None, outputs=None):
    """Each is a dict from a variable to its expression."""
    parts = [
        element(f"zeebe:{direction}", source=_feel(source), target=target)
        for direction, given in (("input", inputs), ("output", outputs))
        for target, source in (given or {}).items()
    ]
    return element("zeebe:ioMapping", None, *parts)


def each(over, item="item", *, output=None, into="results", until=None, sequential=False, **more):
    """Multi-instance, over the expression of a list or a number of times."""
    how = formal("loopCardinality", over)
    if not isinstance(over, int):
        how = element(
            "zeebe:loopCharacteristics",
            inputCollection=_feel(over),
            inputElement=item,
            outputElement=_feel(output),
            outputCollection=output and into,
        )
    parts = (how, formal("completionCondition", until))
    return element(
        "multiInstanceLoopCharacteristics", None, *parts, isSequential=sequential, **more
    )


def repeat(condition=None, most=None, test_before=False):
    stated = formal("loopCondition", condition)
    attributes = {"loopMaximum": most, "testBefore": test_before}
    return element("standardLoopCharacteristics", None, stated, **attributes)


def undo(activity, handler=None):
    """What makes `handler` compensate the activity. By default it is a task `undo_<activity>`."""
    handler = handler or task(f"undo_{activity}")
    handler.attributes["isForCompensation"] = True
    event = boundary(f"{activity}_compensated", activity, compensate())
    ends = {"sourceRef": event.attributes["id"], "targetRef": handler.attributes["id"]}
    link = element("association", f"{activity}_link", associationDirection="One", **ends)
    return [event, handler, link]


def complex_gateway(id, condition=None):
    return element("complexGateway", id, formal("activationCondition", condition))


# Events, and their definitions


def start(id, *parts, interrupting=None, **attributes):
    return element("startEvent", id, *parts, isInterrupting=interrupting, **attributes)


def catch(id, *parts, **attributes):
    return element("intermediateCatchEvent", id, *parts, **attributes)


def boundary(id, on, *parts, interrupting=None, **attributes):
    attributes |= {"attachedToRef": on, "cancelActivity": interrupting}
    return element("boundaryEvent", id, *parts, **attributes)


def throw(id, *parts):
    return element("intermediateThrowEvent", id, *parts)


def end(id, *parts):
    return element("endEvent", id, *parts)


def message(name, key=None):
    subscription = key and element("zeebe:subscription", correlationKey=_feel(key))
    return _named("message", name, subscription)


def signal(name):
    return _named("signal", name)


def error(code=None, **attributes):
    return _named("error", code, errorCode=code, **attributes)


def escalation(code=None):
    return _named("escalation", code, escalationCode=code)


def timer(text):
    """A duration, a cycle or a date."""
    tag = {"P": "timeDuration", "=": "timeDuration", "R": "timeCycle"}.get(text[0], "timeDate")
    when = element(tag, None, text, **{"xsi:type": "tFormalExpression"})
    return element("timerEventDefinition", None, when)


def conditional(condition):
    return element("conditionalEventDefinition", None, formal("condition", condition))


def compensate(activity=None, wait=None):
    return element("compensateEventDefinition", activityRef=activity, waitForCompletion=wait)


def cancel():
    return element("cancelEventDefinition")


def terminate():
    return element("terminateEventDefinition")


def link(name):
    return element("linkEventDefinition", name=name)


def _named(kind, name, *parts, **attributes):
    id = name and f"{kind}_{name.encode().hex()}"
    definition = element(f"{kind}EventDefinition", **{f"{kind}Ref": id})
    definition.declares += [element(kind, id, *parts, name=name, **attributes)] if name else []
    return definition
