"""Sets of characters, as tests."""

import unicodedata
from collections.abc import Callable

Test = Callable[[str], bool]

SPACES = " \t\n\r"
_CATEGORIES = frozenset(
    major + minor
    for major, minors in {
        "L": "ultmo",
        "M": "nce",
        "N": "dlo",
        "P": "cdseifo",
        "Z": "slp",
        "S": "mcko",
        "C": "cfon",
    }.items()
    for minor in ("", *minors)
)
_BLOCKS = {
    "BasicLatin": (0x0000, 0x007F),
    "Latin-1Supplement": (0x0080, 0x00FF),
    "LatinExtended-A": (0x0100, 0x017F),
    "LatinExtended-B": (0x0180, 0x024F),
    "IPAExtensions": (0x0250, 0x02AF),
    "CombiningDiacriticalMarks": (0x0300, 0x036F),
    "Greek": (0x0370, 0x03FF),
    "GreekandCoptic": (0x0370, 0x03FF),
    "Cyrillic": (0x0400, 0x04FF),
    "Armenian": (0x0530, 0x058F),
    "Hebrew": (0x0590, 0x05FF),
    "Arabic": (0x0600, 0x06FF),
    "Devanagari": (0x0900, 0x097F),
    "Bengali": (0x0980, 0x09FF),
    "Tamil": (0x0B80, 0x0BFF),
    "Thai": (0x0E00, 0x0E7F),
    "Georgian": (0x10A0, 0x10FF),
    "LatinExtendedAdditional": (0x1E00, 0x1EFF),
    "GreekExtended": (0x1F00, 0x1FFF),
    "GeneralPunctuation": (0x2000, 0x206F),
    "CurrencySymbols": (0x20A0, 0x20CF),
    "Arrows": (0x2190, 0x21FF),
    "MathematicalOperators": (0x2200, 0x22FF),
    "CJKSymbolsandPunctuation": (0x3000, 0x303F),
    "Hiragana": (0x3040, 0x309F),
    "Katakana": (0x30A0, 0x30FF),
    "CJKUnifiedIdeographs": (0x4E00, 0x9FFF),
    "HangulSyllables": (0xAC00, 0xD7AF),
    "Emoticons": (0x1F600, 0x1F64F),
}


def is_word(char: str) -> bool:
    # XPath leaves out the underscore, but no one who writes `\w` expects that.
    return char == "_" or unicodedata.category(char)[0] not in "PZC"


SHORTHANDS: dict[str, Test] = {
    "d": str.isdecimal,
    "s": SPACES.__contains__,
    "w": is_word,
    "i": lambda char: char.isalpha() or char in "_:",
    "c": lambda char: char.isalnum() or char in "_:.-\xb7",
}


def negated(test: Test) -> Test:
    return lambda char: not test(char)


def span(low: str, high: str, ignore_case: bool) -> Test:
    if not ignore_case:
        return low.__eq__ if low == high else lambda char: low <= char <= high
    if low == high:
        folded = low.casefold()
        return lambda char: char.casefold() == folded
    return lambda char: any(
        len(form) == 1 and low <= form <= high
        for form in (char, char.lower(), char.upper(), char.lower().upper())
    )


def named(name: str) -> Test:
    """The category or the block of `\\p{name}`."""
    if name in _CATEGORIES:
        return lambda char: unicodedata.category(char).startswith(name)
    if name.startswith("Is") and name[2:] in _BLOCKS:
        low, high = _BLOCKS[name[2:]]
        return span(chr(low), chr(high), ignore_case=False)
    raise ValueError("no such category or block")
