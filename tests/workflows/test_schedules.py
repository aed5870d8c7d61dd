"""Which ticks start, and when."""

import asyncio
from datetime import datetime, timedelta

import pytest

import perdure
from perdure.engine.skipping import SkippingClock
from tests.support.sites import HOUR, recorded, result_of
from tests.support.stores import until
from tests.workflows.queueing import queue_holds, worker
from tests.workflows.ticking import (
    MIDNIGHT,
    after,
    at_midnight,
    caught_up,
    run_of,
    scheduled,
    started,
)


async def test_each_tick_starts_one_execution_with_its_local_time(site):
    await at_midnight(site).serve(scheduled("0 * * * *", timezone="Asia/Kolkata"))
    assert await caught_up(site) == []
    assert await after(site, HOUR / 2) == ["00:30"]
    assert await after(site, HOUR) == ["00:30", "01:30"]
    assert await result_of(run_of(site, "01:30")) == "2040-01-01T07:00:00+05:30"


async def test_a_scheduled_workflow_need_not_take_the_time(calm_site):
    @perdure.workflow(schedule=perdure.Cron("@hourly"), timeout=HOUR / 4)
    async def report() -> None:
        await perdure.receive("never")

    await at_midnight(calm_site).serve(report)
    await after(calm_site, HOUR)
    await recorded(run_of(calm_site, "01:00"), "ExecutionAwaiting")
    calm_site.clock.skip(HOUR / 4)
    with pytest.raises(perdure.TimedOut):
        await result_of(run_of(calm_site, "01:00"))


class StillClock(perdure.Clock):
    """Moves only when it is told to, so that no further tick comes while a test looks."""

    def __init__(self):
        self.seconds = MIDNIGHT.timestamp() + 1

    def skip(self, seconds):
        self.seconds += seconds

    def wall(self):
        return self.seconds

    monotonic = wall


@pytest.mark.guarantee("PT-3")
@pytest.mark.parametrize("stopped", [False, True], ids=["alive", "stopped"])
@pytest.mark.parametrize(
    ("options", "gap", "expected"),
    [
        ({"missed": "all"}, 78 * 60, range(10, 78 * 60 + 1, 10)),
        ({}, 78 * 60, [78 * 60]),
        ({"missed": "skip"}, 78 * 60, [78 * 60]),
        ({"missed": "skip", "grace": 2}, 78 * 60 + 5, []),
        ({}, 95, range(10, 91, 10)),
        ({}, 105, [100]),
    ],
    ids=["all", "latest", "skip, one in time", "skip", "within grace", "past grace"],
)
async def test_two_schedulers_treat_a_gap_alike_whether_they_ran_or_not(
    store, alert_timers, stopped, options, gap, expected
):
    clock, report = StillClock(), scheduled("*/10 * * * * *", queue=perdure.Queue("q"), **options)
    one, other = (perdure.Runtime(store, [report], queues=[], clock=clock) for _ in range(2))
    if stopped:
        async with one:
            pass
        clock.skip(gap)
    async with one, other:
        clock.skip(0 if stopped else gap)

        async def ahead():
            return (await one.schedule("report").info()).next_tick.timestamp() > clock.wall()

        await until(ahead)
        ticks = [datetime.fromisoformat(it.key[7:]) async for it in one.executions()]
    assert ticks == [MIDNIGHT + timedelta(seconds=it) for it in expected]


async def test_a_wall_clock_that_steps_back_repeats_no_tick(calm_site):
    site = at_midnight(calm_site)
    await site.serve(scheduled())
    await after(site, HOUR)
    await result_of(run_of(site, "01:00"))
    await site.client.prune(0)
    site.clock.wall_error = -HOUR / 2
    await site.restart()
    site.clock.skip(HOUR)
    assert await until(lambda: started(site)) == ["02:00"]


async def test_by_default_runs_overlap(site):
    await at_midnight(site).serve(scheduled(waits=True))
    await after(site, HOUR)
    assert await after(site, HOUR) == ["01:00", "02:00"]
    assert await started(site, status="cancelled") == []


