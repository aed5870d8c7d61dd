"""Naming a store. A URL may hold a password, so whatever shows a location goes through here."""

import os
import re

Location = str | os.PathLike[str]

MEMORY = ":memory:"

_POSTGRES = ("postgresql://", "postgres://")
_MISTYPED = re.compile(
    r"(?i)\s*postgres(ql)?:|(.*\s)?(host|dbname|password)\s*=|[^/\\:]*:[^/\\].*@"
)
_SECRET_OPTION = re.compile(r"(?i)(?<=[?&])(ssl)?password=.*?(&(?=\w+=)|\Z)", re.DOTALL)
_FREE_OPTION = re.compile(r"[?&](user|application_name|host|\w+file|ssl\w+)=[^&]*")


def is_postgres(location: Location) -> bool:
    return isinstance(location, str) and location.lower().startswith(_POSTGRES)


def is_url(location: Location) -> bool:
    """Also what was meant for one, which must not become the name of a file."""
    return "://" in os.fspath(location) or bool(_MISTYPED.match(os.fspath(location)))


def shown(location: Location) -> str:
    """Without its password, even if that has characters which a URL should not have."""
    if not is_url(location):
        return os.fspath(location)
    scheme, is_one, rest = os.fspath(location).partition("://")
    if not is_one or ":" in scheme:
        return "a malformed URL"
    rest = _SECRET_OPTION.sub("", rest).rstrip("?&")
    rest = _FREE_OPTION.sub(lambda option: option[0].replace("@", "%40"), rest)
    credentials, at, place = rest.rpartition("@")
    return f"{scheme}://{credentials.partition(':')[0]}{at}{place}"
