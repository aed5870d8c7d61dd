"""Processes and activities: quantities, loops, performers, ad-hoc sub-processes and calls."""

import re

from perdure.processes.bpmn.document import (
    ACTIVITIES,
    child,
    children,
    flag,
    tag,
    text,
    whole_number,
)
from perdure.processes.bpmn.rules.faults import (
    Faults,
    a,
    breach,
    error,
    formality,
    kind,
    quoted,
    technicality,
    the,
    warning,
)
from perdure.processes.bpmn.rules.view import DATA, View

_ROLES = ("resourceRole", "performer", "humanPerformer", "potentialOwner")
_NEGATIVE = re.compile(r"(?:=|[$#]\{)?\s*-\s*0*[1-9]\d*\s*\}?")
_BEHAVIORS = {
    "One": "oneBehaviorEventRef",
    "None": "noneBehaviorEventRef",
    "Complex": "complexBehaviorDefinition",
}


def public_executable(view: View) -> Faults:
    for process in view.all("process"):
        if process.get("processType") == "Public" and flag(process, "isExecutable"):
            yield breach(
                process,
                "this process is public, which shows only its outside, and so cannot be marked "
                'executable; set processType="Private"',
            )


def token_quantity(view: View) -> Faults:
    for activity in view.all(*ACTIVITIES):
        for name in ("startQuantity", "completionQuantity"):
            written = activity.get(name, "").strip()
            if written and (whole_number(written) or 0) < 1:
                yield breach(
                    activity,
                    f"the {name} is {quoted(written)}, but must be a whole number of at least 1; "
                    "correct it, or remove the attribute",
                )


def loop_count(view: View) -> Faults:
    for loop in view.all("standardLoopCharacteristics"):
        written = loop.get("loopMaximum", "").strip()
        most = whole_number(written)
        if written and (most is None or most < 0):
            yield error(
                loop,
                f"the loopMaximum is {quoted(written)}, but must be a whole number that is not "
                "negative; correct it, or remove it for a loop without a limit",
            )
    for cardinality in view.all("loopCardinality"):
        if _NEGATIVE.fullmatch(text(cardinality)):
            yield error(
                cardinality,
                f"the loopCardinality {quoted(text(cardinality))} is negative; "
                "give the number of instances, which is 0 or more",
            )


def loop_data(view: View) -> Faults:
    """A name that is no id is a variable's, as engines have it. So may one be that is an id."""
    for loop in view.all("multiInstanceLoopCharacteristics"):
        for name in ("loopDataInputRef", "loopDataOutputRef"):
            found = view.ref(loop, name)
            if found is not None and tag(found) not in DATA:
                wanted = "a data input" if name == "loopDataInputRef" else "a data output"
                yield technicality(
                    loop,
                    f"the {name} names {the(found)}, which holds no collection; "
                    f"name {wanted} of the activity, or a data object",
                )


def loop_behavior(view: View) -> Faults:
    for loop in view.all("multiInstanceLoopCharacteristics"):
        behavior = loop.get("behavior", "")
        needed = _BEHAVIORS.get(behavior)
        if needed and not loop.get(needed) and child(loop, needed) is None:
            yield formality(
                loop,
                f"the multi-instance behavior is {behavior}, but there is no {needed}, so no "
                'event is thrown; add one, or set behavior="All"',
            )


def performer_resource(view: View) -> Faults:
    for role in view.all(*_ROLES):
        resource = view.written(role, "resourceRef")
        if resource and children(role, "resourceAssignmentExpression"):
            yield breach(
                role,
                f"this {kind(role)} has both a resourceRef and a resourceAssignmentExpression, "
                "which exclude each other; keep one",
            )
        if not resource and children(role, "resourceParameterBinding"):
            yield breach(
                role,
                f"this {kind(role)} has a resourceParameterBinding, but no resource whose "
                "parameter it could bind; add a resourceRef, or remove the binding",
            )


def ad_hoc_content(view: View) -> Faults:
    for scope in view.all("adHocSubProcess"):
        if not children(scope, *ACTIVITIES):
            yield breach(
                scope,
                "this ad-hoc sub-process contains no activity; add at least one, or use a task",
            )
        for event in children(scope, "startEvent", "endEvent"):
            yield breach(
                event,
                f"an ad-hoc sub-process cannot contain {a(kind(event))}; "
                "remove it, or use an ordinary sub-process",
            )


def called_process_start(view: View) -> Faults:
    first_calls = {view.ref(call, "calledElement"): call for call in view.all("callActivity")[::-1]}
    for called, call in first_calls.items():
        if called is None or tag(called) != "process":
            continue
        starts = children(called, "startEvent")
        if starts and all(map(view.triggers, starts)):
            yield breach(
                call,
                f"this calls {the(called)}, whose start events all have triggers; "
                "give that process a none start event for calls to begin at",
            )


def unbound_interface(view: View) -> Faults:
    for owner in dict.fromkeys(one.getparent() for one in view.all("supportedInterfaceRef")):
        if owner is not None and not children(owner, "ioBinding"):
            yield warning(
                owner,
                f"this {kind(owner)} offers an interface, but has no ioBinding that ties its "
                "data to an operation; add one, or remove the supportedInterfaceRef",
            )


RULES = (
    public_executable,
    token_quantity,
    loop_count,
    loop_data,
    loop_behavior,
    performer_resource,
    ad_hoc_content,
    called_process_start,
    unbound_interface,
)
