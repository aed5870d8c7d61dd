import enum
import math
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID

import msgspec
import pydantic
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import Raw

from perdure import BadValue
from perdure.journal import values
from perdure.journal.values import DEEPEST_PAYLOAD, LARGEST_PAYLOAD, Codec


class Colour(enum.Enum):
    RED = "red"


class Access(enum.IntFlag):
    READ = 1
    WRITE = 2


class Point(NamedTuple):
    x: int
    y: float


class Line(msgspec.Struct, rename="camel"):
    unit_price: Decimal
    note: Any = None


class Card(msgspec.Struct, tag=True):
    number: str


class Cash(msgspec.Struct, tag=True):
    pass


class Customer(pydantic.BaseModel):
    full_name: str = pydantic.Field(alias="fullName")
    since: date | None = None
    score: float = 0
    tags: set[str] = set()


class Login(pydantic.BaseModel):
    password: pydantic.SecretStr


class Node(pydantic.BaseModel):
    label: str | None = None
    parent: Any = pydantic.Field(None, exclude=True)


@dataclass
class Order:
    id: UUID
    lines: list[Line]
    customer: Customer | None
    receipt: Path | None = None


@dataclass
class Box:
    content: Any


class Celsius(float):
    pass


class Masked(str):
    def __str__(self):
        return "***"


def round_trip(value, annotation=Any):
    return Codec(annotation, "The value").decode(values.encode(value, "The value"))


def nested(depth, innermost=0):
    for level in range(depth):
        innermost = [innermost] if level % 2 else {"k": innermost}
    return innermost


def refusal(value):
    with pytest.raises(BadValue, match=r"^The value ") as caught:
        values.encode(value, "The value")
    return str(caught.value)


JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=4),
    max_leaves=10,
)
TYPED = {
    bytes: st.binary(),
    Decimal: st.decimals(allow_nan=False),
    UUID: st.uuids(),
    date: st.dates(),
    datetime: st.datetimes(timezones=st.sampled_from([None, UTC, timezone(timedelta(hours=-3.5))])),
    timedelta: st.timedeltas(),
    frozenset[int]: st.frozensets(st.integers()),
    dict[int, tuple[str, bool]]: st.dictionaries(
        st.integers(), st.tuples(st.text(), st.booleans())
    ),
}


@given(JSON)
def test_json_values_round_trip_on_one_line(value):
    assert repr(round_trip(value)) == repr(value)
    assert b"\n" not in bytes(values.encode(value, "The value"))


@pytest.mark.parametrize("annotation", TYPED, ids=str)
@given(st.data())
def test_annotated_values_round_trip(annotation, data):
    value = data.draw(TYPED[annotation])
    assert round_trip(value, annotation) == value


@pytest.mark.parametrize(
    ("value", "annotation"),
    [
        (Order(UUID(int=1), [Line(Decimal("1.10"))], Customer(fullName="Ann"), Path("a")), Order),
        (Customer(fullName="Ann", since=date(2020, 2, 29), tags={"a"}), Customer),
        ([Card("4242"), Cash()], list[Card | Cash]),
        (Colour.RED, Colour),
        (Access.READ | Access.WRITE, Access),
        (Point(1, 2.5), Point),
        ({Path("/a b"): Colour.RED}, dict[Path, Colour]),
        (Celsius(21.5), Celsius),
        (Masked("text"), Masked),
        (Decimal("NaN"), Decimal),
        (-(10**400), int),
        ("a\0b\n\u2028 null", str),
        ({"a": [1]}, object),
        (None, None),
    ],
    ids=lambda it: type(it).__name__,
)
def test_a_value_comes_back_with_its_type(value, annotation):
    again = round_trip(value, annotation)
    assert type(again) is type(value)
    assert again == value or repr(again) == repr(value) == "Decimal('NaN')"


def test_without_an_annotation_a_value_comes_back_as_plain_json():
    assert round_trip(Box((b"\xff", Colour.RED, {1: 2}))) == {"content": ["/w==", "red", {"1": 2}]}


