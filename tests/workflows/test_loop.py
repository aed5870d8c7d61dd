"""Plain asyncio inside a workflow."""

import asyncio
import contextlib
import contextvars
import sys

import pytest

import perdure
from tests.support.sites import HOUR, completed, entries, recorded, result_of, scheduled
from tests.support.stores import until


async def test_gather_gives_results_in_argument_order(site):
    @perdure.workflow
    async def flow():
        return await asyncio.gather(*map(site.gated, "abc"))

    execution = await site.start(flow)
    await site.finish(execution, *"cab")
    assert await result_of(execution) == list("abc")


async def test_gather_can_return_exceptions(site):
    @perdure.step
    async def fail():
        raise KeyError("missing")

    @perdure.workflow
    async def flow():
        results = await asyncio.gather(fail(), site.work("a"), return_exceptions=True)
        return list(map(repr, results))

    assert await site.run(flow) == ["KeyError('missing')", "'a'"]


async def test_wait_returns_the_first_to_finish_and_then_times_out(site):
    @perdure.workflow
    async def flow():
        tasks = [asyncio.create_task(site.gated(name)) for name in "abc"]
        first, rest = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        second, rest = await asyncio.wait(rest, timeout=HOUR)
        return [task.result() for task in first], [task.result() for task in second], len(rest)

    execution = await site.start(flow)
    await site.finish(execution, *"bc")
    site.clock.skip(HOUR + 1)
    assert await result_of(execution) == [["b"], ["c"], 1]


@pytest.mark.parametrize("wrap", [lambda call: call, asyncio.create_task], ids=["calls", "tasks"])
async def test_as_completed_follows_the_order_of_completion(site, wrap):
    @perdure.workflow
    async def flow():
        calls = [wrap(site.gated(name)) for name in "abcde"]
        return [await call for call in asyncio.as_completed(calls)]

    execution = await site.start(flow)
    await site.finish(execution, *"daebc")
    assert await result_of(execution) == list("daebc")


async def test_as_completed_refuses_bare_coroutines(calm_site):
    async def branch():
        await calm_site.work("a")

    @perdure.workflow
    async def flow():
        for call in asyncio.as_completed([branch()]):
            await call

    with pytest.raises(perdure.UsageError, match="Wrap them in tasks"):
        await calm_site.run(flow)
    assert calm_site.ran == []


async def test_wait_for_gives_a_result_in_time_and_gives_up_on_a_late_one(site):
    @perdure.workflow
    async def flow():
        early = await asyncio.wait_for(site.work("early"), HOUR)
        try:
            await asyncio.wait_for(site.gated("late"), HOUR)
        except TimeoutError:
            return early, await site.work("gave up")

    execution = await site.start(flow)
    await until(lambda: "late" in site.ran)
    site.clock.skip(HOUR + 1)
    assert await result_of(execution) == ["early", "gave up"]
    assert len(await entries(execution, "TimerFired")) == 1


async def test_nested_timeouts_expire_each_at_its_own_level(site):
    @perdure.workflow
    async def flow():
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(10 * HOUR) as outer:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(HOUR):
                        await perdure.receive("never")
                outer.reschedule(asyncio.get_running_loop().time() + HOUR)
                await site.gated("between")
        return outer.expired()

    execution = await site.start(flow)
    await recorded(execution, "TimerScheduled", 2)
    site.clock.skip(HOUR + 1)
    await until(lambda: "between" in site.ran)
    site.clock.skip(HOUR + 1)
    assert await result_of(execution) is True


async def test_a_failure_in_a_task_group_cancels_its_siblings(site):
    @perdure.step
    async def fail():
        raise ValueError("no")

    async def sibling(name):
        try:
            await site.gated(name)
        finally:
            await site.work(f"undo {name}")

    @perdure.workflow
    async def flow():
        try:
            async with asyncio.TaskGroup() as group:
                for name in "abc":
                    group.create_task(sibling(name))
                group.create_task(fail())
        except* ValueError as errors:
            caught = list(map(str, errors.exceptions))
        return caught

    execution = await site.start(flow)
    assert await result_of(execution) == ["no"]
    assert sorted(await completed(execution)) == ["undo a", "undo b", "undo c"]


async def test_a_lock_keeps_branches_apart(site):
    async def branch(lock, name):
        async with lock:
            await site.work(f"{name}1")
            await site.work(f"{name}2")

    @perdure.workflow
    async def flow():
        lock = asyncio.Lock()
        await asyncio.gather(*(branch(lock, name) for name in "abc"))

    execution = await site.start(flow)
    await result_of(execution)
    assert await completed(execution) == ["a1", "a2", "b1", "b2", "c1", "c2"]


async def test_a_semaphore_bounds_the_steps_in_flight(site):
    async def branch(slots, name):
        async with slots:
            return await site.gated(name)

    @perdure.workflow
    async def flow():
        slots = asyncio.Semaphore(2)
        return await asyncio.gather(*(branch(slots, name) for name in "abcd"))

    execution = await site.start(flow)
    await site.finish(execution, "b")
    assert await scheduled(execution) == list("abc")
    await site.finish(execution, *"cda")
    assert await result_of(execution) == list("abcd")


