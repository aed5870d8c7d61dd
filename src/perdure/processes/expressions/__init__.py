"""Expressions in every dialect that process files use. Values go in and come out as JSON's."""

from collections.abc import Callable, Mapping
from typing import Any

from perdure.errors import BadValue
from perdure.processes.model import Expr, Script


class ExpressionError(BadValue):
    """An expression has no value: it names a variable that is not set, or is past a limit."""


class UnsetVariable(ExpressionError):
    pass


class Context:
    """What the expressions of one instance share."""

    def __init__(self, now: Callable[[], int]) -> None:
        self.now = now
        """Unix milliseconds. Each call may be journaled, so ask only when the time is needed."""
        self.spent = 0
        """The evaluator's steps so far. The same expressions and variables give the same count."""


def constant(value: object) -> Expr:
    raise NotImplementedError


def variable(name: str) -> Expr:
    """Reads the variable of exactly this name, whatever characters it has."""
    raise NotImplementedError


def detect(text: str, language: str = "") -> Expr:
    """An expression in whichever dialect it is written, or `prose`. `language` is only a hint."""
    raise NotImplementedError


def text_or_expression(text: str) -> Expr:
    """For an attribute that is plain text unless it begins with `=` or holds `${...}`."""
    raise NotImplementedError


def script(text: str, language: str = "", result: str = "") -> Script | None:
    """None if it needs a handler."""
    raise NotImplementedError


def fault(expr: Expr) -> str | None:
    """Why it can never be evaluated, and the fix."""
    raise NotImplementedError


def names(expr: Expr) -> tuple[str, ...]:
    """The variables that it reads."""
    raise NotImplementedError


def evaluate(expr: Expr, variables: Mapping[str, Any], context: Context) -> Any:
    raise NotImplementedError


def holds(expr: Expr, variables: Mapping[str, Any], context: Context) -> bool:
    """As a condition, by its dialect's rules. FEEL's null is false."""
    raise NotImplementedError


def run(code: Script, variables: Mapping[str, Any], context: Context) -> dict[str, Any]:
    """The variables that a script sets."""
    raise NotImplementedError
