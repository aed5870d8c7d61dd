"""What a fork does with the calls that ran beside the one that it is forked from."""

import asyncio

import pytest

import perdure
from tests.runtime.replaying import assert_all_fit, raised, waits_for
from tests.support import everything
from tests.support.sites import entries, recorded, result_of
from tests.support.stores import assert_verifies, until
from tests.workflows.forking import Broken, breakable


async def gathering(step, names):
    results = await asyncio.gather(*map(step, names), return_exceptions=True)
    for error in (it for it in results if isinstance(it, Exception)):
        raise error
    return results


async def joining(step, names):
    members = perdure.join_set()
    for name in names:
        members.submit(step, name)
    return await members.all()


async def grouping(step, names):
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(step(name)) for name in names]
    return [task.result() for task in tasks]


def calling(site, form):
    """A breakable call, and the workflows that it needs."""
    step = breakable(site, queue=perdure.Queue("jobs") if form == "job" else None)

    @perdure.workflow
    async def child(name: str):
        return await step(name)

    return (child if form == "child" else step), child


@pytest.mark.parametrize("form", ["step", "job", "child"])
@pytest.mark.parametrize("together", [gathering, joining])
async def test_siblings_that_succeeded_before_or_after_the_failure_do_not_run_again(
    calm_site, together, form
):
    site, names = calm_site, ["early gate", "bad gate", "late gate"]
    call, child = calling(site, form)

    @perdure.workflow
    async def flow():
        return await together(call, names)

    source = await site.start(flow, children=[child])
    for count, name in enumerate(names, 1):
        site.gates[name].set()
        await recorded(source, "InvokeCompleted", count)
    await raised(source, Broken)
    site.ran.clear()
    assert await result_of(await source.fork()) == names
    assert site.ran == ["bad gate"]
    await assert_all_fit(site.store, flow, child)


async def test_a_sibling_that_was_called_before_the_cut_and_started_after_it_is_kept(calm_site):
    site, step = calm_site, breakable(calm_site)

    async def after_a_signal(name):
        if name == "late":
            await perdure.receive("go")
        return await (child if name == "bad gate" else step)(name)

    @perdure.workflow
    async def child(name: str):
        return await step(name)

    @perdure.workflow
    async def flow():
        return await gathering(after_a_signal, ["bad gate", "late"])

    source = await site.start(flow, children=[child])
    await until(lambda: site.ran)
    await site.serve(child)
    await source.signal("go")  # it and the failure are then read in one commit
    site.gates["bad gate"].set()
    await raised(site.client.execution(f"{source.key}~0"), Broken)
    await site.serve(flow, child)
    await raised(source, Broken)
    assert await result_of(await source.fork()) == ["bad gate", "late"]
    assert site.ran.count("late") == 1
    await assert_all_fit(site.store, flow, child)


@pytest.mark.parametrize("form", ["step", "job", "child"])
async def test_siblings_that_a_task_group_cancelled_run_again(calm_site, form):
    site, names = calm_site, ["early", "bad gate", "cut off gate"]
    call, child = calling(site, form)

    @perdure.workflow
    async def flow():
        return await grouping(call, names)

    source = await site.start(flow, children=[child])
    await recorded(source, "InvokeCompleted")
    await until(lambda: len(site.ran) == 3)
    site.gates["bad gate"].set()
    await raised(source, ExceptionGroup)
    site.gates["cut off gate"].set()
    assert await result_of(await source.fork()) == names
    assert sorted(site.ran[3:]) == names[1:]
    await assert_all_fit(site.store, flow, child)


async def test_of_several_failures_a_fork_goes_back_to_the_first(site):
    step = breakable(site)

    @perdure.workflow
    async def flow():
        results = await asyncio.gather(step("bad 1"), step("bad 2"), return_exceptions=True)
        if errors := [it for it in results if isinstance(it, Exception)]:
            raise ExceptionGroup("both", errors)
        return results

    source = await site.start(flow)
    await raised(source, ExceptionGroup)
    assert await result_of(await source.fork()) == ["bad 1", "bad 2"]


async def test_a_child_that_was_cleaning_up_at_the_cut_is_cancelled_in_the_fork_too(site):
    step = breakable(site)

    @perdure.workflow
    async def loser():
        try:
            await perdure.receive("never")
        finally:
            await site.gated("undo")

    @perdure.workflow
    async def flow():
        task = asyncio.create_task(loser())
        await perdure.receive("won")
        task.cancel()
        await step("a")
        return await step("bad")

    source = await site.start(flow, children=[loser])
    await waits_for(site.client.execution(f"{source.key}~1"), "never")
    await source.signal("won")
    await recorded(source, "InvokeCompleted", 2)
    site.gates["undo"].set()
    await raised(source, Broken)
    fork = await source.fork()
    assert await result_of(fork) == "bad"
    assert await site.client.execution(f"{fork.key}~1").status() == "cancelled"
    await assert_all_fit(site.store, flow, loser)


@pytest.mark.parametrize("form", ["job", "child"])
@pytest.mark.parametrize("stop", ["cancel", "terminate"])
@pytest.mark.parametrize("begun", [False, True])
async def test_stopping_a_fork_leaves_what_the_source_started_alone(calm_site, form, stop, begun):
    site = calm_site
    call, child = calling(site, form)

    @perdure.workflow
    async def flow():
        return await call("gate")

    source = await site.start(flow, children=[child])
    await until(lambda: site.ran)
    if not begun:
        await site.serve(child)
    fork = await source.fork(step=0)
    await until(lambda: not begun or len(site.ran) == 2)
    await getattr(fork, stop)()
    if not begun:
        await site.serve(flow, child)
    await raised(fork, perdure.Cancelled)
    site.gates["gate"].set()
    assert await result_of(source) == "gate"
    await assert_all_fit(site.store, flow, child)


@pytest.mark.parametrize("dedupe", ["id", None], ids=["in a queue", "only delayed"])
async def test_a_fork_is_neither_delayed_nor_a_duplicate(site, dedupe):
    @perdure.workflow(queue=dedupe and perdure.Queue("one", concurrency=1))
    async def flow():
        return await site.work("a")

    await site.serve(flow)
    source = await site.client.start(flow.options(delay=3600, dedupe=dedupe))
    await source.cancel()
    await raised(source, perdure.Cancelled)
    await site.client.start(flow.options(delay=3600, dedupe=dedupe))
    assert await result_of(await source.fork()) == "a"


async def test_a_workflow_that_uses_every_operation_can_be_forked_at_every_call(store, web):
    async with perdure.Runtime(store, everything.WORKFLOWS) as runtime:
        source = await runtime.start(everything.everything, web.url)
        await source.signal("approve", "approved")
        await result_of(source)
        calls = await entries(source, "InvokeScheduled")
        forks = [await source.fork(step=int(it["promise_id"].split(".")[-1])) for it in calls]
        for fork in forks:
            if not await entries(fork, "SignalDelivered"):
                await fork.signal("approve", "approved")
        for fork in forks:
            assert await result_of(fork) == everything.EXPECTED
    await assert_verifies(store)
    await assert_all_fit(store, *everything.WORKFLOWS, prefixes=False)
