"""STIX patterns as CACAO uses them: comparisons of variables, whose values are often text."""

import datetime as dt
import ipaddress
import operator
import re
from collections.abc import Mapping
from typing import Any, ClassVar

from perdure.processes.expressions import tree, values
from perdure.processes.expressions.errors import ExpressionError, Unsupported
from perdure.processes.expressions.parsing import AND, OR, Parser
from perdure.processes.expressions.program import boolean
from perdure.processes.expressions.tree import NULL, Constant, Node, Run, apply
from perdure.processes.expressions.values import Function, free, read_number, text_of, wrong

_VARIABLE = re.compile(r"__[\w-]+__(?![\w-])")
_QUOTED_VARIABLE = re.compile(r"(__[\w-]+__):value")
_STRING = r"""'(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+\""""
_STEP = re.compile(rf"[.:](?:([\w-]+)|({_STRING}))|\[(\*|-?[0-9]{{1,9}})\]", re.DOTALL)
_BARE = re.compile(r"""[^\s,()\[\]'"=<>!][^\s,()\[\]]*""")
_KEYWORDS = frozenset(
    {"AND", "OR", "NOT", "IN", "LIKE", "MATCHES", "ISSUBSET", "ISSUPERSET", "EXISTS"}
)
_NOT = free(operator.not_)


class _Each(list[Any]):
    """What `[*]` selects. A comparison holds if it holds for one of them."""


def _structured(run: Run, value: Any) -> Any:
    """A dictionary or a list may come as JSON text."""
    if isinstance(value, str) and value[:100].lstrip().startswith(("{", "[")):
        try:
            return values.read_json(run, value)
        except ExpressionError:
            pass
    return value


def _step(run: Run, owner: Any, key: str | int | None) -> Any:
    """Null where there is nothing. A key of None is `[*]`."""
    found: list[Any] = []
    for one in [_structured(run, it) for it in _each(run, owner)]:
        if isinstance(one, dict) and isinstance(key, str):
            found.append(one.get(key))
        elif isinstance(one, list) and key is None:
            found += values.built(run, one)
        elif isinstance(one, list) and isinstance(key, int) and -len(one) <= key < len(one):
            found.append(one[key])
    if key is None or isinstance(owner, _Each):
        return _Each(values.built(run, found))
    return found[0] if found else None


def _each(run: Run, value: Any) -> list[Any]:
    found = [it for it in (value if isinstance(value, _Each) else [value]) if it is not None]
    run.charge(len(value) if isinstance(value, _Each) else 1)
    return found


def _flag(value: Any) -> Any:
    if isinstance(value, str) and len(value) <= 5:
        return {"true": True, "false": False}.get(value.lower(), value)
    return value


def _moment(value: Any) -> dt.datetime | None:
    if not (isinstance(value, str) and len(value) < 50 and value[10:11] == "T"):
        return None
    try:
        moment = dt.datetime.fromisoformat(value)
    except ValueError:
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)


def _comparable(run: Run, left: Any, right: Any) -> tuple[Any, Any] | None:
    run.charge(4)
    for read in (read_number, _moment):
        if (first := read(left)) is not None and (second := read(right)) is not None:
            return first, second
    run.charge_for(left)
    return (left, right) if isinstance(left, str) and isinstance(right, str) else None


def _equal(run: Run, left: Any, right: Any) -> bool:
    left, right = _flag(left), _flag(right)
    return values.same(run, *(_comparable(run, left, right) or (left, right)))


def _order(function: Function) -> Function:
    def test(run: Run, left: Any, right: Any) -> Any:
        pair = _comparable(run, left, right)
        if (read_number(left) is None) != (read_number(right) is None):
            return False  # 'unknown' is not above '5'
        return pair is not None and function(*pair)

    return test


def _among(run: Run, value: Any, choices: Any) -> bool:
    choices = _structured(run, choices)
    if isinstance(choices, list):
        return any(_equal(run, value, choice) for choice in choices)
    if isinstance(choices, dict):
        return text_of(run, value) in choices
    return _equal(run, value, choices) or _subset(run, value, choices)


def _soarca_in(run: Run, value: Any, literal: Any) -> Any:
    """SOARCA's `IN` with one literal: an address is in that network, or a text contains it."""
    if _network(run, literal) and _network(run, value):
        return _subset(run, value, literal)
    return values.searching(operator.contains)(run, text_of(run, value), text_of(run, literal))


def _like(run: Run, value: Any, like: Any) -> bool:
    like = text_of(run, like)
    run.charge(len(like))
    escaped = re.sub(r"[\\.?*+(){}\[\]|^$]", r"\\\g<0>", like)
    regex = escaped.replace("%", ".*").replace("_", ".")
    return _matches(run, value, f"(?s)^{regex}$")


def _matches(run: Run, value: Any, regex: Any) -> bool:
    return values.pattern(run, text_of(run, regex)).search(text_of(run, value)) is not None


def _network(run: Run, value: Any) -> Any:
    run.charge(10)
    try:
        return ipaddress.ip_network(value[:100].strip(), False) if isinstance(value, str) else None
    except ValueError:
        return None


