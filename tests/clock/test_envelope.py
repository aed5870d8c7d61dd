import pytest
from hypothesis import given
from hypothesis import strategies as st

from perdure.clock import LONGEST_MS, format_time, parse_time


def test_times_are_rfc_3339_in_utc_to_the_millisecond():
    assert format_time(1_700_000_000_000) == "2023-11-14T22:13:20.000Z"
    assert parse_time("2023-11-15T00:13:20.0079+02:00") == 1_700_000_000_007


@given(st.integers(0, 2 * LONGEST_MS))
def test_times_round_trip(ms):
    assert parse_time(format_time(ms)) == ms


def test_a_time_without_a_zone_is_refused():
    with pytest.raises(ValueError, match="no time zone"):
        parse_time("2023-11-14T22:13:20")
