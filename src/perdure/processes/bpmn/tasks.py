"""Tasks and call activities: what each does, and under which type a handler can take it."""

import re

from msgspec.structs import replace

from perdure.clock.recurrence import timetable
from perdure.errors import BadValue
from perdure.processes import expressions
from perdure.processes.bpmn.document import Element, child, flag, id_of, tag, text, whole_number
from perdure.processes.bpmn.messages import Messages
from perdure.processes.bpmn.people import details
from perdure.processes.bpmn.source import Source, fixed_value, is_template, quoted
from perdure.processes.bpmn.vendors import CAMUNDA, SPIFF, ZEEBE
from perdure.processes.model import Node

_GLOBAL_TASKS = {
    "globalTask": "task",
    "globalManualTask": "manualTask",
    "globalUserTask": "userTask",
    "globalScriptTask": "scriptTask",
    "globalBusinessRuleTask": "businessRuleTask",
}
_BEAN = re.compile(r"[$#]\{\s*(\w+)")


def task_node(source: Source, messages: Messages, task: Element, lane: str) -> Node:
    if tag(task) == "callActivity":
        return _call(source, messages, task, lane)
    kind = _GLOBAL_TASKS.get(tag(task), tag(task))
    name = source.ids.get(task, "")
    if kind == "userTask":
        shown = details(source, task, lane)
        return Node(name, "person", type=kind, details=shown, headers=_headers(task))
    if kind == "receiveTask":
        return Node(name, "catch", type=kind, triggers=tuple(messages.catches(task)))
    if job := implemented(source, task, task):
        return job
    if kind == "sendTask" and messages.has_message(task):
        return Node(name, "throw", type=kind, triggers=tuple(messages.throws(task, task)))
    job = Node(name, "job", type=kind, optional=kind in ("task", "manualTask"))
    return _configured(source, task, _script(source, task, job) if kind == "scriptTask" else job)


def implemented(source: Source, element: Element, holder: Element) -> Node | None:
    """A job, if an extension says what does the work. An event's definition may hold that."""
    job = Node(source.ids.get(element, ""), "job", type=_type(source, element, holder))
    result = (
        CAMUNDA.attribute(holder, "resultVariable")
        or CAMUNDA.attribute(holder, "resultVariableName")
        or ZEEBE.setting(element, "calledDecision", "resultVariable")
        or SPIFF.setting(element, "serviceTaskOperator", "resultVariable")
    )
    headers = {"resultVariable": result} if result else {}
    if is_template(written := CAMUNDA.attribute(holder, "expression")):
        headers["expression"] = written
        job = replace(
            job,
            type=job.type or _bean(written) or tag(element),
            script=expressions.script(written, "juel", result),
            optional=fixed_value(expressions.detect(written)) is not None,  # such as ${true}
        )
    if not job.type:
        return None
    return _configured(source, element, replace(job, headers=_headers(holder) | headers))


def _type(source: Source, element: Element, holder: Element) -> str:
    written = (
        ZEEBE.setting(element, "taskDefinition", "type")
        or ZEEBE.setting(element, "calledDecision", "decisionId")
        or SPIFF.setting(element, "serviceTaskOperator", "id")
        or SPIFF.text(element, "calledDecisionId")
        or CAMUNDA.attribute(holder, "topic")
        or _bean(CAMUNDA.attribute(holder, "delegateExpression"))
        or CAMUNDA.attribute(holder, "class")
        or CAMUNDA.attribute(holder, "decisionRef")
        or CAMUNDA.attribute(holder, "caseRef")
        or CAMUNDA.text(holder, "connector", "connectorId")
        or CAMUNDA.attribute(holder, "type")
    )
    value = fixed_value(expressions.text_or_expression(written))
    if isinstance(value, str):
        return value
    source.warn(
        element,
        f"its type {quoted(written)} changes from one instance to the next, but handlers are "
        f"chosen before the start; key its handler by the id {id_of(element)}",
    )
    return written


def _bean(written: str) -> str:
    found = _BEAN.match(written)
    return found[1] if found and found[1] not in ("true", "false", "null") else ""


