"""What the operators and methods of `${...}` and of Java-like text do, on plain JSON."""

import datetime as dt
import math
import operator
from typing import Any

from perdure.processes.expressions import values
from perdure.processes.expressions.tree import Run, selector
from perdure.processes.expressions.values import (
    Function,
    built,
    free,
    is_number,
    key_of,
    metered,
    read_number,
    same,
    searching,
    text_of,
    whole,
    wrong,
)

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


def to_boolean(run: Run, value: Any) -> bool:
    """EL's coercion."""
    if isinstance(value, str):
        return len(value) == 4 and value.lower() == "true"
    if value is not None and not isinstance(value, bool):
        raise wrong(value, "true or false")
    return value is True


def to_number(value: Any) -> Any:
    number = 0 if value is None or value == "" else read_number(value)
    if number is None:
        raise wrong(value, "a number")
    return number


def arithmetic(function: Function) -> Function:
    return lambda run, *operands: whole(function(*map(to_number, operands)))


def remainder(left: Any, right: Any) -> Any:
    """It has the sign of the left side."""
    rest = abs(left) % abs(right)
    return -rest if left < 0 else rest


def plus(run: Run, left: Any, right: Any) -> Any:
    """As in Java, JavaScript and Groovy. EL's `+` only adds."""
    if isinstance(left, str) or isinstance(right, str):
        return run.join([_string(run, left), _string(run, right)])
    if isinstance(left, list):
        return built(run, left + (right if isinstance(right, list) else [right]))
    return whole(to_number(left) + to_number(right))


def _string(run: Run, value: Any) -> str:
    return "null" if value is None else text_of(run, value)


def equal(run: Run, left: Any, right: Any) -> bool:
    """Text is converted to the number or the boolean that it is compared with."""
    for text, other in ((left, right), (right, left)):
        if isinstance(text, str) and isinstance(other, bool):
            return to_boolean(run, text) is other
        if isinstance(text, str) and is_number(other):
            return bool(read_number(text or 0) == other)
    return same(run, left, right)


def order(function: Function) -> Function:
    def compare(run: Run, left: Any, right: Any) -> Any:
        if left is None or right is None:
            return left is right and function(0, 0)
        if isinstance(left, str) and isinstance(right, str):
            run.charge_for(left)
            return function(left, right)
        return function(to_number(left), to_number(right))

    return compare


def is_empty(run: Run, value: Any) -> bool:
    return value is None or (isinstance(value, str | list | dict) and not value)


@selector
def member(run: Run, owner: Any, key: Any) -> Any:
    """`a.b` and `a[b]`. What is not there is null."""
    if owner is None or key is None:
        return None
    if isinstance(owner, dict):
        return owner.get(key_of(run, text_of(run, key)))
    if isinstance(owner, list | str) and key in ("length", "size", "empty"):
        return not owner if key == "empty" else len(owner)
    if isinstance(owner, list | str) and (index := read_number(key)) is not None:
        return owner[int(index)] if 0 <= index < len(owner) else None
    raise wrong(owner, f"an object with the key `{text_of(run, key)[:40]}`")


@selector
def _prop(run: Run, owner: Any, key: Any) -> Any:
    if not (isinstance(owner, dict) and key_of(run, key) in owner):
        raise wrong(owner, f"an object with the key `{text_of(run, key)[:40]}`")
    return owner[key]


def contains(run: Run, owner: Any, item: Any) -> bool:
    if isinstance(owner, dict):
        return key_of(run, text_of(run, item)) in owner
    return bool(_index_of(run, owner, item) >= 0)


def _index_of(run: Run, owner: Any, item: Any) -> Any:
    if isinstance(owner, str):
        return searching(str.find)(run, owner, _string(run, item))
    for index, other in enumerate(_typed(list, "a list or text")(run, owner)):
        run.charge()
        if same(run, item, other):
            return index
    return -1


