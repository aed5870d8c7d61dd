"""Signatures on webhooks. A secret's form says which scheme it is for, so no request can choose
a weaker one: `whsec_...` is for Standard Webhooks, and any other text for GitHub's.
"""

import base64
import hmac
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Literal, cast

from perdure.errors import BadValue

Secret = str | os.PathLike[str]
"""The secret itself, or the path of a file with one on each line."""
Scheme = Literal["standard", "github"]

ID, TIMESTAMP, SIGNATURE = "webhook-id", "webhook-timestamp", "webhook-signature"
GITHUB_SIGNATURE = "x-hub-signature-256"
HOW_TO_MAKE = 'Make one with: echo "whsec_$(openssl rand -base64 32)"'

_PREFIX = "whsec_"
_SHORTEST_KEY = 16


class Unverified(Exception):
    """The message is for whoever sent the request."""


class Keys:
    def __init__(self, given: Secret | Iterable[Secret]) -> None:
        secrets = [*_secrets(given)]
        if not secrets:
            raise BadValue(f"A webhook needs a secret, and there is none. {HOW_TO_MAKE}")
        self._standard = [_decoded(it) for it in secrets if it.startswith(_PREFIX)]
        self._github = [os.fsencode(it) for it in secrets if not it.startswith(_PREFIX)]

    @property
    def for_github(self) -> bool:
        return bool(self._github)

    def sign(self, id: str, now_s: float, body: bytes) -> dict[str, str]:
        """With every key, so that the far side can change over when it likes."""
        timestamp = str(int(now_s))
        signatures = b" ".join(self._signatures(id, timestamp, body))
        return {ID: id, TIMESTAMP: timestamp, SIGNATURE: signatures.decode()}

    def scheme_of(self, headers: Mapping[str, str], now_s: float, tolerance_s: float) -> Scheme:
        """Refuses what it can before the body is read."""
        if self._standard and all(headers.get(it) for it in (ID, TIMESTAMP, SIGNATURE)):
            if not re.fullmatch("[0-9]{1,15}", headers[TIMESTAMP]):
                raise Unverified(f"{TIMESTAMP} must be whole seconds since 1970.")
            if abs(int(headers[TIMESTAMP]) - now_s) > tolerance_s:
                raise Unverified(
                    f"Its {TIMESTAMP} is more than {tolerance_s:g} s from this server's time. "
                    "Sign each attempt anew, and check both clocks."
                )
            return "standard"
        if self._github and headers.get(GITHUB_SIGNATURE):
            return "github"
        wanted = [f"{ID}, {TIMESTAMP} and {SIGNATURE}"] if self._standard else []
        wanted += [GITHUB_SIGNATURE] if self._github else []
        raise Unverified(f"It is not signed as this receiver needs. Send {', or '.join(wanted)}.")

    def verify(self, scheme: Scheme, headers: Mapping[str, str], body: bytes) -> None:
        """Header values are their bytes as Latin-1."""
        if scheme == "standard":
            given = headers[SIGNATURE].encode("latin-1").split()
            right = self._signatures(headers[ID], headers[TIMESTAMP], body)
        else:
            given = [headers[GITHUB_SIGNATURE].encode("latin-1")]
            right = [f"sha256={_mac(key, body).hex()}".encode() for key in self._github]
        if not any(hmac.compare_digest(theirs, ours) for theirs in given for ours in right):
            raise Unverified("Its signature does not match. Check the secret on both sides.")

    def _signatures(self, id: str, timestamp: str, body: bytes) -> list[bytes]:
        signed = f"{id}.{timestamp}.".encode("latin-1") + body
        return [b"v1," + base64.b64encode(_mac(key, signed)) for key in self._standard]


def _mac(key: bytes, signed: bytes) -> bytes:
    return hmac.digest(key, signed, "sha256")


def _secrets(given: Secret | Iterable[Secret]) -> Iterator[str]:
    one = isinstance(given, str | bytes) or not isinstance(given, Iterable)
    for secret in [given] if one else cast(Iterable[Secret], given):
        if isinstance(secret, os.PathLike):
            try:
                lines = os.fsdecode(Path(secret).read_bytes()).splitlines()
            except OSError as error:
                raise BadValue(
                    f"The secret in {secret} cannot be read: {error.strerror}."
                ) from None
        elif isinstance(secret, str):
            lines = [secret]
        else:
            raise BadValue(
                "secret must be text, the pathlib.Path of a file, or a list of those, not "
                f"{type(secret).__name__}."
            )
        yield from filter(None, map(str.strip, lines))


def _decoded(secret: str) -> bytes:
    text = secret.removeprefix(_PREFIX).rstrip("=")
    try:
        key = base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    except ValueError:
        key = b""
    if len(key) < _SHORTEST_KEY:
        raise BadValue(
            f"After {_PREFIX}, a secret has at least {_SHORTEST_KEY} bytes in base64. {HOW_TO_MAKE}"
        )
    return key
