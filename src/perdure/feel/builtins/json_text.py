"""JSON, with numbers kept exact."""

import json
import re
from decimal import Decimal

from perdure.feel.builtins.registry import builtin
from perdure.feel.limits import Budget, check_nesting
from perdure.feel.numbers import DECIMAL128
from perdure.feel.temporal import DateTime, Time
from perdure.feel.text import text_of
from perdure.feel.values import Function, Range, Run, Value

_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.DOTALL)


@builtin("to json(value: Any)")
def to_json(run: Run, value: Value, depth: int = 0) -> str:
    check_nesting(depth)
    run.charge(2)
    match value:
        case None | bool() | Decimal():
            return text_of(run, value)
        case list():
            return f"[{run.join([to_json(run, item, depth + 1) for item in value], ',')}]"
        case dict():
            entries = [f"{to_json(run, k)}:{to_json(run, v, depth + 1)}" for k, v in value.items()]
            return f"{{{run.join(entries, ',')}}}"
        case DateTime(date, Time(nanoseconds, str() as zone)):  # as Camunda writes it
            return f'"{DateTime(date, Time(nanoseconds, value.offset()))}[{zone}]"'
        case Range() | Function():
            raise ValueError("JSON has no such value")
    return run.join([json.dumps(str(value), ensure_ascii=False)])


@builtin("from json(value: string)")
def from_json(run: Run, text: str) -> object:
    check_json(run, text)
    number = DECIMAL128.create_decimal
    return json.loads(text, parse_int=number, parse_float=number, parse_constant=_refuse)


def check_json(run: Budget, text: str) -> None:
    """Charge for reading it, and refuse it if it is nested too deeply."""
    run.charge(len(text) // 2)
    depth = 0
    for token in _STRING_OR_BRACKET.finditer(text):  # Python's reader recurses without a bound
        depth += (token[0] in "[{") - (token[0] in "]}")
        check_nesting(depth)


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not JSON")
