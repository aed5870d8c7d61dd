"""When an expression ticks."""

import itertools
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

import perdure
from perdure import Cron

NEW_YORK, LORD_HOWE, HAVANA = "America/New_York", "Australia/Lord_Howe", "America/Havana"
MINUTE, DAY = 60_000, 86_400_000


def ms(text):
    return int(datetime.fromisoformat(text).timestamp() * 1000)


def ticks(cron, start, count):
    return [cron.local(it).isoformat() for it in itertools.islice(cron.after(ms(start)), count)]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("*/20 * * * *", ["2027-01-01T00:20:00", "2027-01-01T00:40:00"]),
        ("*/20 * * * * *", ["2027-01-01T00:00:20", "2027-01-01T00:00:40"]),
        ("5,59 30 9 * * *", ["2027-01-01T09:30:05", "2027-01-01T09:30:59"]),
        ("0 9 * * mon-fri", ["2027-01-01T09:00:00", "2027-01-04T09:00:00"]),
        ("0 0 L feb *", ["2027-02-28T00:00:00", "2028-02-29T00:00:00"]),
        ("0 0 LW * *", ["2027-01-29T00:00:00", "2027-02-26T00:00:00"]),
        ("0 0 * * 5L", ["2027-01-29T00:00:00", "2027-02-26T00:00:00"]),
        ("0 0 * * tue#2", ["2027-01-12T00:00:00", "2027-02-09T00:00:00"]),
        ("0 0 5 * 7", ["2027-01-03T00:00:00", "2027-01-05T00:00:00"]),
        ("@hourly", ["2027-01-01T01:00:00", "2027-01-01T02:00:00"]),
        (" @Daily ", ["2027-01-02T00:00:00", "2027-01-03T00:00:00"]),
        ("@midnight", ["2027-01-02T00:00:00", "2027-01-03T00:00:00"]),
        ("@weekly", ["2027-01-03T00:00:00", "2027-01-10T00:00:00"]),
        ("@monthly", ["2027-02-01T00:00:00", "2027-03-01T00:00:00"]),
        ("@yearly", ["2028-01-01T00:00:00", "2029-01-01T00:00:00"]),
        ("@annually", ["2028-01-01T00:00:00", "2029-01-01T00:00:00"]),
    ],
)
def test_an_expression_names_its_ticks(expression, expected):
    assert ticks(Cron(expression), "2027-01-01T00:00Z", 2) == [f"{it}+00:00" for it in expected]


@pytest.mark.parametrize(
    ("expression", "zone", "start", "expected"),
    [
        ("30 2 * * *", NEW_YORK, "2027-03-14T00:00Z", ["03:00:00-04:00", "02:30:00-04:00"]),
        ("15 30 2 * * *", NEW_YORK, "2027-03-14T00:00Z", ["03:00:15-04:00", "02:30:15-04:00"]),
        ("0,30 2,3 * * *", NEW_YORK, "2027-03-14T00:00Z", ["03:00:00-04:00", "03:30:00-04:00"]),
        ("15 2 * * *", LORD_HOWE, "2027-10-02T00:00Z", ["02:30:00+11:00", "02:15:00+11:00"]),
        ("0 0 * * *", HAVANA, "2027-03-13T12:00Z", ["01:00:00-04:00", "00:00:00-04:00"]),
    ],
)
def test_a_time_that_the_clocks_skip_ticks_once_just_after_the_gap(
    expression, zone, start, expected
):
    assert [it[11:] for it in ticks(Cron(expression, zone), start, 2)] == expected


@pytest.mark.parametrize(
    ("expression", "zone", "start", "expected"),
    [
        ("30 1 * * *", NEW_YORK, "2027-11-07T00:00Z", ["07T01:30:00-04:00", "08T01:30:00-05:00"]),
        ("9 30 1 * * *", NEW_YORK, "2027-11-07T00:00Z", ["07T01:30:09-04:00", "08T01:30:09-05:00"]),
        ("30 1 * * *", NEW_YORK, "2027-11-07T06:10Z", ["08T01:30:00-05:00", "09T01:30:00-05:00"]),
        ("45 1 * * *", LORD_HOWE, "2027-04-03T00:00Z", ["04T01:45:00+11:00", "05T01:45:00+10:30"]),
    ],
)
def test_a_time_that_the_clocks_repeat_ticks_only_the_first_time(expression, zone, start, expected):
    assert [it[8:] for it in ticks(Cron(expression, zone), start, 2)] == expected


CHANGES = [
    (NEW_YORK, "2027-03-14T07:00Z"),
    (NEW_YORK, "2027-11-07T06:00Z"),
    (LORD_HOWE, "2027-04-03T15:00Z"),
    (LORD_HOWE, "2027-10-02T15:30Z"),
    (HAVANA, "2027-03-14T05:00Z"),
    (HAVANA, "2027-11-07T05:00Z"),
    ("America/Santiago", "2027-04-04T03:00Z"),
    ("Antarctica/Troll", "2027-10-31T01:00Z"),
    ("Pacific/Chatham", "2027-09-25T14:00Z"),
    ("Pacific/Apia", "2011-12-30T10:00Z"),
]


@pytest.mark.parametrize(("zone", "change"), CHANGES)
@pytest.mark.parametrize(("expression", "gap"), [("*/15 * * * *", 900), ("*/20 * * * * *", 20)])
def test_an_interval_keeps_its_real_spacing_through_a_change(zone, change, expression, gap):
    cron, start = Cron(expression, zone), ms(change) - 180 * MINUTE
    assert cron.local(ms(change) - 1).utcoffset() != cron.local(ms(change)).utcoffset()
    expected = range(start + gap * 1000, start + 360 * MINUTE, gap * 1000)
    assert list(itertools.islice(cron.after(start), len(expected))) == list(expected)


