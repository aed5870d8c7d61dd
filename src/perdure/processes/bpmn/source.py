"""A file that is being translated: its engine, its expressions, and the problems so far."""

import html
import re
from typing import Any

from perdure.processes import expressions
from perdure.processes.bpmn.document import (
    FLOW_NODES,
    SUB_PROCESSES,
    Document,
    Element,
    children,
    flag,
    id_of,
    tag,
    text,
)
from perdure.processes.bpmn.vendors import SPIFF, ZEEBE, engine_of, runs_unmarked
from perdure.processes.model import Expr, Node

_DMN_LITERAL = re.compile(r"<(?:\w+:)?literalExpression\b[^<]*<(?:\w+:)?text>([^<]*)<")
_LONGEST_QUOTE = 60


class Source:
    def __init__(self, document: Document) -> None:
        self.document = document
        self.engine = engine_of(document)
        self.problems = list(document.warnings)
        declared = document.root.get("expressionLanguage", "")
        self.language = {ZEEBE: "feel", SPIFF: "python", None: declared}.get(self.engine, declared)
        self.ids = {
            element: id_of(element)
            if document.by_id.get(id_of(element)) is element
            else f"{tag(element)}#{index}"
            for index, element in enumerate(document.all("process", "sequenceFlow", *FLOW_NODES))
        }
        """Unique, even where the file's own are missing or repeated."""
        self.global_tasks: dict[tuple[Element, str], Node] = {}
        """Each is translated once for a lane, however often it is called."""
        processes = children(document.root, "process")
        self.homes = {node: process for process in processes for node in flow_nodes(process)}
        """The process of each flow node that lies where one may."""
        unmarked = runs_unmarked(document)
        self.executable = {it for it in processes if flag(it, "isExecutable", unmarked)}

    def together(self, one: Element, other: Element) -> bool:
        return self.homes.get(one) is self.homes.get(other)

    def warn(self, element: Element, message: str) -> None:
        self.problems.append(self.document.problem("warning", element, message))

    def refuse(self, element: Element, message: str, *, guessable: bool = False) -> None:
        self.problems.append(self.document.problem("error", element, message, guessable=guessable))

    def lacks(self, element: Element, message: str, words: str) -> Expr:
        """Stands in for an expression that the diagram leaves to its reader."""
        self.refuse(element, message, guessable=True)
        return Expr(words, "prose")

    def checked(self, expr: Expr, element: Element, what: str) -> Expr:
        if fault := expressions.fault(expr):
            self.refuse(element, f"in {what}: {fault}", guessable=True)
        elif unknown := expressions.unknown_functions(expr):
            self.warn(
                element,
                f"in {what}, the function {quoted(unknown[0])} is not known, so it gives null; "
                "correct its name, or let a handler work the value out",
            )
        return expr

    def detect(self, element: Element | None) -> Expr | None:
        """The expression that is an element's text, if it has any."""
        if element is None or not (written := text(element)):
            return None
        if literal := _DMN_LITERAL.match(written):
            return expressions.detect(f"= {html.unescape(literal[1])}")
        return expressions.detect(written, element.get("language") or self.language)

    def formal(self, element: Element | None, what: str) -> Expr | None:
        expr = self.detect(element)
        return None if element is None or expr is None else self.checked(expr, element, what)

    def expression(self, written: str, element: Element, what: str) -> Expr | None:
        if not written.strip():
            return None
        return self.checked(expressions.detect(written, self.language), element, what)

    def text_or_expression(self, written: str, element: Element, what: str) -> Expr:
        return self.checked(expressions.text_or_expression(written), element, what)


def flow_nodes(scope: Element) -> list[Element]:
    """At any depth."""
    found = []
    for element in children(scope, *FLOW_NODES):
        found.append(element)
        if tag(element) in SUB_PROCESSES:
            found += flow_nodes(element)
    return found


def fixed_value(expr: Expr) -> Any:
    """Its value if that is the same in every instance, and else None."""
    if expressions.fault(expr) or expressions.names(expr):
        return None
    try:
        return expressions.evaluate(expr, {}, expressions.Context(_no_time))
    except expressions.ExpressionError:
        return None


def _no_time() -> int:
    raise expressions.ExpressionError("It depends on the time.")


def is_template(written: str) -> bool:
    return "${" in written or "#{" in written


def quoted(words: str) -> str:
    words = " ".join(words.split())
    return f'"{words}"' if len(words) <= _LONGEST_QUOTE else f'"{words[:_LONGEST_QUOTE]}..."'
