"""Simple XPath 1.0 over JSON: an object's keys are its children, and a list is a node set."""

import math
import operator
import re
from collections.abc import Mapping
from typing import Any, ClassVar

from perdure.processes.expressions import tree
from perdure.processes.expressions.errors import Unsupported, quoted
from perdure.processes.expressions.java_library import remainder
from perdure.processes.expressions.parsing import AND, NUMBER, OR, Parser
from perdure.processes.expressions.tree import Constant, Node, Run, apply
from perdure.processes.expressions.values import (
    Function,
    built,
    free,
    is_number,
    read_number,
    searching,
    text_of,
    whole,
    wrong,
)

_EQUALITY, _ORDER, _SUM, _PRODUCT, _UNARY = range(3, 8)
GETTERS = (
    *("getDataObject", "getDataInput", "getDataOutput", "getDataStore", "getVariable"),
    *("getProcessProperty", "getActivityProperty", "getEventProperty"),
    *("getProcessInstanceAttribute", "getActivityInstanceAttribute", "getVariableData"),
)


def _nodes(run: Run, value: Any) -> list[Any]:
    nodes = value if isinstance(value, list) else [] if value is None else [value]
    run.charge(len(nodes))
    return nodes


def _first(value: Any) -> Any:
    return (value[0] if value else None) if isinstance(value, list) else value


def _string(run: Run, value: Any) -> str:
    return text_of(run, whole(_first(value)))


def _number(run: Run, value: Any) -> Any:
    """XPath's NaN is no JSON value, so it is an error."""
    value = _first(value)
    number = int(value) if isinstance(value, bool) else read_number(value)
    if number is None:
        raise wrong(value, "a number")
    return number


def _arithmetic(function: Function) -> Function:
    return lambda run, *operands: whole(function(*[_number(run, it) for it in operands]))


def _comparison(function: Function) -> Function:
    is_equality = function in (operator.eq, operator.ne)

    def pair(run: Run, left: Any, right: Any) -> Any:
        if isinstance(left, bool) or isinstance(right, bool):
            return function(_flag(left), _flag(right))
        numbers = read_number(left), read_number(right)
        if is_equality and not (is_number(left) or is_number(right)):
            return function(text_of(run, left), text_of(run, right))
        return function is operator.ne if None in numbers else function(*numbers)

    def compare(run: Run, left: Any, right: Any) -> Any:
        if isinstance(left, bool) or isinstance(right, bool):
            return pair(run, left, right)
        return any(pair(run, a, b) for a in _nodes(run, left) for b in _nodes(run, right))

    return compare


def _flag(value: Any) -> bool:
    """A data object that holds false would read as the text `false` in XML."""
    return value != "false" and bool(value)


def _child(run: Run, owner: Any, name: str) -> Any:
    if isinstance(owner, dict):
        return owner.get(name)
    children = [it.get(name) for it in _nodes(run, owner) if isinstance(it, dict)]
    return built(run, [node for child in children for node in _nodes(run, child)])


def _at(run: Run, owner: Any, position: int) -> Any:
    nodes = owner if isinstance(owner, list) else [owner]
    return nodes[position - 1] if 1 <= position <= len(nodes) else None


def _textual(function: Function) -> Function:
    return lambda run, *values: searching(function)(run, *[_string(run, it) for it in values])


def _substring(run: Run, text: Any, *bounds: Any) -> Any:
    start, *length = (math.floor(_number(run, bound) + 0.5) for bound in bounds)
    end = max(start - 1 + length[0], 0) if length else None
    return built(run, _string(run, text)[max(start - 1, 0) : end])


# Each has the least and the most arguments that it takes.
_FUNCTIONS: dict[str, tuple[Function, int, int]] = {
    "true": (lambda run: True, 0, 0),
    "false": (lambda run: False, 0, 0),
    "not": (free(operator.not_), 1, 1),
    "boolean": (free(bool), 1, 1),
    "string": (_string, 1, 1),
    "number": (_number, 1, 1),
    "count": (lambda run, value: len(_nodes(run, value)), 1, 1),
    "exists": (lambda run, value: value not in (None, []), 1, 1),
    "empty": (lambda run, value: value in (None, []), 1, 1),
    "sum": (lambda run, it: whole(math.fsum(_number(run, n) for n in _nodes(run, it))), 1, 1),
    "floor": (_arithmetic(math.floor), 1, 1),
    "ceiling": (_arithmetic(math.ceil), 1, 1),
    "round": (_arithmetic(lambda number: math.floor(number + 0.5)), 1, 1),
    "concat": (lambda run, *values: run.join([_string(run, it) for it in values]), 2, 1000),
    "contains": (_textual(operator.contains), 2, 2),
    "starts-with": (_textual(str.startswith), 2, 2),
    "ends-with": (_textual(str.endswith), 2, 2),
    "string-length": (_textual(len), 1, 1),
    "normalize-space": (_textual(lambda text: " ".join(text.split())), 1, 1),
    "upper-case": (_textual(str.upper), 1, 1),
    "lower-case": (_textual(str.lower), 1, 1),
    "substring": (_substring, 2, 3),
    "substring-before": (_textual(lambda text, part: text[: max(text.find(part), 0)]), 2, 2),
    "substring-after": (_textual(lambda text, it: text.partition(it)[2] if it else text), 2, 2),
}


