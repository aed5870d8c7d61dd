"""Where a NATS server is, and how to log in. Nothing here ever shows a secret."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from perdure.errors import BadValue, UsageError, missing_extra

_DEFAULT_PORT = 4222


class Server(NamedTuple):
    url: str
    """Without its login."""
    login: dict[str, str]


def servers_in(urls: str) -> list[Server]:
    """Commas part the servers of one cluster."""
    if not isinstance(urls, str):
        raise BadValue(f"A NATS URL must be a string, not {type(urls).__name__}.")
    return [_server(url.strip()) for url in re.split(r",(?=\s*\w+://)", urls)]


def login_for(server: Server, credentials: str | os.PathLike[str] | None) -> dict[str, Any]:
    """Options for the client. They are read for each connection, so a file may be replaced."""
    environment = os.environ
    if credentials is None and server.login:
        return server.login
    if path := credentials or environment.get("NATS_CREDS"):
        return _from_file(Path(path))
    if user := environment.get("NATS_USER"):
        return {"user": user, "password": environment.get("NATS_PASSWORD", "")}
    return {"token": token} if (token := environment.get("NATS_TOKEN")) else {}


def _server(url: str) -> Server:
    scheme, _, rest = url.partition("://")
    login, _, place = rest.rpartition("@")
    try:
        parts = urlsplit(f"//{place}")
        port = _DEFAULT_PORT if parts.port is None else parts.port
        host = parts.hostname or ""
    except ValueError:
        port, host = 0, ""
    if (
        scheme not in ("nats", "tls")
        or not port
        or not re.fullmatch(r"[\w.:-]+", host)
        or parts.netloc != place.removesuffix("/")
    ):
        # It is not quoted: in a URL that cannot be read, the password could be anywhere.
        raise BadValue(
            "That is not a NATS URL. Write nats://HOST:PORT or tls://HOST:PORT, with commas "
            "between the servers of a cluster."
        )
    options = {name: unquote(it) for name, it in _login(login).items()}
    return Server(f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}", options)


def _login(text: str) -> dict[str, str]:
    user, colon, password = text.partition(":")
    if colon:
        return {"user": user, "password": password}
    return {"token": text} if text else {}


def _from_file(path: Path) -> dict[str, Any]:
    try:
        text = path.read_text(errors="replace").strip()
    except OSError as error:
        raise UsageError(f"Cannot read the NATS credentials in {path}: {error.strerror}.") from None
    if "BEGIN NATS USER JWT" in text and "BEGIN USER NKEY SEED" in text:
        with missing_extra("nats", "A .creds file"):
            __import__("nkeys")
        return {"user_credentials": str(path)}
    if not text or "\n" in text:
        raise UsageError(
            f"{path} must be a .creds file, or have one line with a token or with USER:PASSWORD."
        )
    return _login(text)
