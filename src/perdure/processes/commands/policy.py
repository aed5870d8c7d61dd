"""What the operator allows a playbook to reach, to run and to read. By default, nothing."""

import ipaddress
import os
import re
from collections.abc import Iterable
from pathlib import Path

from perdure.errors import BadValue

SHELLS = ("bash", "sh", "powershell", "ssh")
PORTS = {"http": 80, "https": 443}
LARGEST_SECRET = 64 * 1024

_HOST = re.compile(
    r"(?:(?P<scheme>https?)://)?"
    r"(?P<name>(?:\*\.)?[\w-]+(?:\.[\w-]+)*\.?|\[[0-9a-f:.]+\])"
    r"(?::(?P<port>[0-9]{1,5}))?/?"
)


class Policy:
    def __init__(
        self, hosts: Iterable[str] = (), commands: Iterable[str] = (), secrets: Iterable[str] = ()
    ) -> None:
        self.hosts = _texts(hosts, "allow_hosts")
        self.commands = _texts(commands, "allow_commands")
        self.secrets = _texts(secrets, "allow_secrets")
        self._rules = [_rule(host) for host in self.hosts]
        for command in self.commands:
            if command not in SHELLS:
                raise BadValue(
                    f"{command!r} is not a type of command that can be allowed. "
                    f"Choose from {', '.join(SHELLS)}. HTTP commands are allowed by host."
                )
        for name in self.secrets:
            if not re.fullmatch(r"[\w.-]+", name, re.ASCII):
                # It is not quoted, since it may be the secret itself.
                raise BadValue(
                    "A secret is allowed by the name of its environment variable, such as "
                    "FIREWALL_TOKEN. Give the name alone, with no value and no wildcard."
                )

    def reaches(self, scheme: str, host: str, port: int | None) -> bool:
        """`host` is in ASCII, as it will be looked up."""
        if scheme not in PORTS:
            return False
        host, port = _canonical(host), PORTS[scheme] if port is None else port
        return any(
            only in (None, scheme)
            and allowed_port in (None, port)
            and (host.endswith(name[1:]) if name.startswith("*.") else host == name)
            for only, name, allowed_port in self._rules
        )

    def secret(self, name: str) -> str:
        """The environment variable, or else the content of the file that `NAME_FILE` names."""
        if name not in self.secrets:
            raise BadValue(
                f"The playbook asks for the secret {name!r}, which is not allowed. Set that "
                f"environment variable, and pass --allow-secret {name} (allow_secrets in Python)."
            )
        value = os.environ.get(name, "")
        if not value and (path := os.environ.get(f"{name}_FILE")):
            try:
                with Path(path).open(encoding="utf-8") as file:
                    value = file.read(LARGEST_SECRET + 1)
            except (OSError, UnicodeError) as error:
                cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
                raise BadValue(
                    f"{name}_FILE names {path}, which cannot be read: {cause}."
                ) from None
        value = value.strip("\r\n")
        if not 0 < len(value) <= LARGEST_SECRET:
            raise BadValue(
                f"The secret {name} is not set, or is past 64 KiB. Set the environment variable "
                f"{name}, or set {name}_FILE to the path of a file that holds it."
            )
        return value


def _texts(given: Iterable[str], option: str) -> tuple[str, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str | bytes):
        items = tuple(given)
        if all(isinstance(item, str) for item in items):
            return items
    raise BadValue(f"{option} takes a list of strings. Put even a single one in a list.")


def _rule(text: str) -> tuple[str | None, str, int | None]:
    text = text.strip().lower()
    if found := _HOST.fullmatch(f"[{text}]" if _address(text) and ":" in text else text):
        name, port = found["name"], int(found["port"]) if found["port"] else None
        # A wildcard before digits would match the end of an IP address.
        numeric = name.startswith("*.") and name.rstrip(".").rpartition(".")[2].isdigit()
        bad_address = name.startswith("[") and not _address(name)
        if name.isascii() and not (numeric or bad_address) and (port is None or 0 < port < 65536):
            return found["scheme"], _canonical(name), port
    raise BadValue(
        f"{text.rpartition('@')[2]!r} is not a host that can be allowed. Write it like "
        "api.example.com, 10.0.0.5:8443, *.example.com or https://api.example.com, in ASCII, "
        "with no user and no path."
    )


def _address(host: str) -> str | None:
    try:
        return str(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        return None


def _canonical(host: str) -> str:
    return _address(host) or host.lower().removesuffix(".")