class _XPath(Parser):
    TOKEN = re.compile(
        rf"""\s*+(?:(?P<number>{NUMBER})
        |(?P<word>[^\W\d][\w.-]*(?::[^\W\d][\w.-]*)?)
        |(?P<string>"(?:[^"]++|"")*+"|'(?:[^']++|'')*+')
        |(?P<symbol>[=!<>]=|//|.)
        |(?P<end>))""",
        re.VERBOSE | re.DOTALL,
    )
    OPERATORS: ClassVar[Mapping[str, tuple[int, Function]]] = {
        "or": (OR, free(bool)),
        "and": (AND, free(bool)),
        **dict.fromkeys(("=", "==", "eq"), (_EQUALITY, _comparison(operator.eq))),
        **dict.fromkeys(("!=", "ne"), (_EQUALITY, _comparison(operator.ne))),
        **dict.fromkeys(("<", "lt"), (_ORDER, _comparison(operator.lt))),
        **dict.fromkeys(("<=", "le"), (_ORDER, _comparison(operator.le))),
        **dict.fromkeys((">", "gt"), (_ORDER, _comparison(operator.gt))),
        **dict.fromkeys((">=", "ge"), (_ORDER, _comparison(operator.ge))),
        "+": (_SUM, _arithmetic(operator.add)),
        "-": (_SUM, _arithmetic(operator.sub)),
        "*": (_PRODUCT, _arithmetic(operator.mul)),
        "div": (_PRODUCT, _arithmetic(operator.truediv)),
        "mod": (_PRODUCT, _arithmetic(remainder)),
    }

    def operand(self) -> Node:
        if self.accept("-"):
            return apply(_arithmetic(operator.neg), self.binary(_UNARY))
        owner = self._primary()
        while self.token in ("/", "["):
            if self.take() == "[":
                if not self.token.isdecimal() or self.kind != "number":
                    raise Unsupported("XPath's predicates, other than a position")
                owner = apply(_at, owner, self.number())
                self.expect("]")
                continue
            self.accept("@")
            name = self.word().rpartition(":")[2]
            if name == "text" and self.accept("("):
                self.expect(")")
            else:
                owner = apply(_child, owner, Constant(name))
        return owner

    def _primary(self) -> Node:
        if self.kind == "number":
            return self.number()
        if self.kind == "string":
            text = self.take()
            return Constant(text[1:-1].replace(text[0] * 2, text[0]))
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if self.accept("$", "/"):
            return self._variable(self.word())
        if self.kind != "word":
            raise self.expected("a value")
        name = self.take().rpartition(":")[2]
        if self.accept("("):
            return _call(name, self.until(")"))
        if name in ("true", "false"):  # strictly a child of that name, but never meant so
            return Constant(name == "true")
        while self.kind == "word" and self.token not in self.OPERATORS:
            name += " " + self.take()
        return self._variable(name)

    def _variable(self, path: str) -> Node:
        name, *keys = path.split(".")
        owner: Node = tree.Name(name)
        for key in keys:
            owner = apply(_child, owner, Constant(key))
        return owner


def _call(name: str, arguments: list[Node]) -> Node:
    if name in GETTERS and 1 <= len(arguments) <= 2:  # the first of two names a process or a node
        last = arguments[-1]
        if isinstance(last, Constant) and isinstance(last.constant, str):
            return tree.Name(last.constant)
        return apply(tree.lookup, last)
    if name not in _FUNCTIONS or not _FUNCTIONS[name][1] <= len(arguments) <= _FUNCTIONS[name][2]:
        raise Unsupported(f"{quoted(name + '()')} with {len(arguments)} argument(s)")
    return apply(_FUNCTIONS[name][0], *arguments)


def read(text: str) -> tree.Interpreted:
    return tree.Interpreted(_XPath(text).whole(), bool)
