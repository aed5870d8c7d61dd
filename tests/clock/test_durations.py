import asyncio
import math
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

import perdure
from perdure.clock import LONGEST_MS, parse_time, to_ms

guarantee = pytest.mark.guarantee


@guarantee("CLK-4")
@given(st.integers(0, 365 * 86_400_000))
def test_seconds_and_timedeltas_give_the_same_milliseconds(ms):
    assert to_ms(ms / 1000, "x") == to_ms(timedelta(milliseconds=ms), "x") == ms


@pytest.mark.parametrize(("seconds", "ms"), [(0, 0), (1e-6, 1), (0.0011, 2), (0.07, 70), (2, 2000)])
def test_a_part_of_a_millisecond_rounds_up(seconds, ms):
    assert to_ms(seconds, "x") == ms


@guarantee("CLK-4")
@pytest.mark.parametrize(
    "duration",
    ["5s", "5", None, True, -1, timedelta(-1), math.nan, math.inf, LONGEST_MS, timedelta.max],
    ids=repr,
)
def test_what_is_no_duration_is_refused_by_name(duration):
    with pytest.raises(perdure.BadValue, match=r"^timeout must be"):
        to_ms(duration, "timeout")


@guarantee("CLK-4")
async def test_a_journal_has_every_duration_in_milliseconds(store):
    retry = perdure.Retry(2, backoff=timedelta(milliseconds=20), max_backoff=3)

    @perdure.step(retry=retry)
    async def flaky() -> None:
        assert perdure.current_step().attempt == 2

    @perdure.workflow
    async def timed() -> None:
        await asyncio.sleep(0.02)
        await asyncio.wait_for(flaky(), 600)

    async with perdure.Runtime(store, [timed]) as runtime:
        execution = await runtime.start(timed)
        await execution.result()
        journal = await execution.journal()
    timers = [line for line in journal if line["type"] == "TimerScheduled"]
    assert [line["duration"] for line in timers] == [20, 600_000]
    assert [line["fire_at"] - parse_time(line["recorded_at"]) for line in timers] == [20, 600_000]
    (policy,) = [line["retry_policy"] for line in journal if "retry_policy" in line]
    assert (policy["backoff"], policy["max_backoff"]) == (20, 3_000)
