"""A cursor over tokens, which reads the parts that hold no expression: names and types."""

from collections.abc import Iterator

from perdure.feel.errors import FeelSyntaxError
from perdure.feel.lexer import Token, string_value, syntax_error, tokenize
from perdure.feel.limits import check_nesting
from perdure.feel.names import MAX_NAME_TOKENS, KnownNames, plain_end, spell
from perdure.feel.tree import Type

_NAME_SYMBOLS = frozenset({".", "/", "-", "+", "*"})
_TYPES = (  # each before any other that it starts with
    *("years and months duration", "days and time duration", "date and time", "date", "time"),
    *("number", "string", "boolean", "list", "range", "context", "function", "Any", "Null"),
)


class Reader:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = tokenize(text)
        self.index = 0
        self.depth = 0

    @property
    def token(self) -> Token:
        return self.tokens[self.index]

    def peek(self) -> Token:
        return self.tokens[min(self.index + 1, len(self.tokens) - 1)]

    def take(self) -> Token:
        self.index += 1
        return self.tokens[self.index - 1]

    def at(self, *texts: str) -> bool:
        return texts == tuple(it.text for it in self.tokens[self.index : self.index + len(texts)])

    def accept(self, *texts: str) -> bool:
        found = self.token.text == texts[0] and self.at(*texts)
        if found:
            self.index += len(texts)
        return found

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.expected(repr(text))

    def expected(self, what: str) -> FeelSyntaxError:
        found = "the end" if self.token.kind == "end" else repr(self.token.text[:40])
        return self.error(f"expected {what}, found {found}")

    def error(self, reason: str) -> FeelSyntaxError:
        return syntax_error(self.text, self.token.offset, reason)

    def descend(self) -> None:
        self.depth += 1
        check_nesting(self.depth, "The expression")

    def items_until(self, closer: str) -> Iterator[None]:
        """Yields at each item of a list with commas, for the caller to read it."""
        if self.accept(closer):
            return
        yield
        while not self.accept(closer):
            if not self.accept(","):
                raise self.expected(f"',' or {closer!r}")
            yield

    def name(self, *known: KnownNames) -> str:
        """A name that is being used: the longest known one, or else a run of plain words."""
        if self.token.kind == "backticks":
            return self.take().text[1:-1]
        if self.token.kind != "word":
            raise self.expected("a name")
        start = self.index
        self.index = plain_end(self.tokens, start)
        name = spell(self.tokens[start : self.index])
        for names in known:
            end, declared = names.longest(self.tokens, start)
            if end >= self.index:
                self.index, name = end, declared
        return name

    def new_name(self, before: str = ":") -> str:
        """A name that is being declared, where an operator cannot mean anything else."""
        if self.token.kind != "word":
            return self.name()
        start, self.index = self.index, self._new_name_end(before, len(self.tokens))
        return spell(self.tokens[start : self.index])

    def _new_name_end(self, before: str, limit: int) -> int:
        end = self.index + 1
        while end < limit and (token := self.tokens[end]).text != before:
            if token.kind not in ("word", "number") and token.text not in _NAME_SYMBOLS:
                break
            end += 1
        return end

    def at_named_argument(self) -> bool:
        if self.token.kind == "word":
            return self.tokens[self._new_name_end(":", self.index + MAX_NAME_TOKENS)].text == ":"
        return self.token.kind == "backticks" and self.peek().text == ":"

    def key(self) -> str:
        """The key of a context's entry, and its colon."""
        key = string_value(self.take()) if self.token.kind == "string" else self.new_name()
        self.expect(":")
        return key

    def type(self) -> Type:
        kind = next((kind for kind in _TYPES if self.accept(*kind.split())), None)
        if kind is None:
            raise self.expected("a type, such as number or list<string>")
        if kind not in ("list", "range", "context", "function") or not self.accept("<"):
            return Type(kind)
        self.descend()
        parts, keys = [], []
        if kind in ("list", "range"):
            parts.append(self._inner_type())
            self.expect(">")
        else:
            for _ in self.items_until(">"):
                if kind == "context":
                    keys.append(self.key())
                parts.append(self._inner_type())
        if kind == "function":
            self.expect("->")
            parts.append(self.type())
        self.depth -= 1
        return Type(kind, tuple(parts), tuple(keys))

    def _inner_type(self) -> Type:
        inner = self.type()
        if (token := self.token).text == ">=":  # in `list<number>=true`, that is two tokens
            equals = Token("symbol", "=", token.offset + 1, False)
            self.tokens[self.index : self.index + 1] = [token._replace(text=">"), equals]
        return inner
