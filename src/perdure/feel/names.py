"""Where a name ends.

FEEL lets a name hold spaces, operators and keywords, so `a-b` is one name if such a name is in
scope and a subtraction if not. A run of plain words is always one name. Any other is *irregular*,
and is recognised only where it is known, spaced as it was declared.
"""

from collections.abc import Iterable, Sequence

from perdure.feel.errors import FeelSyntaxError
from perdure.feel.lexer import Token, tokenize

INFIX_WORDS = frozenset({"and", "or", "in", "between", "then", "else", "return", "satisfies"})
PREFIX_WORDS = frozenset({"if", "for", "some", "every", "function", "true", "false", "null"})
MAX_NAME_TOKENS = 32
# Names come from data, and a key such as "total > 100" must not take over a condition.
_NEVER_IN_A_NAME = frozenset('=<>()[]{},:"`')


def spell(tokens: Sequence[Token]) -> str:
    """The name that the tokens make, with each gap as one space."""
    return "".join(" " * token.spaced + token.text for token in tokens).lstrip(" ")


def plain_end(tokens: Sequence[Token], start: int) -> int:
    """The index after the run of plain words that begins with the word at `start`."""
    end = start + 1
    while (token := tokens[end]).kind == "word" or token.text.isdigit():
        if token.text in INFIX_WORDS or (token.text, tokens[end + 1].text) == ("instance", "of"):
            break
        end += 1
    return end


def irregular_in(text: str, names: Iterable[str]) -> frozenset[str]:
    """Those of `names` that the parser of `text` has to be told about."""
    return frozenset(
        name
        for name in names
        if not name.isidentifier() and all(part in text for part in name.split())
    )


class KnownNames:
    """Names by their spelling. The same name may be declared in several nested scopes."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self._declared: dict[str, list[str]] = {}
        self._first_words: set[str] = set()
        self._order: list[str] = []
        for name in sorted(names, reverse=True):
            self.add(name)

    def add(self, name: str) -> None:
        if name.isidentifier() or not _NEVER_IN_A_NAME.isdisjoint(name):
            return
        try:
            tokens = tokenize(name)[:-1]
        except FeelSyntaxError:
            return  # only backticks can spell it
        if len(tokens) > 1 and tokens[0].kind == "word":
            self._first_words.add(tokens[0].text)
            self._order.append(spell(tokens))
            self._declared.setdefault(self._order[-1], []).append(name)

    def mark(self) -> int:
        return len(self._order)

    def forget_since(self, mark: int) -> None:
        while len(self._order) > mark:
            self._declared[self._order.pop()].pop()

    def longest(self, tokens: Sequence[Token], start: int) -> tuple[int, str]:
        """The end and the declared form of the longest name at `start`, or `(start, "")`."""
        found = (start, "")
        spelling = tokens[start].text
        if spelling in self._first_words:
            for index in range(start + 1, min(start + MAX_NAME_TOKENS, len(tokens) - 1)):
                spelling += " " * tokens[index].spaced + tokens[index].text
                if declared := self._declared.get(spelling):
                    found = (index + 1, declared[-1])
        return found
