"""Runs a shell command that has been allowed and approved."""

import asyncio
import base64
import contextlib
import os
import re
import shutil
import signal
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from perdure.errors import BadValue, ProcessError
from perdure.processes.commands import addresses
from perdure.processes.commands.filling import Filler
from perdure.processes.commands.planning import Item

LARGEST_OUTPUT = 1024 * 1024

_INHERITED = ("PATH", "HOME", "USER", "LANG", "TZ", "TMPDIR", "SYSTEMROOT")


class Remote(NamedTuple):
    host: str
    port: int | None
    login: dict[str, str]

    def __str__(self) -> str:
        user = f"{self.login['user']}@" if self.login["user"] else ""
        return user + self.host + (f", port {self.port}" if self.port else "")


def remote_of(target: dict[str, Any], filler: Filler) -> Remote:
    host = filler.fill(addresses.address_of(target, "dname ipv4 ipv6 url"))
    holder = target if "authentication_info" in target else filler.action.agent or {}
    login = filler.login(holder)
    # Either could otherwise be an option of ssh, or reach a shell through its configuration.
    if not re.fullmatch(r"[\w:][\w.:-]*", host, re.ASCII):
        raise BadValue(f"An ssh target needs a host's name or an IP address, not {host!r}.")
    if not re.fullmatch(r"(\w[\w.@-]*)?", login["user"], re.ASCII):
        raise BadValue("The user's name for ssh may have only letters, digits and . @ _ -.")
    return Remote(host, addresses.port_of(target, filler), login)


async def run(item: Item, command: str, filler: Filler) -> str:
    """What it printed, without the last line break."""
    environment = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    with tempfile.TemporaryDirectory(prefix="perdure-") as folder:
        if item.target is not None:
            words = [*_ssh(remote_of(item.target, filler), Path(folder), environment), command]
        elif item.type == "powershell":
            encoded = base64.b64encode(command.encode("utf-16-le")).decode()
            program = "powershell" if os.name == "nt" and not shutil.which("pwsh") else "pwsh"
            words = [program, "-NoProfile", "-NonInteractive", "-EncodedCommand", encoded]
        else:
            words = [item.type, "-c", "--", command]
        status, output, errors = await _spawn(words, environment)
    if status:
        end = filler.scrub(errors or output).strip()[-500:]
        raise ProcessError(f"The {item.type} command ended with status {status}: {end}")
    return output.removesuffix("\n")


def _ssh(remote: Remote, folder: Path, environment: dict[str, str]) -> list[str]:
    words = ["ssh", "-T", "-o", "StrictHostKeyChecking=yes", "-o", "ForwardAgent=no"]
    words += ["-p", str(remote.port)] if remote.port else []
    words += ["-l", remote.login["user"]] if remote.login["user"] else []
    if key := remote.login.get("private_key"):
        with contextlib.suppress(ValueError):  # the standard has it in base64, and files in PEM
            key = base64.b64decode(key, validate=True).decode()
        words += ["-i", _write(folder / "key", key.strip() + "\n", 0o600)]
        words += ["-o", "IdentitiesOnly=yes"]
    elif "SSH_AUTH_SOCK" in os.environ:
        environment["SSH_AUTH_SOCK"] = os.environ["SSH_AUTH_SOCK"]
    if password := remote.login.get("password"):
        asker = _write(folder / "ask", '#!/bin/sh\nprintf "%s\\n" "$PERDURE_PASSWORD"\n', 0o700)
        environment.update(SSH_ASKPASS=asker, SSH_ASKPASS_REQUIRE="force")
        environment["PERDURE_PASSWORD"] = password
    words += ["-o", "NumberOfPasswordPrompts=1" if password else "BatchMode=yes"]
    return [*words, "--", remote.host]


def _write(path: Path, text: str, mode: int) -> str:
    path.touch(mode)
    path.write_text(text, encoding="utf-8")
    return str(path)


class _Child(asyncio.SubprocessProtocol):
    def __init__(self) -> None:
        self.printed = {1: bytearray(), 2: bytearray()}
        self.must_end, self.exited = asyncio.Event(), asyncio.Event()
        self.too_long = False

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        self.too_long |= len(self.printed[fd]) + len(data) > LARGEST_OUTPUT
        if self.too_long:
            self.must_end.set()
        else:
            self.printed[fd] += data

    def process_exited(self) -> None:
        self.exited.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.must_end.set()


async def _spawn(words: list[str], environment: dict[str, str]) -> tuple[int, str, str]:
    try:
        process, child = await asyncio.get_running_loop().subprocess_exec(
            _Child,
            *words,
            env=environment,
            stdin=asyncio.subprocess.DEVNULL,
            start_new_session=True,
        )
    except OSError as error:
        raise ProcessError(
            f"{words[0]} could not be started: {error.strerror}. "
            "Check that it is on the worker's PATH, or give this step a handler."
        ) from None
    finished = False
    try:
        await child.must_end.wait()
        finished = not child.too_long
    finally:
        if not finished and hasattr(os, "killpg"):
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.get_pid(), signal.SIGKILL)
        process.close()
        await child.exited.wait()
    if child.too_long:
        raise ProcessError("The command printed more than 1 MiB. Send its output to a file.")
    output, errors = (it.decode(errors="replace") for it in child.printed.values())
    return process.get_returncode() or 0, output, errors
