"""Where elements may stand, how often, and what their attributes and expressions may hold."""

import re

from perdure.processes.bpmn.document import (
    ACTIVITIES,
    EVENTS,
    FLOW_NODES,
    Element,
    children,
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
    kind,
    listed,
    quoted,
    technicality,
    the,
    warning,
)
from perdure.processes.bpmn.rules.view import CHOREOGRAPHY_ACTIVITIES, GLOBAL_TASKS, SCOPES, View

_CONTAINERS = SCOPES | {"choreography", "subChoreography"}
_LOOPS = ("standardLoopCharacteristics", "multiInstanceLoopCharacteristics")

# The elements, the parents that they may have, and those parents in words.
_PLACES = (
    (
        FLOW_NODES | {"sequenceFlow", "dataObject", "dataObjectReference", "dataStoreReference"},
        _CONTAINERS,
        "a process or a sub-process",
    ),
    ({"property"}, ACTIVITIES | EVENTS | {"process"}, "a process, an activity or an event"),
    (
        {"ioSpecification"},
        ACTIVITIES | GLOBAL_TASKS | {"process"},
        "a process, an activity or a global task",
    ),
    (
        {"dataInputAssociation"},
        ACTIVITIES | {"endEvent", "intermediateThrowEvent", "event"},
        "an activity or a throw event",
    ),
    (
        {"dataOutputAssociation"},
        ACTIVITIES | {"startEvent", "intermediateCatchEvent", "boundaryEvent"},
        "an activity or a catch event",
    ),
    (set(_LOOPS), ACTIVITIES, "an activity"),
    ({"conditionExpression"}, {"sequenceFlow"}, "a sequence flow"),
)

_AT_MOST_ONE = (
    "conditionExpression",
    "ioSpecification",
    "script",
    "loopCardinality",
    "loopCondition",
    "completionCondition",
    "activationCondition",
    "transformation",
)

_BOOLEAN = ("true", "false", "1", "0")
_CHOICES: dict[str, tuple[tuple[str, ...], Level]] = {
    "isExecutable": (_BOOLEAN, breach),
    "cancelActivity": (_BOOLEAN, error),
    "isInterrupting": (_BOOLEAN, error),
    "parallelMultiple": (_BOOLEAN, error),
    "triggeredByEvent": (_BOOLEAN, error),
    "isForCompensation": (_BOOLEAN, error),
    "isSequential": (_BOOLEAN, error),
    "testBefore": (_BOOLEAN, error),
    "instantiate": (_BOOLEAN, error),
    "waitForCompletion": (_BOOLEAN, error),
    "cancelRemainingInstances": (_BOOLEAN, error),
    "behavior": (("None", "One", "All", "Complex"), error),
    "ordering": (("Parallel", "Sequential"), error),
    "eventGatewayType": (("Exclusive", "Parallel"), error),
    "gatewayDirection": (("Unspecified", "Converging", "Diverging", "Mixed"), warning),
    "processType": (("None", "Public", "Private"), warning),
}

