"""A backtracking matcher that pays for every move.

It never takes the same fork at the same position twice, since that failed the first time. So one
search costs at most pattern times text, even for `(a+)+$`. With a back-reference the groups are
part of the position, and only the budget bounds the search.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

from perdure.feel.limits import Budget
from perdure.feel.regex.characters import is_word
from perdure.feel.regex.compiler import Compiler, Op


@dataclass(frozen=True, slots=True)
class Match:
    text: str
    start: int
    end: int
    slots: tuple[int, ...]

    def group(self, number: int) -> str:
        """Empty for a group that took no part, or does not exist."""
        if number == 0:
            return self.text[self.start : self.end]
        start, end = self.slots[2 * number : 2 * number + 2] or (0, 0)
        return self.text[start:end]


class Pattern:
    def __init__(self, budget: Budget, pattern: str, flags: str = "") -> None:
        self._flags = "".join(set(flags))
        if self._flags.strip("smixq"):
            raise ValueError("no such flag")
        compiler = Compiler(budget, pattern, self._flags)
        self._budget = budget
        self._code = compiler.compile()
        self._refers_back = any(op is Op.BACKREFERENCE for op, _, _ in self._code)
        self.groups = compiler.groups

    def matches(self, text: str) -> Iterator[Match]:
        start = 0
        while match := self.search(text, start):
            yield match
            start = max(match.end, match.start + 1)

    def search(self, text: str, start: int = 0) -> Match | None:
        tried: set[Hashable] = set()
        unset = (0,) * (2 * self.groups + 2)
        self._budget.charge(1 + self.groups // 4)
        for first in range(start, len(text) + 1):
            if match := self._match_at(text, first, unset, tried):
                return match
        return None

    def _match_at(
        self, text: str, start: int, slots: tuple[int, ...], tried: set[Hashable]
    ) -> Match | None:
        code, charge = self._code, self._budget.charge
        slot_steps = 1 + self.groups // 4
        pending = [(0, start, slots)]
        while pending:
            counter, position, slots = pending.pop()
            while counter < len(code):
                op, first, second = code[counter]
                jump = 1
                if op is Op.CHARACTER:
                    charge(second)
                    if position == len(text) or not first(text[position]):
                        break
                    position += 1
                elif op is Op.FORK:
                    charge(slot_steps if self._refers_back else 1)
                    state = (counter, position, slots if self._refers_back else None)
                    if state in tried:
                        break
                    tried.add(state)
                    pending.append((counter + second, position, slots))
                    jump = first
                elif op is Op.JUMP:
                    charge()
                    jump = first
                elif op is Op.SAVE:
                    charge(slot_steps)
                    slots = (*slots[:first], position, *slots[first + 1 :])
                elif op is Op.ANCHOR:
                    charge()
                    if not self._is_at(first, text, position):
                        break
                else:
                    wanted = text[slots[2 * first] : slots[2 * first + 1]]
                    charge(1 + len(wanted) // 32)
                    if not self._same(wanted, text[position : position + len(wanted)]):
                        break
                    position += len(wanted)
                counter += jump
            else:
                return Match(text, start, position, slots)
        return None

    def _same(self, wanted: str, found: str) -> bool:
        if "i" in self._flags and len(wanted) == len(found):
            return wanted.casefold() == found.casefold()
        return wanted == found

    def _is_at(self, anchor: str, text: str, position: int) -> bool:
        before = text[position - 1] if position else ""
        after = text[position : position + 1]
        by_line = "m" in self._flags
        if anchor == "^":
            return not before or (by_line and before == "\n" and after != "")
        if anchor == "$":
            return (by_line and after == "\n") or not (after or (by_line and before == "\n"))
        return (is_word(before or " ") != is_word(after or " ")) == (anchor == "b")
