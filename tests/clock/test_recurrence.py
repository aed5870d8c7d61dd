import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from perdure import BadValue
from perdure.clock import format_time, parse_time
from perdure.clock.recurrence import timetable

SINCE = parse_time("2030-01-31T00:00:00.000Z")
HOUR = 3_600_000


def ticks(expression, most=4):
    """The first few, from the month to the minute, in UTC."""
    found = itertools.islice(timetable(expression, SINCE).after(SINCE), most)
    return [format_time(tick)[5:16] for tick in found]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (" PT15M\n", ["01-31T00:15"]),
        ("P1W", ["02-07T00:00"]),
        ("P1.5D", ["02-01T12:00"]),
        ("2030-05-01", ["05-01T00:00"]),
        ("20300501T0900", ["05-01T09:00"]),
        ("2030-05-01T09:00:00-03:00", ["05-01T12:00"]),
        ("2030-05-01T09:00:00[Europe/Paris]", ["05-01T07:00"]),
        ("2030-05-01T09:00:00+02:00[Europe/Prague]", ["05-01T07:00"]),
        ("2030-05-01T09:00:00@America/Phoenix", ["05-01T16:00"]),
        ("R2/PT1H", ["01-31T01:00", "01-31T02:00"]),
        ("R0/PT1H", []),
        ("R/PT1H/2030-01-31T02:30:00Z", ["01-31T01:00", "01-31T02:00"]),
        ("R2/2030-02-01T00:00Z/2030-02-03T00:00Z", ["02-01T00:00", "02-03T00:00"]),
        ("R3/2030-01-30T12:00:00Z/P1D", ["01-31T12:00", "02-01T12:00"]),
        ("R3/2020-01-01T00:00:00Z/PT1H", []),
        ("P99999Y", []),
    ],
)
def test_an_expression_has_these_ticks_and_no_more(expression, expected):
    assert ticks(expression) == expected


@pytest.mark.parametrize("expression", ["PT0S", "-PT5M", "2020-01-01T00:00:00Z"])
def test_a_single_time_that_has_passed_comes_at_once(expression):
    assert [*timetable(expression, SINCE).after(SINCE)] == [SINCE + 1]


def test_a_monthly_cycle_comes_back_to_its_day_after_a_short_month():
    assert ticks("R-1/P1M", 3) == ["02-28T00:00", "03-31T00:00", "04-30T00:00"]


def test_a_daily_cycle_keeps_its_local_time_when_the_clocks_change():
    assert ticks("R2/2030-03-30T09:00:00[Europe/Paris]/P1D") == ["03-30T08:00", "03-31T07:00"]


@pytest.mark.parametrize("day", ["03-31", "10-27"])
@pytest.mark.parametrize("hours", [1, 24])
def test_a_cycle_of_hours_keeps_its_pace_when_the_clocks_change(day, hours):
    found = timetable(f"R6/2030-{day}T00:00:00[Europe/Berlin]/PT{hours}H", SINCE).after(SINCE)
    assert [b - a for a, b in itertools.pairwise(found)] == [hours * HOUR] * 5


@pytest.mark.parametrize("expression", ["0 9 * * MON", "0 0 9 ? * 1", "0\t9\t*\t*\tmon"])
def test_a_cron_line_is_a_timetable_too(expression):
    assert ticks(expression, 2) == ["02-04T09:00", "02-11T09:00"]


@pytest.mark.parametrize(
    "expression",
    [
        *("", "soon", "P", "P0.5M", "R-5/PT1H", "R/PT0S", "R/-PT1H", "R/PT1H/", "R3/2030-01-01"),
        *("2030-02-30", "2030-05-01T09:00:00[Nowhere]", "2030-05-01T09:00:00[America]"),
        f"PT{'9' * 300}S",
    ],
)
def test_what_is_not_a_time_is_refused_with_examples(expression):
    with pytest.raises(BadValue, match=r"is not a time\. Write a duration"):
        timetable(expression, SINCE)


def test_a_tick_far_into_a_cycle_is_found_without_walking_there():
    cycle, later = timetable("R/PT0.001S", SINCE), SINCE + 10**12
    assert (cycle.latest(SINCE, later), next(cycle.after(later))) == (later, later + 1)


@given(st.sampled_from(["R9/PT7H", "R5/P1M", "PT90H"]), st.integers(0, 4000), st.integers(0, 99))
def test_any_stretch_agrees_with_the_whole_list(expression, first, length):
    cycle, start = timetable(expression, SINCE), SINCE + first * HOUR
    later, end = [tick for tick in cycle.after(SINCE) if tick > start], start + length * HOUR
    assert [*cycle.after(start)] == later
    assert cycle.latest(start, end) == max((tick for tick in later if tick <= end), default=None)
