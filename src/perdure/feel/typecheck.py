"""Whether a value has a type, and the implicit conversions that can give it one."""

from perdure.feel.limits import Budget
from perdure.feel.scopes import Closure
from perdure.feel.temporal import Date
from perdure.feel.tree import Type
from perdure.feel.values import Function, Range, Value, kind_of


def is_instance(budget: Budget, value: Value, wanted: Type) -> bool:
    return wanted.kind == "Null" if value is None else conforms(budget, value, wanted)


def conforms(budget: Budget, value: Value, wanted: Type) -> bool:
    """Null conforms to every type. The recursion is no deeper than the type as written."""
    budget.charge()
    if value is None or wanted.kind == "Any":
        return True
    if kind_of(value) != wanted.kind:
        return False
    if not wanted.parts:
        return True
    match value:
        case list():
            return all(conforms(budget, item, wanted.parts[0]) for item in value)
        case Range():
            return all(conforms(budget, end, wanted.parts[0]) for end in (value.start, value.end))
        case dict():
            entries = zip(wanted.keys, wanted.parts, strict=True)
            return all(key in value and conforms(budget, value[key], it) for key, it in entries)
        case Closure() if value.takes(len(wanted.parts) - 1):
            # A definition declares no result, so only its parameters can be checked.
            pairs = zip(wanted.parts, value.definition.parameters, strict=False)
            return all(_is_subtype(budget, given, declared) for given, (_, declared) in pairs)
    return isinstance(value, Function) and value.takes(len(wanted.parts) - 1)


def _is_subtype(budget: Budget, narrow: Type, wide: Type) -> bool:
    budget.charge(1 + len(narrow.parts))
    if wide.kind == "Any" or narrow.kind == "Null":
        return True
    if narrow.kind != wide.kind or not wide.parts:
        return narrow.kind == wide.kind
    if wide.kind == "context":
        has = dict(zip(narrow.keys, narrow.parts, strict=True))
        needs = zip(wide.keys, wide.parts, strict=True)
        return all(key in has and _is_subtype(budget, has[key], part) for key, part in needs)
    if len(narrow.parts) != len(wide.parts):
        return False
    *parameters, result = zip(narrow.parts, wide.parts, strict=True)
    return _is_subtype(budget, *result) and all(
        _is_subtype(budget, given, declared) for declared, given in parameters
    )


def conversions(value: Value) -> list[Value]:
    """What may stand in for a value that does not fit as it is."""
    if isinstance(value, list):
        return [value[0], [value]] if len(value) == 1 else [[value]]
    if isinstance(value, Date):
        return [value.midnight(), [value]]
    return [] if value is None else [[value]]


def convert(budget: Budget, value: Value, wanted: Type) -> Value:
    """Raises ValueError if the value cannot be given the type."""
    for candidate in (value, *conversions(value)):
        if conforms(budget, candidate, wanted):
            return candidate
    raise ValueError("wrong type")
