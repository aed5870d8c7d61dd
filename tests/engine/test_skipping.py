"""The skipping clock jumps to every kind of timer, and never over work."""

import asyncio
import threading
from datetime import UTC, datetime, timedelta

import pytest

import perdure
from perdure.engine import skipping
from perdure.engine.skipping import SkippingClock
from perdure.journal.system import SystemDegraded
from perdure.store.postgres import PostgresStore
from perdure.store.sqlite import SqliteStore
from tests.support.stores import assert_verifies, system_events, until

HOUR, DAY = 3600, 86_400
START = datetime(2031, 1, 1, 0, 30, tzinfo=UTC)

pytestmark = pytest.mark.timeout(60)


@perdure.workflow
async def nap(days: int) -> int:
    began = perdure.now()
    for day in range(days):
        await asyncio.sleep(DAY)
        perdure.set_state("day", day + 1)
    return (perdure.now() - began).days


@perdure.workflow
async def approval() -> str:
    try:
        async with asyncio.timeout(3 * DAY):
            return await perdure.receive("answer", str)
    except TimeoutError:
        return "expired"


def passed(clock, unit=DAY):
    return round((clock.now() - START).total_seconds() / unit)


@pytest.fixture
def clock():
    return SkippingClock(START, grace=None)


async def run(clock, workflow, *args, others=()):
    async with perdure.Runtime(":memory:", [workflow, *others], clock=clock) as runtime:
        return await (await runtime.start(workflow, *args)).result()


async def chances_to_jump(clock, looks=8):
    """Return once the clock has thought about a jump this often."""
    seen, think = [], clock._jump_if_stuck

    async def counted(quiet_s):
        seen.append(jumped := await think(quiet_s))
        return jumped

    clock._jump_if_stuck = counted
    await until(lambda: len(seen) >= looks)
    del clock._jump_if_stuck


async def test_thirty_days_pass_with_a_sound_store_and_no_record_of_trouble(
    store, clock, monkeypatch
):
    for kind in (SqliteStore, PostgresStore):  # the poll is what looks for jumps
        monkeypatch.setattr(kind, "traits", kind.traits._replace(poll_s=0.002))
    async with perdure.Runtime(store, [nap], clock=clock) as runtime:
        assert await (await runtime.start(nap, 30)).result() == 30
    assert passed(clock) == 30
    await assert_verifies(store)
    assert await system_events(store, SystemDegraded) == []


@pytest.mark.parametrize("queued", [False, True])
async def test_long_pauses_between_retries_are_skipped(clock, queued):
    hours = []

    @perdure.step(
        retry=perdure.Retry(4, backoff=HOUR, max_backoff=DAY),
        queue=perdure.Queue("retries") if queued else None,
    )
    def flaky() -> None:
        hours.append(passed(clock, HOUR))
        raise OSError

    @perdure.workflow
    async def flow() -> None:
        await flaky()

    with pytest.raises(OSError):
        await run(clock, flow)
    assert hours == [0, 1, 3, 7]


async def test_a_signal_beats_a_timeout_unless_the_caller_waits_first(clock):
    async with perdure.Runtime(":memory:", [approval], clock=clock) as runtime:
        execution = await runtime.start(approval)
        await chances_to_jump(clock, 25)
        await execution.signal("answer", "yes")
        assert (await execution.result(), passed(clock)) == ("yes", 0)
        assert await (await runtime.start(approval)).result() == "expired"
        assert passed(clock) == 3


async def test_by_default_it_jumps_for_a_caller_that_only_polls():
    async with perdure.Runtime(":memory:", [nap], clock=SkippingClock()) as runtime:
        execution = await runtime.start(nap, 2)
        await until(lambda: _is_completed(execution))


async def _is_completed(execution):
    return await execution.status() == "completed"


async def test_children_sleep_side_by_side(clock):
    @perdure.workflow
    async def parent() -> list[int]:
        return await asyncio.gather(nap(3), nap(1), nap.options(delay=4 * DAY)(1))

    assert await run(clock, parent, others=[nap]) == [3, 1, 1]
    assert passed(clock) == 5


async def test_it_skips_to_each_start_that_a_rate_limit_allows(clock):
    @perdure.step(queue=perdure.Queue("slow", rate=perdure.Rate(2, per=HOUR)))
    async def call() -> int:
        return passed(clock, HOUR)

    @perdure.workflow
    async def flow() -> list[int]:
        return sorted(await asyncio.gather(*(call() for _ in range(5))))

    assert await run(clock, flow) == [0, 0, 1, 1, 2]


async def test_a_delayed_start_and_an_execution_timeout_are_skipped_to(clock):
    with pytest.raises(perdure.TimedOut):
        await run(clock, nap.options(delay=10 * DAY, timeout=2.2 * DAY), 30)
    assert passed(clock) == 12


