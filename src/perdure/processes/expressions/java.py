"""Reads `${...}` templates, and bare text in the part that Java, JavaScript and Groovy share."""

import operator
import re
from collections.abc import Mapping
from typing import ClassVar

from perdure.processes.expressions import java_library as library
from perdure.processes.expressions import tree
from perdure.processes.expressions.errors import Unsupported, quoted
from perdure.processes.expressions.java_library import arithmetic, equal, member, order
from perdure.processes.expressions.parsing import AND, NUMBER, OR, Parser
from perdure.processes.expressions.program import boolean
from perdure.processes.expressions.tree import NULL, Constant, Node, Run, apply
from perdure.processes.expressions.values import (
    Function,
    concatenate,
    free,
    make_list,
    make_object,
    same,
)

_EQUALITY, _ORDER, _CONCATENATION, _SUM, _PRODUCT, _UNARY = range(3, 9)
_CONSTANTS = {"true": True, "false": False, "null": None, "undefined": None}
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", '"': '"', "'": "'", "\\": "\\", "$": "$"}
_OPENING = re.compile(r"\\?[$#]\{")
_GETTER = re.compile(r"(?:get|is)([A-Z])(\w*)")
_ENGINE = ("execution", "task")
_DECLARATIONS = (
    *("var", "let", "const", "def"),
    *("int", "long", "double", "boolean", "String", "Integer", "Long", "Double", "Boolean"),
)


def _operators(truth: Function, plus: Function) -> dict[str, tuple[int, Function]]:
    spellings: dict[str, tuple[int, Function]] = {
        "|| or": (OR, truth),
        "&& and": (AND, truth),
        "== eq": (_EQUALITY, equal),
        "!= ne": (_EQUALITY, lambda run, left, right: not equal(run, left, right)),
        "===": (_EQUALITY, same),
        "!==": (_EQUALITY, lambda run, left, right: not same(run, left, right)),
        "< lt": (_ORDER, order(operator.lt)),
        "<= le": (_ORDER, order(operator.le)),
        "> gt": (_ORDER, order(operator.gt)),
        ">= ge": (_ORDER, order(operator.ge)),
        "+": (_SUM, plus),
        "-": (_SUM, arithmetic(operator.sub)),
        "*": (_PRODUCT, arithmetic(operator.mul)),
        "/ div": (_PRODUCT, arithmetic(operator.truediv)),
        "% mod": (_PRODUCT, arithmetic(library.remainder)),
    }
    return {one: meaning for all_, meaning in spellings.items() for one in all_.split()}


