"""Gives a tree its value.

The rule for a node is a generator: it yields a child and a scope, and is sent the child's value.
One loop drives them from a stack of its own, so how deep an expression may recurse is a limit
that we set, whatever is left of Python's stack.
"""

import decimal
from collections.abc import Callable, Generator, Iterator, Sequence
from decimal import Decimal
from typing import Any

from perdure.feel import tree
from perdure.feel.arithmetic import OPERATIONS, calculate, negate
from perdure.feel.builtins import BUILTINS, Builtin
from perdure.feel.comparison import all_true, any_true, compare, in_range, passes
from perdure.feel.errors import FeelLimitError
from perdure.feel.limits import Limits
from perdure.feel.numbers import DECIMAL128, is_whole, truncate
from perdure.feel.properties import member
from perdure.feel.scopes import Closure, Scope
from perdure.feel.temporal import Date, DateTime
from perdure.feel.temporal_text import parse_temporal, parsing_steps
from perdure.feel.typecheck import convert, is_instance
from perdure.feel.values import UNDEFINED, Function, Range, Run, Value, as_list

Rule = Generator[tuple[tree.Node, Scope], Value, Value]

_MAX_CALLBACKS = 16  # a built-in that calls a function does use Python's stack


class Evaluator(Run):
    def __init__(self, limits: Limits, now: DateTime | None) -> None:
        super().__init__(limits, now)
        self._calls = 0
        self._callbacks = 0

    def evaluate(self, root: tree.Node, variables: dict[str, Value]) -> Value:
        with decimal.localcontext(DECIMAL128):
            return self._drive(_value_of(root, Scope(variables)))

    def call(self, function: Function, arguments: Sequence[Value]) -> Value:
        self._callbacks += 1
        if self._callbacks > _MAX_CALLBACKS:
            raise FeelLimitError(
                f"Built-ins that call a function are nested more than {_MAX_CALLBACKS} deep."
            )
        result = self._drive(self._invoke(function, arguments, ()))
        self._callbacks -= 1
        return result

    def _drive(self, rule: Rule) -> Value:
        stack = [rule]
        value: Value = None
        while stack:
            try:
                node, scope = stack[-1].send(value)
            except StopIteration as finished:
                stack.pop()
                value = finished.value
                continue
            self.charge()
            if type(node) is tree.Literal:
                value = node.value
            elif type(node) is tree.Name:
                value = self._lookup(node.name, scope)
            elif type(node) is tree.TemporalLiteral:
                value = self._temporal(node.text)
            elif type(node) is tree.FunctionOf:
                value = Closure(node, scope)
            else:
                stack.append(_RULES[type(node)](self, node, scope))
                value = None
        return value

    def _lookup(self, name: str, scope: Scope) -> Value:
        owner = scope.owner(name)
        if owner is None:
            return BUILTINS.get(name)
        if owner.results is None:
            return owner.variables[name]
        partial = owner.results[: owner.done]
        self.charge_for(partial)
        return partial

    def _temporal(self, text: str) -> Value:
        self.charge(parsing_steps(text))
        self.charge_for(text)
        try:
            return parse_temporal(text)
        except UNDEFINED:
            return None

    def _list(self, node: tree.ListOf, scope: Scope) -> Rule:
        self.check_size(len(node.items))
        items = []
        for item in node.items:
            items.append((yield item, scope))
        return items

    def _context(self, node: tree.ContextOf, scope: Scope) -> Rule:
        entries: dict[str, Value] = {}
        inner = Scope(entries, scope)
        for key, item in node.entries:
            if key in entries:
                return None
            entries[key] = yield item, inner
        return entries

    def _interval(self, node: tree.Interval, scope: Scope) -> Rule:
        start, end = (yield node.start, scope), (yield node.end, scope)
        if start is not None and end is not None and compare(self, "<", start, end) is None:
            return None
        return Range(start, end, node.start_included, node.end_included)

    def _unary_test(self, node: tree.UnaryTest, scope: Scope) -> Rule:
        return Range.of_test(node.operator, (yield node.operand, scope))

    def _negation(self, node: tree.Negation, scope: Scope) -> Rule:
        return negate((yield node.operand, scope))

    def _binary(self, node: tree.Binary, scope: Scope) -> Rule:
        operation = calculate if node.operator in OPERATIONS else compare
        return operation(self, node.operator, (yield node.left, scope), (yield node.right, scope))

    def _logical(self, node: tree.Logical, scope: Scope) -> Rule:
        decisive = node.operator == "or"
        left = yield node.left, scope
        if left is decisive:
            return decisive
        return (any_true if decisive else all_true)((left, (yield node.right, scope)))

    def _between(self, node: tree.Between, scope: Scope) -> Rule:
        value = yield node.value, scope
        low, high = (yield node.low, scope), (yield node.high, scope)
        return in_range(self, value, Range(low, high, True, True))

    def _in(self, node: tree.In, scope: Scope) -> Rule:
        value = yield node.value, scope
        answers: list[Value] = []
        for test in node.tests:
            if isinstance(test, tree.Predicate):
                answers.append((yield test.condition, Scope({"?": value}, scope)))
            else:
                answers.append(passes(self, value, (yield test, scope)))
            if answers[-1] is True:
                break
        return any_true(answers)

    def _instance_of(self, node: tree.InstanceOf, scope: Scope) -> Rule:
        return is_instance(self, (yield node.value, scope), node.type)

    def _if(self, node: tree.If, scope: Scope) -> Rule:
        condition = yield node.condition, scope
        return (yield node.then if condition is True else node.otherwise, scope)

    def _path(self, node: tree.Path, scope: Scope) -> Rule:
        return member(self, (yield node.target, scope), node.name)

    def _filter(self, node: tree.Filter, scope: Scope) -> Rule:
        target: Value = _uncopied_partial(node.target, scope)
        if target is None:
            target = yield node.target, scope
        if target is None:
            return None
        items = as_list(target)
        kept = []
        # Only its value tells an index from a condition, so an empty list needs one try too.
        for place, item in enumerate(items or [None]):
            inner = Scope({"item": item}, scope)
            answer = yield node.condition, Scope(item, inner) if isinstance(item, dict) else inner
            if place == 0 and isinstance(answer, Decimal):
                if not (is_whole(answer) and 1 <= abs(answer) <= len(items)):
                    return None
                return items[int(answer) - (answer > 0)]
            if answer is True and items:
                kept.append(item)
        return kept

    def _iteration(self, node: tree.Iteration, scope: Scope) -> Rule:
        decisive = node.keyword == "some"
        results: list[Value] = []
        # For each loop that has begun: the values to come, and the scope around it.
        begun: list[tuple[Iterator[Value], Scope]] = []
        while True:
            if len(begun) < len(node.loops):
                loop = node.loops[len(begun)]
                source = yield loop.source, scope
                end = (yield loop.end, scope) if loop.end else None
                try:
                    begun.append((_count(source, end) if loop.end else _domain(source), scope))
                except UNDEFINED:
                    return None
            elif node.keyword == "for":
                self.check_size(len(results) + 1)
                results.append((yield node.body, Scope({}, scope, results, len(results))))
            else:
                results.append((yield node.body, scope))
                if results[-1] is decisive:
                    return decisive
            while begun:
                values, outer = begun[-1]
                self.charge()
                try:
                    scope = Scope({node.loops[len(begun) - 1].name: next(values)}, outer)
                    break
                except StopIteration:
                    begun.pop()
            else:
                if node.keyword == "for":
                    return results
                return (any_true if decisive else all_true)(results)

    def _call(self, node: tree.Call, scope: Scope) -> Rule:
        function = yield node.function, scope
        if not isinstance(function, Function) and isinstance(node.function, tree.Name):
            function = BUILTINS.get(node.function.name)  # a variable `date` must not hide `date()`
        arguments = []
        for argument in node.arguments:
            arguments.append((yield argument, scope))
        return (yield from self._invoke(function, arguments, node.names))

    def _invoke(self, function: Value, arguments: Sequence[Value], names: Sequence[str]) -> Rule:
        self.charge(2)
        if len(set(names)) < len(names):
            return None
        if isinstance(function, Builtin):
            return function.invoke(self, arguments, names)
        if not isinstance(function, Closure) or not (names or function.takes(len(arguments))):
            return None
        self.charge(len(function.definition.parameters))
        types = dict(function.definition.parameters)
        variables: dict[str, Value] = dict.fromkeys(types)
        try:
            for name, argument in zip(names or types, arguments, strict=True):
                variables[name] = convert(self, argument, types[name])
        except (KeyError, ValueError):
            return None
        self._calls += 1
        if self._calls > self.limits.max_depth:
            raise FeelLimitError(
                f"Function calls are nested more than {self.limits.max_depth:,} deep. "
                "End the recursion sooner, or raise max_depth."
            )
        result = yield function.definition.body, Scope(variables, function.scope)
        self._calls -= 1
        return result


