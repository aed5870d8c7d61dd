"""The options that say how a BPMN or CACAO file is to run, and how such a file is told apart."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

from perdure.cli import wording
from perdure.cli.choosing import Typed
from perdure.errors import BadValue, UsageError

_SUFFIXES = (".bpmn", ".bpmn2", ".bpmn20", ".xml", ".json", ".cacao")
_PADDING = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"
_LARGEST_KEY = 1024 * 1024


@dataclass(frozen=True)
class Setup(Typed):
    process: str | None = None
    handlers: str | None = None
    calls: list[str] | None = None
    on_failure: str | None = None
    allow_host: list[str] | None = None
    allow_command: list[str] | None = None
    allow_secret: list[str] | None = None
    trust: list[str] | None = None

    def refuse_for(self, source: str) -> None:
        if words := self.words():
            raise UsageError(
                f"{words[0]} goes with a BPMN or CACAO file, and {source} is Python. "
                "There, give it to perdure.load()."
            )


def process_file(target: str) -> tuple[str, str | None] | None:
    """The file and the process that a target names, unless it is Python."""
    head, colon, process = target.rpartition(":")
    choices = [(target, None), *([(head, process or None)] if colon else [])]
    for file, chosen in choices:
        if _holds_process(Path(file)):
            return file, chosen
    for file, chosen in choices:
        if Path(file).suffix.lower() in _SUFFIXES and not _may_be_module(file):
            return file, chosen  # it is missing, but an execution may still have its copy
    return None


def require_file(file: str) -> None:
    with contextlib.suppress(OSError):  # reading it meets that too, and explains it
        if not Path(file).exists():
            near = wording.suggestion(file, _beside(Path(file)))
            raise UsageError(f"There is no file {file}.{near or ' Check the path.'}")


def trusted_keys(paths: list[str] | None) -> list[bytes]:
    keys = []
    for path in paths or ():
        try:
            with Path(path).open("rb") as file:
                keys.append(file.read(_LARGEST_KEY))
        except OSError as error:
            raise BadValue(
                f"Cannot read {path}: {error.strerror}. --trust takes the file of a public key."
            ) from None
    return keys


def _holds_process(path: Path) -> bool:
    try:
        if path.suffix == ".py" or not path.is_file():
            return False
        if path.suffix.lower() in _SUFFIXES:
            return True
        with path.open("rb") as file:
            return file.read(4096).lstrip(_PADDING).startswith((b"<", b"{"))
    except OSError:
        return False


def _may_be_module(name: str) -> bool:
    """As `shop.json` is, where there is a package called shop."""
    return "/" not in name and Path(f"{name.replace('.', '/')}.py").is_file()


def _beside(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return [str(it) for it in path.parent.iterdir() if it.suffix.lower() in _SUFFIXES]
    return []
