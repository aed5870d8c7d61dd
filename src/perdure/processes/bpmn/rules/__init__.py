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
from perdure.processes.bpmn.rules.faults import Level, Rule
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
    problems: list[Problem] = []
    formalities: dict[str, Problem] = {}
    repeats: Counter[str] = Counter()
    for level, element, message in rule(view):
        strict = view.strict(element)
        if level is not Level.FORMALITY:
            refused = level is Level.ERROR or (level is Level.BREACH and strict)
            problems.append(view.problem("error" if refused else "warning", element, message))
        elif strict:
            # A tool that leaves something out does so everywhere, and once is enough to say it.
            formalities.setdefault(message, view.problem("warning", element, message))
            repeats[message] += 1
    for message, first in formalities.items():
        others = f" (here and in {repeats[message] - 1} more)" if repeats[message] > 1 else ""
        problems.append(replace(first, message=message + others))
    return list(dict.fromkeys(problems))
