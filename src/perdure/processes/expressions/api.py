"""What the readers and the kernel call."""

import json
import keyword
from collections.abc import Mapping
from typing import Any

from perdure.errors import BadValue
from perdure.processes.expressions.context import Context
from perdure.processes.expressions.dialects import FAILURES, explain, program
from perdure.processes.expressions.errors import ExpressionError, UnsetVariable, quoted
from perdure.processes.expressions.java import is_template
from perdure.processes.model import Expr, Script


def constant(value: object) -> Expr:
    try:
        return Expr(json.dumps(value, ensure_ascii=False, allow_nan=False), "json")
    except (TypeError, ValueError, RecursionError) as error:
        raise BadValue(f"A constant is not JSON: {error}. Give a JSON value.") from None


def variable(name: str) -> Expr:
    """Reads the variable of exactly this name, whatever characters it has."""
    if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
        return Expr(name, "python")
    return Expr("getDataObject('{}')".format(name.replace("'", "''")), "xpath")


def text_or_expression(text: str) -> Expr:
    """For an attribute that is plain text unless it begins with `=` or holds `${...}`."""
    if text.lstrip().startswith("="):
        return Expr(text.strip(), "feel")
    return Expr(text, "juel") if is_template(text) else constant(text)


def fault(expr: Expr) -> str | None:
    """Why it can never be evaluated, and the fix."""
    try:
        program(expr.text, expr.dialect)
    except FAILURES as error:
        return str(_failure(expr, error))
    return None


def names(expr: Expr) -> tuple[str, ...]:
    """The variables that it reads."""
    try:
        return program(expr.text, expr.dialect).names
    except FAILURES:
        return ()


def unknown_functions(expr: Expr) -> tuple[str, ...]:
    """Of one that has no `fault`."""
    return program(expr.text, expr.dialect).unknown_functions


def evaluate(expr: Expr, variables: Mapping[str, Any], context: Context) -> Any:
    try:
        return program(expr.text, expr.dialect).value(variables, context)
    except FAILURES as error:
        raise _failure(expr, error) from None


def holds(expr: Expr, variables: Mapping[str, Any], context: Context) -> bool:
    """As a condition, by its dialect's rules. FEEL's null is false."""
    try:
        return program(expr.text, expr.dialect).holds(variables, context)
    except FAILURES as error:
        raise _failure(expr, error) from None


def run(code: Script, variables: Mapping[str, Any], context: Context) -> dict[str, Any]:
    """The variables that a script sets."""
    try:
        return program(code.code.text, code.code.dialect).run(variables, context, code.result)
    except FAILURES as error:
        raise _failure(code.code, error) from None


def _failure(expr: Expr, error: Exception) -> ExpressionError:
    kind = UnsetVariable if isinstance(error, UnsetVariable) else ExpressionError
    message = f"Cannot evaluate {quoted(expr.text)}. {explain(error)}"
    return kind(message.encode(errors="replace").decode())  # it will be stored
