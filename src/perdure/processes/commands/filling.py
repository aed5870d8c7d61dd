"""Puts variables and secrets into a command's text, and scrubs the secrets from its result."""

import base64
import html
import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple
from urllib.parse import quote, quote_plus, unquote

from perdure.errors import BadValue
from perdure.processes.commands.model import Action
from perdure.processes.commands.policy import Policy

VARIABLE = re.compile(r"(__[^\W_][\w.-]{0,250}?__)(:value)?")
STAND_IN = re.compile(r"__secret_[0-9a-f]{12}__")
NUMBER = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?")
SCRUBBED = "[secret]"
SHORTEST_SCRUBBED = 4

_PYTHONS_OWN = {"__name__", "__main__", "__init__", "__file__", "__import__", "__pycache__"}


class Slot(NamedTuple):
    name: str
    value: Any

    @property
    def text(self) -> str:
        return self.value if isinstance(self.value, str) else as_json(self.value)

    def refused(self, why: str) -> BadValue:
        return BadValue(f"The value of {self.name} {why}")


def as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)


class Filler:
    """Without `secrets` it fills text to be shown, in which each secret stays a name."""

    def __init__(
        self,
        action: Action,
        variables: Mapping[str, Any],
        policy: Policy | None = None,
        secrets: Mapping[str, str] | None = None,
        *,
        keeps_unset: bool = False,
    ) -> None:
        self.action, self.policy = action, policy or Policy()
        self.variables, self._secrets, self._keeps_unset = variables, secrets, keeps_unset
        self._hidden: set[str] = set()
        self.read: dict[str, Any] = {}
        """The variables that it has used, from which the same text can be made again."""
        self.unset: dict[str, None] = {}
        """Those that it has left as names, for want of a value."""

    def parts(self, text: str) -> Iterator[tuple[str, Slot | None]]:
        """Each run of the file's own text, with the value after it. No value is searched again."""
        literal, end = "", 0
        for found in VARIABLE.finditer(text):
            literal += text[end : found.start()]
            name, end = found[1], found.end()
            value = self._value(name)
            if value is not None and STAND_IN.fullmatch(name):
                literal += str(value) if name in self.action.secrets else found[0]
            elif value is not None:
                yield literal, Slot(name, value)
                literal = ""
            elif _is_just_text(found):
                literal += name
            elif self._keeps_unset:
                literal += name
                self.unset[name] = None
            else:
                raise BadValue(
                    f"The command uses the variable {name}, which is not set. Give it as input, "
                    "or give it a value in the playbook."
                )
        yield literal + text[end:], None

    def fill(self, text: str, encode: Callable[[Slot], str] = lambda slot: slot.text) -> str:
        return "".join(own + (encode(slot) if slot else "") for own, slot in self.parts(text))

    def fill_all(self, value: Any) -> Any:
        return each_text(value, self.fill)

    def login(self, holder: Mapping[str, Any]) -> dict[str, str]:
        """`user`, `password`, `token`, `oauth_header` and `private_key`, where it has them."""
        info = self.action.logins.get(str(holder.get("authentication_info")), {})
        given = {key: str(it) for key, it in info.items() if isinstance(it, str | int) and it != ""}
        user = self.fill(given.get("user_id") or given.get("username", ""))
        if info.get("kms") in (True, "true") or (
            "kms" not in info and "kms_key_identifier" in given
        ):
            name = self.fill(given.get("kms_key_identifier", ""))
            secret = name if self._secrets is None else self.hide(self.policy.secret(name))
            field = {"oauth2": "token", "private-key": "private_key"}.get(given.get("type", ""))
            if not (field or user) and self._secrets is not None:
                user, colon, secret = secret.partition(":")
                if not colon:
                    raise BadValue(f"The playbook names no user, so set {name} to USER:PASSWORD.")
            return {"user": user, field or "password": self.hide(secret)}
        fields = ("password", "token", "oauth_header", "private_key")
        return {"user": user} | {
            it: self.hide(self.fill(given[it])) for it in fields if it in given
        }

    def hide(self, secret: str) -> str:
        """Remember to scrub it, in each form in which a server is likely to send it back."""
        if self._secrets is not None:
            cookies = re.findall(r"(?:^|; *)[\w.-]+=([^;]{8,})", secret)
            for text in {secret, unquote(secret), *cookies}:
                escaped = json.dumps(text)[1:-1]
                forms = [text, quote(text, safe=""), quote(text), quote_plus(text), escaped]
                forms += [escaped.replace("/", "\\/"), html.escape(text), repr(text)[1:-1]]
                forms.append(base64.b64encode(text.encode()).decode().rstrip("="))
                self._hidden.update(forms if len(text) >= SHORTEST_SCRUBBED else ())
        return secret

    def scrub(self, value: Any) -> Any:
        if not self._hidden:
            return value
        pattern = re.compile("|".join(map(re.escape, sorted(self._hidden, key=len, reverse=True))))
        return each_text(value, lambda text: pattern.sub(SCRUBBED, text), numbers=True)

    def _value(self, name: str) -> Any:
        is_stand_in = STAND_IN.fullmatch(name)
        value = None if is_stand_in else self.variables.get(name)
        if value is not None:
            self.read[name] = value
        if name not in self.action.secrets and name not in self.policy.secrets:
            return value
        if self._secrets is None:
            return name
        if value in (None, ""):
            stored = self._secrets.get(self.action.secrets.get(name, ""))
            value = self.policy.secret(name) if name in self.policy.secrets else stored
        if value is None and is_stand_in:
            raise BadValue(
                f"The credential at {self.action.secrets[name]} is no longer in the playbook's "
                "file, and is never stored. Put it back, and load the file again."
            )
        if value is not None:
            self.hide(Slot(name, value).text)
        return value


def _is_just_text(found: re.Match[str]) -> bool:
    """As in `python -m __main__` or `?device__site__name=x`."""
    text, (start, end) = found.string, found.span()
    inside_a_word = text[start - 1 : start].isalnum() and text[end : end + 1].isalnum()
    return not found[2] and (inside_a_word or found[1] in _PYTHONS_OWN)


def each_text(value: Any, change: Callable[[str], str], *, numbers: bool = False) -> Any:
    """A copy of a JSON value, with each string and key changed."""
    if isinstance(value, str):
        return change(value)
    if isinstance(value, list | tuple):
        return [each_text(item, change, numbers=numbers) for item in value]
    if isinstance(value, dict):
        return {change(key): each_text(it, change, numbers=numbers) for key, it in value.items()}
    if numbers and type(value) is int and (changed := change(str(value))) != str(value):
        return changed
    return value
