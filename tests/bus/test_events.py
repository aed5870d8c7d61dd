import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import Raw

from perdure.bus import events
from perdure.bus.events import Event, Wire
from perdure.bus.patterns import Patterns, covers, prefix_of
from perdure.errors import BadValue

NAMES = {"specversion": "1.0", "id": "1", "source": "/till", "type": "sold"}

texts = st.text(st.characters(exclude_categories=["Cc", "Cs"]), min_size=1)
documents = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


def binary(content_type, body):
    headers = {f"CE-{name}": value for name, value in NAMES.items()}
    return Wire(events.relevant(headers | {"Content-Type": content_type}), body)


def structured(**members):
    return Wire({}, json.dumps(NAMES | members).encode())


@pytest.mark.parametrize(
    ("wire", "data"),
    [
        (binary("application/json; charset=utf-8", b'{"a": 1}'), {"a": 1}),
        (binary("application/ld+json", b"[1]"), [1]),
        (binary("", b"1"), 1),
        (binary("application/json", b""), None),
        (binary("text/plain", "é".encode()), "é"),
        (binary("image/png", b"\xff"), "/w=="),
        (structured(), None),
        (structured(data="<a/>", datacontenttype="text/xml", subject=None), "<a/>"),
        (structured(data_base64="/w=="), "/w=="),
        (structured(data_base64="WzFd", datacontenttype="application/json"), [1]),
    ],
)
def test_any_data_becomes_json(wire, data):
    assert json.loads(bytes(events.decode(wire).data)) == data


@pytest.mark.parametrize(
    "wire",
    [
        structured(data=1, data_base64="AA=="),
        structured(data_base64="!"),
        structured(data_base64=7),
        structured(id=7),
        structured(extra={"a": 1}),
        binary("text/plain", b"\xff"),
        binary("application/json", b'"\xff"'),
        Wire({**binary("", b"").headers, "ce-id": "%ff"}, b""),
    ],
)
def test_what_is_malformed_is_refused(wire):
    with pytest.raises(BadValue):
        events.decode(wire)


@given(texts, st.booleans())
def test_an_attribute_survives_either_mode(text, is_binary):
    wire = events.encode(Event(NAMES | {"id": text, "flag": True}, Raw(b"[1]")), is_binary)
    assert all(it.isascii() and " " not in it for it in wire.headers.values())
    read = events.decode(wire)
    assert (read.text("id"), read.text("flag"), read.data) == (text, "true", Raw(b"[1]"))


@given(st.dictionaries(st.sampled_from([*NAMES, "data", "data_base64", "x"]), documents))
def test_any_members_give_a_sound_event_or_a_reason(members):
    try:
        event = events.decode(structured(**members))
    except BadValue as error:
        assert str(error).startswith(("It ", "Its "))
    else:
        assert event.text("specversion") == "1.0"
        json.loads(bytes(event.data))


words = st.lists(st.sampled_from("ab*"), min_size=1, max_size=3)
patterns = st.builds(lambda it, rest: ".".join(it) + rest, words, st.sampled_from(["", ".>"]))
TOPICS = [""]
for _ in range(5):
    TOPICS = [*"abc", *(f"{topic}.{word}" for topic in TOPICS if topic for word in "abc")]


@given(patterns, patterns)
def test_prefixes_and_covering_agree_with_matching(wide, narrow):
    matched = [*filter(Patterns(narrow, "send").match, TOPICS)]
    assert matched
    assert all(it.startswith(prefix_of(narrow)) for it in matched)
    assert covers(wide, narrow) == all(map(Patterns(wide, "send").match, matched))
