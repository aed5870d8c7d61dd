"""Precedence climbing, for the dialects that Python's `ast` and FEEL's parser do not read."""

import re
from collections.abc import Mapping
from typing import ClassVar

from perdure.feel.limits import check_nesting
from perdure.processes.expressions.errors import ExpressionError, quoted
from perdure.processes.expressions.tree import Constant, Node, Shortcut, apply
from perdure.processes.expressions.values import Function, read_number, too_large

OR, AND = 1, 2
NUMBER = r"(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


class Parser:
    """It reads one token at a time, so it can begin and end inside a template."""

    TOKEN: ClassVar[re.Pattern[str]]
    """Skips space, and has one named group for each kind of token. `end` matches at the end."""
    OPERATORS: ClassVar[Mapping[str, tuple[int, Function]]]
    """For `OR` and `AND`, the function gives an operand's truth."""

    def __init__(self, text: str, start: int = 0) -> None:
        self.text = text
        self.depth = 0
        self.seek(start)

    def seek(self, position: int) -> None:
        match = self.TOKEN.match(self.text, position)
        assert match and match.lastgroup
        self.kind: str = match.lastgroup
        self.token: str = match[self.kind]
        self.previous = position
        """Where the token before this one ended."""
        self.start, self.end = match.span(self.kind)

    def take(self) -> str:
        token = self.token
        self.seek(self.end)
        return token

    def accept(self, *tokens: str) -> bool:
        if found := self.token in tokens:
            self.take()
        return found

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.expected(f"`{token}`")

    def word(self) -> str:
        if self.kind != "word":
            raise self.expected("a name")
        return self.take()

    def expected(self, what: str) -> ExpressionError:
        found = quoted(self.token, 30) if self.token else "the end"
        return ExpressionError(
            f"Expected {what} at character {self.start + 1}, and found {found}. Correct it."
        )

    def descend(self) -> None:
        self.depth += 1
        check_nesting(self.depth, "The expression")

    def whole(self) -> Node:
        root = self.expression()
        if self.token:
            raise self.expected("an operator or the end")
        return root

    def expression(self) -> Node:
        return self.binary(OR)

    def binary(self, lowest: int) -> Node:
        self.descend()
        left = self.operand()
        while (level := self._level()) >= lowest:
            function = self.OPERATORS[self.take()][1]
            parts = [left, self.binary(level + 1)]
            if level > AND:
                left = apply(function, *parts)
                continue
            while self._level() == level:
                self.take()
                parts.append(self.binary(level + 1))
            left = self.logical(level == OR, function, parts)
        self.depth -= 1
        return left

    def _level(self) -> int:
        return self.OPERATORS[self.token][0] if self.token in self.OPERATORS else 0

    def logical(self, decisive: bool, truth: Function, parts: list[Node]) -> Node:
        return Shortcut(decisive, tuple(apply(truth, part) for part in parts))

    def operand(self) -> Node:
        raise NotImplementedError

    def number(self) -> Node:
        number = read_number(self.take())
        if number is None:
            raise too_large()
        return Constant(number)

    def until(self, closer: str) -> list[Node]:
        """Expressions with commas between them."""
        items: list[Node] = []
        while not self.accept(closer):
            if items and not self.accept(","):
                raise self.expected(f"`,` or `{closer}`")
            items.append(self.expression())
        return items
