"""Temporary shape: JSON and FEEL only."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from perdure.errors import PerdureError
from perdure.processes.expressions.context import Context
from perdure.processes.expressions.errors import ExpressionError, quoted, unset
from perdure.processes.expressions.feel import Feel
from perdure.processes.model import Expr, Script


@lru_cache(maxsize=1024)
def _feel(text: str) -> Feel:
    return Feel(text)


def constant(value: object) -> Expr:
    return Expr(json.dumps(value), "json")


def variable(name: str) -> Expr:
    return Expr(f"variables[{name!r}]", "python")


def _variable(expr: Expr) -> str | None:
    import ast

    if expr.text.startswith("variables["):
        return str(ast.literal_eval(expr.text[10:-1]))
    return None


def detect(text: str, language: str = "") -> Expr:
    expr = Expr(text.strip(), "feel")
    return expr if expr.text.startswith("=") or not fault(expr) else Expr(expr.text, "prose")


def text_or_expression(text: str) -> Expr:
    return detect(text) if text.lstrip().startswith("=") else constant(text)


def script(text: str, language: str = "", result: str = "") -> Script | None:
    expr = detect(text)
    return Script(expr, result) if result and expr.dialect == "feel" else None


def fault(expr: Expr) -> str | None:
    if expr.dialect == "prose":
        return f"{quoted(expr.text)} is prose. Write it as an expression."
    try:
        names(expr)
    except PerdureError as error:
        return f"{quoted(expr.text)}: {error}"
    return None


def names(expr: Expr) -> tuple[str, ...]:
    if name := _variable(expr):
        return (name,)
    return _feel(expr.text).names if expr.dialect == "feel" else ()


def evaluate(expr: Expr, variables: Mapping[str, Any], context: Context) -> Any:
    if expr.dialect == "json":
        return json.loads(expr.text)
    if name := _variable(expr):
        if name not in variables:
            raise unset(name)
        return variables[name]
    try:
        return _feel(expr.text).value(variables, context)
    except PerdureError as error:
        raise ExpressionError(f"{quoted(expr.text)}: {error}") from None


def holds(expr: Expr, variables: Mapping[str, Any], context: Context) -> bool:
    return evaluate(expr, variables, context) is True


def run(code: Script, variables: Mapping[str, Any], context: Context) -> dict[str, Any]:
    return {code.result: evaluate(code.code, variables, context)}