_RULES: dict[type[tree.Node], Callable[[Evaluator, Any, Scope], Rule]] = {
    tree.ListOf: Evaluator._list,
    tree.ContextOf: Evaluator._context,
    tree.Interval: Evaluator._interval,
    tree.UnaryTest: Evaluator._unary_test,
    tree.Negation: Evaluator._negation,
    tree.Binary: Evaluator._binary,
    tree.Logical: Evaluator._logical,
    tree.Between: Evaluator._between,
    tree.In: Evaluator._in,
    tree.InstanceOf: Evaluator._instance_of,
    tree.If: Evaluator._if,
    tree.Path: Evaluator._path,
    tree.Filter: Evaluator._filter,
    tree.Iteration: Evaluator._iteration,
    tree.Call: Evaluator._call,
}


def _value_of(node: tree.Node, scope: Scope) -> Rule:
    return (yield node, scope)


def _uncopied_partial(target: tree.Node, scope: Scope) -> list[Value] | None:
    """A filter keeps no hold on its list, so `partial[-1]` need not copy it on every turn."""
    if isinstance(target, tree.Name) and target.name == "partial":
        owner = scope.owner("partial")
        if owner and owner.results is not None and len(owner.results) == owner.done:
            return owner.results
    return None


def _domain(source: Value) -> Iterator[Value]:
    if source is None:
        raise ValueError("nothing to iterate over")
    if not isinstance(source, Range):
        return iter(as_list(source))
    steps, make = _steps(source.start, source.end)
    if steps.step < 0 or source.operator:
        raise ValueError("not an interval")
    return map(make, steps[not source.start_included : None if source.end_included else -1])


def _count(first: Value, last: Value) -> Iterator[Value]:
    steps, make = _steps(first, last)
    return map(make, steps)


def _steps(first: Value, last: Value) -> tuple[range, Callable[[int], Value]]:
    make: Callable[[int], Value]
    match first, last:
        case Date(), Date():
            start, end, make = first.ordinal(), last.ordinal(), Date.from_ordinal
        case Decimal(), Decimal() if is_whole(first) and is_whole(last):
            start, end, make = truncate(first), truncate(last), DECIMAL128.create_decimal
        case _:
            raise ValueError("only whole numbers and dates can be counted")
    return range(start, end + 1) if start <= end else range(start, end - 1, -1), make
