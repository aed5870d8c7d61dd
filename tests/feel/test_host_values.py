"""What goes in from Python, and what comes out."""

import decimal
import enum
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from types import MappingProxyType
from zoneinfo import ZoneInfo

import pytest

from perdure import BadValue, UsageError
from perdure.feel import evaluate


class Colour(enum.StrEnum):
    RED = "red"


@pytest.mark.parametrize(
    ("given", "result"),
    [
        (True, True),
        (3, Decimal(3)),
        (0.1, Decimal("0.1")),
        (float("nan"), None),
        (Colour.RED, "red"),
        ((1, [None]), [Decimal(1), [None]]),
        (MappingProxyType({"a": "b"}), {"a": "b"}),
        (date(2024, 2, 29), date(2024, 2, 29)),
    ],
)
def test_plain_values(given, result):
    assert repr(evaluate("x", {"x": given})) == repr(result)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        (datetime(2024, 1, 2, 3, 4, 5, 600000), "2024-01-02T03:04:05.6"),
        (datetime(2024, 1, 2, tzinfo=UTC), "2024-01-02T00:00:00Z"),
        (time(3, 4, tzinfo=timezone(timedelta(hours=-5))), "03:04:00-05:00"),
    ],
)
def test_a_time_that_python_can_hold_is_pythons_and_prints_as_feel(given, text):
    result = evaluate("x", {"x": given})
    assert isinstance(result, type(given))
    assert (result, str(result), f"{result}") == (given, text, text)


@pytest.mark.parametrize(
    "text",
    ["-0044-03-15", "10:00:00.000000001", "2024-01-02T00:00:00@Europe/Paris", "P1Y2M", "-P1DT2H"],
)
def test_other_temporal_results_print_as_feel_and_can_be_given_back(text):
    result = evaluate(f'@"{text}"')
    assert str(result) == text
    assert evaluate(f'is(x, @"{text}")', {"x": result}) is True


def test_zones_timedeltas_and_ranges():
    repeated = datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris"))
    assert evaluate("x.time offset = y", {"x": repeated, "y": timedelta(hours=1)}) is True
    assert str(evaluate("[1..3)")) == "[1..3)"
    assert evaluate("2 in x", {"x": evaluate("[1..3)")}) is True


def test_the_callers_decimal_context_is_neither_used_nor_changed():
    with decimal.localcontext(prec=2, rounding=decimal.ROUND_UP, traps=[decimal.Inexact]) as ours:
        assert str(evaluate("x / 3", {"x": 1000.0})) == "333." + "3" * 31
        assert str(evaluate("1e3")) == "1000"
        assert not any(ours.flags.values())


def test_now_can_be_given():
    now = datetime(2030, 5, 6, 23, tzinfo=UTC)
    assert evaluate("[now(), today()]", now=now) == [now, now.date()]
    assert evaluate("is(now(), now())") is True


def cycle():
    items = []
    items.append(items)
    return items


@pytest.mark.parametrize(
    "make", [object, bytes, set, cycle, lambda: print, lambda: {1: 2}, lambda: 10**7000]
)
def test_an_unusable_variable_is_refused_only_if_it_is_named(make):
    with pytest.raises(BadValue, match="'thing'"):
        evaluate("thing", {"thing": [make()]})
    assert evaluate("1", {"thing": make()}) == 1


@pytest.mark.parametrize(
    "options", [{"context": [1]}, {"context": {1: 2}}, {"now": "today"}, {"max_steps": 0}]
)
def test_bad_arguments(options):
    with pytest.raises(UsageError):
        evaluate("1", **options)


def test_a_variable_is_not_read_because_its_name_is_part_of_a_word():
    assert evaluate("max(1, total)", {"a": object(), "tot": object(), "total": 2}) == 2
