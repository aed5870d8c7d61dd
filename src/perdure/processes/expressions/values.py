"""What the dialects other than FEEL do alike with values, and what they pay for it."""

import json
import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from perdure.feel.builtins.json_text import check_json
from perdure.feel.limits import MAX_NESTING, Budget, check_nesting
from perdure.feel.regex import Pattern
from perdure.processes.expressions.errors import ExpressionError, quoted

Function = Callable[..., Any]
"""An operation. Its first argument is the evaluation, which it charges for its work."""

Keys: Any = type({}.keys())
"""It serves as Python's set, since it has an order that a replay can repeat."""

MOST_BITS = 1023  # so that every number fits a float
SEQUENCES = (list, tuple, range, Keys)
_NUMBER = re.compile(r"[+-]?(?:[0-9]++(\.[0-9]*+)?|(\.[0-9]++))([eE][+-]?[0-9]++)?")


def is_number(value: object) -> bool:
    return type(value) is int or type(value) is float


def too_large() -> ExpressionError:
    return ExpressionError("A number in it is past 10**307. Use smaller numbers.")


def bounded(value: Any) -> Any:
    if type(value) is int:
        if value.bit_length() > MOST_BITS:
            raise too_large()
    elif type(value) is float and not math.isfinite(value):
        raise too_large()
    return value


def whole(number: Any) -> Any:
    """For dialects in which 2.0 is 2."""
    is_whole = type(number) is float and number.is_integer() and abs(number) < 2**53
    return int(number) if is_whole else number


def read_number(value: Any) -> int | float | None:
    """The number that a value is or spells, if any."""
    if is_number(value):
        return value  # type: ignore[no-any-return]
    if type(value) is str and len(value) <= 300 and (match := _NUMBER.fullmatch(value.strip())):
        number = float(value) if any(match.groups()) else int(value)
        return number if math.isfinite(number) else None
    return None


def describe(value: object) -> str:
    if isinstance(value, str):
        return f"the text {quoted(value, 40)}"
    if value is None or isinstance(value, bool | int | float):
        return json.dumps(value)
    return "an object" if isinstance(value, dict) else "a list"


def wrong(value: object, wanted: str) -> ExpressionError:
    return ExpressionError(
        f"It needs {wanted}, and has {describe(value)}. Correct the expression or the variable."
    )


def weigh(run: Budget, value: Any, depth: int = 0) -> None:
    """Pay for a pass over all of a value, before Python makes one that cannot be stopped."""
    if isinstance(value, str):
        run.charge_for(value)
    elif isinstance(value, (dict, *SEQUENCES)):
        check_nesting(depth + 1)
        run.charge(1 + len(value))
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            if not is_number(item):
                weigh(run, item, depth + 1)
    elif type(value) is int and value.bit_length() > 64:
        run.charge(value.bit_length() // 64)


def built(run: Budget, value: Any) -> Any:
    """Pay for a new string, list or object."""
    if isinstance(value, (str, list, tuple, dict)):
        run.check_size(len(value))
        run.charge(len(value) // (32 if isinstance(value, str) else 4))
    return value


def metered(function: Function) -> Function:
    """An operation from a function whose work and result are in step with its arguments."""

    def operation(run: Budget, /, *arguments: Any, **options: Any) -> Any:
        for argument in (*arguments, *options.values()):
            weigh(run, argument)
        return built(run, function(*arguments, **options))

    return operation


def free(function: Function) -> Function:
    """An operation from a function whose work does not grow with its arguments."""
    return lambda run, *arguments: function(*arguments)


def searching(function: Function) -> Function:
    """Like `metered`, for a function that may try one text at every place in another."""
    plain = metered(function)

    def operation(run: Budget, /, *arguments: Any, **options: Any) -> Any:
        sizes = [len(it) for it in (*arguments, *options.values()) if isinstance(it, str)]
        run.charge(sizes[0] * sum(sizes[1:]) // 1024 if sizes else 0)
        return plain(run, *arguments, **options)

    return operation


def same(run: Budget, left: Any, right: Any) -> bool:
    """Equal, and a boolean is no number."""
    if type(left) is type(right):
        weigh(run, left)
    return isinstance(left, bool) == isinstance(right, bool) and bool(left == right)


def replace(run: Budget, text: str, old: str, new: str, count: int = -1) -> str:
    found = searching(str.count)(run, text, old)
    run.check_size(len(text) + (found if count < 0 else min(found, count)) * (len(new) - len(old)))
    return built(run, text.replace(old, new, count))  # type: ignore[no-any-return]


def items_of(value: Any) -> Iterable[Any]:
    if not isinstance(value, (str, dict, *SEQUENCES)):
        raise wrong(value, "a list")
    return value


def key_of(run: Budget, key: Any) -> Any:
    """Larger numbers are easily chosen to share a hash."""
    if not (key is None or isinstance(key, str) or (isinstance(key, int) and abs(key) < 2**60)):
        raise wrong(key, "text or a whole number as a key")
    run.charge_for(key)
    return key


def make_list(run: Budget, *items: Any) -> list[Any]:
    return list(items)


def make_object(run: Budget, pairs: Any) -> dict[Any, Any]:
    run.charge(len(pairs))
    return {key_of(run, key): value for key, value in pairs}


def text_of(run: Budget, value: Any) -> str:
    """As a template shows it: null is empty, and a list or an object is JSON."""
    if isinstance(value, str):
        run.charge_for(value)
        return value
    return "" if value is None else write_json(run, value)


def concatenate(run: Budget, *values: Any) -> str:
    return run.join([text_of(run, value) for value in values])


def write_json(run: Budget, value: Any) -> str:
    text = json.dumps(export(run, value), ensure_ascii=False, separators=(",", ":"))
    return built(run, text)  # type: ignore[no-any-return]


def read_json(run: Budget, text: str) -> Any:
    check_json(run, text)
    try:
        return export(run, json.loads(text))
    except json.JSONDecodeError:
        raise wrong(text, "JSON") from None


def pattern(run: Budget, text: Any, around: str = "{}") -> Pattern:
    flags = re.match(r"\(\?([ismx]+)\)", text)
    body = text[flags.end() :] if flags else text
    try:
        return Pattern(run, around.format(body), flags[1] if flags else "")
    except ValueError:
        raise wrong(text, "a regular expression without look-arounds") from None


def storable(text: str) -> str:
    if not text.isascii() and re.search("[\ud800-\udfff]", text):
        raise ExpressionError("It gives text with half a character (a lone surrogate). Remove it.")
    return text


def export(run: Budget, value: Any, depth: int = 0) -> Any:
    """A copy that is JSON, and in which no two parts are one."""
    run.charge()
    if isinstance(value, str):
        run.charge_for(value)
        return storable(value)
    if value is None or isinstance(value, (int, float)):
        return bounded(value)
    if depth >= MAX_NESTING:
        raise ExpressionError(
            f"A value holds itself, or is nested more than {MAX_NESTING} deep. Flatten it."
        )
    run.charge(4)
    if isinstance(value, dict):
        keys = [storable(key) if isinstance(key, str) else json.dumps(key) for key in value]
        run.charge_for_keys(keys)
        items = [export(run, item, depth + 1) for item in value.values()]
        return dict(zip(keys, items, strict=True))
    return [export(run, item, depth + 1) for item in value]
