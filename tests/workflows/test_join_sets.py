import asyncio
import contextlib

import pytest

import perdure
from tests.support.sites import HOUR, completed, entries, recorded, result_of
from tests.support.stores import until


@perdure.step
async def fail(message: str):
    raise ValueError(message)


def join_set_of(step, names):
    members = perdure.join_set()
    for name in names:
        members.submit(step, name)
    return members


async def test_members_come_in_the_order_of_completion_even_if_taken_later(site):
    @perdure.workflow
    async def flow():
        members = join_set_of(site.gated, "abcd")
        first = await members.next()
        await perdure.receive("go")
        return first, len(members), [name async for name in members]

    execution = await site.start(flow)
    await site.finish(execution, *"cdb")
    await execution.signal("go")
    site.gates["a"].set()
    assert await result_of(execution) == ["c", 3, list("dba")]


async def test_all_gives_the_rest_in_the_order_of_submission(site):
    @perdure.workflow
    async def child(name: str):
        return await site.work(name)

    @perdure.workflow
    async def flow():
        members = join_set_of(site.gated, "abc")
        await members.next()
        others = join_set_of(child, "xy")
        return await members.all(), await others.all(), await members.all()

    execution = await site.start(flow, children=[child])
    await site.finish(execution, *"bca")
    assert await result_of(execution) == [["a", "c"], ["x", "y"], []]


async def test_all_waits_for_everyone_before_it_raises_the_first_error(site):
    @perdure.workflow
    async def flow():
        members = join_set_of(fail, ["first", "second"])
        members.submit(site.gated, "slow")
        await members.all()

    execution = await site.start(flow)
    await recorded(execution, "InvokeCompleted", 2)
    await site.finish(execution, "slow")
    with pytest.raises(ValueError, match="first"):
        await result_of(execution)
    assert [entry["kind"] for entry in await entries(execution, "ExecutionAwaiting")] == ["All"]


async def test_a_failed_member_is_used_up_and_the_others_go_on(site):
    @perdure.workflow
    async def flow():
        members = join_set_of(fail, ["no"])
        members.submit(site.gated, "yes")
        try:
            await members.next()
        except ValueError as error:
            return str(error), await members.next()

    execution = await site.start(flow)
    await recorded(execution, "JoinSetAwaited")
    site.gates["yes"].set()
    assert await result_of(execution) == ["no", "yes"]


async def test_a_wait_that_timed_out_loses_no_member(site):
    @perdure.workflow
    async def flow():
        members = join_set_of(site.gated, "ab")
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(members.all(), HOUR)
        return sorted(await asyncio.gather(members.next(), members.next()))

    execution = await site.start(flow)
    await site.finish(execution, "a")
    site.clock.skip(HOUR)
    await recorded(execution, "TimerFired")
    site.gates["b"].set()
    assert await result_of(execution) == ["a", "b"]


async def test_members_that_nobody_takes_are_cancelled_at_the_end(site):
    @perdure.workflow
    async def child():
        await site.gated("never")

    @perdure.workflow
    async def flow():
        members = join_set_of(site.gated, ["winner", "loser"])
        members.submit(child)
        return await members.next()

    execution = await site.start(flow, children=[child])
    await until(lambda: "never" in site.ran)
    site.gates["winner"].set()
    assert await result_of(execution) == "winner"
    assert await completed(execution) == ["winner"]
    assert [it.status async for it in site.client.executions()] == ["completed", "cancelled"]


async def test_misuse_is_explained(calm_site):
    @perdure.workflow
    async def flow():
        members = perdure.join_set()
        with pytest.raises(perdure.UsageError, match="no members left"):
            await members.next()
        with pytest.raises(perdure.UsageError, match=r"write submit\(charge, order\)"):
            members.submit(calm_site.work.fn, "a")
        with pytest.raises(perdure.BadValue, match="missing a required argument: 'name'"):
            members.submit(calm_site.work)
        members.submit(calm_site.work, name="a")
        taken = await members.next()
        with pytest.raises(perdure.UsageError, match="no more members once it has given"):
            members.submit(calm_site.work, "b")
        return taken

    assert await calm_site.run(flow) == "a"
