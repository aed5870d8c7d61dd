import asyncio
import itertools
import re
import time
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import perdure
from perdure.clock import Clock, HybridClock, format_hlc, parse_hlc, parse_time, physical_ms
from tests.journal.examples import BEGIN, END, broken, numbered
from tests.support.stores import assert_verifies, until

guarantee = pytest.mark.guarantee

NOON = 1_700_000_000
DAY = 86_400


class Still(Clock):
    """Moves only when it is told to."""

    def __init__(self, wall=NOON, monotonic=12_345.678):
        self.wall_s, self.monotonic_s = wall, monotonic

    def wall(self):
        return self.wall_s

    def monotonic(self):
        return self.monotonic_s

    def advance(self, seconds):
        self.wall_s += seconds
        self.monotonic_s += seconds


class Shifted(Clock):
    def __init__(self, seconds=0):
        self.seconds = seconds

    def wall(self):
        return time.time() + self.seconds


def published(own, wall, remote=None):
    """The next (milliseconds, counter), case by case as the algorithm's table has them."""
    last, count = own
    if remote is None:
        return (wall, 0) if wall > last else (last, count + 1)
    remote_ms, remote_count = remote
    latest = max(last, remote_ms, wall)
    if latest == last == remote_ms:
        return latest, max(count, remote_count) + 1
    if latest == last:
        return latest, count + 1
    if latest == remote_ms:
        return latest, remote_count + 1
    return latest, 0


def stamps(journal):
    return [parse_hlc(line["hlc"]) for line in journal]


def rises(numbers):
    return all(earlier < later for earlier, later in itertools.pairwise(numbers))


def first(journal, type):
    return next(line for line in journal if line["type"] == type)


async def once_blocked(execution):
    async def blocked():
        return await execution.status() == "blocked"

    await until(blocked)


@perdure.step
async def echo(value):
    return value


@perdure.workflow
async def relay():
    return await echo(await perdure.receive("go"))


@perdure.workflow
async def nap(seconds: float) -> None:
    await asyncio.sleep(seconds)


small = st.integers(0, 6)


@guarantee("CLK-1")
@given(st.lists(st.tuples(small, st.none() | st.tuples(small, small))))
def test_the_packed_clock_follows_the_published_algorithm(steps):
    clock, expected = HybridClock(Still()), (0, 0)
    for wall, remote in steps:
        expected = published(expected, wall, remote)
        if remote is not None:
            clock.observe(parse_hlc("{}:{}".format(*remote)))
        assert format_hlc(clock.stamp(wall)) == "{}:{}".format(*expected)


@guarantee("CLK-1", "CLK-3")
@given(st.lists(st.tuples(st.integers(0, 5_000), st.integers(-DAY, DAY))))
def test_time_and_stamps_move_on_however_the_wall_clock_steps(steps):
    source = Still()
    clock = HybridClock(source)
    now = clock.now()
    stamp = clock.stamp(now)
    for elapsed_ms, step in steps:
        source.advance(elapsed_ms / 1000)
        source.wall_s += step
        previous_now, now = now, clock.now()
        previous_stamp, stamp = stamp, clock.stamp(now)
        assert abs(now - max(previous_now + elapsed_ms, source.wall_s * 1000)) <= 1
        assert now >= previous_now and stamp > previous_stamp and physical_ms(stamp) == now


def test_float_noise_does_not_cost_a_millisecond():
    for ms in range(NOON * 1000, NOON * 1000 + 1000):
        assert HybridClock(Still(ms / 1000)).now() == ms
        anchored = HybridClock(Still(0))
        anchored.anchor(parse_hlc(f"{ms}:0"))
        assert anchored.now() == ms


@guarantee("CLK-1")
def test_an_anchored_clock_runs_on_from_the_floor():
    source = Still(NOON - DAY)
    clock = HybridClock(source)
    clock.anchor(parse_hlc(f"{NOON}000:7"))
    assert format_hlc(clock.stamp(clock.now())) == f"{NOON}000:8"
    source.advance(2)
    assert format_hlc(clock.stamp(clock.now())) == f"{NOON + 2}000:0"


@guarantee("CLK-9")
def test_the_documented_resolution_is_the_real_one():
    page = (Path(__file__).parents[2] / "docs/journal.md").read_text(encoding="utf-8")
    stated = re.search(r"resolution is (\d+) ms, with ([\d,]+) stamps", " ".join(page.split()))
    tick_s, per_tick = int(stated[1]) / 1000, int(stated[2].replace(",", ""))
    source = Still()
    clock = HybridClock(source)

    readings = []
    for _ in range(3):
        readings.append(clock.now())
        source.advance(0.6 * tick_s)
    assert readings[0] == readings[1] < readings[2]

    burst = [clock.stamp(readings[2]) for _ in range(per_tick + 1)]
    assert rises(burst)
    assert [physical_ms(stamp) for stamp in burst] == [readings[2]] * per_tick + [readings[2] + 1]


