"""Lowers Python, as SpiffWorkflow's files use it. `ast` parses it, and nothing is compiled."""

import ast
import operator
import textwrap
import warnings
from collections.abc import Iterable
from typing import Any

from perdure.feel.limits import check_nesting
from perdure.processes.expressions import python_library as library
from perdure.processes.expressions import tree
from perdure.processes.expressions.errors import ExpressionError, Unsupported, quoted
from perdure.processes.expressions.python_library import comparing, numeric
from perdure.processes.expressions.tree import NULL, Constant, Node, Run, apply
from perdure.processes.expressions.values import (
    Function,
    concatenate,
    free,
    make_list,
    make_object,
    metered,
)

_NOT = free(operator.not_)
_OPERATORS: dict[type, Function] = {
    ast.Add: library.add,
    ast.Sub: numeric(operator.sub),
    ast.Mult: library.multiply,
    ast.Div: numeric(operator.truediv),
    ast.FloorDiv: numeric(operator.floordiv),
    ast.Mod: library.modulo,
    ast.Pow: numeric(library.power),
    ast.USub: numeric(operator.neg),
    ast.UAdd: numeric(operator.pos),
    ast.Not: _NOT,
    ast.Eq: comparing(operator.eq),
    ast.NotEq: comparing(operator.ne),
    ast.Lt: comparing(operator.lt),
    ast.LtE: comparing(operator.le),
    ast.Gt: comparing(operator.gt),
    ast.GtE: comparing(operator.ge),
    ast.In: library.contains,
    ast.NotIn: lambda run, item, container: not library.contains(run, item, container),
    ast.Is: library.identical,
    ast.IsNot: lambda run, left, right: not library.identical(run, left, right),
}
_SCOPES = ("locals", "globals", "vars", "dir")
_ORDERING = ("sorted", "sort", "min", "max")  # only they take a function, so none becomes a value
_FOREVER = Constant(range(2**60))


def read(text: str) -> tree.Interpreted:
    body = syntax(text)
    lowering = _Lowering()
    root = lowering.block(body)
    is_expression = len(body) == 1 and isinstance(body[0], ast.Expr)
    return tree.Interpreted(root, bool, in_place=lowering.in_place, statements=not is_expression)


def syntax(text: str) -> list[ast.stmt]:
    try:
        with warnings.catch_warnings(action="ignore"):  # such as for "\d"
            return ast.parse(textwrap.dedent(text).strip(), feature_version=(3, 11)).body
    except SyntaxError as error:
        raise ExpressionError(f"Line {error.lineno or 1}: {error.msg}. Correct it.") from None
    except (MemoryError, RecursionError):  # how Python's parser refuses deep nesting
        raise ExpressionError("The expression is nested too deep. Flatten it.") from None


