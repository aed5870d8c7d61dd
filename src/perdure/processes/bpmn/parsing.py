"""Turns untrusted bytes into an XML tree, and knows the line on which each element begins."""

import codecs
import re
from xml.parsers import expat

from lxml import etree

from perdure.processes.problems import LARGEST_FILE, Problem

Element = etree._Element

DEEPEST = 100
MOST_ELEMENTS = 500_000
LONGEST_ID = 500

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BEGINNINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (b"<\0\0\0", "utf-32-le"),
    (b"\0\0\0<", "utf-32-be"),
    (b"<\0", "utf-16-le"),
    (b"\0<", "utf-16-be"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.:-]+)["']""")
_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*>")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_AS_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
_NOT_CHARACTER_SETS = {"idna", "punycode", "raw-unicode-escape", "unicode-escape"}


class Unreadable(Exception):
    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.problem = Problem("error", None, line, message)


def parse(data: bytes) -> tuple[Element, dict[Element, int], list[Problem]]:
    """The root, the line of every element in the file's order, and warnings."""
    if len(data) > LARGEST_FILE:
        raise Unreadable(
            f"the file is larger than {LARGEST_FILE >> 20} MiB; "
            "split it into processes that call each other"
        )
    text, warnings = _decode(data)
    # The declaration may name an encoding that the text no longer has.
    text = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text)
    data = text.encode("utf-8", "replace")
    lines = _survey(data)
    parser = etree.XMLParser(
        resolve_entities=False,
        no_network=True,
        remove_comments=True,
        remove_pis=True,
        collect_ids=False,
        huge_tree=True,  # the survey has applied our own limits
        recover=True,  # it is well-formed, but real files have namespaces that are not valid URIs
    )
    root = etree.fromstring(data, parser)
    for error in parser.error_log.filter_from_fatals():
        raise _malformed(error.message, error.line)
    return root, dict(zip(root.iter("*"), lines, strict=False)), warnings


def _decode(data: bytes) -> tuple[str, list[Problem]]:
    encoding = _encoding(data)
    try:
        if not encoding.startswith("utf-8"):
            return data.decode(encoding), []
    except (UnicodeError, LookupError):
        raise Unreadable(f"the file is not valid {encoding}; save it again as UTF-8") from None
    text = data.decode(encoding, "surrogateescape")
    stray = _STRAY_BYTE.search(text)
    if not stray:
        return text, []
    line = text.count("\n", 0, stray.start()) + 1
    message = (
        "the file should be UTF-8, but has bytes that are not, which are read as Windows-1252; "
        "save it again as UTF-8"
    )
    return text.translate(_AS_WINDOWS), [Problem("warning", None, line, message)]


def _encoding(data: bytes) -> str:
    for beginning, encoding in _BEGINNINGS:
        if data.startswith(beginning):
            return encoding
    declared = _DECLARED.match(data[:1000])
    name = declared[1].decode() if declared else "utf-8"
    try:
        encoding = codecs.lookup(name).name
    except LookupError:
        encoding = ""
    if not encoding or encoding in _NOT_CHARACTER_SETS:
        raise Unreadable(f"the encoding {name!r} is not known; save the file as UTF-8", 1)
    # A declaration that could be read byte by byte is not in a wide encoding, whatever it says.
    return "utf-8" if encoding.startswith(("utf-16", "utf-32", "ascii")) else encoding


def _survey(data: bytes) -> list[int]:
    """Applies the limits before a tree is built. libxml2's own lines are wrong past 65,535."""
    parser = expat.ParserCreate("utf-8", namespace_separator="\x01")
    lines: list[int] = []
    depth = 0

    def doctype(name: str, system: str | None, public: str | None, subset: bool) -> None:
        if system or public or subset:
            raise Unreadable(
                "the file has a DOCTYPE, whose entities could read other files or fill the "
                "memory; BPMN needs none, so remove it",
                parser.CurrentLineNumber,
            )

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        lines.append(parser.CurrentLineNumber)
        if depth > DEEPEST:
            raise Unreadable(
                f"elements are nested more than {DEEPEST} deep; "
                "move inner sub-processes into processes of their own, and call them",
                lines[-1],
            )
        if len(attributes.get("id", "")) > LONGEST_ID:  # every problem and entry would repeat it
            raise Unreadable(f"an id has more than {LONGEST_ID} characters; shorten it", lines[-1])
        if len(lines) > MOST_ELEMENTS:
            raise Unreadable(
                f"the file has more than {MOST_ELEMENTS:,} XML elements; "
                "split it into processes that call each other",
                lines[-1],
            )

    def leave(name: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartDoctypeDeclHandler = doctype
    parser.StartElementHandler = enter
    parser.EndElementHandler = leave
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        raise _malformed(expat.ErrorString(error.code), error.lineno) from None
    return lines


def _malformed(why: str, line: int | None) -> Unreadable:
    return Unreadable(
        f"the file is not well-formed XML ({why}); correct this line, or export the file again",
        line,
    )
