"""Naming a store. A URL may hold a password, so whatever shows a location goes through here."""

import os
import re

Location = str | os.PathLike[str]

MEMORY = ":memory:"

_POSTGRES = ("postgresql://", "postgres://")
_IN_QUERY = re.compile(r"(?i)([?&](?:ssl)?password=)[^&]*")


def is_postgres(location: Location) -> bool:
    return isinstance(location, str) and location.lower().startswith(_POSTGRES)


def is_url(location: Location) -> bool:
    return "://" in os.fspath(location)


def shown(location: Location) -> str:
    """Without its password, even if that has characters which a URL should not have."""
    scheme, is_one, rest = os.fspath(location).partition("://")
    if not is_one:
        return scheme
    credentials, at, place = _IN_QUERY.sub(r"\1***", rest).rpartition("@")
    return f"{scheme}://{credentials.partition(':')[0]}{at}{place}"
