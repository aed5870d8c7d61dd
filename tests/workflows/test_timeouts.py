"""An execution's `timeout`: a cancel that comes by itself."""

import asyncio

import pytest

import perdure
from tests.runtime.replaying import assert_all_fit, raised, waits_for
from tests.support.sites import HOUR, entries, recorded, result_of
from tests.support.stores import histories, until


def tidy(site, **options):
    @perdure.workflow(**options)
    async def flow():
        try:
            return await perdure.receive("go")
        except asyncio.CancelledError:
            await site.gated("undo")
            raise

    return flow


@pytest.mark.parametrize("meanwhile", ["in memory", "evicted", "down"])
async def test_it_is_cancelled_and_cleans_up(site, meanwhile):
    async def is_unowned():
        return (await histories(site.store))[execution.key].record.owner is None

    flow = tidy(site, timeout=HOUR)
    execution = await waits_for(await site.start(flow), "go")
    if meanwhile == "evicted":
        site.clock.skip(60)
        await until(is_unowned)
    elif meanwhile == "down":
        await site.stop()
    site.clock.skip(HOUR + 1)
    if meanwhile == "down":
        await site.restart()
    await until(lambda: site.ran)
    assert await execution.status() == "cancelling"
    site.clock.skip(10 * HOUR)  # clean-up has no limit
    site.gates["undo"].set()
    error = await raised(execution, perdure.TimedOut)
    assert isinstance(error, TimeoutError)
    assert "timeout of 3600 s" in str(error)
    info = await execution.info()
    assert (info.status, info.cancel_cause) == ("cancelled", "timeout")
    await assert_all_fit(site.store, flow)


async def test_it_counts_from_when_the_code_first_runs_over_any_restarts(site):
    flow = tidy(site, timeout=3 * HOUR)
    site.gates["undo"].set()
    in_time, late = await site.client.start(flow), await site.client.start(flow)
    site.clock.skip(10 * HOUR)
    await site.serve(flow)
    await asyncio.gather(waits_for(in_time, "go"), waits_for(late, "go"))
    site.clock.skip(2 * HOUR)
    await site.restart()
    await in_time.signal("go", "in time")
    assert await result_of(in_time) == "in time"
    site.clock.skip(2 * HOUR)
    await raised(late, perdure.TimedOut)


async def test_after_downtime_a_signal_counts_from_when_it_was_sent(site):
    flow = tidy(site, timeout=HOUR)
    site.gates["undo"].set()
    in_time = await waits_for(await site.start(flow), "go")
    late = await waits_for(await site.client.start(flow), "go")
    await site.stop()
    await in_time.signal("go", "in time")
    site.clock.skip(2 * HOUR)
    await late.signal("go", "late")
    await site.restart()
    assert await result_of(in_time) == "in time"
    await raised(late, perdure.TimedOut)


async def test_the_timeout_that_it_was_started_with_holds(site):
    site.gates["undo"].set()
    await site.serve(tidy(site, timeout=100 * HOUR))
    execution = await waits_for(await site.client.start(tidy(site).options(timeout=HOUR)), "go")
    site.clock.skip(2 * HOUR)
    await raised(execution, perdure.TimedOut)


async def test_a_cancel_that_came_first_is_the_only_one(site):
    execution = await waits_for(await site.start(tidy(site, timeout=HOUR)), "go")
    await execution.cancel("enough")
    await until(lambda: site.ran)
    site.clock.skip(2 * HOUR)
    await site.restart()
    site.gates["undo"].set()
    assert type(await raised(execution, perdure.Cancelled)) is perdure.Cancelled
    assert len(await entries(execution, "CancelRequested")) == 1


@pytest.mark.parametrize("limited", ["parent", "child"])
async def test_a_parent_cancels_its_child_and_can_catch_its_timeout(site, limited):
    child = tidy(site, name="child")

    @perdure.workflow(timeout=HOUR if limited == "parent" else None)
    async def parent():
        try:
            await child.options(timeout=HOUR if limited == "child" else None)()
        except perdure.TimedOut:
            return "caught"

    site.gates["undo"].set()
    execution = await site.start(parent, children=[child])
    await waits_for(site.client.execution(f"{execution.key}~0"), "go")
    site.clock.skip(2 * HOUR)
    if limited == "parent":
        await raised(execution, perdure.TimedOut)
    else:
        assert await result_of(execution) == "caught"
    assert site.ran == ["undo"]
    await assert_all_fit(site.store, parent, child)


async def test_one_timeout_covers_all_generations(site):
    @perdure.workflow(timeout=3 * HOUR)
    async def flow():
        await perdure.receive("go")
        perdure.continue_as_new(flow)

    async def has_continued():
        return (await execution.info()).generation

    execution = await waits_for(await site.start(flow), "go")
    site.clock.skip(2 * HOUR)
    await execution.signal("go")
    await until(has_continued)
    await recorded(execution, "ExecutionAwaiting")
    site.clock.skip(2 * HOUR)
    await raised(execution, perdure.TimedOut)
    await assert_all_fit(site.store, flow)


async def test_a_workflow_that_does_nothing_but_continue_times_out_too(calm_site):
    @perdure.workflow(timeout=0.05)
    async def flow():
        perdure.continue_as_new(flow)

    execution = await calm_site.start(flow)
    await raised(execution, perdure.TimedOut)
    await assert_all_fit(calm_site.store, flow)


@pytest.mark.parametrize("timeout", [0, -1, "soon", float("nan")])
def test_a_bad_timeout_is_refused(timeout):
    with pytest.raises(perdure.BadValue, match="timeout"):
        tidy(None, timeout=timeout)