def _typed(kind: Any, wanted: str, function: Function | None = None) -> Function:
    def operation(run: Run, owner: Any, *arguments: Any) -> Any:
        if not isinstance(owner, kind) or (isinstance(owner, bool) and kind is not bool):
            raise wrong(owner, wanted)
        return function(run, owner, *arguments) if function else owner

    return operation


def _on_text(function: Function) -> Function:
    return _typed(str, "text", function)


def _on_object(function: Function) -> Function:
    return _typed(dict, "an object", function)


def _on_list(function: Function) -> Function:
    return _typed(list, "a list", function)


def _split(run: Run, text: str, separator: str) -> Any:
    """Java's: by a regular expression, and without empty pieces at the end."""
    pieces, start = [], 0
    for match in values.pattern(run, separator).matches(text):
        if match.end > 0:
            pieces.append(text[start : match.start])
            start = match.end
    pieces.append(text[start:])
    while len(pieces) > 1 and not pieces[-1]:
        pieces.pop()
    return built(run, pieces)


def _matches(run: Run, text: str, pattern: str) -> bool:
    return values.pattern(run, pattern, "^({})$").search(text) is not None


def _part(run: Run, owner: Any, start: int, end: int | None = None) -> Any:
    return built(run, owner[start:end])


def _spin(run: Run, value: Any) -> Any:
    return values.read_json(run, value) if isinstance(value, str) else value


def _now(run: Run) -> str:
    return _iso(_EPOCH + dt.timedelta(milliseconds=run.context.now()))


def _iso(moment: dt.datetime) -> str:
    digits = "milliseconds" if moment.microsecond else "seconds"
    return moment.isoformat(timespec=digits).replace("+00:00", "Z")


def _shift(unit: str, sign: int) -> Function:
    def shift(run: Run, moment: str, count: Any) -> str:
        run.charge(4)
        try:
            start = dt.datetime.fromisoformat(moment[:100])
        except ValueError:
            raise wrong(moment, "an ISO 8601 date and time") from None
        return _iso(start + dt.timedelta(**{unit.lower(): sign * to_number(count)}))

    return _on_text(shift)


def _is(kind: Any) -> Function:
    return lambda run, value: type(value) in kind


def _all(run: Run, owner: list[Any], items: Any) -> bool:
    run.charge(len(items))
    return all(contains(run, owner, item) for item in values.items_of(items))


Entry = tuple[Function, int, int]
"""An operation, and the least and the most arguments that it takes apart from its owner."""


def _alike(names: tuple[str, ...], entry: Entry) -> dict[str, Entry]:
    return dict.fromkeys(names, entry)


_ITSELF = selector(free(lambda value: value))
_SIZE = _typed(str | list | dict, "text, a list or an object", free(len))
_INTEGER = arithmetic(int)
_NUMBER = arithmetic(operator.pos)

