"""The syntax tree: all that a parser and the evaluator know of each other.

Nodes are immutable, so a cached tree serves any number of evaluations. They compare by identity,
because `1 + 1 + ...` makes a tree too deep for a recursive comparison.
"""

from dataclasses import dataclass
from decimal import Decimal
from typing import TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True, eq_default=False)
def node(cls: type[T]) -> type[T]:
    return dataclass(frozen=True, slots=True, eq=False, repr=False)(cls)


@node
class Type:
    """`parts` are a list's or a range's element, a context's entries, or a function's parameters
    and then its result. Without any, every value of that kind has the type."""

    kind: str
    parts: tuple["Type", ...] = ()
    keys: tuple[str, ...] = ()


ANY = Type("Any")


class Node:
    __slots__ = ()


@node
class Literal(Node):
    value: Decimal | str | bool | None


@node
class TemporalLiteral(Node):
    text: str


@node
class Name(Node):
    name: str


@node
class ListOf(Node):
    items: tuple[Node, ...]


@node
class ContextOf(Node):
    entries: tuple[tuple[str, Node], ...]


@node
class Interval(Node):
    start: Node
    end: Node
    start_included: bool
    end_included: bool


@node
class UnaryTest(Node):
    """A comparison without its left side, such as `< 10`."""

    operator: str
    operand: Node


@node
class Negation(Node):
    operand: Node


@node
class Binary(Node):
    """Arithmetic (`+ - * / **`) or a comparison (`= != < <= > >=`)."""

    operator: str
    left: Node
    right: Node


@node
class Logical(Node):
    """`and` or `or`."""

    operator: str
    left: Node
    right: Node


@node
class Between(Node):
    value: Node
    low: Node
    high: Node


@node
class Predicate(Node):
    """A test of `in` that names the tested value as `?`."""

    condition: Node


@node
class In(Node):
    value: Node
    tests: tuple[Node, ...]


@node
class InstanceOf(Node):
    value: Node
    type: Type


@node
class If(Node):
    condition: Node
    then: Node
    otherwise: Node


@node
class Path(Node):
    target: Node
    name: str


@node
class Filter(Node):
    target: Node
    condition: Node


@node
class Loop:
    """`name in source`, or `name in source..end`."""

    name: str
    source: Node
    end: Node | None = None


@node
class Iteration(Node):
    """`for`, `some` or `every`."""

    keyword: str
    loops: tuple[Loop, ...]
    body: Node


@node
class FunctionOf(Node):
    parameters: tuple[tuple[str, Type], ...]
    body: Node


@node
class Call(Node):
    function: Node
    arguments: tuple[Node, ...]
    names: tuple[str, ...] = ()
    """One for each argument, or none if they go by position."""
