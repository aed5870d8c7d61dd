"""An expression that is ready to be evaluated."""

from collections.abc import Mapping
from typing import Any

from perdure.feel.limits import Limits
from perdure.processes.expressions.context import Context

LIMITS = Limits()


class Program:
    names: tuple[str, ...] = ()

    def value(self, variables: Mapping[str, Any], context: Context) -> Any:
        raise NotImplementedError

    def holds(self, variables: Mapping[str, Any], context: Context) -> bool:
        raise NotImplementedError