async def test_skip_runs_every_tick_of_a_schedule_and_no_more(clock):
    ticks = []

    @perdure.workflow(schedule=perdure.Cron("0 * * * *", missed="skip"))
    async def hourly(when: datetime) -> None:
        ticks.append(when)

    async with perdure.Runtime(":memory:", [hourly], clock=clock):
        await clock.skip(timedelta(days=1))
        assert ticks == [START + timedelta(hours=n + 0.5) for n in range(24)]


async def test_executions_that_have_left_memory_wake_on_time(clock):
    limits = perdure.Limits(resident=1)
    async with perdure.Runtime(":memory:", [nap], clock=clock, limits=limits) as runtime:
        executions = [await runtime.start(nap, days) for days in (3, 2, 4)]
        assert [await it.result() for it in executions] == [3, 2, 4]
        assert passed(clock) == 4


async def test_a_client_and_a_worker_share_it_and_it_stops_at_the_awaited_result(store, clock):
    async with (
        perdure.Runtime(store, clock=clock) as client,
        perdure.Runtime(store, [nap], clock=clock),
    ):
        await client.start(nap, 1000)
        for done in range(1, 11):
            assert await (await client.start(nap, 1)).result() == 1
            assert passed(clock) == done


def test_runtimes_on_different_loops_share_it(store, clock):
    with (
        perdure.BlockingRuntime(store, clock=clock) as client,
        perdure.BlockingRuntime(store, [nap], clock=clock),
    ):
        execution = client.start(nap, 5)
        asyncio.run(clock.skip(2.4 * DAY))
        assert execution.state("day") == 2
        assert (execution.result(), passed(clock)) == (5, 5)


@pytest.mark.parametrize("reused", [True, False])
async def test_a_restart_goes_on_from_the_skipped_time(store, clock, reused):
    async with perdure.Runtime(store, [nap], clock=clock) as runtime:
        await runtime.start(nap, 10, key="a")
        await clock.skip(4.4 * DAY)
    clock = clock if reused else SkippingClock(START)
    async with perdure.Runtime(store, [nap], clock=clock) as runtime:
        assert await runtime.execution("a").result() == passed(clock) == 10
    await assert_verifies(store)


async def test_while_paused_only_skip_moves_it(clock):
    async with perdure.Runtime(":memory:", [nap], clock=clock) as runtime:
        execution = await runtime.start(nap, 3)
        with clock.paused():
            waiting = asyncio.create_task(execution.result())
            await chances_to_jump(clock)
            assert passed(clock) == 0
            await clock.skip(DAY)
            await chances_to_jump(clock)
            assert await execution.state("day") == passed(clock) == 1
        assert await waiting == 3


@pytest.mark.parametrize("queued", [False, True])
async def test_it_makes_no_jump_while_a_threaded_step_runs(clock, queued):
    begun, free = threading.Event(), threading.Event()

    @perdure.step(timeout=HOUR, queue=perdure.Queue("threads") if queued else None)
    def slow() -> str:
        begun.set()
        free.wait(30)
        return "done"

    @perdure.workflow
    async def flow() -> str:
        return await asyncio.wait_for(slow(), DAY)

    running = asyncio.create_task(run(clock, flow))
    await until(begun.is_set)
    await chances_to_jump(clock)
    free.set()
    assert (await running, passed(clock, HOUR)) == ("done", 0)


async def test_skip_passes_over_a_step_that_never_ends(clock):
    @perdure.step(timeout=HOUR)
    async def hang() -> None:
        begun.set()
        await asyncio.Event().wait()

    @perdure.workflow
    async def flow() -> None:
        await hang()

    begun = asyncio.Event()
    running = asyncio.create_task(run(clock, flow))
    await begun.wait()
    await clock.skip(2 * HOUR)
    with pytest.raises(perdure.StepTimeout):
        await running


async def test_an_idle_clock_takes_long_naps(clock, monkeypatch):
    naps, sleep = [], asyncio.sleep

    async def noted(seconds):
        if asyncio.current_task().get_coro().__name__ == "drive":
            naps.append(seconds)
        await sleep(seconds)

    monkeypatch.setattr(asyncio, "sleep", noted)
    async with perdure.Runtime(":memory:", [nap], clock=clock):
        await until(lambda: naps[-3:] == [skipping._LONGEST_NAP_S] * 3)


async def test_bad_arguments_are_refused_by_name(clock):
    with pytest.raises(perdure.BadValue, match="start"):
        SkippingClock(datetime(2031, 1, 1))
    with pytest.raises(perdure.BadValue, match="grace"):
        SkippingClock(grace="long")
    with pytest.raises(perdure.BadValue, match="duration"):
        await clock.skip(-1)