def _subset(run: Run, inner: Any, outer: Any) -> bool:
    inner, outer = _network(run, inner), _network(run, outer)
    return bool(inner and outer and inner.version == outer.version and inner.subnet_of(outer))


_TESTS: dict[str, Function] = {
    **dict.fromkeys(("=", "=="), _equal),
    **dict.fromkeys(("!=", "<>"), lambda run, left, right: not _equal(run, left, right)),
    "<": _order(operator.lt),
    "<=": _order(operator.le),
    ">": _order(operator.gt),
    ">=": _order(operator.ge),
    "IN": _among,
    "LIKE": _like,
    "MATCHES": _matches,
    "ISSUBSET": _subset,
    "ISSUPERSET": lambda run, left, right: _subset(run, right, left),
}


def _comparison(test: Function, wanted: bool) -> Function:
    """As in STIX, what is absent passes no test, negated or not."""
    return lambda run, left, right: any(
        bool(test(run, a, b)) is wanted for a in _each(run, left) for b in _each(run, right)
    )


def _truth(run: Run, value: Any) -> bool:
    if not isinstance(flag := _flag(value), bool):
        raise wrong(value, "true or false")
    return flag


class _Stix(Parser):
    TOKEN = re.compile(
        rf"""\s*+(?:(?P<string>[thb]?(?:{_STRING}))
        |(?P<word>[\w-]+)
        |(?P<symbol>[=!<>]=|<>|&&|\|\||.)
        |(?P<end>))""",
        re.VERBOSE | re.DOTALL,
    )
    OPERATORS: ClassVar[Mapping[str, tuple[int, Function]]] = {
        **dict.fromkeys(("OR", "||"), (OR, _truth)),
        **dict.fromkeys(("AND", "&&"), (AND, _truth)),
    }

    def seek(self, position: int) -> None:
        super().seek(position)
        if self.token.upper() in _KEYWORDS:
            self.token, self.kind = self.token.upper(), "symbol"

    def expected(self, what: str) -> ExpressionError:
        if self.token in ("FOLLOWEDBY", "WITHIN", "REPEATS", "START"):
            return Unsupported(f"{self.token}, since variables are not observed over time")
        return super().expected(what)

    def operand(self) -> Node:
        if self.token in ("(", "["):
            closer = ")" if self.take() == "(" else "]"
            inner = self.expression()
            self.expect(closer)
            return inner
        if self.accept("NOT"):
            return apply(_NOT, apply(_truth, self.binary(AND + 1)))
        if self.accept("EXISTS"):
            return apply(lambda run, it: bool(_each(run, it)), self._path(optional=True))
        is_path = self.kind == "word" and self.text.startswith(":", self.end)
        is_literal = self.kind == "string" or isinstance(_flag(self.token), bool)
        if not (is_path or is_literal or self._at_variable() or self.token.isdecimal()):
            raise self.expected("a variable, such as `__name__:value`")
        left = self._path() if is_path else self._value()
        wanted = not self.accept("NOT")
        if self.token not in _TESTS:
            if not wanted:
                raise self.expected("a comparison")
            return left
        test = _TESTS[self.take()]
        if test is _among and self.token in ("(", "["):
            return apply(_comparison(test, wanted), left, self._set())
        if test is _among and not self._at_variable():
            test = _soarca_in
        return apply(_comparison(test, wanted), left, self._value())

    def _at_variable(self) -> bool:
        return _VARIABLE.fullmatch(self.token) is not None

    def _set(self) -> Node:
        closer = ")" if self.take() == "(" else "]"
        items: list[Node] = []
        while not self.accept(closer):
            if items:
                self.expect(",")
            items.append(self._value())
        return apply(values.make_list, *items)

    def _value(self) -> Node:
        if self._at_variable():
            return self._path()
        if self.kind == "string":
            text = _unquote(self.take().lstrip("thb"))
            variable = _QUOTED_VARIABLE.fullmatch(text)
            return tree.Name(variable[1]) if variable else Constant(text)
        bare = _BARE.match(self.text, self.start)  # SOARCA's literals have no quotes
        if not bare or self.token in self.OPERATORS:
            raise self.expected("a value")
        self.seek(bare.end())
        number = read_number(bare[0])
        return Constant(number if str(number) == bare[0] else _flag(bare[0]))

    def _path(self, optional: bool = False) -> Node:
        position, name = self.end, self.word()
        owner = apply(tree.lookup, Constant(name), NULL) if optional else tree.Name(name)
        if (step := _STEP.match(self.text, position)) and step[0] == ":value":
            position = step.end()
        while step := _STEP.match(self.text, position):
            position = step.end()
            plain, in_quotes, index = step.groups()
            key = None if index == "*" else int(index) if index else plain or _unquote(in_quotes)
            owner = apply(_step, owner, Constant(key))
        self.seek(position)
        return owner


def _unquote(text: str) -> str:
    return re.sub(r"""\\(['"\\])""", r"\1", text[1:-1])


def read(text: str) -> tree.Interpreted:
    return tree.Interpreted(_Stix(text).whole(), lambda value: boolean(_flag(value)))
