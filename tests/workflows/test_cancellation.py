import asyncio
import contextlib

import pytest

import perdure
from perdure.journal.system import LateArrival
from perdure.store import open_store
from perdure.store.operations import Post, Write
from tests.support.sites import (
    HOUR,
    Site,
    Vanished,
    completed,
    entries,
    recorded,
    result_of,
)
from tests.support.stores import Intercepted, assert_verifies, system_events, until


async def assert_cancelled(execution, reason=None):
    with pytest.raises(perdure.Cancelled, match=reason):
        await result_of(execution)
    assert len(await entries(execution, "CancelRequested")) == 1


async def test_clean_up_may_do_anything_while_the_status_is_cancelling(site):
    @perdure.workflow
    async def flow():
        try:
            await site.gated("never")
        except asyncio.CancelledError as error:
            await asyncio.sleep(0.001)
            await site.work(f"{error} {await perdure.receive('go on')}")
            raise

    execution = await site.start(flow)
    await until(lambda: site.ran)
    assert await execution.cancel("out of stock")
    await recorded(execution, "TimerFired")
    assert await execution.status() == "cancelling"
    assert await execution.cancel("again")
    await execution.signal("go on", "now")
    await assert_cancelled(execution, "out of stock")
    assert await completed(execution) == ["out of stock now"]
    types = [entry["type"] for entry in await execution.journal()]
    assert not {"ExecutionAwaiting", "ExecutionResumed"} & {
        *types[types.index("CancelRequested") :]
    }


async def test_a_workflow_may_answer_a_cancel_with_a_result_or_an_error(site):
    @perdure.workflow
    async def flow(graceful: bool):
        with contextlib.suppress(asyncio.CancelledError):
            await perdure.receive("never")
        if not graceful:
            raise OSError("could not undo")
        return await site.work("partial")

    graceful = await site.start(flow, True)
    failing = await site.client.start(flow, False)
    assert await graceful.cancel()
    assert await failing.cancel()
    assert await result_of(graceful) == "partial"
    with pytest.raises(OSError, match="could not undo"):
        await result_of(failing)


async def test_a_cancel_reaches_the_body_of_an_async_step(calm_site):
    seen = []

    @perdure.step
    async def slow():
        try:
            seen.append("started")
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            seen.append("cancelled")
            raise

    @perdure.workflow
    async def flow():
        await slow()

    execution = await calm_site.start(flow)
    await until(lambda: seen)
    await execution.cancel()
    await assert_cancelled(execution)
    assert seen == ["started", "cancelled"]
    assert (await entries(execution, "InvokeCompleted"))[0]["abandoned"]


@pytest.mark.parametrize("waits", [True, False])
async def test_a_cancel_before_the_start_lets_no_step_begin(site, waits):
    @perdure.workflow
    async def flow():
        if waits:
            try:
                await site.work("forward")
            finally:
                await site.work("undo")

    execution = await site.client.start(flow)
    assert await execution.cancel()
    await site.serve(flow)
    await assert_cancelled(execution)
    assert site.ran == ["undo"] * waits


@pytest.mark.parametrize("last_input", ["timer", "signal"])
async def test_an_accepted_cancel_beats_an_end_that_fell_due_while_no_worker_ran(site, last_input):
    @perdure.workflow
    async def flow():
        try:
            await (asyncio.sleep(HOUR) if last_input == "timer" else perdure.receive("go"))
        except asyncio.CancelledError:
            await site.work("undo")
            raise

    execution = await site.start(flow)
    await recorded(execution, "ExecutionAwaiting")
    await site.stop()
    site.clock.skip(2 * HOUR)
    await execution.signal("go")
    assert await execution.cancel()
    await site.restart()
    await assert_cancelled(execution)
    assert site.ran == ["undo"]


@pytest.mark.parametrize("crash", [False, True], ids=["alive", "crash"])
@pytest.mark.parametrize("moment", ["before", "after"])
async def test_a_cancel_at_every_position(tmp_path, alert_timers, moment, crash):
    places = []
    for position in range(1, 10):
        async with Site(str(tmp_path / f"{position}.db")) as site:
            places.append(await cancel_at(site, position, moment, crash))
    last = "signal" if moment == "before" else "too late"
    # The seventh write ends the child, so its result and the cancel reach the parent together.
    assert places.pop(6) == ("child wait" if moment == "before" else "signal")
    assert places == ["step", "sleep", *["child start"] * 2, *["child wait"] * 2, "signal", last]