async def test_overlap_skip_drops_ticks_while_a_run_goes_on(site):
    await at_midnight(site).serve(scheduled(waits=True, overlap="skip"))
    for _ in range(3):
        assert await after(site, HOUR) == ["01:00"]
    await run_of(site, "01:00").signal("end")
    await result_of(run_of(site, "01:00"))
    assert await after(site, HOUR) == ["01:00", "04:00"]


@pytest.mark.parametrize(
    ("missed", "expected"),
    [("all", ["01:00", "02:00", "03:00"]), ("latest", ["01:00", "03:00"]), ("skip", ["01:00"])],
)
async def test_overlap_wait_starts_ticks_in_turn_and_late_ones_count_as_missed(
    site, missed, expected
):
    await at_midnight(site).serve(scheduled(waits=True, overlap="wait", missed=missed))
    await after(site, HOUR)
    site.clock.skip(2.5 * HOUR)
    for count, tick in enumerate(expected, 1):
        await recorded(run_of(site, tick), "ExecutionAwaiting")
        await site.restart()
        assert await started(site) == expected[:count]
        await run_of(site, tick).signal("end")
    assert await caught_up(site) == expected


async def test_overlap_cancel_replaces_the_run(site):
    await at_midnight(site).serve(scheduled(waits=True, overlap="cancel"))
    await after(site, HOUR)
    assert await after(site, HOUR) == ["01:00", "02:00"]
    with pytest.raises(perdure.Cancelled, match="the next tick, report@2040-01-01T02:00:00Z"):
        await result_of(run_of(site, "01:00"))
    await run_of(site, "02:00").signal("end")
    await result_of(run_of(site, "02:00"))


@pytest.mark.parametrize("overlap", ["skip", "cancel"])
async def test_of_ticks_that_may_not_overlap_or_wait_only_the_latest_starts(calm_site, overlap):
    site = at_midnight(calm_site)
    await site.serve(scheduled("@hourly", waits=True, overlap=overlap, missed="all"))
    assert await after(site, 485 * HOUR) == ["05:00"]


async def test_ticks_of_a_queued_workflow_wait_in_its_queue(site):
    await at_midnight(site).serve(scheduled(waits=True, missed="all", queue=perdure.Queue("q", 1)))
    await after(site, 3 * HOUR)
    await queue_holds(site, waiting=2, running=1)
    assert await started(site, status="queued") == ["02:00", "03:00"]


async def test_a_new_expression_counts_from_its_deploy(calm_site):
    site = at_midnight(calm_site)
    await site.serve(scheduled("0 * * * *", missed="all"))
    await site.stop()
    site.clock.skip(2 * HOUR)
    await site.serve(scheduled("30 * * * *", missed="all"))
    assert await after(site, HOUR) == ["02:30"]


async def test_a_new_version_gets_the_ticks_even_from_an_old_worker(calm_site):
    site = at_midnight(calm_site)
    await site.serve(scheduled())
    async with worker(site, scheduled(version=2)):
        pass
    await after(site, HOUR)
    info = await run_of(site, "01:00").info()
    assert (info.version, info.entries) == ("2", 1)


async def test_a_skipping_clock_stops_for_a_resumed_schedule_and_for_a_tick_that_waits():
    began, clock = [], SkippingClock(MIDNIGHT + timedelta(seconds=1))

    @perdure.step
    async def note(hour: int) -> None:
        began.append((hour, clock.now().hour))

    @perdure.workflow(schedule=perdure.Cron("@hourly", overlap="wait"))
    async def report(when: datetime) -> None:
        await note(when.hour)
        await asyncio.sleep(1.25 * HOUR)

    with clock.paused():
        async with perdure.Runtime(":memory:", [report], clock=clock) as runtime:
            await runtime.schedule("report").pause()
            await clock.skip(2.5 * HOUR)
            await runtime.schedule("report").resume()
            await clock.skip(3.25 * HOUR)
    assert began == [(3, 3), (4, 4), (5, 5)]
