"""A pattern to a program for the matcher. A malformed pattern raises ValueError.

Jumps are relative, so a repeated part is its code, several times over.
"""

import re
from enum import Enum, auto
from typing import Any

from perdure.feel.limits import Budget, check_nesting
from perdure.feel.regex.characters import SHORTHANDS, SPACES, Test, named, negated, span


class Op(Enum):
    CHARACTER = auto()  # a test, and the steps that it costs
    FORK = auto()  # the jump to try first, and the one to try if that fails
    JUMP = auto()
    SAVE = auto()  # the slot in which to note the position
    ANCHOR = auto()  # one of ^ $ b B
    BACKREFERENCE = auto()


Code = list[tuple[Op, Any, int]]

_COUNTS = re.compile(r"\{([0-9]{1,9})(,([0-9]{0,9}))?\}")
_QUANTIFIERS = {"?": (0, 1), "*": (0, None), "+": (1, None)}
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}


def _without_spaces(pattern: str) -> str:
    """The `x` flag drops white space, except between square brackets."""
    kept, depth, escaped = [], 0, False
    for char in pattern:
        if depth > 0 or char not in SPACES:
            kept.append(char)
            if not escaped:
                depth += (char == "[") - (char == "]" and depth > 0)
            escaped = char == "\\" and not escaped
    return "".join(kept)


class Compiler:
    def __init__(self, budget: Budget, pattern: str, flags: str) -> None:
        budget.charge(3 * len(pattern))
        self.budget = budget
        self.flags = flags
        self.pattern = _without_spaces(pattern) if "x" in flags and "q" not in flags else pattern
        self.index = 0
        self.groups = 0
        self.closed_groups: set[int] = set()

    def compile(self) -> Code:
        if "q" in self.flags:
            return [(Op.CHARACTER, self._span(char, char), 1) for char in self.pattern]
        code = self._alternatives(0)
        if self._peek():
            raise ValueError("unmatched parenthesis")
        return code

    def _peek(self, count: int = 1) -> str:
        return self.pattern[self.index : self.index + count]

    def _accept(self, text: str) -> bool:
        found = self.pattern.startswith(text, self.index)
        self.index += found * len(text)
        return found

    def _take(self) -> str:
        char = self._peek()
        if not char:
            raise ValueError("the pattern ends too soon")
        self.index += 1
        return char

    def _span(self, low: str, high: str) -> Test:
        return span(low, high, "i" in self.flags)

    def _alternatives(self, depth: int) -> Code:
        check_nesting(depth, "A regular expression")
        branches: list[Code] = [[]]
        while self._peek() not in ("", ")"):
            if self._accept("|"):
                branches.append([])
            else:
                branches[-1] += self._repeated(self._atom(depth))
        end = sum(len(branch) + 2 for branch in branches) - 2
        self.budget.charge(end // 8)
        code: Code = []
        for branch in branches[:-1]:
            code += [(Op.FORK, 1, len(branch) + 2), *branch]
            code.append((Op.JUMP, end - len(code), 0))
        return code + branches[-1]

    def _repeated(self, atom: Code) -> Code:
        if self._peek() in _QUANTIFIERS:
            least, most = _QUANTIFIERS[self._take()]
        elif counts := _COUNTS.match(self.pattern, self.index):
            self.index = counts.end()
            least = int(counts[1])
            most = int(counts[3]) if counts[3] else None if counts[2] else least
        else:
            return atom
        if most is not None and most < least:
            raise ValueError("the counts are the wrong way round")
        lazy = self._accept("?")
        size = len(atom) + 1
        self.budget.charge(size * (least + 1 if most is None else most))

        def fork(skip: int) -> tuple[Op, int, int]:
            return (Op.FORK, skip, 1) if lazy else (Op.FORK, 1, skip)

        code = atom * least
        if most is None:
            return [*code, fork(size + 1), *atom, (Op.JUMP, -size, 0)]
        for left in range(most - least, 0, -1):
            code += [fork(left * size), *atom]
        return code

    def _atom(self, depth: int) -> Code:
        start = self.index
        char = self._take()
        if char == "(":
            return self._group(depth + 1)
        if char in "^$":
            return [(Op.ANCHOR, char, 0)]
        if char in "?*+{":
            raise ValueError("this character needs an escape")
        if char == "\\" and self._peek() in ("b", "B"):
            return [(Op.ANCHOR, self._take(), 0)]
        if char == "\\" and "1" <= self._peek() <= "9":
            return [(Op.BACKREFERENCE, self._group_number(), 0)]
        test: str | Test = char
        if char == "[":
            test = self._class(depth + 1)
        elif char == ".":
            test = negated(("" if "s" in self.flags else "\n\r").__contains__)
        elif char == "\\":
            test = self._escape()
        steps = 1 + (self.index - start) // (2 if "i" in self.flags else 16)
        return [(Op.CHARACTER, self._span(test, test) if isinstance(test, str) else test, steps)]

    def _group(self, depth: int) -> Code:
        if self._accept("?:"):
            code = self._alternatives(depth)
        else:
            number = self.groups = self.groups + 1
            inner = self._alternatives(depth)
            code = [(Op.SAVE, 2 * number, 0), *inner, (Op.SAVE, 2 * number + 1, 0)]
            self.closed_groups.add(number)
        self._take()
        return code

    def _group_number(self) -> int:
        number = int(self._take())
        while "0" <= self._peek() <= "9" and number * 10 + int(self._peek()) <= self.groups:
            number = number * 10 + int(self._take())
        if number not in self.closed_groups:
            raise ValueError("no such group")
        return number

    def _escape(self) -> str | Test:
        char = self._take()
        if char in _CONTROLS or not char.isalnum():
            return _CONTROLS.get(char, char)
        if char in "pP" and self._accept("{"):
            end = self.pattern.index("}", self.index)
            test = named(self.pattern[self.index : end])
            self.index = end + 1
        elif char.isascii() and char.lower() in SHORTHANDS:
            test = SHORTHANDS[char.lower()]
        else:
            raise ValueError("no such escape")
        return negated(test) if char.isupper() else test

    def _class(self, depth: int) -> Test:
        check_nesting(depth, "A regular expression")
        inverted = self._accept("^")
        members = [self._class_member()]
        subtracted = None
        while not self._accept("]"):
            if subtracted:
                raise ValueError("a subtraction must come last")
            if self._accept("-["):
                subtracted = self._class(depth + 1)
            else:
                members.append(self._class_member())

        def test(char: str) -> bool:
            if subtracted and subtracted(char):
                return False
            return any(member(char) for member in members) != inverted

        return test

    def _class_member(self) -> Test:
        low = high = self._class_character()
        if not isinstance(low, str):
            return low
        if self._peek(2) not in ("-]", "-[") and self._accept("-"):
            high = self._class_character()
        if not isinstance(high, str) or high < low:
            raise ValueError("not a range of characters")
        return self._span(low, high)

    def _class_character(self) -> str | Test:
        char = self._take()
        if char in "[]":
            raise ValueError("this character needs an escape")
        return self._escape() if char == "\\" else char