def test_an_hour_just_after_a_half_hour_change_is_whole():
    found = ticks(Cron("*/20 3 * * *", LORD_HOWE), "2027-10-02T12:00Z", 3)
    assert [it[8:16] for it in found] == ["03T03:00", "03T03:20", "03T03:40"]


def test_an_interval_has_no_ticks_in_an_hour_that_does_not_exist():
    assert ticks(Cron("*/30 0 * * 0", HAVANA), "2027-03-10T00:00Z", 1)[0].startswith("2027-03-21")


def random_field(rng, size, likely):
    """Its text, and the values that it matches."""
    step, low = rng.randint(2, size // 2), rng.choice(likely)
    high, some = rng.randint(low, size - 1), rng.sample(likely, 2)
    return rng.choice(
        [
            ("*", range(size)),
            (f"*/{step}", range(0, size, step)),
            (f"{low}", [low]),
            (f"{low}-{high}", range(low, high + 1)),
            (f"{some[0]},{some[1]}", some),
        ]
    )


def by_brute_force(fields, walls):
    """Watch a wall clock minute by minute."""
    (_, seconds), (minute, minutes), (hour, hours), (_, weekdays) = fields
    fixed, found, reached = "*" not in minute + hour, [], walls[0][1]
    for instant, wall in walls[1:]:
        passed = [] if fixed else [wall]
        while fixed and reached < wall:
            passed.append(reached := reached + timedelta(minutes=1))
        if any(
            it.minute in minutes and it.hour in hours and it.isoweekday() % 7 in weekdays
            for it in passed
        ):
            found += [instant + second * 1000 for second in sorted(seconds)]
    return found


@pytest.mark.parametrize(("zone", "change"), CHANGES)
def test_random_expressions_tick_when_a_watched_wall_clock_says(zone, change):
    rng, change, tz = random.Random(zone + change), ms(change), ZoneInfo(zone)
    walls = [
        (it, datetime.fromtimestamp(it / 1000, UTC).astimezone(tz).replace(tzinfo=None))
        for it in range(change - DAY, change + DAY, MINUTE)
    ]
    for _ in range(40):
        fields = [
            rng.choice([("0", [0]), ("7,59", [7, 59])]),
            random_field(rng, 60, [0, 1, 15, 29, 30, 45, 59]),
            random_field(rng, 24, [0, 1, 2, 3, 4, 23]),
            rng.choice([("*", range(7)), ("0", [0]), ("5,6", [5, 6])]),
        ]
        cron = Cron("{} {} {} * * {}".format(*(text for text, _ in fields)), zone)
        every = by_brute_force(fields, walls)
        for reach in (MINUTE, 150 * MINUTE, DAY // 2):
            start = change + rng.randint(-reach, reach)
            end = start + rng.randint(0, DAY // 3)
            expected = [it for it in every if start < it <= end]
            found = itertools.takewhile(lambda it, end=end: it <= end, cron.after(start))
            assert list(found) == expected, (cron, start)
            assert cron.latest(start, end) == max(expected, default=None), (cron, start, end)


def test_the_latest_tick_of_a_long_gap_is_found_without_walking_it():
    end = ms("2127-01-01T00:00:00.500Z")
    assert Cron("* * * * * *").latest(0, end) == end - 500
    assert Cron("0 0 29 2 *").latest(0, end) == ms("2124-02-29T00:00Z")


@pytest.mark.parametrize(
    ("expression", "named"),
    [
        ("60 * * * * *", "bad second"),
        ("*/0 * * * * *", "bad second"),
        ("60 * * * *", "bad minute"),
        ("0 x * * * *", "bad minute"),
        ("1,,2 * * * *", "bad minute"),
        ("\N{SUPERSCRIPT TWO} * * * *", "bad minute"),
        ("* 24 * * *", "bad hour"),
        ("* 22-2 * * *", "bad hour"),
        ("* * 0 * *", "bad day-of-month"),
        ("* * ? * *", "bad day-of-month"),
        ("0 0 30 2 *", "bad day-of-month"),
        ("* * * 13 *", "bad month"),
        ("* * * * 8", "bad day-of-week"),
        ("* * * * mon#6", "bad day-of-week"),
        ("0 0 */31 * mon#3", "no time that will come"),
        ("", "five or six fields"),
        ("* * * *", "five or six fields"),
        ("* * * * * * *", "five or six fields"),
        ("@reboot", "five or six fields"),
        (None, "expression must be text"),
        ("1," * 500 + "1 * * * *", "expression must be text"),
    ],
    ids=lambda it: str(it)[:20],
)
def test_a_bad_expression_is_refused_with_its_field(expression, named):
    with pytest.raises(perdure.BadValue, match=named):
        Cron(expression)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        *(("timezone", it) for it in ("Mars/Olympus", "", "America", "../UTC", "+02:00", None, [])),
        ("timezone", UTC),
        ("missed", "first"),
        ("missed", None),
        ("overlap", True),
        *(("grace", it) for it in (0, -1, "90", None, float("nan"))),
    ],
)
def test_a_bad_option_is_refused_by_name(option, value):
    with pytest.raises(perdure.BadValue, match=f"^{option} must"):
        Cron("* * * * *", **{option: value})
