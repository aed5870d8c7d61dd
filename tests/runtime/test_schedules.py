"""Operating a schedule from a client that has none of its code."""

from datetime import datetime, timedelta

import pytest

import perdure
from tests.support.sites import HOUR, result_of
from tests.workflows.queueing import polled, probe
from tests.workflows.ticking import MIDNIGHT, after, at_midnight, run_of, scheduled, started


@pytest.fixture
async def hourly(calm_site):
    await at_midnight(calm_site).serve(scheduled(missed="all"), probe)
    return calm_site, calm_site.client.schedule("report")


def hours(count):
    return MIDNIGHT + timedelta(hours=count)


async def test_a_listing_shows_the_declaration_the_next_tick_and_the_last_run(calm_site):
    site = at_midnight(calm_site)
    assert await site.client.schedules() == []
    await site.serve(scheduled("0 * * * *", timezone="Europe/Paris", overlap="skip", version=3))
    await after(site, HOUR)
    (info,) = await site.client.schedules()
    assert info == perdure.ScheduleInfo(
        *("report", "3", "0 * * * *", "Europe/Paris", "latest", "skip"),
        paused=False,
        next_tick=hours(2),
        last_key="report@2040-01-01T01:00:00Z",
    )
    assert info.next_tick.hour == 3


async def test_a_pause_outlasts_restarts_and_its_ticks_are_not_made_up(hourly):
    site, schedule = hourly
    await schedule.pause()
    site.clock.skip(2 * HOUR)
    await site.restart()
    await polled(site)
    info = await schedule.info()
    assert (info.paused, info.next_tick, await started(site)) == (True, None, [])
    await schedule.resume()
    assert await after(site, HOUR) == ["03:00"]


async def test_resuming_a_schedule_that_is_not_paused_loses_no_tick(hourly):
    site, schedule = hourly
    await site.stop()
    site.clock.skip(2 * HOUR)
    await schedule.resume()
    await site.restart()
    assert await after(site, 0) == ["01:00", "02:00"]


async def test_a_backfill_starts_only_the_ticks_that_have_no_execution(hourly):
    site, schedule = hourly
    await after(site, HOUR)
    await schedule.pause()
    site.clock.skip(3 * HOUR)
    keys = await schedule.backfill(hours(0), hours(3))
    assert keys == [run_of(site, "00:00").key, run_of(site, "02:00").key]
    assert await result_of(run_of(site, "02:00")) == hours(2).isoformat()
    assert await schedule.backfill(hours(0), hours(3)) == []
    assert len(await schedule.backfill(hours(0))) == 2
    assert sorted(await started(site)) == ["00:00", "01:00", "02:00", "03:00", "04:00"]


async def test_a_tick_that_was_backfilled_first_does_not_start_again(hourly):
    site, schedule = hourly
    await site.stop()
    site.clock.skip(2 * HOUR)
    assert len(await schedule.backfill(hours(2))) == 1
    await site.restart()
    assert await after(site, 0) == ["02:00", "01:00"]


@pytest.mark.parametrize(
    ("since", "until", "message"),
    [
        (datetime(2039, 1, 1), None, "since must be a datetime with a time zone"),
        (hours(-2), "now", "until must be a datetime"),
        (hours(-1), hours(-2), "since must be before until"),
        (hours(-1), hours(5), "must not be in the future"),
        (hours(-10_001), None, "more than 10,000 ticks"),
    ],
)
async def test_a_bad_span_is_refused_and_starts_nothing(hourly, since, until, message):
    site, schedule = hourly
    with pytest.raises(perdure.BadValue, match=message):
        await schedule.backfill(since, until)
    assert await started(site) == []


async def test_a_removed_schedule_is_gone_until_a_worker_starts_with_it(hourly):
    site, schedule = hourly
    await schedule.remove()
    site.clock.skip(2 * HOUR)
    await polled(site)
    assert await site.client.schedules() == []
    for call in (schedule.info, schedule.pause, schedule.resume, schedule.remove):
        with pytest.raises(perdure.NotFound, match="No schedule is named 'report'"):
            await call()
    await site.restart()
    assert await after(site, HOUR) == ["03:00"]


async def test_a_schedule_that_no_worker_declares_stays_listed_and_starts_nothing(hourly):
    site, schedule = hourly
    await site.serve(probe)
    site.clock.skip(2 * HOUR)
    await polled(site)
    assert ((await schedule.info()).next_tick, await started(site)) == (hours(1), [])
