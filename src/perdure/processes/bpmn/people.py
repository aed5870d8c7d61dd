"""What the task list shows of a user task. None of it is worth refusing a file for."""

import re
from typing import Any

from perdure.processes import expressions
from perdure.processes.bpmn.document import Element, child, children, label, text
from perdure.processes.bpmn.source import Source, quoted
from perdure.processes.bpmn.vendors import CAMUNDA, SPIFF, ZEEBE
from perdure.processes.model import Expr

# FEEL reads it as null if it is not set, which leaves the task unassigned and not failed.
_LONE_VARIABLE = re.compile(r"[$#]\{\s*(\w+(?:\.\w+)*)\s*\}")
_SETTINGS = (
    # ours, Zeebe's element, and the attribute that Zeebe and Camunda 7 both have
    ("assignee", "assignmentDefinition", "assignee"),
    ("groups", "assignmentDefinition", "candidateGroups"),
    ("users", "assignmentDefinition", "candidateUsers"),
    ("due", "taskSchedule", "dueDate"),
    ("follow_up", "taskSchedule", "followUpDate"),
    ("priority", "priorityDefinition", "priority"),
    ("form", "formDefinition", "externalReference"),
    ("form", "formDefinition", "formRef"),
    ("form", "formDefinition", "formId"),
    ("form", "formDefinition", "formKey"),
)


def details(source: Source, task: Element, lane: str) -> dict[str, Expr]:
    notes = [
        *map(text, children(task, "documentation")),
        SPIFF.text(task, "instructionsForEndUser"),
    ]
    plain = {
        "description": "\n\n".join(filter(None, notes)),
        "lane": lane,
        "assignee": ", ".join(_performers(source, task, "humanPerformer", "performer")),
        "groups": _performers(source, task, "potentialOwner"),
        "fields": [_field(it) for it in CAMUNDA.all(task, "formData", "formField")],
    }
    shown = {name: expressions.constant(value) for name, value in plain.items() if value}
    for name, extension, attribute in _SETTINGS:
        written = ZEEBE.setting(task, extension, attribute) or CAMUNDA.attribute(task, attribute)
        if written:
            shown[name] = _setting(source, task, name, written)
    if variable := SPIFF.text(task, "variableName"):
        shown["fields"] = expressions.constant([{"id": variable}])
        source.warn(
            task,
            f"the answer is not put into {quoted(variable)} as a whole, but sets the variables "
            f'that it names; answer with {{"{variable}": ...}}',
        )
    return shown


def _setting(source: Source, task: Element, name: str, written: str) -> Expr:
    lone = _LONE_VARIABLE.fullmatch(written)
    expr = expressions.text_or_expression(f"= {lone[1]}" if lone else written)
    if fault := expressions.fault(expr):
        source.warn(task, f"the task list shows its `{name}` as it is written: {fault}")
        return expressions.constant(written)
    if expr.dialect == "json" and name in ("groups", "users"):
        return expressions.constant([it.strip() for it in written.split(",") if it.strip()])
    return expr


def _performers(source: Source, task: Element, *roles: str) -> list[str]:
    names = []
    for role in children(task, *roles):
        stated = child(role, "resourceAssignmentExpression")
        written = "" if stated is None else text(child(stated, "formalExpression", "expression"))
        names.append(written or label(source.document.ref(role, "resourceRef")) or label(role))
    return list(filter(None, names))


def _field(field: Element) -> dict[str, Any]:
    constraints = [
        it.get("name")
        for validation in CAMUNDA.inside(field, "validation")
        for it in CAMUNDA.inside(validation, "constraint")
    ]
    described = {
        "id": field.get("id"),
        "label": field.get("label"),
        "type": field.get("type"),
        "default": field.get("defaultValue"),
        "choices": [it.get("id") for it in CAMUNDA.inside(field, "value")],
        "required": "required" in constraints,
    }
    return {name: value for name, value in described.items() if value}
