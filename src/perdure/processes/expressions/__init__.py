"""Expressions in every dialect that process files use. Values go in and come out as JSON's."""

from perdure.processes.expressions.api import (
    constant,
    evaluate,
    fault,
    holds,
    names,
    run,
    text_or_expression,
    unknown_functions,
    variable,
)
from perdure.processes.expressions.context import Context
from perdure.processes.expressions.detection import detect, script
from perdure.processes.expressions.errors import ExpressionError, UnsetVariable

__all__ = [
    "Context",
    "ExpressionError",
    "UnsetVariable",
    "constant",
    "detect",
    "evaluate",
    "fault",
    "holds",
    "names",
    "run",
    "script",
    "text_or_expression",
    "unknown_functions",
    "variable",
]