METHODS: dict[str, Entry] = {
    "equals": (same, 1, 1),
    "toString": (_string, 0, 0),
    "isEmpty": (is_empty, 0, 0),
    **_alike(("size", "length"), (_SIZE, 0, 0)),
    **_alike(("contains", "includes"), (contains, 1, 1)),
    "indexOf": (_index_of, 1, 1),
    **_alike(("get", "charAt"), (member, 1, 1)),
    # Text
    "equalsIgnoreCase": (
        _on_text(metered(lambda a, b: isinstance(b, str) and a.lower() == b.lower())),
        1,
        1,
    ),
    "startsWith": (_on_text(metered(str.startswith)), 1, 1),
    "endsWith": (_on_text(metered(str.endswith)), 1, 1),
    "lastIndexOf": (_on_text(searching(str.rfind)), 1, 1),
    "toLowerCase": (_on_text(metered(str.lower)), 0, 0),
    "toUpperCase": (_on_text(metered(str.upper)), 0, 0),
    **_alike(("trim", "strip"), (_on_text(metered(str.strip)), 0, 0)),
    "isBlank": (_on_text(metered(lambda text: not text.strip())), 0, 0),
    "concat": (_typed(str | list, "text or a list", plus), 1, 1),
    "replace": (_on_text(values.replace), 2, 2),
    "matches": (_on_text(_matches), 1, 1),
    "split": (_on_text(_split), 1, 1),
    **_alike(
        ("substring", "subList", "slice"), (_typed(str | list, "text or a list", _part), 1, 2)
    ),
    # Numbers
    **_alike(("intValue", "longValue", "toInteger"), (_INTEGER, 0, 0)),
    **_alike(("doubleValue", "floatValue", "toDouble"), (_NUMBER, 0, 0)),
    "booleanValue": (to_boolean, 0, 0),
    # Lists and maps
    "containsAll": (_on_list(_all), 1, 1),
    "join": (
        _on_list(
            lambda run, items, by=",": run.join([text_of(run, it) for it in built(run, items)], by)
        ),
        0,
        1,
    ),
    **_alike(("containsKey", "hasProp", "hasOwnProperty"), (_on_object(contains), 1, 1)),
    "containsValue": (
        _on_object(lambda run, owner, it: contains(run, built(run, [*owner.values()]), it)),
        1,
        1,
    ),
    "getOrDefault": (_on_object(lambda run, owner, key, it: owner.get(key_of(run, key), it)), 2, 2),
    **_alike(("keySet", "fieldNames"), (_on_object(lambda run, owner: built(run, [*owner])), 0, 0)),
    "values": (_on_object(lambda run, owner: built(run, [*owner.values()])), 0, 0),
    # Camunda's Spin and typed values, which here are the JSON itself
    "prop": (_prop, 1, 1),
    "numberValue": (_typed(int | float, "a number"), 0, 0),
    "stringValue": (_typed(str, "text"), 0, 0),
    "boolValue": (_typed(bool, "true or false"), 0, 0),
    "elements": (_typed(list, "a list"), 0, 0),
    **_alike(("value", "unwrap", "toDate"), (_ITSELF, 0, 0)),
    "getValueSerialized": (values.write_json, 0, 0),
    "isNull": (_is([type(None)]), 0, 0),
    "isString": (_is([str]), 0, 0),
    "isNumber": (_is([int, float]), 0, 0),
    "isBoolean": (_is([bool]), 0, 0),
    "isArray": (_is([list]), 0, 0),
    "isObject": (_is([dict]), 0, 0),
    **{
        f"{way}{unit}": (_shift(unit, sign), 1, 1)
        for way, sign in (("plus", 1), ("minus", -1))
        for unit in ("Weeks", "Days", "Hours", "Minutes", "Seconds")
    },
}
FUNCTIONS: dict[str, Entry] = {
    **_alike(("S", "JSON", "JSON.parse"), (_spin, 1, 1)),
    "JSON.stringify": (values.write_json, 1, 1),
    **_alike(("now", "dateTime"), (_now, 0, 0)),
    **_alike(
        ("parseInt", "Integer.parseInt", "Integer.valueOf", "Long.parseLong"), (_INTEGER, 1, 1)
    ),
    **_alike(("parseFloat", "Number", "Double.parseDouble"), (_NUMBER, 1, 1)),
    **_alike(("String", "String.valueOf"), (_string, 1, 1)),
    **_alike(("Boolean.parseBoolean", "Boolean.valueOf"), (to_boolean, 1, 1)),
    "Math.abs": (arithmetic(abs), 1, 1),
    "Math.floor": (arithmetic(math.floor), 1, 1),
    "Math.ceil": (arithmetic(math.ceil), 1, 1),
    "Math.round": (arithmetic(lambda number: math.floor(number + 0.5)), 1, 1),
    "Math.min": (arithmetic(min), 2, 100),
    "Math.max": (arithmetic(max), 2, 100),
    **_alike(
        ("print", "println", "console.log", "System.out.println"),
        (free(lambda *shown: None), 0, 100),
    ),
}