async def cancel_at(site, position, moment, crash):
    """Cancel beside the nth journal write, and say where the code was when it got that."""
    writes, accepted, places = 0, asyncio.Future(), set()

    @perdure.workflow
    async def child():
        with contextlib.suppress(asyncio.CancelledError):
            await perdure.receive("go")
        await site.gated("child ends")

    @perdure.workflow
    async def parent():
        try:
            place = "step"
            await site.gated("first")
            place = "sleep"
            await asyncio.sleep(HOUR)
            place = "child start"
            task = asyncio.create_task(child())
            await site.gated("beside the child")
            place = "child wait"
            await task
            place = "signal"
            await perdure.receive("go")
        except asyncio.CancelledError:
            places.add(place)
            await site.work(f"undo {place}")
            raise

    async def around_write(write):
        nonlocal writes
        writes += 1
        if writes != position:
            results = await write()
            if writes < position:
                await give_next_input()
            return results
        if moment == "before":
            accepted.set_result(await execution.cancel())
        results = await write()
        if moment == "after":
            accepted.set_result(await execution.cancel())
        site.gates["child ends"].set()
        if crash:
            raise Vanished
        return results

    async def give_next_input():
        """One at a time, so that every run makes the same writes. The others need none."""
        match writes:
            case 1:
                site.gates["first"].set()
            case 2:
                site.clock.skip(HOUR)
            case 4:
                site.gates["beside the child"].set()
            case 5:
                await site.client.execution("parent~3").signal("go")
            case 6:
                site.gates["child ends"].set()
            case 8:
                await execution.signal("go")

    site.around_write = around_write
    execution = await site.client.start(parent, key="parent")
    await site.serve(parent, child)
    if not await asyncio.wait_for(accepted, 30):
        assert await execution.status() == "completed"
        return "too late"
    await assert_cancelled(execution)
    (place,) = places
    assert (await completed(execution)).count(f"undo {place}") == 1
    assert all([info.status.finished async for info in site.client.executions()])
    return place


@pytest.mark.parametrize("sender", ["the worker", "another runtime"])
@pytest.mark.parametrize("first", ["cancel", "completion"])
async def test_a_cancel_races_the_completion(store, first, sender):
    started, gate, cancels = asyncio.Event(), asyncio.Event(), []

    @perdure.step
    async def last():
        started.set()
        await gate.wait()

    @perdure.workflow
    async def flow():
        await last()
        return "done"

    async def around(operations, commit):
        """Both are on their way at once: neither is committed before the other is decided."""
        if first == "cancel" and any(isinstance(it, Post) for it in operations):
            gate.set()
            await asyncio.sleep(0.01)
        closing = any(isinstance(it, Write) and it.head.status == "completed" for it in operations)
        if closing and not cancels:
            cancels.append(asyncio.create_task(canceller.cancel()))
            if first == "cancel":
                await cancels[0]
        return await commit(operations)

    worker = perdure.Runtime(Intercepted(await open_store(store), around), [flow])
    async with worker, perdure.Runtime(store) as other:
        execution = await worker.start(flow, key="race")
        canceller = execution if sender == "the worker" else other.execution("race")
        await started.wait()
        if (first, sender) == ("cancel", "the worker"):
            cancels.append(asyncio.create_task(canceller.cancel()))
        else:
            gate.set()
        await until(lambda: cancels)
        assert await cancels[0] is (first == "cancel")
        for handle in (execution, other.execution("race")):
            if first == "cancel":
                await assert_cancelled(handle)
            else:
                assert await result_of(handle) == "done"
        if first == "completion":
            await until(lambda: system_events(store, LateArrival))
        final = await execution.journal()
        assert not await canceller.cancel()
        assert await execution.journal() == final
    await assert_verifies(store)


async def test_stopping_a_worker_cancels_nothing(site):
    @perdure.workflow
    async def flow(in_step: bool):
        try:
            return await (site.gated("step") if in_step else perdure.receive("go"))
        except BaseException:
            await site.work("compensate")
            raise

    stepping = await site.start(flow, True)
    waiting = await site.client.start(flow, False)
    await until(lambda: site.ran)
    await recorded(waiting, "ExecutionAwaiting")
    await site.stop()
    assert [await stepping.status(), await waiting.status()] == ["blocked", "blocked"]
    site.gates["step"].set()
    await waiting.signal("go", "signal")
    await site.restart()
    assert [await result_of(stepping), await result_of(waiting)] == ["step", "signal"]
    assert "compensate" not in site.ran
