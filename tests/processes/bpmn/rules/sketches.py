"""Small BPMN files for the rules' tests."""

import re
from itertools import pairwise

from perdure.processes.bpmn.document import Document
from perdure.processes.bpmn.rules import findings

CAMUNDA = 'xmlns:camunda="http://camunda.org/schema/1.0/bpmn"'
FORMAL = 'xsi:type="tFormalExpression"'
PLAIN = '<startEvent id="s"/><task id="t"/><endEvent id="e"/> [s t e]'


def sketch(body=PLAIN, around="", *, process='isExecutable="true"', definitions=""):
    """In the text, `[a b c]` stands for flows `a_b` and `b_c`, and `(timer)` for a definition."""

    def flows(match):
        ids = match[1].split()
        return "".join(
            f'<sequenceFlow id="{one}_{other}" sourceRef="{one}" targetRef="{other}"/>'
            for one, other in pairwise(ids)
        )

    text = (
        '<definitions id="d" xmlns="http://www.omg.org/spec/BPMN/20100524/MODEL" '
        f'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" {definitions}>\n'
        f'<process id="p" {process}>\n{body}\n</process>\n{around}</definitions>'
    )
    text = re.sub(r"\((\w+)( [^()]*)?\)", r"<\1EventDefinition\2/>", text)
    return Document(re.sub(r"\[([\w ]+)\]", flows, text).encode())


def through(node, beside=""):
    """A whole process around a node with the id `t`."""
    return f'<startEvent id="s"/>{node}<endEvent id="e"/> [s t e] {beside}'


def boundary(inside, attributes="", host='<task id="t"/>', beside='<endEvent id="z"/> [b z]'):
    event = f'<boundaryEvent id="b" attachedToRef="t" {attributes}>{inside}</boundaryEvent>'
    return through(host, event + beside)


def inner(start="", end=""):
    return f'<startEvent id="i">{start}</startEvent><endEvent id="o">{end}</endEvent> [i o]'


def report(document):
    return [f"{it.problem.severity} {it.rule} {it.problem.element}" for it in findings(document)]
