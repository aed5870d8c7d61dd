"""The static constraints of BPMN 2.0.2: what is wrong with a file before anything is evaluated.

A rule is a function from a `View` to its `Fault`s, and the function's name is the rule's.
"""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from perdure.processes.bpmn.document import Document
from perdure.processes.bpmn.rules import (
    activities,
    collaborations,
    data,
    events,
    flows,
    gateways,
    links,
    payloads,
    references,
    syntax,
)
from perdure.processes.bpmn.rules.faults import Rule, formality
from perdure.processes.bpmn.rules.view import View
from perdure.processes.problems import Problem

RULES: tuple[Rule, ...] = (
    *references.RULES,
    *syntax.RULES,
    *flows.RULES,
    *events.RULES,
    *links.RULES,
    *gateways.RULES,
    *activities.RULES,
    *data.RULES,
    *payloads.RULES,
    *collaborations.RULES,
)


class Finding(NamedTuple):
    rule: str
    problem: Problem


def check(document: Document) -> list[Problem]:
    return [finding.problem for finding in findings(document)]


def findings(document: Document) -> list[Finding]:
    view = View(document)
    found = [Finding(rule.__name__, problem) for rule in RULES for problem in _apply(rule, view)]
    return sorted(found, key=lambda finding: finding.problem.line or 0)


def _apply(rule: Rule, view: View) -> list[Problem]:
    problems: dict[object, Problem] = {}
    repeats: Counter[object] = Counter()
    for level, element, message in rule(view):
        if severity := getattr(level, view.claim(element)):
            guessable = level.guessable and severity == "error"
            problem = view.problem(severity, element, message, guessable=guessable)
            # A tool that leaves out a formality does so everywhere, and once is enough to say it.
            repeats[message] += level is formality
            problems.setdefault(message if level is formality else problem, problem)
    return [
        replace(problem, message=f"{key} (here and in {repeats[key] - 1} more)")
        if repeats[key] > 1
        else problem
        for key, problem in problems.items()
    ]
