"""The static constraints of BPMN 2.0.2: what is wrong with a file before anything is evaluated."""

from perdure.processes.problems import Problem


def check(document: object) -> list[Problem]:
    return []