class _El(Parser):
    TOKEN = re.compile(
        rf"""(?:\s|//[^\n]*|/\*.*?\*/)*+(?:(?P<number>{NUMBER})
        |(?P<word>(?:[^\W\d]|\$)[\w$]*)
        |(?P<string>"(?:[^"\\]++|\\.)*+"|'(?:[^'\\]++|\\.)*+')
        |(?P<symbol>[=!]==|[=!<>+*-]=|&&|\|\||\?\.(?!\d)|\?[?:]|\+\+|--|/\*|.)
        |(?P<end>))""",
        re.VERBOSE | re.DOTALL,
    )
    OPERATORS: ClassVar[Mapping[str, tuple[int, Function]]] = {
        **_operators(library.to_boolean, arithmetic(operator.add)),
        "+=": (_CONCATENATION, concatenate),
    }
    guesses = False

    def _truth(self, operand: Node) -> Node:
        return apply(self.OPERATORS["&&"][1], operand)

    def expression(self) -> Node:
        test = self.binary(OR)
        if self.token not in ("?", "?:", "??"):
            return test
        self.descend()
        if self.accept("?:"):
            test = tree.Shortcut(True, (test, self.expression()))
        elif self.accept("??"):
            first = apply(lambda run, value: [] if value is None else [value], test)
            found = tree.Shortcut(True, (first, apply(make_list, self.expression())))
            test = apply(member, found, Constant(0))
        else:
            self.take()
            then = self.expression()
            self.expect(":")
            test = tree.Choice(self._truth(test), then, self.expression())
        self.depth -= 1
        return test

    def operand(self) -> Node:
        if self.accept("!", "not"):
            return apply(free(operator.not_), self._truth(self.binary(_UNARY)))
        if self.accept("-"):
            return apply(arithmetic(operator.neg), self.binary(_UNARY))
        if self.accept("empty"):
            return apply(library.is_empty, self.binary(_UNARY))
        owner = self._primary()
        while True:
            if self.accept("["):
                owner = apply(member, owner, self.expression())
                self.expect("]")
            elif self.token in (".", "?."):
                owner = self._dotted(owner, self.take() == "?.", self.word())
            else:
                return owner

    def _primary(self) -> Node:
        if self.kind == "number":
            number = self.number()
            if self.token in ("L", "l", "f", "d") and self.text[self.start - 1].isdigit():
                self.take()
            return number
        if self.kind == "string":
            return self.string()
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if self.accept("["):
            return apply(make_list, *self.until("]"))
        if self.accept("{"):
            return self._object()
        if self.token in _CONSTANTS:
            return Constant(_CONSTANTS[self.take()])
        if self.kind != "word" or self.token in self.OPERATORS:
            raise self.expected("a value")
        name = self.name()
        if self.accept("("):
            return _known(library.FUNCTIONS, name, [], self.until(")"))
        return tree.Name(name)

    def name(self) -> str:
        return self.take()

    def string(self) -> Node:
        text = _ESCAPE.sub(_unescape, self.take()[1:-1])
        # Two escapes may be the halves of one character.
        halves = text.encode("utf-16-le", "surrogatepass")
        return Constant(halves.decode("utf-16-le", "surrogatepass"))

    def _object(self) -> Node:
        pairs: list[Node] = []
        while not self.accept("}"):
            if pairs:
                self.expect(",")
            key = self.string() if self.kind == "string" else Constant(self.word())
            self.expect(":")
            pairs.append(apply(make_list, key, self.expression()))
        return apply(make_object, apply(make_list, *pairs))

    def _dotted(self, owner: Node, null_safe: bool, name: str) -> Node:
        prefix = _spelling(owner)
        arguments = self.until(")") if self.accept("(") else None
        if prefix in _ENGINE and (call := _engine_call(name, arguments)):
            return call
        if arguments is None:
            return apply(member, owner, Constant(name))
        if f"{prefix}.{name}" in library.FUNCTIONS:
            return _known(library.FUNCTIONS, f"{prefix}.{name}", [], arguments)
        if name == "getValue" and isinstance(owner, tree.Apply) and owner.function is tree.lookup:
            return owner
        getter = _GETTER.fullmatch(name)
        if getter and name not in library.METHODS and not arguments:
            self.guesses = True
            return apply(member, owner, Constant(getter[1].lower() + getter[2]))
        call = _known(library.METHODS, name, [owner], arguments)
        return tree.Apply(_unless_null(call.function), call.arguments) if null_safe else call


class _Java(_El):
    OPERATORS: ClassVar[Mapping[str, tuple[int, Function]]] = {
        **_operators(free(bool), library.plus),
        "in": (_ORDER, lambda run, item, owner: library.contains(run, owner, item)),
    }

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.statements = False

    def logical(self, decisive: bool, truth: Function, parts: list[Node]) -> Node:
        return tree.Shortcut(decisive, tuple(parts))

    def name(self) -> str:
        """Words on one line are one name, as in `Service Level == 'Premium'`."""
        words = [self.take()]
        if words == ["new"] and self.kind == "word":
            raise Unsupported("`new`")
        while self.kind == "word" and self._gap() == " ":
            if self.token in self.OPERATORS or self.token == "else":
                break
            words.append(self.take())
        return " ".join(words)

    def _gap(self) -> str:
        return self.text[self.previous : self.start]

    def string(self) -> Node:
        if self.token[0] == '"' and re.search(r"(?<!\\)\$[{a-zA-Z]", self.token):
            raise Unsupported("a `$` within a string, which only Groovy fills in")
        return super().string()

    def block(self, closer: str) -> Node:
        parts = []
        while self.token != closer:
            if self.accept(";"):
                continue
            returns = not closer and self.accept("return")
            parts.append(self._statement())
            ended = self.text[self.previous - 1] in "};" or "\n" in self._gap()
            if not ended and self.token not in (";", closer):
                raise self.expected("an operator or the end")
            while returns and self.accept(";"):
                pass
            if returns and self.token:
                raise self.expected("the end")
        self.statements |= len(parts) != 1
        return parts[0] if len(parts) == 1 else tree.Block(tuple(parts))

    def _statement(self) -> Node:
        if self.accept("if"):
            self.statements = True
            self.expect("(")
            test = self.expression()
            self.expect(")")
            then = self._branch()
            return tree.Choice(test, then, self._branch() if self.accept("else") else NULL)
        start = self.start
        declares = self.accept(*_DECLARATIONS) and self.kind == "word"
        if not declares:
            self.seek(start)
        if self.kind == "word":
            name = self.take()
            if self.token in ("=", "+=", "-=", "*=", "++", "--"):
                return self._assignment(name, declares)
        self.seek(start)
        return self.expression()

    def _assignment(self, name: str, declares: bool) -> Node:
        self.statements = True
        symbol = self.take()
        value = Constant(1) if symbol in ("++", "--") else self.expression()
        if symbol != "=":
            value = apply(self.OPERATORS[symbol[0]][1], tree.Name(name), value)
        return tree.Assign(value, (tree.Variable(name, local=declares),))

    def _branch(self) -> Node:
        self.descend()
        if self.accept("{"):
            branch = self.block("}")
            self.take()
        else:
            branch = self._statement()
            self.accept(";")
        self.depth -= 1
        return branch


