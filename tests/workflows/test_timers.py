import asyncio
import math

import pytest

import perdure
from tests.support.sites import HOUR, entries, recorded, result_of
from tests.support.stores import until


@pytest.mark.guarantee("CLK-3")
@pytest.mark.parametrize("wall_error", [0, -24 * HOUR], ids=["steady", "stepped back"])
async def test_a_sleep_lasts_its_length_by_the_clock_that_stamps(calm_site, wall_error):
    @perdure.workflow
    async def flow() -> float:
        before = perdure.now()
        await asyncio.sleep(HOUR)
        return (perdure.now() - before).total_seconds()

    execution = await calm_site.start(flow)
    (timer,) = await recorded(execution, "TimerScheduled")
    calm_site.clock.wall_error = wall_error
    calm_site.clock.skip(HOUR / 2)
    await asyncio.sleep(0.03)
    calm_site.clock.skip(HOUR / 2)
    assert HOUR <= await result_of(execution) < 1.5 * HOUR
    (fired,) = await entries(execution, "TimerFired")
    assert int(fired["hlc"].partition(":")[0]) >= timer["fire_at"]


async def test_timers_that_fell_due_during_downtime_fire_in_order(site):
    @perdure.workflow
    async def flow():
        woken = []

        async def sleeper(hours):
            await asyncio.sleep(hours * HOUR)
            woken.append(hours)

        asyncio.get_running_loop().call_later(2.5 * HOUR, woken.append, "callback")
        await asyncio.gather(*map(sleeper, [3, 1, 2]))
        return woken

    execution = await site.start(flow)
    await recorded(execution, "TimerScheduled", 4)
    await site.stop()
    site.clock.skip(4 * HOUR)
    await site.restart()
    assert await result_of(execution) == [1, 2, "callback", 3]


async def test_no_timer_is_recorded_for_no_time_or_for_ever(site):
    @perdure.workflow
    async def flow():
        await asyncio.sleep(0)
        await asyncio.sleep(-1)
        return await asyncio.wait_for(site.work("a"), math.inf)

    execution = await site.start(flow)
    assert await result_of(execution) == "a"
    assert not await entries(execution, "TimerScheduled")


@pytest.mark.parametrize("awaited", ["signal", "step"])
async def test_a_timeout_keeps_its_deadline_over_a_restart_and_its_verdict_on_replay(site, awaited):
    @perdure.workflow
    async def flow():
        try:
            async with asyncio.timeout(6 * HOUR):
                verdict = await (site.gated("slow") if awaited == "step" else perdure.receive("ok"))
        except TimeoutError:
            verdict = "timed out"
        await perdure.receive("end")
        return verdict

    execution = await site.start(flow)
    await recorded(execution, "TimerScheduled")
    await site.stop()
    site.clock.skip(4 * HOUR)
    await site.restart()
    site.clock.skip(2 * HOUR)
    await recorded(execution, "TimerFired")
    site.gates["slow"].set()
    await execution.signal("ok", "approved")
    await recorded(execution, "SignalDelivered")
    await site.restart()
    await execution.signal("end")
    assert await result_of(execution) == "timed out"


@pytest.mark.parametrize(("hours", "verdict"), [(1, "approved"), (3, "timed out")])
async def test_during_downtime_a_signal_counts_from_when_it_was_sent(site, hours, verdict):
    @perdure.workflow
    async def flow():
        try:
            return await asyncio.wait_for(perdure.receive("ok"), 2 * HOUR)
        except TimeoutError:
            return "timed out"

    execution = await site.start(flow)
    await recorded(execution, "TimerScheduled")
    await site.stop()
    site.clock.skip(hours * HOUR)
    await execution.signal("ok", "approved")
    site.clock.skip(10 * HOUR)
    await site.restart()
    assert await result_of(execution) == verdict


async def test_a_sleeper_leaves_memory_and_is_woken_from_the_store(calm_site):
    runs = []

    @perdure.workflow
    async def flow():
        try:
            await asyncio.sleep(HOUR)
        finally:
            runs.append(None)

    execution = await calm_site.start(flow, idle_seconds=0.001)
    await until(lambda: runs)
    calm_site.clock.skip(HOUR)
    await result_of(execution)
    assert len(runs) == 2
