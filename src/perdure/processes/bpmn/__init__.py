"""Reads BPMN 2.0 files into the model."""

from perdure.processes.bpmn import rules
from perdure.processes.bpmn.document import FLOW_NODES, Document, Unreadable
from perdure.processes.bpmn.source import Source
from perdure.processes.bpmn.translation import Translation
from perdure.processes.problems import Reading


def read(data: bytes, file: str) -> Reading:
    """Whatever is wrong with the file is among the reading's problems, in the order of lines."""
    from perdure.processes.diagram import from_bpmn  # which imports this package

    try:
        document = Document(data)
        source = Source(document)
        processes = Translation(source, file).processes()
    except Unreadable as unreadable:
        return Reading(problems=[unreadable.problem])
    problems = dict.fromkeys([*rules.check(document), *source.problems])
    return Reading(
        processes,
        sorted(problems, key=lambda problem: problem.line or 0),
        nodes=len(document.all(*FLOW_NODES)),
        flows=len(document.all("sequenceFlow")),
        drawing=from_bpmn(document),
    )
