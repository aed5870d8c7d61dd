"""Fills a shell command so that each value is one piece of data, or refuses the value.

It follows only the syntax that it is sure of. From the first thing that it does not follow, and
wherever the text will be read as code a second time, a value must be a plain word.
"""

import re
import unicodedata

from perdure.errors import BadValue
from perdure.processes.commands.filling import NUMBER, Filler, Slot

_WORD = re.compile(r"\w[\w.:@-]*", re.ASCII)
_PATH = re.compile(r"[\w./][\w./:@-]*", re.ASCII)

_LANGUAGES = r"(?:(?:ba|da|z|k|c|fi)?sh|python[0-9.]*|perl|ruby|node|php|pwsh|powershell)"
# These count anywhere in a script, since a value can get to them through a variable or a pipe.
_EVALUATES = re.compile(
    "|".join(
        [
            r"\(\(|\$\[|\$\{(?![A-Za-z_]\w*\})|\]\+?=",  # arithmetic, in which bash runs $(...)
            r"\[\[.{0,500}\s-(?:eq|ne|[lg][te])\s",
            r"[<>]&(?![0-9-])",  # bash expands this word twice
            r"\$\$\(",  # shells disagree about it
            r"=\(",  # after a mistake in an array, bash goes on at the next line, even in quotes
            r"\S\\\n",  # a word or an operator that goes on in the next line
            r"(?<![\w./-])(?:eval|let|declare|typeset|trap|alias)\s",
            r"(?:^|[;&|({])[ \t]*(?:source|\.) +<",
            rf"\|[ \t]*(?:sudo +)?(?:[\w/]*/)?{_LANGUAGES}(?: +-\w*)*[ \t]*(?:$|[;&|)])",
            rf'\b{_LANGUAGES} +-\w*[ce] +"[^"]*\$',
        ]
    ),
    re.MULTILINE,
)
_TAKES_CODE = re.compile(
    r"ssh|su|watch|xargs|parallel|[gmn]?awk|sed|mysql|psql|sqlite3|osqueryi|read|unset|local|-v"
)
_POSIX = re.compile(r"\\.?|\$\{\w+\}|\$[({'\"]|<<|[<>]&|&>|.", re.DOTALL)


def fill_command(kind: str, text: str, filler: Filler) -> str:
    parts = list(filler.parts(text))
    whole = "x".join(own for own, _ in parts)
    shell = _PowerShell(whole) if kind == "powershell" else _Posix(whole)
    filled = []
    for own, slot in parts:
        shell.follow(own)
        filled.append(own)
        if slot is not None:
            if re.search(shell.joins, own[-300:]):
                raise slot.refused("would join the $ or the escape before it. Part them by quotes.")
            filled.append(shell.place(slot))
    command = "".join(filled)
    unseen = {it for it in set(command) if unicodedata.category(it) in ("Cc", "Cf")} - {"\n", "\t"}
    if unseen and (unseen != {"\r"} or "\r" in command.replace("\r\n", "")):
        raise BadValue(
            "The command or one of its values has a control character, which could hide part of "
            "it from the person who approves it. Take the character out."
        )
    return command


def _plain_word(slot: Slot) -> str:
    if _WORD.fullmatch(slot.text) or NUMBER.fullmatch(slot.text):
        return slot.text
    raise slot.refused(
        "stands where quoting cannot keep it from being read as code, so it may have only letters, "
        "digits and . : @ _ -. Make it a simple argument, or give this step a handler."
    )


