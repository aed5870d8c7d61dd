"""Booleans, and questions about any value."""

from perdure.feel.builtins.registry import builtin
from perdure.feel.comparison import all_true, any_true, equal
from perdure.feel.limits import check_nesting
from perdure.feel.temporal import DateTime, Time
from perdure.feel.values import Run, Value, kind_of


@builtin("not(negand: boolean)")
def negation(negand: bool) -> bool:
    return not negand


@builtin("all(*list: list)", "and(*list: list)")
def every(items: list[Value]) -> bool | None:
    return all_true(items)


@builtin("any(*list: list)", "or(*list: list)")
def some(items: list[Value]) -> bool | None:
    return any_true(items)


@builtin("is(value1: Any, value2: Any)", flat_rate=True)
def identical(run: Run, first: Value, second: Value, depth: int = 0) -> bool:
    run.charge()
    check_nesting(depth)
    if isinstance(first, list) and isinstance(second, list):
        pairs = zip(first, second, strict=False)
        return len(first) == len(second) and all(identical(run, a, b, depth + 1) for a, b in pairs)
    if isinstance(first, dict) and isinstance(second, dict):
        run.charge_for_keys(first)
        same_keys = first.keys() == second.keys()
        return same_keys and all(identical(run, first[k], second[k], depth + 1) for k in first)
    if isinstance(first, Time | DateTime):
        return first == second  # the zone counts, not only the instant
    return kind_of(first) == kind_of(second) and equal(run, first, second) is True


@builtin("is defined(value: Any)", flat_rate=True)
def is_defined(value: Value) -> bool:
    return value is not None


@builtin("get or else(value: Any, default: Any)", flat_rate=True)
def get_or_else(value: Value, default: Value) -> Value:
    return default if value is None else value


@builtin("assert(value: Any, condition: Any, cause?: string)", flat_rate=True)
def asserted(value: Value, condition: Value, cause: str = "") -> Value:
    return value if condition is True else None


@builtin(
    "fromAi(value: Any, description?: Any, type?: Any, schema?: Any, options?: Any)", flat_rate=True
)
def from_ai(value: Value, *notes: Value) -> Value:
    """The other arguments describe the value to a model, and change nothing here."""
    return value