class _Lowering:
    def __init__(self) -> None:
        self.in_place = False
        self._depth = 0
        self._loops = 0

    def block(self, body: list[ast.stmt]) -> Node:
        parts = self._each(body)
        return parts[0] if len(parts) == 1 else tree.Block(parts)

    def _each(self, parts: Iterable[ast.AST | None]) -> tuple[Node, ...]:
        return tuple([self._lower(part) for part in parts])

    def _lower(self, part: ast.AST | None) -> Node:
        self._depth += 1
        check_nesting(self._depth, "The expression")
        lowered = self._statement(part) if isinstance(part, ast.stmt) else self._expression(part)
        self._depth -= 1
        return lowered

    def _statement(self, part: ast.stmt) -> Node:
        match part:
            case ast.Expr(value):
                return self._lower(value)
            case ast.Pass():
                return NULL
            case ast.Assign(targets, value):
                return tree.Assign(self._lower(value), tuple(map(self._place, targets)))
            case ast.AnnAssign(target, _, ast.expr() as value):
                return tree.Assign(self._lower(value), (self._place(target),))
            case ast.AugAssign(target, op, value):
                changed = tree.Apply(_operator(op), self._each([target, value]))
                return tree.Assign(changed, (self._place(target),))
            case ast.If(test, then, otherwise):
                return tree.Choice(self._lower(test), self.block(then), self.block(otherwise))
            case ast.For(target, source, body, []):
                return tree.For(self._lower(source), self._place(target), self._loop(body))
            case ast.While(test, body, []):
                turn = tree.Choice(self._lower(test), self._loop(body), _jump(leaves=True))
                return tree.For(_FOREVER, tree.Variable("", local=True), turn)
            case ast.Break() | ast.Continue() if self._loops:
                return _jump(leaves=isinstance(part, ast.Break))
            case ast.Delete(targets):
                return tree.Block(tuple(map(self._deletion, targets)))
        raise _unsupported(part)

    def _loop(self, body: list[ast.stmt]) -> Node:
        self._loops += 1
        lowered = self.block(body)
        self._loops -= 1
        return lowered

    def _place(self, target: ast.expr, local: bool = False) -> Node:
        match target:
            case ast.Name(name):
                return tree.Variable(name, local)
            case ast.Tuple(parts) | ast.List(parts):
                return tree.Unpack(tuple([self._place(part, local) for part in parts]))
            case ast.Subscript(container, key):
                self.in_place = True
                return tree.Slot(self._lower(container), self._lower(key))
            case ast.Attribute(container, name):
                self.in_place = True
                return tree.Slot(self._lower(container), Constant(name))
        raise _unsupported(target)

    def _deletion(self, target: ast.expr) -> Node:
        if isinstance(target, ast.Tuple):
            return tree.Block(tuple(map(self._deletion, target.elts)))
        match self._place(target):
            case tree.Variable(name):
                return tree.Block((tree.Name(name), apply(Run.remove, Constant(name))))
            case tree.Slot(container, key):
                return apply(library.delete, container, key)
        raise _unsupported(target)

    def _expression(self, part: ast.AST | None) -> Node:
        match part:
            case None:
                return NULL
            case ast.Constant(None | bool() | int() | float() | str() as value):
                return Constant(value)
            case ast.Name(name):
                return tree.Name(name)
            case ast.Attribute(owner, name):
                return apply(library.subscript, self._lower(owner), Constant(name))
            case ast.Subscript(owner, ast.Slice(start, end, step)):
                return tree.Apply(library.sliced, self._each([owner, start, end, step]))
            case ast.Subscript(owner, key):
                return tree.Apply(library.subscript, self._each([owner, key]))
            case ast.UnaryOp(op, operand):
                return apply(_operator(op), self._lower(operand))
            case ast.BinOp(left, op, right):
                return tree.Apply(_operator(op), self._each([left, right]))
            case ast.BoolOp(op, parts):
                return tree.Shortcut(isinstance(op, ast.Or), self._each(parts))
            case ast.Compare(left, [ast.In() | ast.NotIn() as op], [right]) if _is_scope(right):
                found = apply(Run.has, self._lower(left))
                return found if isinstance(op, ast.In) else apply(_NOT, found)
            case ast.Compare(left, ops, rest):
                return self._comparison(left, ops, rest)
            case ast.IfExp(test, then, otherwise):
                return tree.Choice(*self._each([test, then, otherwise]))
            case ast.Call():
                return self._call(part)
            case ast.JoinedStr(pieces):
                return tree.Apply(concatenate, self._each(pieces))
            case ast.FormattedValue(shown, conversion, specification):
                field = self._lower(shown)
                if conversion != -1:
                    field = apply(metered(str if conversion == ord("s") else repr), field)
                style = self._lower(specification) if specification else Constant("")
                return apply(library.formatted, field, style)
        return self._collection(part)

    def _comparison(self, left: ast.expr, ops: list[ast.cmpop], rest: list[ast.expr]) -> Node:
        """In `a < b < c`, a hidden local keeps `b`, so that it is evaluated once."""
        links, operand, hidden = [], self._lower(left), f"<{self._depth}>"
        for op, right in zip(ops[:-1], rest, strict=False):
            kept = tree.Assign(self._lower(right), (tree.Variable(hidden, local=True),))
            links.append(apply(_operator(op), operand, kept))
            operand = tree.Name(hidden)
        last = apply(_operator(ops[-1]), operand, self._lower(rest[-1]))
        return tree.Shortcut(False, (*links, last)) if links else last

    def _collection(self, part: ast.AST) -> Node:
        match part:
            case ast.List(items):
                return tree.Apply(make_list, self._each(items))
            case ast.Tuple(items):
                return tree.Apply(lambda run, *values: values, self._each(items))
            case ast.Set(items):
                return apply(library.make_set, tree.Apply(make_list, self._each(items)))
            case ast.Dict(keys, values) if None not in keys:
                pairs = [self._each(pair) for pair in zip(keys, values, strict=True)]
                return apply(
                    make_object, apply(make_list, *[apply(make_list, *it) for it in pairs])
                )
            case ast.ListComp(item, loops) | ast.GeneratorExp(item, loops):
                return self._comprehension(self._lower(item), loops)
            case ast.SetComp(item, loops):
                return apply(library.make_set, self._comprehension(self._lower(item), loops))
            case ast.DictComp(key, value, loops):
                pair = tree.Apply(make_list, self._each([key, value]))
                return apply(make_object, self._comprehension(pair, loops))
        raise _unsupported(part)

    def _comprehension(self, item: Node, loops: list[ast.comprehension]) -> Node:
        body = apply(tree.emit, item)
        for loop in reversed(loops):
            if loop.ifs:
                body = tree.Choice(tree.Shortcut(False, self._each(loop.ifs)), body)
            body = tree.For(self._lower(loop.iter), self._place(loop.target, local=True), body)
        return tree.Collect(body)

    def _call(self, call: ast.Call) -> Node:
        orders = getattr(call.func, "id", None) or getattr(call.func, "attr", None)
        options = tuple([self._option(it, orders in _ORDERING) for it in call.keywords])
        match call.func, call.args:
            case ast.Name("isinstance"), [value, kinds]:
                types = _types(kinds)
                return apply(lambda run, it: isinstance(it, types), self._lower(value))
            case ast.Attribute(scope, "get"), [name, *rest] if _is_scope(scope) and len(rest) < 2:
                return apply(tree.lookup, self._lower(name), *(self._each(rest) or [NULL]))
            case ast.Name(name), arguments if name in library.FUNCTIONS:
                return tree.Apply(library.FUNCTIONS[name], self._each(arguments), options)
            case ast.Attribute(owner, name), arguments if method := library.method(name):
                self.in_place |= name in library.IN_PLACE
                return tree.Apply(method, self._each([owner, *arguments]), options)
            case ((ast.Name(name) | ast.Attribute(_, name)), _):
                raise Unsupported(quoted(f"{name}()"))
        raise _unsupported(call)

    def _option(self, keyword: ast.keyword, orders: bool) -> tuple[str, Node]:
        match keyword:
            case ast.keyword("key", ast.Lambda(ast.arguments(args=[parameter]), body)) if orders:
                return "key", tree.Key(tree.Variable(parameter.arg, local=True), self._lower(body))
            case ast.keyword("key", ast.Name(name)) if orders and name in library.FUNCTIONS:
                item = apply(library.FUNCTIONS[name], tree.Name(""))
                return "key", tree.Key(tree.Variable("", local=True), item)
            case ast.keyword(str() as name, value):
                return name, self._lower(value)
        raise _unsupported(keyword)


def _operator(op: ast.AST) -> Function:
    if type(op) not in _OPERATORS:
        raise Unsupported("Python's bitwise operators")
    return _OPERATORS[type(op)]


def _jump(leaves: bool) -> Node:
    def jump(run: Run) -> None:
        raise tree.Jump(leaves)

    return apply(jump)


def _is_scope(part: ast.expr) -> bool:
    match part:
        case ast.Call(ast.Name(name), []):
            return name in _SCOPES
    return False


def _types(part: ast.expr) -> tuple[Any, ...]:
    names = part.elts if isinstance(part, ast.Tuple) else [part]
    found = tuple(library.TYPES.get(it.id) if isinstance(it, ast.Name) else None for it in names)
    if None in found:
        raise Unsupported("`isinstance` with a type that JSON lacks")
    return found


def _unsupported(part: ast.AST) -> Unsupported:
    return Unsupported(f"the Python construct `{type(part).__name__}`")