async def test_an_event_and_a_queue_connect_tasks(site):
    @perdure.workflow
    async def flow():
        queue, go, seen = asyncio.Queue(1), asyncio.Event(), []

        async def consume():
            await go.wait()
            while True:
                seen.append(await site.work(await queue.get()))
                queue.task_done()

        consumer = asyncio.create_task(consume())
        seen.append(await site.work("first"))
        go.set()
        for name in "abc":
            await queue.put(name)
        await queue.join()
        return seen, consumer.done()

    assert await site.run(flow) == [["first", "a", "b", "c"], False]


async def test_a_shielded_step_outlasts_a_timeout(site):
    @perdure.workflow
    async def flow():
        task = asyncio.create_task(site.gated("slow"))
        try:
            async with asyncio.timeout(0.001):
                await asyncio.shield(task)
        except TimeoutError:
            return await task

    execution = await site.start(flow)
    await recorded(execution, "TimerFired")
    site.gates["slow"].set()
    assert await result_of(execution) == "slow"


async def test_async_generators_and_context_managers_may_run_steps(site):
    async def pages():
        try:
            for name in "abc":
                yield await site.work(name)
        finally:
            await site.work("closed")

    @perdure.workflow
    async def flow():
        async with contextlib.aclosing(pages()) as stream:
            async for page in stream:
                if page == "b":
                    break

    execution = await site.start(flow)
    await result_of(execution)
    assert await completed(execution) == ["a", "b", "closed"]


async def test_an_abandoned_generator_runs_no_step_in_its_finally_block(site):
    async def pages():
        try:
            yield await site.work("a")
        finally:
            await site.work("closed")

    @perdure.workflow
    async def flow():
        await anext(pages())
        await site.work("b")

    await site.run(flow)
    assert set(site.ran) == {"a", "b"}


async def test_context_variables_belong_to_tasks_and_never_come_from_the_host(site):
    variable = contextvars.ContextVar("variable", default="unset")
    variable.set("host")

    async def branch(name):
        variable.set(name)
        await site.work(name)
        return variable.get()

    @perdure.workflow
    async def flow():
        return variable.get(), await asyncio.gather(branch("a"), branch("b")), variable.get()

    assert await site.run(flow) == ["unset", ["a", "b"], "unset"]


async def test_loop_time_moves_only_with_inputs_and_is_the_same_on_replay(site):
    @perdure.workflow
    async def flow():
        time = asyncio.get_running_loop().time
        before = time()
        await asyncio.sleep(0)
        assert time() == before
        await site.work(repr(before))
        await asyncio.sleep(HOUR)
        await site.work(repr(time()))
        return before, time()

    execution = await site.start(flow)
    await recorded(execution, "TimerScheduled")
    site.clock.skip(HOUR)
    before, after = await result_of(execution)
    assert after - before >= HOUR
    assert (await completed(execution))[0] == repr(before)


async def test_tasks_left_behind_are_cancelled_and_clean_up(site):
    async def background():
        try:
            await perdure.receive("never")
        finally:
            await asyncio.gather(site.work("tidy"))

    @perdure.workflow
    async def flow():
        task = asyncio.create_task(background())
        return await site.work("main"), task.done()

    execution = await site.start(flow)
    assert await result_of(execution) == ["main", False]
    assert await completed(execution) == ["main", "tidy"]


async def test_a_task_left_behind_in_the_middle_of_a_timeout_is_still_cancelled(site):
    async def poll(expired):
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0.001):
                    try:
                        await perdure.receive("never")
                    finally:
                        expired.set()
                        await site.work("tidy")

    @perdure.workflow
    async def flow():
        expired = asyncio.Event()
        task = asyncio.create_task(poll(expired))
        await expired.wait()
        return task.done()

    execution = await site.start(flow)
    assert await result_of(execution) is False
    assert (await completed(execution))[0] == "tidy"


@pytest.mark.parametrize(
    ("what", "reach_out"),
    [
        ("sockets", lambda: asyncio.open_connection("127.0.0.1", 9)),
        ("sockets", lambda: asyncio.start_server(print, "127.0.0.1")),
        ("threads", lambda: asyncio.to_thread(int)),
        ("subprocesses", lambda: asyncio.create_subprocess_exec(sys.executable, "-V")),
        ("the controls", lambda: asyncio.get_running_loop().stop()),
    ],
)
async def test_reaching_outside_is_refused(calm_site, what, reach_out):
    @perdure.workflow
    async def flow():
        await reach_out()

    with pytest.raises(perdure.UsageError, match=rf"cannot use {what}.*@perdure\.step"):
        await calm_site.run(flow)


async def test_sys_exit_fails_the_execution_and_spares_the_worker(calm_site):
    @perdure.workflow
    async def flow(code: int):
        return sys.exit(code) if code else "alive"

    with pytest.raises(perdure.PerdureError, match="3"):
        await calm_site.run(flow, 3)
    assert await result_of(await calm_site.client.start(flow, 0)) == "alive"
