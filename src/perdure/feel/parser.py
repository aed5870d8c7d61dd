"""FEEL's grammar, by precedence climbing."""

from functools import lru_cache

from perdure.feel import tree
from perdure.feel.lexer import string_value
from perdure.feel.names import INFIX_WORDS, PREFIX_WORDS, KnownNames
from perdure.feel.numbers import parse_number
from perdure.feel.reader import Reader
from perdure.feel.tree import Node

_OR, _AND, _COMPARISON, _INSTANCE, _SUM, _PRODUCT, _POWER, _NEGATION = range(1, 9)
_COMPARISONS = ("=", "!=", "<", "<=", ">", ">=")
_PRECEDENCE = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys((*_COMPARISONS, "between", "in"), _COMPARISON),
    "instance": _INSTANCE,
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/", _PRODUCT),
    "**": _POWER,
}
_CONSTANTS = {"true": True, "false": False, "null": None}
_FUNCTIONS_WITH_KEYWORDS = [
    name.split()
    for name in ("date and time", "years and months duration", "get or else", "and", "or")
]
_MAX_CACHED_LENGTH = 4_000


def parse(
    text: str, variables: frozenset[str] = frozenset(), members: frozenset[str] = frozenset()
) -> Node:
    """The tree of `text`, given the irregular names of variables and of entries within them."""
    return (_cached if len(text) <= _MAX_CACHED_LENGTH else _parse)(text, variables, members)


def _parse(text: str, variables: frozenset[str], members: frozenset[str]) -> Node:
    parser = Parser(text, variables, members)
    root = parser.expression()
    if parser.token.kind != "end":
        raise parser.expected("an operator or the end")
    return root


_cached = lru_cache(maxsize=1024)(_parse)