def read_java(text: str) -> tree.Interpreted:
    parser = _Java(text)
    root = parser.block("")
    return tree.Interpreted(root, bool, statements=parser.statements, guesses=parser.guesses)


def read_template(text: str) -> tree.Interpreted:
    """One `${...}` alone keeps the type of its value. Anything more is text."""
    parts: list[Node] = []
    position, guesses = 0, False
    while opening := _OPENING.search(text, position):
        parts.append(Constant(text[position : opening.start()]))
        position = opening.end()
        if opening[0][0] == "\\":
            parts.append(Constant(opening[0][1:]))
            continue
        parser = _El(text, position)
        parts.append(parser.expression())
        if parser.token != "}":
            raise parser.expected("an operator or `}`")
        position, guesses = parser.end, guesses or parser.guesses
    parts.append(Constant(text[position:]))
    alone = len(parts) == 3 and _OPENING.match(text.lstrip()) and not text[position:].strip()
    root = parts[1] if alone else apply(concatenate, *parts)
    return tree.Interpreted(root, boolean, guesses=guesses)


def is_template(text: str) -> bool:
    return "${" in text or "#{" in text


def _unescape(match: re.Match[str]) -> str:
    if len(match[1]) > 1:
        return chr(int(match[1][1:], 16))
    return _ESCAPED.get(match[1], match[0])  # others are kept, for regular expressions


def _known(
    table: Mapping[str, library.Entry], name: str, owner: list[Node], rest: list[Node]
) -> tree.Apply:
    if name not in table:
        raise Unsupported(quoted(f"{name}()"))
    function, least, most = table[name]
    if not least <= len(rest) <= most:
        raise Unsupported(f"`{name}()` with {len(rest)} argument(s)")
    return tree.Apply(function, (*owner, *rest))


def _unless_null(function: Function) -> Function:
    return lambda run, owner, *rest: None if owner is None else function(run, owner, *rest)


def _spelling(owner: Node) -> str:
    """`a` or `a.b`, if the tree is no more than that."""
    match owner:
        case tree.Name(name):
            return name
        case tree.Apply(function, (tree.Name(name), Constant(str() as key))) if function is member:
            return f"{name}.{key}"
    return ""


def _engine_call(name: str, arguments: list[Node] | None) -> Node | None:
    """The methods of Camunda 7's `execution` that concern variables."""
    match name.replace("Local", "").replace("Typed", ""), arguments:
        case "getVariable", [variable]:
            return apply(tree.lookup, variable, NULL)
        case "hasVariable", [variable]:
            return apply(Run.has, variable)
        case "setVariable", [variable, value]:
            return apply(Run.write, variable, value)
        case "removeVariable", [variable]:
            return apply(Run.remove, variable)
        case (("businessKey" | "processBusinessKey"), None) | (
            ("getBusinessKey" | "getProcessBusinessKey"),
            [],
        ):
            return apply(tree.lookup, Constant("businessKey"), NULL)
    return None
