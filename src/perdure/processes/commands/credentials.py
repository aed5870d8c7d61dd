"""Finds the credentials in an action's objects, and puts a stand-in in the place of each."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

from perdure.processes.commands.filling import VARIABLE

_NAME = (
    r"(?:pass(?:word|wd|phrase)|(?<![a-z])(?:pass|pwd|auth|sig)|secret|token|credentials?"
    r"|(?:api|access|private|secret|auth)[-_]?key|authorization|cookie|session[-_]?id)"
)
_FIELD = re.compile(rf"{_NAME}$|^oauth_header$", re.IGNORECASE)
_HEADER = re.compile(
    r"auth(?!or\b)|token|secret|passw|cookie|session|signature|credential|(?<!idempotency-)key",
    re.IGNORECASE,
)
_SCHEME = r"(?:(?:bearer|basic|token|apikey|ssws|splunk|digest|oauth) +)?"
_USERINFO = r"://(?P<user>[^/?#\s]{1,2000})@"
_IN_DATA = re.compile(
    rf"""{_USERINFO}|{_NAME}"\s*:\s*"(?P<json>(?:[^"\\]|\\.)+)"|{_NAME}=(?P<pair>[^&\s"'<]+)"""
    rf"|{_NAME}>(?P<xml>[^<>\s][^<>]*)</|{_NAME}=(?P<mark>[\"'])(?P<quoted>.{{1,2000}}?)(?P=mark)",
    re.IGNORECASE,
)
# What is hidden from the person who approves a command must not be shell syntax, or a path.
_SYNTAX = r"""\s;&|$`<>(){}'"\\"""
_LEADS = (
    rf"{_NAME}=",
    rf"""{_NAME}\\?["']: *(?=\\?["'])""",
    rf"""(?:-H|--header) +["'][\w-]{{0,40}}{_NAME}: *|authorization: *""",
    rf"(?:--[a-z-]{{0,30}}{_NAME} +|sshpass +-p *)(?![\"']?[/~.*#-])",
    r"""(?:-u|--user) +["']?[\w.@-]+:(?![0-9]+\s)""",
)
_IN_SHELL = re.compile(
    rf"://(?P<user>[^/{_SYNTAX}]+)@"
    rf"""|(?:{"|".join(_LEADS)})\\?["']?{_SCHEME}(?P<word>[^{_SYNTAX}]+)""",
    re.IGNORECASE,
)
_IN_PROSE = re.compile(_USERINFO)
_NO_SECRET = re.compile(r"true|false|null|none|yes|no|[\s:;,=]*", re.IGNORECASE)
_PUBLIC = ("type", "name", "description", "user_id", "username", "kms", "kms_key_identifier")


class Sieve:
    """A secret is named by its place, so that a new value in the file takes the old one's name."""

    def __init__(self, playbook: str, is_variable: Callable[[str], bool]) -> None:
        self._playbook, self._is_variable = playbook, is_variable
        self.secrets: dict[str, str] = {}
        self.names: dict[str, str] = {}
        """The name of the secret for each stand-in."""
        self.variables: set[str] = set()
        """Those that stand where a credential does."""

    def keep(self, stand_in: str, place: str, value: str | None) -> None:
        name = self.names[stand_in] = f"{self._playbook}/{place}"
        if value is not None:
            self.secrets[name] = value

    def command(self, command: dict[str, Any], place: str, is_http: bool) -> dict[str, Any]:
        sifted: dict[str, Any] = {}
        for key, value in command.items():
            here = f"{place}/{key}"
            if key == "headers":
                sifted[key] = {
                    name: self.anything(texts, f"{here}/{name}", bool(_HEADER.search(name)))
                    for name, texts in value.items()
                }
            elif key == "command" and not is_http:
                is_prose = command.get("type", "manual") == "manual"
                sifted[key] = self._search(value, here, _IN_PROSE if is_prose else _IN_SHELL)
            else:
                sifted |= self.anything({key: value}, place)
        return sifted

    def login(self, info: dict[str, Any], place: str) -> dict[str, Any]:
        """Whatever a type of login that we do not know has may be a credential."""
        return {
            key: value if key in _PUBLIC else self.anything(value, f"{place}/{key}", True)
            for key, value in info.items()
        }

    def anything(self, value: Any, place: str, is_secret: bool = False) -> Any:
        if isinstance(value, dict):
            return {
                key: self.anything(it, f"{place}/{key}", is_secret or bool(_FIELD.search(key)))
                for key, it in value.items()
            }
        if isinstance(value, list):
            return [self.anything(it, f"{place}/{n}", is_secret) for n, it in enumerate(value)]
        if is_secret and type(value) in (str, int):
            return self._take(str(value), place)
        return self._search(value, place, _IN_DATA) if isinstance(value, str) else value

    def _search(self, text: str, place: str, pattern: re.Pattern[str]) -> str:
        pieces, end = [], 0
        for number, found in enumerate(pattern.finditer(text)):
            start, stop = found.span(found.lastgroup or 0)
            if not _NO_SECRET.fullmatch(text[start:stop]):
                pieces += [text[end:start], self._take(text[start:stop], f"{place}/{number}")]
                end = stop
        return "".join(pieces) + text[end:]

    def _take(self, text: str, place: str) -> str:
        """All of a credential's text, apart from its variables and a word such as `Bearer`."""
        end = re.match(_SCHEME, text, re.IGNORECASE).end()  # type: ignore[union-attr]
        pieces = [text[:end]]
        for found in VARIABLE.finditer(text, end):
            if found[2] or self._is_variable(found[1]) or found[0] == text[len(pieces[0]) :]:
                self.variables.add(found[1])
                pieces += [self._stand_in(text[end : found.start()], place, len(pieces)), found[0]]
                end = found.end()
        return "".join([*pieces, self._stand_in(text[end:], place, len(pieces))])

    def _stand_in(self, secret: str, place: str, number: int) -> str:
        if not secret.strip(" :;,="):
            return secret
        place += f"#{number}" if number > 1 else ""
        digest = hashlib.sha256(f"{self._playbook}/{place}".encode(errors="replace")).hexdigest()
        stand_in = f"__secret_{digest[:12]}__"
        self.keep(stand_in, place, secret)
        return stand_in
