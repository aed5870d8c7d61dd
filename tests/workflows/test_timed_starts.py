"""A process's timer start events, which are schedules."""

from datetime import timedelta

import pytest

import perdure
from tests.support import diagrams as d
from tests.support.sites import HOUR, result_of
from tests.support.stores import until
from tests.workflows.ticking import MIDNIGHT, at_midnight


@pytest.fixture
def timed(tmp_path):
    """Loads a process with a start event for each timer. Its result names the one that fired."""

    def timed(*timers, edition=1):
        parts = [
            part
            for n, text in enumerate(timers, 1)
            for part in (
                f"s{n} -> mark{n}",
                d.start(f"s{n}", d.timer(text) if " " not in text else cycle(text)),
                d.script(f"mark{n}", "by", f'"{n}.{edition}"'),
            )
        ]
        return perdure.load(d.write(tmp_path, d.process(*parts)))

    return timed


def cycle(text):
    return d.element("timerEventDefinition", None, d.element("timeCycle", None, text))


async def after(site, seconds):
    """Skip so far, and give what each instance so far was started by."""

    async def caught_up():
        ticks = [it.next_tick for it in await site.client.schedules() if not it.paused]
        return all(it is None or it.timestamp() > site.clock.wall() for it in ticks)

    site.clock.skip(seconds)
    await until(caught_up)
    keys = [it.key async for it in site.client.executions()]
    return [(await result_of(site.client.execution(key)))["by"] for key in keys]


@pytest.mark.parametrize(
    ("timer", "counts"),
    [
        ("PT1H", [0, 1, 1, 1]),
        ("R2/PT1H", [0, 1, 2, 2]),
        ("R/PT1H", [0, 1, 2, 3]),
        ("R0/PT1H", [0, 0, 0, 0]),
        ("R2/2040-01-01T02:00:00Z/PT1H", [0, 0, 1, 2]),
        ("2040-01-01T03:00:00+01:00", [0, 0, 1, 1]),
        ("0 0 * * * ?", [0, 1, 2, 3]),
    ],
)
async def test_each_tick_starts_one_instance_and_a_restart_none(calm_site, timed, timer, counts):
    await at_midnight(calm_site).serve(timed(timer))
    seen = []
    for seconds in (0, HOUR, HOUR, HOUR):
        seen.append(len(await after(calm_site, seconds)))
        await calm_site.restart()
    assert seen == counts


async def test_a_date_that_has_passed_fires_once_even_if_its_run_is_pruned(calm_site, timed):
    await at_midnight(calm_site).serve(timed("2020-01-01T00:00:00Z"))
    assert await after(calm_site, 1) == ["1.1"]
    assert (await calm_site.client.schedule("main").info()).next_tick is None
    await calm_site.client.prune(0)
    await calm_site.serve(timed("2020-01-01T00:00:00Z", edition=2))
    assert await after(calm_site, HOUR) == []


async def test_each_timer_is_a_schedule_that_starts_at_its_own_event(site, timed):
    await at_midnight(site).serve(timed("PT2H", "PT1H"))
    assert [it.name for it in await site.client.schedules()] == ["main", "main/2"]
    assert await after(site, HOUR) == ["2.1"]
    assert await after(site, HOUR) == ["2.1", "1.1"]


@pytest.mark.parametrize("timer", ["R/PT1H", "R3/PT1H"])
async def test_after_downtime_only_the_latest_tick_starts(calm_site, timed, timer):
    await at_midnight(calm_site).serve(timed(timer))
    await calm_site.stop()
    calm_site.clock.skip(5.5 * HOUR)
    await calm_site.restart()
    assert await after(calm_site, 0) == ["1.1"]


async def test_an_edited_file_keeps_its_count_unless_the_timer_changes(calm_site, timed):
    await at_midnight(calm_site).serve(timed("R2/PT1H"))
    await after(calm_site, 1.5 * HOUR)
    await calm_site.serve(timed("R2/PT1H", edition=2))
    assert await after(calm_site, 0.5 * HOUR) == ["1.1", "1.2"]
    assert await after(calm_site, 5 * HOUR) == ["1.1", "1.2"]
    await calm_site.serve(timed("R1/PT1H", edition=3))
    assert await after(calm_site, 0.5 * HOUR) == ["1.1", "1.2"]
    assert await after(calm_site, 0.5 * HOUR) == ["1.1", "1.2", "1.3"]


async def test_a_pause_keeps_the_rhythm_and_a_client_can_backfill_it(calm_site, timed):
    await at_midnight(calm_site).serve(timed("R/PT1H"))
    schedule = calm_site.client.schedule("main")
    first = (await schedule.info()).next_tick
    await schedule.pause()
    assert await after(calm_site, 2.5 * HOUR) == []
    await schedule.resume()
    assert (await schedule.info()).next_tick == first + timedelta(hours=2)
    assert len(await schedule.backfill(MIDNIGHT)) == 2
    assert await schedule.backfill(MIDNIGHT) == []
    assert await after(calm_site, 0) == ["1.1", "1.1"]


async def test_two_workers_start_a_tick_once(calm_site, timed):
    process = timed("R/PT1H")
    await at_midnight(calm_site).serve(process)
    async with perdure.Runtime(calm_site.store, [process], clock=calm_site.clock):
        assert [len(await after(calm_site, HOUR)) for _ in range(3)] == [1, 2, 3]
