"""What Python's operators, functions and methods do. Nothing is reached that is not listed here."""

import math
import operator
import re
from typing import Any

from perdure.processes.expressions.errors import ExpressionError, quoted
from perdure.processes.expressions.tree import Run, selector
from perdure.processes.expressions.values import (
    MOST_BITS,
    SEQUENCES,
    Function,
    Keys,
    bounded,
    built,
    free,
    items_of,
    key_of,
    make_object,
    metered,
    replace,
    searching,
    too_large,
    weigh,
    wrong,
)

_PERCENT = re.compile(r"%(?:\(([^()]*+)\))?([-+ #0-9.]*+)(.?)", re.DOTALL)
_FIELD = re.compile(r"\{\{|\}\}|\{(\w*+)(?::([^{}]*+))?\}|[{}]")


def _number(value: Any) -> Any:
    if not isinstance(value, int | float):
        raise wrong(value, "a number")
    return value


def numeric(function: Function) -> Function:
    return lambda run, *numbers: function(*map(_number, numbers))


def add(run: Run, left: Any, right: Any) -> Any:
    return built(run, left + right)


def multiply(run: Run, left: Any, right: Any) -> Any:
    for repeated, times in ((left, right), (right, left)):
        if isinstance(repeated, str | list | tuple) and isinstance(times, int):
            run.check_size(len(repeated) * times)
    return built(run, left * right)


def power(base: Any, exponent: Any) -> Any:
    if abs(base) > 1 and exponent * math.log2(abs(base)) > MOST_BITS:
        raise too_large()
    if isinstance(result := base**exponent, complex):
        raise wrong(base, "a base that is not negative")
    return result


def modulo(run: Run, left: Any, right: Any) -> Any:
    if not isinstance(left, str):
        return _number(left) % _number(right)
    for _, width, _ in _PERCENT.findall(left):
        run.charge(2)
        _check_width(run, width)
    if isinstance(right, dict):  # one entry may be shown many times
        for _ in range(left.count("%(")):
            weigh(run, right)
    if re.search(r"%(?:\([^()]*+\))?[-+ #0-9.]*+\*", left):
        raise wrong(left, "a format without `*`")
    return metered(operator.mod)(run, left, right)


