"""An expression that is ready to be evaluated."""

import json
from collections.abc import Mapping
from typing import Any

from perdure.feel.limits import Limits
from perdure.processes.expressions.context import Context
from perdure.processes.expressions.errors import ExpressionError
from perdure.processes.expressions.values import describe

LIMITS = Limits()


class Program:
    names: tuple[str, ...] = ()
    """The variables that it reads."""
    statements = False
    """It is more than one expression."""
    guesses = False
    """It calls something unknown: `getTotal()` is taken for a key, and in FEEL `f()` for null."""
    unknown_functions: tuple[str, ...] = ()
    """Those that it calls by name, and that give null."""

    def value(self, variables: Mapping[str, Any], context: Context) -> Any:
        raise NotImplementedError

    def holds(self, variables: Mapping[str, Any], context: Context) -> bool:
        return boolean(self.value(variables, context))

    def run(self, variables: Mapping[str, Any], context: Context, result: str) -> dict[str, Any]:
        value = self.value(variables, context)
        return {result: value} if result else {}


class Json(Program):
    def __init__(self, text: str) -> None:
        self._value = json.loads(text)

    def value(self, variables: Mapping[str, Any], context: Context) -> Any:
        context.spent += 1
        return self._value


def boolean(value: Any) -> bool:
    """The truth of a dialect that has no truthiness."""
    if not isinstance(value, bool):
        raise ExpressionError(
            f"It gives {describe(value)}, and a condition needs true or false. "
            "Compare it with something."
        )
    return value
