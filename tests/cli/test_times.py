import time
from datetime import UTC, datetime, timedelta

import pytest

from perdure.cli import times
from perdure.errors import BadValue


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("30", 30), ("0.5", 0.5), ("250ms", 0.25), ("5m", 300), ("5 min", 300), ("1h30m", 5400)],
)
def test_a_duration_is_seconds_or_has_units(text, seconds):
    assert times.duration(text, "--delay") == seconds


@pytest.mark.parametrize("text", ["", "-1", "1M", "1h30", "h", "nan", "1e3", "1,5h", "99999999w"])
def test_what_is_no_duration_names_the_option(text):
    with pytest.raises(BadValue, match=r"^--delay "):
        times.duration(text, "--delay")


def test_an_age_needs_a_unit_unless_it_is_zero():
    assert (times.age("0", "--retention"), times.age("2w", "--retention")) == (0, 14 * 86_400)
    with pytest.raises(BadValue, match="with a unit"):
        times.age("30", "--retention")


def test_an_age_is_a_moment_that_long_ago():
    before = datetime.now(UTC)
    assert before <= times.moment("7d", "--since") + timedelta(days=7) <= datetime.now(UTC)


def test_a_time_is_local_unless_it_names_a_zone(monkeypatch):
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "EAST-9")
            time.tzset()
            local, named = (times.moment(f"2026-03-01T09:30{it}", "--since") for it in ("", "Z"))
    finally:
        time.tzset()
    assert local == datetime(2026, 3, 1, 0, 30, tzinfo=UTC)
    assert named == datetime(2026, 3, 1, 9, 30, tzinfo=UTC)


@pytest.mark.parametrize("text", ["", "7", "yesterday", "01/02/2026", "2026-13-01", "999999w"])
def test_what_is_no_moment_names_the_option(text):
    with pytest.raises(BadValue, match=r"^--since takes a time"):
        times.moment(text, "--since")
