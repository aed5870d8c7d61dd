"""FEEL over JSON's values."""

import datetime as dt
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from decimal import Decimal
from typing import Any

from perdure.feel import tree
from perdure.feel.builtins import BUILTINS
from perdure.feel.evaluator import Evaluator
from perdure.feel.host import Importer, date_time
from perdure.feel.limits import Budget, check_nesting
from perdure.feel.names import INFIX_WORDS, PREFIX_WORDS, irregular_in
from perdure.feel.parser import parse
from perdure.feel.temporal import DateTime
from perdure.feel.text import text_of
from perdure.feel.values import Function, Range, Value
from perdure.processes.expressions.context import Context
from perdure.processes.expressions.program import LIMITS, Program, boolean
from perdure.processes.expressions.values import storable, too_large

_WORD = re.compile(r"\w+")
_PATH = re.compile(r"[A-Za-z_]\w*(?:\.[A-Za-z_]\w*)*", re.ASCII)
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_KEPT_COPIES = 16
_LONGEST_INTEGER = 308
_ELSEWHERE: Any = object()


class Feel(Program):
    def __init__(self, text: str) -> None:
        self.text = text = text.strip().removeprefix("=").strip()
        self.root = parse(text)
        free = list(_free_names(self.root))
        self.names = tuple(dict.fromkeys(name for name, called in free if not called))
        unknown = dict.fromkeys(name for name, called in free if called and name not in BUILTINS)
        self.guesses = bool(unknown)
        self.unknown_functions = tuple(name for name in unknown if not name.startswith("."))
        self._words = frozenset(_WORD.findall(text))
        is_path = _PATH.fullmatch(text) and self._words.isdisjoint(INFIX_WORDS | PREFIX_WORDS)
        self._path = text.split(".") if is_path else []

    def value(self, variables: Mapping[str, Any], context: Context) -> Any:
        if self._path and (found := self._follow(variables)) is not _ELSEWHERE:
            context.spent += 1
            return int(found) if type(found) is float and found.is_integer() else found
        evaluator = _Evaluator(context)
        try:
            if type(self.root) is tree.Literal:
                return _export(evaluator, self.root.value)
            return _export(evaluator, evaluator.evaluate(*self._prepare(variables, context)))
        finally:
            context.spent += LIMITS.max_steps - evaluator.steps_left

    def holds(self, variables: Mapping[str, Any], context: Context) -> bool:
        value = self.value(variables, context)
        return value is not None and boolean(value)

    def _follow(self, variables: Mapping[str, Any]) -> Any:
        """Most expressions only name a value, and then nothing needs converting."""
        value = variables.get(self._path[0], _ELSEWHERE)
        for key in self._path[1:]:
            value = value.get(key, _ELSEWHERE) if type(value) is dict else _ELSEWHERE
        return value

    def _prepare(
        self, variables: Mapping[str, Any], context: Context
    ) -> tuple[tree.Node, dict[str, Value]]:
        converted: dict[str, Value] = {}
        members: frozenset[str] = frozenset()
        for name in variables:
            if name in self._words or (not name.isidentifier() and self._may_name(name)):
                value = variables[name]
                if isinstance(value, list | dict):
                    copy = _copy_of(name, value, context)
                    converted[name] = copy.value
                    members |= copy.members_in(self.text)
                else:
                    converted[name] = Importer().variable(name, value)
        irregular = irregular_in(self.text, converted)
        root = parse(self.text, irregular, members) if irregular or members else self.root
        return root, converted

    def _may_name(self, name: str) -> bool:
        parts_appear = all(part in self.text for part in name.split())
        return parts_appear and self._words.issuperset(_WORD.findall(name))


class _Copy:
    def __init__(self, name: str, original: object) -> None:
        importer = Importer()
        self.original = original  # keeps its id taken
        self.value = importer.variable(name, original)
        self._keys = [key for key in importer.keys if not key.isidentifier()]
        self._members: dict[str, frozenset[str]] = {}

    def members_in(self, text: str) -> frozenset[str]:
        if text not in self._members:
            self._members[text] = irregular_in(text, self._keys)
        return self._members[text]


def _copy_of(name: str, value: object, context: Context) -> _Copy:
    copies = context.converted
    copy: _Copy = copies.pop(id(value), None) or _Copy(name, value)
    copies[id(value)] = copy
    if len(copies) > _KEPT_COPIES:
        del copies[next(iter(copies))]
    return copy


class _Evaluator(Evaluator):
    """It asks for the time only if the expression does."""

    def __init__(self, context: Context) -> None:
        super().__init__(LIMITS, None)
        self._clock = context.now

    @property
    def now(self) -> DateTime | None:
        return self._now or date_time(_EPOCH + dt.timedelta(milliseconds=self._clock()))

    @now.setter
    def now(self, moment: DateTime | None) -> None:
        self._now = moment


def _export(budget: Budget, value: Value, depth: int = 0) -> Any:
    budget.charge()
    match value:
        case None | bool():
            return value
        case str():
            budget.charge_for(value)
            return storable(value)
        case Decimal():
            if value and value.adjusted() >= _LONGEST_INTEGER:
                raise too_large()
            return int(value) if value == value.to_integral_value() else float(value)
        case list():
            check_nesting(depth + 1)
            return [_export(budget, item, depth + 1) for item in value]
        case dict():
            check_nesting(depth + 1)
            budget.charge_for_keys(value)
            return {storable(key): _export(budget, item, depth + 1) for key, item in value.items()}
        case Function():
            return None
        case Range():
            return text_of(budget, value, depth)
    return str(value)


def _free_names(root: tree.Node) -> Iterator[tuple[str, bool]]:
    """Each with whether it is called. In a filter, an item's entry counts as a variable too."""
    stack: list[tuple[object, frozenset[str]]] = [(root, frozenset())]
    while stack:
        node, bound = stack.pop()
        parts: list[tuple[object, frozenset[str]]] = []
        match node:
            case tree.Name(name) if name not in bound:
                yield name, False
            case tree.Call(tree.Name(name), arguments):
                if name not in bound:
                    yield name, True
                parts = [(arguments, bound)]
            case tree.Call(tree.Path(target, name), arguments):
                yield f".{name}", True
                parts = [(target, bound), (arguments, bound)]
            case tree.Filter(target, condition):
                parts = [(target, bound), (condition, bound | {"item"})]
            case tree.Predicate(condition):
                parts = [(condition, bound | {"?"})]
            case tree.FunctionOf(parameters, body):
                parts = [(body, bound.union(dict(parameters)))]
            case tree.Iteration(_, loops, body):
                for loop in loops:
                    parts.append((loop, bound))
                    bound |= {loop.name}
                parts.append((body, bound | {"partial"}))
            case tree.ContextOf(entries):
                for key, item in entries:
                    parts.append((item, bound))
                    bound = bound | {key} if len(bound) < 256 else bound
            case tuple():
                parts = [(item, bound) for item in node]
            case _ if is_dataclass(node):
                parts = [(getattr(node, field.name), bound) for field in fields(node)]
        stack.extend(reversed(parts))
