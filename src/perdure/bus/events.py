"""CloudEvents 1.0 in JSON, structured and binary. NATS and HTTP spell the headers alike."""

import base64
import re
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import quote, unquote

import msgspec
from msgspec import Raw, Struct

from perdure.errors import BadValue
from perdure.journal import ids, values

STRUCTURED = "application/cloudevents+json"
JSON = "application/json"

Attribute = str | int | bool

_PREFIX = "ce-"
_LONGEST_ATTRIBUTE = 2048
_SAFE_IN_HEADER = "".join(chr(code) for code in range(0x21, 0x7F) if chr(code) not in '"%')
_IS_JSON = re.compile(r"[^/]*/(.*\+)?json")
_members = msgspec.json.Decoder(dict[str, Raw]).decode


class Wire(NamedTuple):
    headers: dict[str, str]
    body: bytes


class Event(Struct, frozen=True):
    attributes: dict[str, Attribute]
    data: Raw
    """JSON. Text has become a string, and other bytes a string in base64."""

    def text(self, name: str) -> str:
        """An attribute as a header would carry it, or "" if there is none."""
        value = self.attributes.get(name, "")
        return str(value).lower() if isinstance(value, bool) else str(value)


def encode(event: Event, binary: bool = False) -> Wire:
    if not binary:
        members = {**event.attributes, "datacontenttype": JSON, "data": event.data}
        return Wire({"content-type": STRUCTURED}, msgspec.json.encode(members))
    headers = {_PREFIX + it: quote(event.text(it), _SAFE_IN_HEADER) for it in event.attributes}
    return Wire({"content-type": JSON, **headers}, bytes(event.data))


def relevant(headers: Mapping[str, str]) -> dict[str, str]:
    """Those that belong to the event. The others may hold credentials."""
    return {
        _storable(name.lower()): _storable(value)
        for name, value in headers.items()
        if name.lower().startswith(_PREFIX) or name.lower() == "content-type"
    }


def decode(wire: Wire) -> Event:
    """Takes headers that `relevant` has given. Raises `BadValue` for all that is malformed."""
    media = _media_type(wire.headers.get("content-type", ""))
    if media.startswith("application/cloudevents") and media != STRUCTURED:
        raise BadValue(f"Its format is {media!r:.80}. Send one event at a time, as {STRUCTURED}.")
    is_binary = media != STRUCTURED and f"{_PREFIX}specversion" in wire.headers
    event = _binary(wire, media) if is_binary else _structured(wire.body)
    for name in ("specversion", "id", "source", "type"):
        value = event.attributes.get(name)
        if not value or not isinstance(value, str):
            raise BadValue(f"It is not a CloudEvent: it needs the attribute {name!r}, as text.")
    if (version := event.text("specversion")) != "1.0":
        raise BadValue(f"Its specversion is {version!r:.40}. Send CloudEvents 1.0.")
    for name in event.attributes:
        if len(text := event.text(name)) > _LONGEST_ATTRIBUTE or not ids.is_printable(text):
            raise BadValue(
                f"Its attribute {name!r:.80} must have at most {_LONGEST_ATTRIBUTE:,} characters, "
                "and no control characters."
            )
    return event


def _structured(body: bytes) -> Event:
    try:
        members = _members(body)
        data = members.pop("data", None)
        plain = {name: values.plain(value) for name, value in members.items()}
    except RecursionError:
        raise BadValue("It is nested too deeply. Flatten its data.") from None
    except ValueError as error:
        raise BadValue(
            f"It is not a CloudEvent: it has no ce-specversion header, and its body is not a JSON "
            f"object ({error})."
        ) from None
    encoded = plain.pop("data_base64", None)
    attributes = {name: value for name, value in plain.items() if value is not None}
    if "specversion" in attributes:  # or else what it lacks is the better complaint
        for name, value in attributes.items():
            if not isinstance(value, Attribute):
                raise BadValue(
                    f"Its attribute {name!r:.80} must be text, a whole number, true or false."
                )
    if encoded is None:
        return Event(attributes, values.encode(data, "Its data"))
    if data is not None:
        raise BadValue("It has both data and data_base64. Send one of them.")
    try:
        content = base64.b64decode(encoded, validate=True)
    except (ValueError, TypeError):
        raise BadValue("Its data_base64 is not base64.") from None
    media = _media_type(str(attributes.get("datacontenttype", "application/octet-stream")))
    return Event(attributes, _data(content, media))


def _binary(wire: Wire, media: str) -> Event:
    try:
        attributes: dict[str, Attribute] = {
            name.removeprefix(_PREFIX): unquote(value, errors="strict")
            for name, value in wire.headers.items()
            if name.startswith(_PREFIX)
        }
    except UnicodeError:
        raise BadValue("One of its ce- headers is not percent-encoded UTF-8.") from None
    media = _media_type(str(attributes.get("datacontenttype", media))) or JSON
    return Event(attributes, _data(wire.body, media))


def _data(content: bytes, media: str) -> Raw:
    if not content:
        return values.encode(None, "Its data")
    try:
        if _IS_JSON.fullmatch(media):
            return values.encode(msgspec.json.decode(content, type=Raw), "Its data")
        return values.encode(content.decode() if media.startswith("text/") else content, "Its data")
    except RecursionError:
        raise BadValue("Its data is nested too deeply. Flatten it.") from None
    except (msgspec.DecodeError, UnicodeError) as error:
        raise BadValue(f"Its data is not {media:.80} in UTF-8 ({error}).") from None


def _media_type(content_type: str) -> str:
    return content_type.partition(";")[0].strip().lower()


def _storable(text: str) -> str:
    return text.encode(errors="replace").decode()