@guarantee("CLK-1")
@pytest.mark.parametrize(("hlc", "problems"), [("10:3", 0), ("10:2", 1), ("10:1", 1), ("9:9", 1)])
def test_a_journal_whose_stamps_do_not_rise_is_refused(hlc, problems):
    lines = numbered([BEGIN | {"hlc": "10:2"}, END | {"hlc": hlc}])
    assert broken(lines) == [("CLK-1", 1)] * problems


@guarantee("CLK-1")
async def test_stamps_rise_over_a_restart_with_the_wall_clock_set_back(store):
    async with perdure.Runtime(store, [relay]) as runtime:
        execution = await runtime.start(relay, key="old")
        await once_blocked(execution)
        before = await execution.journal()

    async with perdure.Runtime(store, [relay], clock=Shifted(-DAY)) as runtime:
        # This one has no entry of the old stream to learn the time from.
        fresh = await runtime.start(relay, key="new")
        await runtime.execution("old").signal("go", 1)
        assert await runtime.execution("old").result() == 1
        assert rises(stamps(await runtime.execution("old").journal()))
        assert rises(stamps(before + await fresh.journal()))
    await assert_verifies(store)


@guarantee("CLK-1")
async def test_a_signal_is_delivered_after_it_was_sent_by_a_clock_that_runs_ahead(store):
    ahead = Shifted(30)
    async with (
        perdure.Runtime(store, [relay]) as worker,
        perdure.Runtime(store, clock=ahead) as client,
    ):
        execution = await worker.start(relay, key="k")
        sent_ms = int(ahead.wall() * 1000)
        await client.execution("k").signal("go")
        await execution.result()
        delivery = first(await execution.journal(), "SignalDelivered")
    assert physical_ms(parse_hlc(delivery["hlc"])) >= sent_ms


@guarantee("CLK-2")
async def test_every_stamp_is_from_the_runtimes_clock_whatever_the_caller_sends(store):
    forged = {"hlc": "9999999999999:0", "recorded_at": "2286-11-20T17:46:39.999Z", "sequence": 0}
    async with perdure.Runtime(store, [relay], clock=Still()) as runtime:
        execution = await runtime.start(relay)
        await execution.signal("go", forged)
        assert await execution.result() == forged
        journal = await execution.journal()
    assert rises(stamps(journal))
    assert {physical_ms(stamp) for stamp in stamps(journal)} == {NOON * 1000}
    assert {parse_time(line["recorded_at"]) for line in journal} == {NOON * 1000}


@guarantee("CLK-3")
async def test_a_timer_falls_due_by_the_clock_that_stamps(store):
    clock = Shifted()
    async with perdure.Runtime(store, [nap], clock=clock, lease=10 * DAY) as runtime:
        execution = await runtime.start(nap, DAY)
        await once_blocked(execution)
        clock.seconds = DAY
        await (await runtime.start(nap, 0.001)).result()  # the timer service reads the clock
        await asyncio.wait_for(execution.result(), 30)
        journal = await execution.journal()
    scheduled, fired = first(journal, "TimerScheduled"), first(journal, "TimerFired")
    assert scheduled["fire_at"] == parse_time(scheduled["recorded_at"]) + DAY * 1000
    assert physical_ms(parse_hlc(fired["hlc"])) >= scheduled["fire_at"]


@guarantee("CLK-3")
async def test_a_timer_does_not_freeze_when_the_wall_clock_steps_back(store):
    clock = Shifted()

    @perdure.step
    async def set_back() -> None:
        clock.seconds = -DAY

    @perdure.workflow
    async def disturbed() -> None:
        await asyncio.gather(asyncio.sleep(0.1), set_back())

    async with perdure.Runtime(store, [disturbed], clock=clock) as runtime:
        execution = await runtime.start(disturbed)
        await asyncio.wait_for(execution.result(), 30)
        journal = await execution.journal()
    fired_at = parse_time(first(journal, "TimerFired")["recorded_at"])
    assert fired_at >= first(journal, "TimerScheduled")["fire_at"]


@pytest.mark.parametrize("text", ["", "1", "1:", "-1:0", "1:65536", "1:0\n", "\u0661:0", "1.0:0"])
def test_a_malformed_stamp_is_refused(text):
    with pytest.raises(ValueError, match="<milliseconds>"):
        parse_hlc(text)
