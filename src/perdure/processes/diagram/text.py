"""Measures and wraps labels without a font at hand, and keeps them from becoming markup."""

import re
import unicodedata
from html import escape

FONT = "Helvetica, Arial, 'Liberation Sans', sans-serif"
SIZE = 12
SMALL = 11
LEADING = 1.2

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
# Close to the widths, in ems, that the fonts above share.
_WIDTHS = {
    character: width
    for width, characters in {
        0.23: "ijl'|",
        0.28: " ftI.,:;!/\\[]",
        0.34: 'r()-"{}',
        0.5: "cksvxyzJ",
        0.61: "FTZ+=<>",
        0.67: "ABEKPSVXY&",
        0.73: "wCDHNRU",
        0.78: "GOQ",
        0.84: "mM%",
        1.0: "W@…",
    }.items()
    for character in characters
}
_WORDS = re.compile(r"[^ /-]*[/-]+ ?|[^ ]+ ?")
_SYLLABLES = re.compile(r".[^A-Z_.]*[_.]*")


def escaped(text: str) -> str:
    return escape(_NOT_XML.sub("", text))


def _ems(character: str) -> float:
    if character in _WIDTHS:
        return _WIDTHS[character]
    if unicodedata.combining(character):
        return 0
    return 1 if unicodedata.east_asian_width(character) in "WF" else 0.56


def width_of(text: str, size: float) -> float:
    return size * sum(map(_ems, text))


def wrap(text: str, width: float, size: float) -> list[str]:
    """Breaks at spaces and hyphens. A word too long for a line breaks as a name in code would."""
    lines = []
    for paragraph in _NOT_XML.sub("", text).splitlines():
        line, used = "", 0.0
        parts = _WORDS.findall(" ".join(paragraph.split()))
        for split in (_SYLLABLES.findall, list):
            parts = [
                piece
                for part in parts
                for piece in (split(part) if width_of(part.rstrip(), size) > width else [part])
            ]
        for part in parts:
            if line and part != " " and used + width_of(part.rstrip(), size) > width:
                lines.append(line.rstrip())
                line, used = "", 0.0
            line, used = line + part, used + width_of(part, size)
        if line:
            lines.append(line.rstrip())
    return lines


def _widest_word(text: str, size: float) -> float:
    pieces = _WORDS.findall(" ".join(text.split()))
    return max((width_of(piece.rstrip(), size) for piece in pieces), default=0)


def fit(text: str, width: float, height: float, largest: int = SIZE) -> tuple[list[str], int]:
    """The lines and the size of type that fit a box. What even small type cannot hold is cut."""
    for size in range(largest, 7, -1):
        lines, room = wrap(text, width, size), max(1, int(height / (size * LEADING)))
        if len(lines) <= room and (size <= 9 or _widest_word(text, size) <= width):
            return lines, size
    return [*lines[: room - 1], lines[room - 1][:-1] + "…"], size


def caption(text: str, width: float = 0) -> list[str]:
    """The lines of a label that stands free, and so may be wider for a long word or a long text."""
    width = max(width, 90, min(_widest_word(text, SMALL) + 1, 160), min(len(text) * 1.8, 160))
    return wrap(text, width, SMALL)


def extent(lines: list[str], size: float = SMALL) -> tuple[float, float]:
    return max((width_of(line, size) for line in lines), default=0), len(lines) * size * LEADING
