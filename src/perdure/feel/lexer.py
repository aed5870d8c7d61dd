"""Text to tokens. A name may be several tokens: see `names`."""

import re
from typing import NamedTuple

from perdure.feel.errors import FeelSyntaxError

_SPACE = r"\s\u180e\u200b\ufeff"
_NAME_START = (
    r"A-Za-z_?\xc0-\xd6\xd8-\xf6\xf8-\u02ff\u0370-\u037d\u037f-\u167f\u1681-\u180d\u180f-\u1fff"
    r"\u200c\u200d\u2070-\u218f\u2c00-\u2fef\u3001-\ud7ff\uf900-\ufdcf\ufdf0-\ufefe\uff00-\ufffd"
    r"\U00010000-\U000effff"
)
_NAME_PART = _NAME_START + r"0-9\xb7\u0300-\u036f\u203f\u2040'\u2019"
_TOKEN = re.compile(
    rf"""(?P<space>[{_SPACE}]+|//[^\n\r]*|/\*.*?\*/)
    |(?P<number>(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<word>[{_NAME_START}][{_NAME_PART}]*)
    |(?P<string>"(?:[^"\\]++|\\.)*+")
    |(?P<backticks>`[^`]*`)
    |(?P<unclosed>["`]|/\*)
    |(?P<symbol>\.\.|\*\*|<=|>=|!=|->|.)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|U(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t", '"': '"', "'": "'", "\\": "\\"}


class Token(NamedTuple):
    kind: str
    text: str
    offset: int
    spaced: bool
    """Whether white space or a comment comes before it."""


def syntax_error(text: str, offset: int, reason: str) -> FeelSyntaxError:
    line_start = text.rfind("\n", 0, offset) + 1
    return FeelSyntaxError(reason, text.count("\n", 0, offset) + 1, offset - line_start + 1)


def tokenize(text: str) -> list[Token]:
    """The tokens of `text`, and then one of the kind `end`."""
    tokens = []
    spaced = False
    for match in _TOKEN.finditer(text):
        kind = match.lastgroup or ""
        if kind == "unclosed":
            closer = "*/" if match[0] == "/*" else match[0]
            raise syntax_error(text, match.start(), f"expected {closer} to close this {match[0]}")
        if kind != "space":
            tokens.append(Token(kind, match[0], match.start(), spaced))
        spaced = kind == "space"
    return [*tokens, Token("end", "", len(text), spaced)]


def string_value(token: Token) -> str:
    text = _ESCAPE.sub(_unescape, token.text[1:-1])
    # Two escapes may be the halves of one character.
    return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "surrogatepass")


def _unescape(match: re.Match[str]) -> str:
    if len(match[1]) > 1:
        return chr(int(match[1][1:], 16))
    return _ESCAPED.get(match[1], match[0])  # others are kept, for regular expressions
