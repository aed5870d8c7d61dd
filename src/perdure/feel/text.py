"""Values as text."""

from decimal import Decimal

from perdure.feel.limits import Budget, check_nesting
from perdure.feel.numbers import number_text
from perdure.feel.values import Function, Range, Value

_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n", "\r": r"\r", "\t": r"\t"})


def text_of(budget: Budget, value: Value, depth: int = 0) -> str:
    """What `string()` gives, except that a string is in quotes."""
    check_nesting(depth)
    budget.charge(2)
    match value:
        case None:
            pieces = ["null"]
        case bool():
            pieces = ["true" if value else "false"]
        case Decimal():
            pieces = [number_text(value)]
        case str():
            pieces = ['"', value.translate(_ESCAPES), '"']
        case list():
            items = [text_of(budget, item, depth + 1) for item in value]
            pieces = ["[", budget.join(items, ", "), "]"]
        case dict():
            items = [
                budget.join([_key(budget, key), ": ", text_of(budget, item, depth + 1)])
                for key, item in value.items()
            ]
            pieces = ["{", budget.join(items, ", "), "}"]
        case Range() if value.operator:
            pieces = [value.operator, " ", text_of(budget, value.operand, depth + 1)]
        case Range():
            start, end = (text_of(budget, it, depth + 1) for it in (value.start, value.end))
            pieces = ["(["[value.start_included], start, "..", end, ")]"[value.end_included]]
        case Function():
            pieces = ["function"]
        case _:
            pieces = [str(value)]
    return budget.join(pieces)


def _key(budget: Budget, key: str) -> str:
    return key if key.isidentifier() else text_of(budget, key)