@pytest.mark.parametrize("number", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize(
    "wrap",
    [
        float,
        Celsius,
        Box,
        lambda it: {"a": [(it,)]},
        lambda it: Line(Decimal(1), it),
        lambda it: [Customer(fullName="Ann", score=it)],
        lambda it: enum.Enum("Limit", {"NONE": it}).NONE,
    ],
)
def test_a_number_that_json_lacks_is_refused_and_not_turned_into_null(number, wrap):
    assert f"JSON has no number {number}" in refusal(wrap(number))


@pytest.mark.parametrize(
    ("value", "why"),
    [
        (object(), "holds a object"),
        ([print], "holds a builtin_function"),
        (1j, "holds a complex"),
        ("\ud800", "surrogates"),
        (Path("caf\udce9"), "surrogates"),
        ({(1, 2): 3}, "holds a tuple"),
        ([10**5000], "digits"),
        (Login(password="hunter2"), "secret"),
        (Raw(b"{oops"), "malformed"),
        ([Raw(b'"\xff"')], "utf-8"),
    ],
    ids=range(10),
)
def test_what_has_no_json_form_is_refused_with_the_reason(value, why):
    assert why in refusal(value).lower()


@pytest.mark.parametrize("text", [b'{ "a": 1.50 }', b'{\n"a":15e-1}', b'{"\\u0061":1.5}'])
def test_ready_made_json_is_stored_as_an_export_would_spell_it(text):
    assert bytes(values.encode([Raw(text)], "The value")) == b'[{"a":1.5}]'


def test_a_cycle_is_refused():
    box = Box([])
    box.content.append(box)
    assert "contains itself" in refusal(box)


@pytest.mark.timeout(10)
def test_a_cycle_through_a_field_that_is_not_stored_is_harmless():
    node = Node()
    node.parent = node
    assert round_trip(node) == {"label": None}


def test_the_depth_limit_is_exact():
    assert round_trip(nested(DEEPEST_PAYLOAD)) == nested(DEEPEST_PAYLOAD)
    assert "levels deep" in refusal(nested(DEEPEST_PAYLOAD + 1))
    assert "levels deep" in refusal(nested(5_000))


@pytest.mark.parametrize("text", ["[" * 500, '"' + "{" * 500, "\\", '\\"' + "]" * 500])
def test_brackets_in_strings_do_not_count_as_depth(text):
    assert round_trip([text, nested(DEEPEST_PAYLOAD - 1), text])[0] == text
    assert "levels deep" in refusal([text, nested(DEEPEST_PAYLOAD), text])


def test_the_size_limit_is_exact():
    assert len(values.encode("x" * (LARGEST_PAYLOAD - 2), "The value")) == LARGEST_PAYLOAD
    assert "32 MiB" in refusal("x" * (LARGEST_PAYLOAD - 1))


@pytest.mark.parametrize(
    ("value", "annotation", "where"),
    [
        ("1", int, "Expected `int`"),
        ([{"unitPrice": []}], list[Line], r"\$\[0\].unitPrice"),
        ({}, Customer, "fullName"),
        (5, Path, "int"),
        ([1], Masked, "str"),
        ("1.5", Celsius, "float"),
    ],
)
def test_a_value_that_does_not_fit_says_where(value, annotation, where):
    with pytest.raises(BadValue, match=f"(?s)^The value does not fit its annotation.*{where}"):
        round_trip(value, annotation)


def test_an_annotation_that_json_cannot_tell_apart_is_refused_at_once():
    with pytest.raises(BadValue, match="tag=True"):
        Codec(Order | Box, "The value")


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ({"a": 1, "b": 2}, {"b": 2, "a": 1}, True),
        ((1, 2), [1, 2], True),
        ([1, 2], [2, 1], False),
        # 0 and 8 share a slot in a small set, so these two iterate in different orders.
        ({"a": Box({0, 8}), "b": 1}, {"b": 1, "a": Box(set([8, 0]))}, True),  # noqa: C405
        ({0, 8}, {0, 9}, False),
        ({"tags": {0}, "route": [1, 2]}, {"tags": {0}, "route": [2, 1]}, False),
    ],
)
def test_equivalence_ignores_only_the_order_of_keys_and_sets(first, second, expected):
    assert values.equivalent(first, second) is expected


def test_equivalence_looks_past_a_field_that_only_its_model_can_encode():
    class Page(pydantic.BaseModel):
        url: pydantic.HttpUrl
        ids: set[int]

    first, second = (Page(url="http://127.0.0.1/", ids=ids) for ids in ([0, 8], [8, 0]))
    assert first.model_dump_json() != second.model_dump_json()
    assert values.equivalent(first, second)
