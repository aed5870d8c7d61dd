"""Fills a request's body or query, so that no value can change its structure."""

import html
import json
import re
from collections.abc import Callable
from urllib.parse import quote

from perdure.processes.commands.filling import NUMBER, VARIABLE, Filler, Slot, as_json

JSON = "application/json"
FORM = "application/x-www-form-urlencoded"


def guess_type(text: str) -> str:
    text = text.lstrip("\ufeff \t\r\n")
    if text.startswith("{") or re.match(r'\[\s*(?:["{\[\]\d]|__|true|false)', text):
        return JSON
    if text.startswith("<"):
        return "application/xml"
    return FORM if re.match(r"[\w.%\[\]-]+=", text) else "text/plain; charset=utf-8"


def fill_body(text: str, content_type: str, filler: Filler) -> str:
    if VARIABLE.fullmatch(text.strip()):  # the value is the whole document
        return filler.fill(text, _document if "json" in content_type.lower() else _plain)
    # A server may go by the looks of a body, whatever its declared type.
    kinds = f"{content_type.lower()} {guess_type(text)}"
    if "multipart/" in kinds:
        return filler.fill(text, _in_multipart)
    if "json" in kinds:
        return _fill_json(text, filler)
    if "xml" in kinds or "html" in kinds:
        return _fill_xml(text, filler)
    if FORM in (content_type.lower() or kinds):
        return fill_form(text, filler)
    return filler.fill(text)


def fill_form(text: str, filler: Filler) -> str:
    return "&".join(
        _fill_json(pair, filler, percent_encode)
        if guess_type(pair.partition("=")[2]) == JSON
        else filler.fill(pair, lambda slot: percent_encode(slot.text))
        for pair in text.split("&")
    )


def percent_encode(text: str) -> str:
    return quote(text, safe="")


def _fill_json(text: str, filler: Filler, then: Callable[[str], str] = str) -> str:
    filled, quote_mark = [], ""
    for own, slot in filler.parts(text):
        token = ""
        for token in re.findall(r"""\\.?|["']|[^\\"']+""", own, re.DOTALL):
            if token in ('"', "'") and quote_mark in ("", token):
                quote_mark = "" if quote_mark else token
        filled.append(own)
        if slot is None:
            break
        if token == "\\":
            raise slot.refused("would follow a lone backslash in JSON. Double the backslash.")
        if quote_mark:
            escaped = as_json(slot.text)[1:-1]
            filled.append(then(escaped.replace("'", "\\u0027") if quote_mark == "'" else escaped))
        else:
            # A playbook writes every value as a string, even that of a number.
            bare = NUMBER.fullmatch(slot.text) or slot.text in ("true", "false")
            filled.append(then(slot.text if bare else as_json(slot.value)))
    return "".join(filled)


def _fill_xml(text: str, filler: Filler) -> str:
    filled, in_cdata = [], False
    for own, slot in filler.parts(text):
        if marks := re.findall(r"<!\[CDATA\[|\]\]>", own):
            in_cdata = marks[-1] != "]]>"
        escaped = html.escape(slot.text) if slot else ""
        filled += [own, f"]]>{escaped}<![CDATA[" if slot and in_cdata else escaped]
    return "".join(filled)


def _plain(slot: Slot) -> str:
    return slot.text


def _document(slot: Slot) -> str:
    try:
        json.loads(slot.text)
    except (ValueError, RecursionError):
        return as_json(slot.value)
    return slot.text


def _in_multipart(slot: Slot) -> str:
    if re.search(r'[\r\n"]|^--', slot.text):
        raise slot.refused(
            "has a line break, a double quote or a leading --, which could end its part of a "
            "multipart body. Send it as JSON, or give this step a handler."
        )
    return slot.text