class Parser(Reader):
    def __init__(self, text: str, variables: frozenset[str], members: frozenset[str]) -> None:
        super().__init__(text)
        self.variables = KnownNames(variables)
        self.members = KnownNames(members)  # names only after a dot and in a filter
        self.open_filters = 0
        self.open_intervals = 0
        self.question_marks = 0

    def expression(self, lowest: int = _OR, left: Node | None = None) -> Node:
        self.descend()
        left = left or self.operand()
        while (precedence := _PRECEDENCE.get(self.token.text, 0)) >= lowest:
            if self.at("=", "=") and not self.peek().spaced:  # or it would be `a = (= b)`
                raise self.error("expected '=', found '==': FEEL compares with '='")
            operator = self.take().text
            if operator == "between":
                low = self.expression(_SUM)
                self.expect("and")
                left = tree.Between(left, low, self.expression(_SUM))
            elif operator == "in":
                left = tree.In(left, self.tests())
            elif operator == "instance":
                self.expect("of")
                left = tree.InstanceOf(left, self.type())
            else:
                build = tree.Logical if precedence <= _AND else tree.Binary
                left = build(operator, left, self.expression(precedence + 1))
        self.depth -= 1
        return left

    def operand(self) -> Node:
        if self.accept("-"):
            return tree.Negation(self.expression(_NEGATION))
        if self.token.text in _COMPARISONS:
            return tree.UnaryTest(self.take().text, self.expression(_SUM))
        return self.suffixes(self.word() if self.token.kind == "word" else self.primary())

    def suffixes(self, target: Node) -> Node:
        while True:
            if self.accept("."):
                target = tree.Path(target, self.name(self.members))
            elif self.accept("("):
                target = self.call(target)
            elif self.token.text == "[" and not self.at_interval_end():
                self.take()
                self.open_filters += 1
                target = tree.Filter(target, self.expression())
                self.open_filters -= 1
                self.expect("]")
            else:
                return target

    def at_interval_end(self) -> bool:
        """Tells the last bracket of `[1..n[` from the start of a filter on `n`."""
        following = self.peek()
        if following.kind in ("symbol", "end"):
            return self.open_intervals > 0 and following.text not in ("(", "-", "@", "{", "[")
        return self.open_intervals > 0 and following.text in (*INFIX_WORDS, "instance")

    def primary(self) -> Node:
        if self.token.kind == "number":
            return tree.Literal(parse_number(self.take().text))
        if self.token.kind == "string":
            return tree.Literal(string_value(self.take()))
        if self.token.kind == "backticks":
            return tree.Name(self.name())
        if self.accept("@"):
            if self.token.kind != "string":
                raise self.expected("a date, a time or a duration in quotes")
            return tree.TemporalLiteral(string_value(self.take()))
        if self.accept("("):
            return self.close_parenthesis(self.expression())
        if self.accept("["):
            return self.list_or_interval()
        if self.token.text == "]" and self.peek().text not in ("", "]", ")", "}", ","):
            self.take()
            return self.interval(self.expression(), start_included=False)
        if self.accept("{"):
            return self.context()
        raise self.expected("an expression")

    def word(self) -> Node:
        known = (self.members, self.variables) if self.open_filters else (self.variables,)
        word = self.token.text
        for words in _FUNCTIONS_WITH_KEYWORDS:
            if word == words[0] and self.at(*words, "("):
                self.index += len(words)
                return tree.Name(" ".join(words))
        is_keyword = word in PREFIX_WORDS or word in INFIX_WORDS
        if is_keyword and not any(names.longest(self.tokens, self.index)[1] for names in known):
            if word in _CONSTANTS:
                return tree.Literal(_CONSTANTS[self.take().text])
            if word == "if":
                return self.conditional()
            if self.accept("function", "("):
                return self.function()
            if word in ("for", "some", "every"):
                return self.iteration()
            if word in INFIX_WORDS:
                raise self.expected("an expression")
        name = self.name(*known)
        self.question_marks += name == "?"
        return tree.Name(name)

    def close_parenthesis(self, inner: Node) -> Node:
        if self.token.text == "..":
            return self.interval(inner, start_included=False)
        self.expect(")")
        return inner

    def list_or_interval(self) -> Node:
        # In `[]1..2]]` the second bracket opens an interval, and does not end an empty list.
        following = self.peek()
        starts_value = following.kind in ("number", "string") or following.text == "@"
        if following.kind == "word":
            starts_value = following.text not in (*INFIX_WORDS, "instance")
        if not starts_value and self.accept("]"):
            return tree.ListOf(())
        items = [self.expression()]
        if self.token.text == "..":
            return self.interval(items[0], start_included=True)
        while not self.accept("]"):
            if not self.accept(","):
                raise self.expected("',' or ']'")
            items.append(self.expression())
        return tree.ListOf(tuple(items))

    def interval(self, start: Node, start_included: bool) -> Node:
        self.expect("..")
        self.open_intervals += 1
        end = self.expression(_SUM)
        self.open_intervals -= 1
        if self.token.text not in ("]", ")", "["):
            raise self.expected("']', ')' or '[' to end the range")
        return tree.Interval(start, end, start_included, self.take().text == "]")

    def tests(self) -> tuple[Node, ...]:
        """What follows `in`: one test, or several in parentheses."""
        outer_marks = self.question_marks
        if not self.accept("("):
            tests = [self.test(_SUM)]
        else:
            tests = [self.test(_OR)]
            while self.accept(","):
                tests.append(self.test(_OR))
            if len(tests) > 1 or isinstance(tests[0], tree.Predicate):
                self.expect(")")
            else:  # the parenthesis only began the test, as in `(1..2]` and `(a + b) * 2`
                tests = [self.expression(_SUM, self.suffixes(self.close_parenthesis(tests[0])))]
        self.question_marks = outer_marks
        return tuple(tests)

    def test(self, lowest: int) -> Node:
        marks = self.question_marks
        test = self.expression(lowest)
        return tree.Predicate(test) if self.question_marks > marks else test

    def context(self) -> Node:
        mark = self.variables.mark()
        entries = []
        for _ in self.items_until("}"):
            key = self.key()
            self.members.add(key)
            # A function may call itself, but `{a+b: a+b}` adds.
            is_function = self.at("function", "(")
            if is_function:
                self.variables.add(key)
            entries.append((key, self.expression()))
            if not is_function:
                self.variables.add(key)
        self.variables.forget_since(mark)
        return tree.ContextOf(tuple(entries))

    def conditional(self) -> Node:
        branches = []
        while self.accept("if"):  # a loop, so that a long `else if` chain is not nesting
            condition = self.expression()
            self.expect("then")
            branches.append((condition, self.expression()))
            self.expect("else")
        result = self.expression()
        for condition, then in reversed(branches):
            result = tree.If(condition, then, result)
        return result

    def iteration(self) -> Node:
        keyword = self.take().text
        mark, depth = self.variables.mark(), self.depth
        loops: list[tree.Loop] = []
        while not loops or self.accept(","):
            if loops:
                self.descend()
            name = self.new_name(before="in")
            self.expect("in")
            source = self.expression()
            loops.append(tree.Loop(name, source, self.expression() if self.accept("..") else None))
            self.variables.add(name)
        self.expect("return" if keyword == "for" else "satisfies")
        body = self.expression()
        self.variables.forget_since(mark)
        self.depth = depth
        return tree.Iteration(keyword, tuple(loops), body)

    def function(self) -> Node:
        mark = self.variables.mark()
        parameters: dict[str, tree.Type] = {}
        for _ in self.items_until(")"):
            name = self.new_name()
            if name in parameters:
                raise self.error(f"expected each parameter once, found {name!r} twice")
            parameters[name] = self.type() if self.accept(":") else tree.ANY
            self.variables.add(name)
        if self.at("external", "{"):
            raise self.error("expected a body in FEEL, since external functions are not run")
        body = self.expression()
        self.variables.forget_since(mark)
        return tree.FunctionOf(tuple(parameters.items()), body)

    def call(self, function: Node) -> Node:
        named = self.at_named_argument()
        names, arguments = [], []
        for _ in self.items_until(")"):
            if named:
                names.append(self.new_name())
                self.expect(":")
            arguments.append(self.expression())
        return tree.Call(function, tuple(arguments), tuple(names))