_MIME_TYPE = re.compile(r"[\w.+-]+/[\w.+-]+\s*(;.*)?")
_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:(?:[\w.~:/?#\[\]@!$&'()*+,;=-]|%[0-9A-Fa-f]{2})+")
_LANGUAGE = re.compile(
    "feel|juel|xpath|python|jython|java|javascript|js|ecmascript|groovy|j?ruby|mvel", re.IGNORECASE
)
_WORD = re.compile(r"[A-Za-z][\w .+#-]*")

_EXPRESSIONS = (
    "conditionExpression",
    "condition",
    "activationCondition",
    "completionCondition",
    "loopCondition",
    "loopCardinality",
    "from",
    "to",
    "timeDate",
    "timeDuration",
    "timeCycle",
)
_ALWAYS_FORMAL = ("transformation", "dataPath", "messagePath", "formalExpression")
_TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"


def misplaced_element(view: View) -> Faults:
    for tags, parents, place in _PLACES:
        for element in view.all(*tags):
            parent = element.getparent()
            if tag(parent) not in parents:
                where = (
                    "directly under `definitions`" if parent is view.root else f"in {the(parent)}"
                )
                yield breach(
                    element,
                    f"this {kind(element)} lies {where}, where it is not allowed and has no "
                    f"effect; move it into {place}",
                )


def choreography_in_process(view: View) -> Faults:
    for element in view.all(*CHOREOGRAPHY_ACTIVITIES):
        if tag(parent := element.getparent()) in SCOPES:
            yield error(
                element,
                f"{the(element)} is a choreography activity, which {a(kind(parent))} cannot "
                "contain; replace it with send and receive tasks, or move it into a choreography",
            )


def repeated_element(view: View) -> Faults:
    for name in _AT_MOST_ONE:
        seen = set()
        for element in view.all(name):
            if (parent := element.getparent()) in seen:
                yield breach(element, f"this {kind(parent)} has a second {name}; keep only one")
            seen.add(parent)


def two_loop_markers(view: View) -> Faults:
    for activity in view.all(*ACTIVITIES):
        if len(loops := children(activity, *_LOOPS)) > 1:
            yield error(
                loops[1],
                f"this {kind(activity)} has two loop markers, {a(kind(loops[0]))} and "
                f"{a(kind(loops[1]))}; keep one, or put it in a sub-process that has the other",
            )


def attribute_value(view: View) -> Faults:
    for element in view.elements:
        for name in filter(_CHOICES.__contains__, map(str, element.attrib)):
            choices, level = _CHOICES[name]
            value = element.get(name, "").strip()
            if value and value.lower() not in map(str.lower, choices):
                shown = choices[:2] if choices is _BOOLEAN else choices
                yield level(element, f"{name} cannot be {quoted(value)}; write {listed(shown)}")


def text_format(view: View) -> Faults:
    for element in view.all("documentation", "textAnnotation"):
        value = element.get("textFormat", "").strip()
        if value and not _MIME_TYPE.fullmatch(value):
            yield formality(
                element,
                f"the textFormat {quoted(value)} of this {kind(element)} is not a MIME type; "
                "write one such as text/plain",
            )


def script_format(view: View) -> Faults:
    for task in view.all("scriptTask", "globalScriptTask"):
        name = "scriptFormat" if tag(task) == "scriptTask" else "scriptLanguage"
        value = task.get(name, "").strip()
        if not value and any(map(text, children(task, "script"))):
            yield formality(
                task, f"this script has no {name}, so its language is guessed; name the language"
            )
        elif value and not any(form.fullmatch(value) for form in (_MIME_TYPE, _URI, _LANGUAGE)):
            yield formality(
                task,
                f"the {name} {quoted(value)} is neither a MIME type nor the name of a known "
                "language; write one such as text/x-python or feel",
            )


def language_uri(view: View) -> Faults:
    places = [(view.root, "expressionLanguage"), (view.root, "typeLanguage")]
    places += [(one, "language") for one in view.all(*_EXPRESSIONS, *_ALWAYS_FORMAL)]
    for element, name in places:
        value = element.get(name, "").strip()
        if value and not any(form.fullmatch(value) for form in (_URI, _WORD, _MIME_TYPE)):
            yield breach(
                element,
                f"the {name} {quoted(value)} is not a valid URI; "
                "write the language's URI, or leave the attribute out",
            )


def transaction_method(view: View) -> Faults:
    for transaction in view.all("transaction"):
        value = transaction.get("method", "").strip()
        known = value.removeprefix("##").lower() in ("", "compensate", "image", "store")
        if not known and not _URI.fullmatch(value):
            yield breach(
                transaction,
                f"the transaction's method {quoted(value)} is neither a keyword nor a valid URI; "
                "write ##Compensate, or leave the attribute out",
            )


def informal_expression(view: View) -> Faults:
    for expression in view.all(*_EXPRESSIONS):
        if text(expression) and not _is_formal(expression):
            yield formality(
                expression,
                "this expression is not marked as a formal expression, which the standard asks "
                'of an executable process; add xsi:type="tFormalExpression"',
            )


def empty_expression(view: View) -> Faults:
    for expression in view.all(*_EXPRESSIONS, *_ALWAYS_FORMAL):
        if text(expression) or len(expression) or _is_run(view, expression):
            continue
        needed = tag(expression) in (*_ALWAYS_FORMAL, "from", "to", "condition")
        if needed or _is_formal(expression):
            yield (breach if needed else technicality)(
                expression,
                f"the `{tag(expression)}` expression of this {kind(expression.getparent())} has "
                "an empty body; write the expression, or remove it",
            )


def _is_run(view: View, expression: Element) -> bool:
    """Whether a run needs it, so that its lack is reported where it is read."""
    owner = expression.getparent()
    if tag(owner) == "sequenceFlow":
        source = view.ref(owner, "sourceRef")
        return source is not None and len(view.outgoing(source)) > 1
    in_event = tag(owner) in ("conditionalEventDefinition", "timerEventDefinition")
    return in_event or tag(expression) in ("loopCondition", "loopCardinality")


def _is_formal(expression: Element) -> bool:
    in_behavior = tag(expression.getparent()) == "complexBehaviorDefinition"
    return in_behavior or expression.get(_TYPE, "").strip().endswith("tFormalExpression")


RULES = (
    misplaced_element,
    choreography_in_process,
    repeated_element,
    two_loop_markers,
    attribute_value,
    text_format,
    script_format,
    language_uri,
    transaction_method,
    informal_expression,
    empty_expression,
)