def _script(source: Source, task: Element, job: Node) -> Node:
    code = text(child(task, "script"))
    language = task.get("scriptFormat") or task.get("scriptLanguage") or ""
    result = CAMUNDA.attribute(task, "resultVariable")
    if stated := ZEEBE.setting(task, "script", "expression"):
        code, language, result = stated, "feel", ZEEBE.setting(task, "script", "resultVariable")
        source.expression(code, task, "the script")
    if not result.isidentifier() and language != "feel":
        result = ""
    hint = language or ("python" if source.engine is SPIFF else "")
    if code and (script := expressions.script(code, hint, result)):
        return replace(job, script=script)
    headers = {
        "script": code,
        "scriptFormat": language,
        "resource": CAMUNDA.attribute(task, "resource"),
        "resultVariable": result,
    }
    return replace(job, headers={name: value for name, value in headers.items() if value})


def _call(source: Source, messages: Messages, activity: Element, lane: str) -> Node:
    name = source.ids[activity]
    stated = ZEEBE.one(activity, "calledElement")
    written = ZEEBE.setting(activity, "calledElement", "processId")
    written = written or activity.get("calledElement", "").strip()
    called = source.document.resolve(written)
    if called is not None and tag(called) in _GLOBAL_TASKS:
        if (called, lane) not in source.global_tasks:
            source.global_tasks[called, lane] = task_node(source, messages, called, lane)
        return replace(source.global_tasks[called, lane], id=name, element=id_of(called))
    if not written:
        if job := implemented(source, activity, activity):
            return job
        source.refuse(
            activity,
            "this call activity does not say which process it calls; give it the id of one "
            "(`calledElement`), or make it a task",
            guessable=True,
        )
        return Node(name, "job", type="callActivity", optional=True)
    prefix, _, rest = written.partition(":")
    if tag(called) == "process" or (rest and prefix in activity.nsmap):
        written = id_of(called) or rest
    process = source.text_or_expression(written, activity, "the id of the called process")
    if isinstance(value := fixed_value(process), str):
        process = expressions.constant(value)
    return Node(
        name,
        "call",
        type="callActivity",
        call=process,
        passes_all=stated is None or flag(stated, "propagateAllParentVariables", True),
        maps_result=stated is not None and not flag(stated, "propagateAllChildVariables", True),
    )


def _headers(element: Element) -> dict[str, str]:
    headers = {}
    for vendor in (CAMUNDA, SPIFF):
        for stated in vendor.all(element, "properties", "property"):
            headers[stated.get("name", "")] = stated.get("value", "")
    for field in CAMUNDA.all(element, "field"):
        inner = "".join(map(text, CAMUNDA.inside(field, "string", "expression")))
        headers[field.get("name", "")] = field.get("stringValue", field.get("expression", inner))
    for header in ZEEBE.all(element, "taskHeaders", "header"):
        headers[header.get("key", "")] = header.get("value", "")
    return {name: value for name, value in headers.items() if name}


def _configured(source: Source, element: Element, job: Node) -> Node:
    """With its headers and its retries."""
    job = replace(job, headers=_headers(element) | job.headers)
    pause = job.headers.get("retryBackoff", "")
    if written := ZEEBE.setting(element, "taskDefinition", "retries"):
        job = replace(job, attempts=source.expression(written, element, "the number of retries"))
    elif cycle := CAMUNDA.text(element, "failedJobRetryTimeCycle"):
        repeats, _, pause = cycle.split(",")[0].rpartition("/")
        count = whole_number(repeats[1:]) if repeats else cycle.count(",") + 2
        if count is None or _milliseconds(pause) is None:
            source.warn(
                element,
                f"it is not retried, since its retry cycle {quoted(cycle)} is not a fixed one; "
                "write one such as R3/PT5M",
            )
            return job
        job = replace(job, attempts=expressions.constant(max(count, 1)))
    elif (retry := SPIFF.one(element, "serviceTaskOperator", "retry")) is not None:
        retries = whole_number(retry.get("retries")) or 0
        job = replace(job, attempts=expressions.constant(max(retries, 0) + 1))
    backoff = _milliseconds(pause)
    return job if backoff is None else replace(job, backoff_ms=backoff)


def _milliseconds(duration: str) -> int | None:
    if not duration.strip().startswith("P"):
        return None
    try:
        return next(timetable(duration, 0).after(0), None)
    except BadValue:
        return None
