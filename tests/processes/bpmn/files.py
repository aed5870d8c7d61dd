"""Writes small BPMN files."""

import itertools

from perdure.processes import bpmn, expressions

NAMESPACES = (
    'xmlns="http://www.omg.org/spec/BPMN/20100524/MODEL" '
    'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" '
    'xmlns:zeebe="http://camunda.org/schema/zeebe/1.0" '
    'xmlns:camunda="http://camunda.org/schema/1.0/bpmn" '
    'xmlns:activiti="http://activiti.org/bpmn" '
    'xmlns:spiff="http://spiffworkflow.org/bpmn/schema/1.0/core" '
    'xmlns:tns="urn:test" targetNamespace="urn:test"'
)


def definitions(*parts):
    return f"<definitions {NAMESPACES}>\n" + "\n".join(parts) + "\n</definitions>"


def process(*parts, name="p", executable="true"):
    return f'<process id="{name}" isExecutable="{executable}">\n' + "\n".join(parts) + "</process>"


def flow(source, target, condition=None, label=""):
    inner = "" if condition is None else formal("conditionExpression", condition)
    ends = f'sourceRef="{source}" targetRef="{target}"'
    return f'<sequenceFlow id="{source}-{target}" name="{label}" {ends}>{inner}</sequenceFlow>'


def formal(tag, text):
    return f'<{tag} xsi:type="tFormalExpression"><![CDATA[{text}]]></{tag}>'


def extensions(*parts):
    return "<extensionElements>" + "".join(parts) + "</extensionElements>"


def chain(*elements, start="start", end="end"):
    """From a start event through these elements, whose first attribute is their id, to an end."""
    ids = [start, *(element.split('"')[1] for element in elements), end]
    flows = [flow(*pair) for pair in itertools.pairwise(ids)]
    return "\n".join([f'<startEvent id="{start}"/>', *elements, f'<endEvent id="{end}"/>', *flows])


def read(*parts):
    return bpmn.read(definitions(*parts).encode(), "test.bpmn")


def messages(reading, severity):
    return [problem.message for problem in reading.problems if problem.severity == severity]


def sound(*parts):
    """Each process of a file that has no errors, by its id."""
    reading = read(*parts)
    assert messages(reading, "error") == []
    return {process.id: process for process in reading.processes}


def node(element, *declarations):
    return sound(process(chain(element)), *declarations)["p"].nodes[element.split('"')[1]]


def value(expr, **variables):
    return expressions.evaluate(expr, variables, expressions.Context(lambda: 0))
