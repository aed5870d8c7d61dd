"""Text and JSON as people give them: typed, piped, or saved by any editor."""

import codecs
import json
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

from msgspec import Raw

from perdure.errors import BadValue
from perdure.journal import values

STDIN = "-"

_MIB = 1024 * 1024
_LARGEST_EXPORT = 16 * 1024 * _MIB
_MARKS = (  # UTF-32 first, since its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
)
_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[-+.\w]+')
_ESCAPE = re.compile(r"(?i)\\(?:ud[89ab]..\\ud[c-f]..|(?P<half>ud[89a-f]..)|.)")
_BARE_WORDS = re.compile(r"[^\W\d][^\n\"'{}\[\]]{0,80}")


def read_json(given: str, what: str) -> Raw:
    """JSON that is given inline, as `@FILE`, or as `@-`. `what` names it in errors.

    It stays text, so that a number keeps every digit until an annotation says what it is.
    """
    inline = not given.startswith("@")
    if inline:
        text = _decode(given.encode(errors="surrogateescape"), what)
    else:
        what = f"{what} from {name_of(given[1:])}"
        text = read_text(given[1:], what, values.LARGEST_PAYLOAD)
    if not text.strip():
        raise BadValue(f"{what} is empty. Give JSON, such as {{}}.")
    try:
        _check(text)
    except json.JSONDecodeError as error:
        hint = _hint_for_typed(text) if inline else None
        raise BadValue(
            f"{what} is not valid JSON at line {error.lineno}, column {error.colno}: "
            f"{error.msg.removesuffix(' at').removesuffix(' starting')}. {hint or _hint_at(error)}"
        ) from None
    except RecursionError:
        raise BadValue(
            f"{what} is nested more than {values.DEEPEST_PAYLOAD} levels deep. Flatten it."
        ) from None
    except ValueError as error:
        raise BadValue(f"{what} cannot be used: {error}.") from None
    raw = Raw(text.strip().encode())
    values.encode(raw, what)  # for its limits
    return raw


def read_variables(given: str, what: str) -> dict[str, Any]:
    """Those of a process."""
    variables = values.plain(read_json(given, what))
    if not isinstance(variables, dict):
        raise BadValue(f"""{what} must be a JSON object of variables, as in '{{"name": value}}'.""")
    return variables


def read_text(path: str, what: str, most_bytes: int) -> str:
    """The text of a file, or of standard input for `-`."""
    if not path:
        raise BadValue("The file's name is missing. Give a path, or - for standard input.")
    data = bytearray()
    try:
        with _opened(path) as file:
            while len(data) <= most_bytes and (block := file.read(_MIB)):
                data += block
    except (OSError, RuntimeError) as error:  # the latter for the home of an unknown user
        why = getattr(error, "strerror", "No such file or directory")
        raise BadValue(f"Cannot read {name_of(path)}: {why}. Check the path.") from None
    if len(data) > most_bytes:
        raise BadValue(
            f"{what} is larger than the limit of {most_bytes // _MIB:,} MiB. "
            "Keep large data in a file or an object store, and pass its name."
        )
    return _decode(bytes(data), what)


def read_export(path: str, noun: str) -> str:
    """A journal or a digest that a command has printed."""
    return read_text(path, f"The {noun} from {name_of(path)}", _LARGEST_EXPORT)


def name_of(path: str) -> str:
    return "standard input" if path == STDIN else path


def _opened(path: str) -> BinaryIO:
    if path == STDIN:
        return open(0, "rb", closefd=False)
    return Path(path).expanduser().open("rb")  # a shell leaves the ~ of @~/file alone


def _decode(data: bytes, what: str) -> str:
    encoding = _encoding_of(data)
    try:
        return _normalised(data.decode(encoding))
    except UnicodeDecodeError as error:
        lines = _normalised(data[: error.start].decode(encoding)).split("\n")
        raise BadValue(
            f"{what} is not {encoding} text at line {len(lines)}, column {len(lines[-1]) + 1} "
            f"(byte 0x{data[error.start]:02x}). Save it as UTF-8."
        ) from None


def _normalised(text: str) -> str:
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # JSON starts with an ASCII character, so the zero bytes around that one tell the rest.
    match list(data[:4]):
        case [0, 0, 0, _]:
            return "UTF-32-BE"
        case [_, 0, 0, 0]:
            return "UTF-32-LE"
        case [0, _, *_]:
            return "UTF-16-BE"
        case [_, 0, *_]:
            return "UTF-16-LE"
    return "UTF-8"


def _check(text: str) -> None:
    """Parse with the standard library, whose errors say where they are."""

    def refuse(number: str) -> NoReturn:
        position = next((it.start() for it in _TOKEN.finditer(text) if it[0] == number), 0)
        raise json.JSONDecodeError(f"JSON has no number {number[:40]}", text, position)

    def finite(number: str) -> None:
        if math.isinf(float(number)):
            refuse(number)

    json.loads(
        text, parse_constant=refuse, parse_float=finite, parse_int=len, object_pairs_hook=_unique
    )
    for escape in _ESCAPE.finditer(text):
        if escape["half"]:
            raise json.JSONDecodeError(f"{escape[0]} is half of a character", text, escape.start())


def _unique(members: list[tuple[str, Any]]) -> None:
    if len(dict(members)) < len(members):
        ((name, _),) = Counter(name for name, _ in members).most_common(1)
        raise ValueError(f"one object has the name {name!r} twice. Keep the one that you mean")


def _hint_for_typed(text: str) -> str | None:
    if text.endswith((".json", ".txt")):
        return f"To read a file, write @{text}"
    if text in ("True", "False", "None"):
        return "JSON writes true, false and null."
    if _BARE_WORDS.fullmatch(text) and text not in ("NaN", "Infinity"):
        return f"A JSON string has double quotes, which the shell must keep: '\"{text}\"'"
    if text.startswith("{") and '"' not in text:
        return """Names need double quotes, which the shell must keep: '{"name": "value"}'"""
    return None


def _hint_at(error: json.JSONDecodeError) -> str:
    if error.msg.startswith("JSON has no number"):
        return "Use null or a string."
    rest = error.doc[error.pos : error.pos + 2]
    if rest in ("//", "/*") or rest.startswith("#"):
        return "JSON has no comments."
    if rest.startswith(("}", "]")) and error.doc[: error.pos].rstrip().endswith(","):
        return "Remove the comma before it."
    found = error.doc[error.pos : error.pos + 30].partition("\n")[0]
    return f"Correct it near {found!r}." if found else "Complete it there."
