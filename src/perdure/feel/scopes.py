"""Variables, and the functions that close over them."""

from dataclasses import dataclass

from perdure.feel.tree import FunctionOf
from perdure.feel.values import Function, Value


@dataclass(slots=True, eq=False, repr=False)
class Scope:
    variables: dict[str, Value]
    parent: "Scope | None" = None
    results: list[Value] | None = None
    """In the body of a `for`, its growing result. `partial` is the first `done` items of it."""
    done: int = 0

    def owner(self, name: str) -> "Scope | None":
        scope: Scope | None = self
        while scope and name not in scope.variables:
            if scope.results is not None and name == "partial":
                break
            scope = scope.parent
        return scope


@dataclass(frozen=True, eq=False, repr=False)
class Closure(Function):
    definition: FunctionOf
    scope: Scope

    def takes(self, count: int) -> bool:
        return count == len(self.definition.parameters)