def _check_width(run: Run, specification: str) -> None:
    for digits in re.findall(r"\d+", specification):
        run.check_size(int(digits[:20]))
        run.charge(int(digits[:20]) // 32)


def formatted(run: Run, value: Any, specification: str = "") -> Any:
    _check_width(run, specification)
    return metered(format)(run, value, specification.replace("n", "g"))  # `n` reads the locale


def _format(run: Run, template: str, /, *arguments: Any, **options: Any) -> str:
    """`str.format` itself would follow attributes."""
    pieces, end, automatic = [], 0, iter(range(len(template)))
    run.charge_for(template)
    for field in _FIELD.finditer(template):
        run.charge(2)
        pieces.append(template[end : field.start()])
        end = field.end()
        if field[0] in ("{{", "}}"):
            pieces.append(field[0][0])
        elif field[1] is None:
            raise wrong(template, "a format whose fields are plain names or numbers")
        else:
            name = field[1] or str(next(automatic))
            value = arguments[int(name)] if name.isdigit() else options[name]
            pieces.append(formatted(run, value, field[2] or ""))
    return run.join([*pieces, template[end:]])


def comparing(function: Function) -> Function:
    def compare(run: Run, left: Any, right: Any) -> Any:
        if not (isinstance(right, int | float) or right is None):
            weigh(run, left)
        return function(left, right)

    return compare


def contains(run: Run, item: Any, container: Any) -> Any:
    if isinstance(container, dict | Keys):
        return isinstance(item, str | int | None) and key_of(run, item) in container
    return searching(operator.contains)(run, items_of(container), item)


def identical(run: Run, left: Any, right: Any) -> bool:
    """Identity would not survive a restart, so equal values of one type are the same."""
    return type(left) is type(right) and comparing(operator.eq)(run, left, right)


@selector
def subscript(run: Run, container: Any, key: Any) -> Any:
    if isinstance(container, dict):
        if key_of(run, key) not in container:
            raise ExpressionError(
                f"The object has no key {quoted(str(key))}. Set it, or use `.get(key, default)`."
            )
    elif not isinstance(container, str | list | tuple | range) or not isinstance(key, int):
        raise wrong(container, f"an object with the key {quoted(str(key_of(run, key)))}")
    elif not -len(container) <= key < len(container):
        raise ExpressionError(
            f"There is no item {key} among {len(container)}. Check the length first."
        )
    return container[key]


def sliced(run: Run, container: Any, *bounds: Any) -> Any:
    if not isinstance(container, str | list | tuple | range):
        raise wrong(container, "a list or text")
    return built(run, container[slice(*bounds)])


def delete(run: Run, container: Any, key: Any) -> None:
    subscript(run, container, key)
    run.charge(len(container) // 256)
    del container[key]


def make_set(run: Run, items: Any = ()) -> Any:
    weigh(run, items)
    return dict.fromkeys(key_of(run, item) for item in items_of(items)).keys()


def _dict(run: Run, source: Any = (), /, **options: Any) -> Any:
    pairs = list(source.items()) if isinstance(source, dict) else source
    return make_object(run, pairs) | options


def _range(run: Run, *bounds: Any) -> Any:
    if any(abs(_number(bound)) >= 2**60 for bound in bounds):
        raise ExpressionError("A bound of its range is past 10**18. Use smaller numbers.")
    return range(*bounds)


def _listed(function: Function) -> Function:
    """For a function that gives an iterator, or takes a text apart."""

    def operation(run: Run, /, *arguments: Any, **options: Any) -> Any:
        run.charge(sum(len(it) for it in arguments if isinstance(it, (str, dict, *SEQUENCES))))
        return list(function(*arguments, **options))

    return operation


def _sum(run: Run, items: Any, start: Any = 0) -> Any:
    for item in items_of(items):  # in order, since `sum` rounds differently from Python 3.12 on
        run.charge()
        start = bounded(_number(start) + _number(item))
    return start


def _ordering(function: Function, passes: int) -> Function:
    def operation(run: Run, /, *arguments: Any, key: Any = None, **options: Any) -> Any:
        def weighed(item: Any) -> Any:
            value = item if key is None else key(item)
            run.charge()
            for _ in range(1 if isinstance(value, str | int | float) else passes):
                weigh(run, value)
            return value

        return function(*_paid(run, arguments), key=weighed, **options)

    return operation


def _paid(run: Run, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(arguments) == 1:
        run.charge(len(items_of(arguments[0])))  # type: ignore[arg-type]
    return arguments


def _round(run: Run, number: Any, digits: Any = None) -> Any:
    return round(_number(number), None if digits is None else max(-400, min(digits, 400)))


def _int(run: Run, value: Any = 0, *base: Any) -> int:
    if isinstance(value, str) and len(value) > MOST_BITS:
        raise too_large()
    return int(value, *base)


def _next(run: Run, items: Any, *default: Any) -> Any:
    for item in items_of(items):
        return item
    if not default:
        raise ExpressionError("`next` finds no item. Give it a default.")
    return default[0]


def _padding(function: Function) -> Function:
    def operation(run: Run, text: str, width: int, *fill: str) -> Any:
        run.check_size(width)
        return built(run, function(text, width, *fill))

    return operation


def _join(run: Run, separator: str, items: Any) -> str:
    pieces = _listed(list)(run, items)
    for piece in pieces:
        if not isinstance(piece, str):
            raise wrong(piece, "text to join")
    return run.join(pieces, separator)


def _growing(function: Function) -> Function:
    def operation(run: Run, items: Any, *arguments: Any) -> Any:
        run.charge(len(items) // 256 if function is not list.append else 0)
        result = function(items, *arguments)
        run.check_size(len(items))
        return result

    return operation


def _extend(run: Run, items: list[Any], more: Any) -> None:
    items.extend(_listed(list)(run, more))
    run.check_size(len(items))


def _keyed(function: Function) -> Function:
    return lambda run, entries, key, *rest: function(entries, key_of(run, key), *rest)


def _sort(run: Run, items: list[Any], /, **options: Any) -> None:
    items[:] = FUNCTIONS["sorted"](run, items, **options)


def _all(function: Function) -> Function:
    return lambda run, items: function(*_paid(run, (items,)))


TYPES: dict[str, Any] = {it.__name__: it for it in (str, int, float, bool, list, dict, tuple)}
FUNCTIONS: dict[str, Function] = {
    "abs": numeric(abs),
    "all": _all(all),
    "any": _all(any),
    "bool": free(bool),
    "dict": _dict,
    "enumerate": _listed(enumerate),
    "float": metered(float),
    "format": formatted,
    "int": _int,
    "len": free(len),
    "list": _listed(list),
    "max": _ordering(max, 1),
    "min": _ordering(min, 1),
    "next": _next,
    "pow": numeric(power),
    "print": lambda run, /, *values, **options: None,
    "range": _range,
    "repr": metered(repr),
    "reversed": _listed(reversed),
    "round": _round,
    "set": make_set,
    "sorted": _ordering(sorted, 4),
    "str": metered(lambda value="": str(value)),
    "sum": _sum,
    "tuple": lambda run, *items: tuple(_listed(list)(run, *items)),
    "zip": _listed(zip),
}

_TEXT: list[Function] = [
    *(str.lower, str.upper, str.title, str.capitalize, str.casefold, str.splitlines),
    *(str.isdigit, str.isnumeric, str.isdecimal, str.isalpha, str.isalnum, str.isspace),
    *(str.islower, str.isupper, str.startswith, str.endswith, str.removeprefix, str.removesuffix),
    *(str.strip, str.lstrip, str.rstrip, str.split, str.rsplit, str.partition, str.rpartition),
    *(str.find, str.rfind, str.index, str.count),
]
_PADDING: list[Function] = [str.zfill, str.ljust, str.rjust, str.center]
METHODS: dict[type, dict[str, Function]] = {
    str: {
        **{method.__name__: searching(method) for method in _TEXT},
        **{method.__name__: _padding(method) for method in _PADDING},
        "format": _format,
        "join": _join,
        "replace": replace,
    },
    list: {
        "append": _growing(list.append),
        "clear": free(list.clear),
        "copy": _listed(list),
        "count": metered(list.count),
        "extend": _extend,
        "index": metered(list.index),
        "insert": _growing(list.insert),
        "pop": _growing(list.pop),
        "remove": metered(list.remove),
        "reverse": _all(list.reverse),
        "sort": _sort,
    },
    dict: {
        "clear": free(dict.clear),
        "copy": _dict,
        "get": _keyed(dict.get),
        "items": _listed(dict.items),
        "keys": lambda run, entries: built(run, dict(entries)).keys(),
        "pop": _keyed(dict.pop),
        "setdefault": _keyed(dict.setdefault),
        "update": lambda run, entries, /, *more, **named: entries.update(
            _dict(run, *more, **named)
        ),
        "values": _listed(dict.values),
    },
}
IN_PLACE = frozenset(
    {"append", "clear", "extend", "insert", "pop", "remove", "reverse", "sort"}
    | {"setdefault", "update"}
)


def method(name: str) -> Function | None:
    by_type = {kind: methods[name] for kind, methods in METHODS.items() if name in methods}

    def call(run: Run, owner: Any, /, *arguments: Any, **options: Any) -> Any:
        if type(owner) not in by_type:
            raise wrong(owner, f"a value that has the method `{name}`")
        return by_type[type(owner)](run, owner, *arguments, **options)

    return call if by_type else None
