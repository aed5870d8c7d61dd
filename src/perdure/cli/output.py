"""All writing: results to stdout, everything else to stderr.

Text is never read as markup, wrapped or cut here, and its control characters are spelled out,
so that nothing in a store can drive the terminal of whoever looks at it.
"""

import contextlib
import io
import logging
import os
import re
import signal
import sys
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

import msgspec
from rich.console import Console
from rich.style import Style

from perdure.errors import UsageError

Part = str | tuple[str, str]
"""Text, or text and the style that it has on a terminal."""

# Controls that JSON allows unescaped, line separators, and the marks that reorder text.
_DECEPTIVE = "\x7f-\x9f\u2028-\u202e\u2066-\u2069"
_UNSAFE_IN_JSON = re.compile(f"[{_DECEPTIVE}]")
_UNSAFE_IN_TEXT = re.compile(f"[\x00-\x08\x0b-\x1f{_DECEPTIVE}]")
_STDOUT, _STDERR = 1, 2

_results: TextIO = sys.stdout


@contextlib.contextmanager
def opened() -> Iterator[None]:
    """Give results a descriptor of their own, apart from the one that users' code prints to."""
    global _results
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:  # closed: the store's file must not get this number
            os.open(os.devnull, os.O_RDWR)
    encoding = getattr(sys.stdout, "encoding", None)
    _results = _text_stream(_Results(os.dup(_STDOUT), "w"), encoding, os.isatty(_STDOUT))
    sys.stdout = _text_stream(_Chatter(_STDOUT, "w", closefd=False), encoding, True)
    sys.stderr = _text_stream(_Chatter(_STDERR, "w", closefd=False), encoding, True)
    log = logging.getLogger("perdure")
    log.addHandler(_LogNotes())
    log.propagate = False
    try:
        yield
    finally:
        flush()


def reserve_stdout() -> None:
    """From now on, what users' code and its subprocesses print goes to stderr."""
    os.dup2(_STDERR, _STDOUT)


def say(*parts: Part) -> None:
    """Print a line of the result."""
    sys.stdout.flush()
    _results.write(_line(parts, _results))


def emit(value: object, indent: int = 0) -> None:
    """Print a result as JSON, which is UTF-8 whatever the locale."""
    sys.stdout.flush()
    _results.buffer.write(f"{as_json(value, indent)}\n".encode())


def show_value(value: object) -> None:
    """Print a user's value as JSON, which a terminal gets indented."""
    emit(value, indent=2 if terminal_width() else 0)


def note(*parts: Part) -> None:
    """Print a line that is not the result."""
    flush()
    sys.stderr.write(_line(parts, sys.stderr))


def warn(text: str) -> None:
    note(("Warning: ", "yellow"), text)


def document(text: str) -> None:
    """Print a result that is a file's content, which is UTF-8 whatever the locale."""
    sys.stdout.flush()
    _results.buffer.write(f"{harmless(text).rstrip()}\n".encode(errors="replace"))


def interject(text: str) -> None:
    """A note that is safe in a signal handler, which may have cut into any other write."""
    over_progress = "\r\x1b[K" if shows_progress() else ""
    with contextlib.suppress(OSError):
        os.write(_STDERR, f"{over_progress}{harmless(text)}\n".encode(errors="backslashreplace"))


def flush() -> None:
    _results.flush()


def as_json(value: object, indent: int = 0) -> str:
    data = msgspec.json.encode(value)
    text = (msgspec.json.format(data, indent=indent) if indent else data).decode()
    return _UNSAFE_IN_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def harmless(text: str) -> str:
    return _UNSAFE_IN_TEXT.sub(lambda found: ascii(found[0])[1:-1], text)


def terminal_width() -> int | None:
    """None when results go to a pipe or a file, where nothing may be left out."""
    if not _results.isatty():
        return None
    return os.get_terminal_size(_results.fileno()).columns or 80


def shows_progress() -> bool:
    return os.isatty(_STDERR) and not _is_dumb()


def progress_console() -> Console:
    return _ProgressConsole(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


def _is_dumb() -> bool:
    return os.environ.get("TERM") in ("dumb", "unknown")


def _line(parts: Iterable[Part], stream: TextIO) -> str:
    coloured = stream.isatty() and not os.environ.get("NO_COLOR") and not _is_dumb()
    line = ""
    for part in parts:
        text, style = (part, "") if isinstance(part, str) else part
        line += Style.parse(style).render(harmless(text)) if coloured else harmless(text)
    return line + "\n"


def _text_stream(raw: io.FileIO, encoding: str | None, line_buffering: bool) -> TextIO:
    return io.TextIOWrapper(
        io.BufferedWriter(raw), encoding, "backslashreplace", line_buffering=line_buffering
    )


class _Results(io.FileIO):
    """Ends the command at the first write that fails, in silence if the reader has left."""

    _failed = False

    def write(self, data: Any, /) -> int:
        try:
            return len(data) if self._failed else super().write(data)
        except OSError as error:
            self._failed = True
            if isinstance(error, BrokenPipeError):
                sys.exit(128 + signal.SIGPIPE)
            raise UsageError(f"Cannot write the result: {error.strerror}.") from None


class _Chatter(io.FileIO):
    """Drops what cannot be written. A step must not fail for good because `head` has left."""

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError:
            return len(data)


class _ProgressConsole(Console):
    def show_cursor(self, show: bool = True) -> bool:
        """Never hide it: a process that is killed could not bring it back."""
        return False


class _LogNotes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = (f"{record.levelname.capitalize()}: ", "yellow")
        cause = f" ({record.exc_info[1]!r})" if record.exc_info else ""
        sys.stderr.write(_line([label, record.getMessage(), cause], sys.stderr))