class _Posix:
    joins = r"(?:\$\w*|(?<!\\)(?:\\\\)*\\)\Z"

    def __init__(self, whole: str) -> None:
        self.lost = _EVALUATES.search(whole) is not None
        self.open: list[str] = []  # quotes, parentheses and a comment, innermost last
        self.words = [""]  # of the current simple command
        self.outer: list[list[str]] = []
        self.at_start = True

    def follow(self, text: str) -> None:
        at = 0
        while at < len(text) and not self.lost:
            literal = self.open[-1:] in (["'"], ["#"])
            token = text[at] if literal else _POSIX.match(text, at)[0]  # type: ignore[index]
            at += len(token)
            if token == '$"' and self.open[-1:] == ['"']:
                token = '"'
            if token != "\\\n":
                self._take(token)

    def _take(self, token: str) -> None:
        inside, at_start, self.at_start = "".join(self.open[-1:]), self.at_start, False
        if inside == "#":
            if token == "\n":
                self.open.pop()
                self._take(token)
        elif token == inside and inside in "'\"":
            self.open.pop()
        elif inside == "'" or (inside == '"' and token not in ("`", "$(", "${")):
            self._extend_word(token)
        elif token in ("`", "${", "$'", '$"', "<<") or (token == "#" and self.words[-1] == ")"):
            self.lost = True
        elif token in ("'", '"') or (token == "#" and at_start):
            self.open.append(token)
        elif token in ("$(", "("):
            self.open.append("(")
            self.outer.append(self.words)
            self.words, self.at_start = [""], True
        elif token == ")":
            # The patterns of a `case` end in a parenthesis that closes nothing.
            self.lost = inside != "("
            if not self.lost:
                self.open.pop()
                self.words = [*self.outer.pop()[:-1], ")"]
        elif token[0] in " \t\n;&|<>":
            self.lost = self.words[-1] == "case"
            self.words = [""] if token in "\n;&|" else [*filter(None, self.words), ""]
            del self.words[100:-100]
            self.at_start = True
        else:
            self._extend_word(token)

    def _extend_word(self, text: str) -> None:
        self.words[-1] = (self.words[-1] + text)[:200]

    def place(self, slot: Slot) -> str:
        text, inside = slot.text, "".join(self.open[-1:])
        is_option = text.startswith("-") and not (self.words[-1] or NUMBER.fullmatch(text))
        if is_option and "--" not in self.words:
            raise slot.refused("begins with -, so it would be an option. Put -- before it.")
        is_code = self.lost or inside == "#" or any(map(_is_code, [*self.outer, self.words]))
        self._extend_word("x" if text else "")
        self.at_start = False
        if is_code:
            return _plain_word(slot)
        if _PATH.fullmatch(text) or NUMBER.fullmatch(text):
            return text
        escaped = text.replace("'", "'\\''")
        return {"'": escaped, '"': f"\"'{escaped}'\""}.get(inside, f"'{escaped}'")


def _is_code(words: list[str]) -> bool:
    """Whether the last word of a simple command is likely to be a program's source."""
    words = [word.replace("\\", "") for word in words if word != "--"]
    names = [word.rpartition("/")[2] for word in words[:-1]]
    options = [word for word in words[-2:] if re.match(r"-\w*[ceErp]|--eval|--command", word)]
    if options and any(re.fullmatch(_LANGUAGES, name) for name in names):
        return True
    if "-v" in names and not {"printf", "test", "[", "[["} & set(names):
        names = [name for name in names if name != "-v"]
    return any(_TAKES_CODE.fullmatch(name) for name in names)


class _PowerShell:
    joins = r"(?:\$[\w:]*|`)\Z"
    _single, _double = "'\u2018\u2019\u201a\u201b", '"\u201c\u201d\u201e'
    _unfollowed = re.compile(
        r"""@['"]|<\#|--%|\$[({]|[\u2018-\u201e]"""
        r"|\b(?:iex|invoke-expression|scriptblock|add-type|cmd|pwsh|powershell|bash|ssh)\b",
        re.IGNORECASE,
    )

    def __init__(self, whole: str) -> None:
        self.lost = self._unfollowed.search(whole) is not None
        self.inside = ""
        self.last = " "

    def follow(self, text: str) -> None:
        escaped = False
        for it in text:
            if escaped or (it == "`" and self.inside in ("", '"')):
                escaped = not escaped
            elif self.inside:
                ends = "\r\n" if self.inside == "#" else self.inside
                self.inside = "" if it in ends else self.inside
            elif it in "'\"#":
                self.inside = it
                self.lost |= it == "#" and not self.last.isspace()
            self.last = it

    def place(self, slot: Slot) -> str:
        starts_a_word = self.last.isspace() or self.last in "(,="
        self.last = "x"
        if self.lost or self.inside == "#" or not (self.inside or starts_a_word):
            return _plain_word(slot)
        if self.inside == '"':
            return re.sub(f"[`${self._double}]", r"`\g<0>", slot.text)
        if not self.inside and slot.text.startswith("-") and not NUMBER.fullmatch(slot.text):
            raise slot.refused("begins with -, so a program would take it for an option.")
        doubled = re.sub(f"[{self._single}]", r"\g<0>\g<0>", slot.text)
        return doubled if self.inside or NUMBER.fullmatch(doubled) else f"'{doubled}'"
