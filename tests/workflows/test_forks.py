"""Forks: a new execution that keeps another's results up to a call, and runs on from there."""

import asyncio
import contextlib
from collections import Counter

import pytest

import perdure
from tests.runtime.replaying import assert_all_fit, raised, waits_for
from tests.support.sites import HOUR, entries, recorded, result_of
from tests.support.stores import until
from tests.workflows.forking import Broken, breakable


def in_turn(site, *names, **options):
    step = breakable(site)

    @perdure.workflow(**options)
    async def flow():
        return [await step(name) for name in names]

    return flow


async def test_a_failed_execution_runs_again_from_the_step_that_failed(site):
    flow = in_turn(site, "a", "bad", "c")
    source = await site.start(flow.options(labels={"team": "x"}))
    await raised(source, Broken)
    journal = await source.journal()
    fork = await source.fork("again")
    assert await result_of(fork) == ["a", "bad", "c"]
    assert site.ran == ["a", "bad", "bad", "c"]
    assert await source.journal() == journal
    info = await fork.info()
    assert (info.key, info.forked_from, info.labels) == ("again", source.key, {"team": "x"})
    await assert_all_fit(site.store, flow)


@pytest.mark.parametrize(("step", "again"), [(0, "abc"), (1, "bc"), ("attempt", "c")])
async def test_a_completed_execution_runs_again_from_a_number_or_a_name(site, step, again):
    source = await site.start(in_turn(site, *"abc"))
    await result_of(source)
    assert await result_of(await source.fork(step=step)) == [*"abc"]
    assert site.ran == [*"abc", *again]


async def test_a_fork_of_a_fork_has_new_idempotency_keys_and_fresh_retries(site):
    seen = []

    @perdure.step(retry=perdure.Retry(2, backoff=0.001))
    async def charge():
        seen.append(perdure.current_step())
        if len(seen) < 6:
            raise Broken

    @perdure.workflow
    async def flow():
        await site.work("a")
        await charge()

    execution = await site.start(flow)
    for _ in range(2):
        await raised(execution, Broken)
        execution = await execution.fork()
    await result_of(execution)
    assert [*Counter(info.idempotency_key for info in seen).values()] == [2, 2, 2]
    assert site.ran == ["a"]


@pytest.mark.parametrize("ending", [None, "cancel", "terminate", "timeout"])
async def test_a_running_or_stopped_execution_runs_again_from_the_call_in_flight(calm_site, ending):
    site = calm_site

    @perdure.workflow(timeout=HOUR)
    async def flow():
        return [await site.work("a"), await site.gated("b")]

    source = await site.start(flow)
    await until(lambda: "b" in site.ran)
    if ending == "timeout":
        site.clock.skip(2 * HOUR)
    elif ending is not None:
        await getattr(source, ending)()
    if ending is not None:
        await raised(source, perdure.Cancelled)
    fork = await source.fork(step=None if ending else "gated")
    site.gates["b"].set()
    assert await result_of(fork) == ["a", "b"]
    assert site.ran == ["a", "b", "b"]
    await assert_all_fit(site.store, flow)


async def test_a_fork_has_a_whole_timeout_of_its_own(calm_site):
    @perdure.workflow(timeout=HOUR)
    async def flow():
        await perdure.receive("never")

    execution = await waits_for(await calm_site.start(flow), "never")
    for _ in range(2):
        calm_site.clock.skip(2 * HOUR)
        await raised(execution, perdure.TimedOut)
        execution = await execution.fork()


async def test_a_held_execution_is_forked_from_before_the_change(calm_site):
    source = await calm_site.start(in_turn(calm_site, "a", "b", "gate"))
    await until(lambda: "gate" in calm_site.ran)
    await calm_site.serve(in_turn(calm_site, "a", "b", "changed"))
    await raised(source, perdure.Held)
    assert await result_of(await source.fork(step=2)) == ["a", "b", "changed"]


async def test_a_fork_makes_the_failed_call_as_the_corrected_code_does(site):
    source = await site.start(in_turn(site, "a", "bad"))
    await raised(source, Broken)
    await site.serve(in_turn(site, "a", "corrected"))
    assert await result_of(await source.fork()) == ["a", "corrected"]


async def test_a_value_that_was_drawn_for_the_failed_call_is_kept(site):
    step = breakable(site)

    @perdure.workflow
    async def flow():
        await step(f"bad {perdure.uuid4()}")

    source = await site.start(flow)
    await raised(source, Broken)
    await result_of(await source.fork())
    assert site.ran == site.ran[:1] * 2


async def test_a_fork_can_run_another_version(site):
    source = await site.start(in_turn(site, "a", "b"))
    await result_of(source)
    await site.serve(in_turn(site, "a", "b", "added", version=2))
    fork = await source.fork(step=1, version=2)
    assert await result_of(fork) == ["a", "b", "added"]
    assert (await fork.info()).version == "2"


@pytest.mark.parametrize("before", ["", "a"])
async def test_a_bug_in_the_workflow_itself_is_run_again_with_no_step(site, before):
    def release(divisor):
        @perdure.workflow
        async def flow():
            for name in before:
                await site.work(name)
            return await site.work(str(1 // divisor))

        return flow

    source = await site.start(release(0))
    await raised(source, ZeroDivisionError)
    await site.serve(release(1))
    assert await result_of(await source.fork()) == "1"
    assert site.ran == [*before, "1"]


@pytest.mark.parametrize("wrapped", [False, True])
async def test_a_saga_is_forked_from_its_failure_and_not_from_its_compensation(site, wrapped):
    step = breakable(site)

    @perdure.workflow
    async def flow():
        with contextlib.suppress(Broken):
            await step("bad and handled")
        await step("book")
        try:
            await step("bad")
        except Broken as error:
            await step("undo")
            if wrapped:
                raise RuntimeError("gave up") from error
            raise

    source = await site.start(flow)
    await raised(source, RuntimeError if wrapped else Broken)
    site.ran.clear()
    await result_of(await source.fork())
    assert site.ran == ["bad"]


async def test_a_failure_that_hides_its_cause_is_forked_from_the_step_just_before(site):
    step = breakable(site)

    @perdure.workflow
    async def flow():
        try:
            return await step("bad")
        except Broken:
            raise RuntimeError("gave up") from None

    source = await site.start(flow)
    await raised(source, RuntimeError)
    assert await result_of(await source.fork()) == "bad"


@pytest.mark.parametrize("waits_on", ["step", "child", "signal"])
async def test_what_ran_into_an_asyncio_timeout_gets_its_time_again(calm_site, waits_on):
    site = calm_site

    @perdure.workflow
    async def child():
        return await site.gated("b")

    waits = {"step": child.fn, "child": child, "signal": lambda: perdure.receive("b")}

    @perdure.workflow
    async def flow():
        await site.work("a")
        async with asyncio.timeout(HOUR):
            return await waits[waits_on]()

    source = await site.start(flow, children=[child])
    await recorded(source, "TimerScheduled")
    await until(lambda: waits_on == "signal" or "b" in site.ran)
    site.clock.skip(2 * HOUR)
    await raised(source, TimeoutError)
    await site.stop()
    forks = [await source.fork()] + ([await source.fork(step=2)] if waits_on != "signal" else [])
    await forks[0].signal("b", "b")
    site.gates["b"].set()
    await site.restart()
    assert {await result_of(fork) for fork in forks} == {"b"}
    assert site.ran.count("a") == 1
    await assert_all_fit(site.store, flow, child)


async def test_an_open_timer_has_as_long_to_go_as_when_the_call_was_made(calm_site):
    site, step = calm_site, breakable(calm_site)

    @perdure.workflow
    async def flow():
        async with asyncio.timeout(10 * HOUR):
            await perdure.receive("go")
            await step("bad gate")

    source = await site.start(flow)
    await recorded(source, "TimerScheduled")
    site.clock.skip(4 * HOUR)
    await source.signal("go")
    await until(lambda: site.ran)
    site.clock.skip(5 * HOUR)
    await site.restart()
    await until(lambda: len(site.ran) == 2)
    await source.terminate()
    site.clock.skip(100 * HOUR)
    (timer,) = await entries(await source.fork(step="attempt"), "TimerScheduled")
    assert round((timer["fire_at"] / 1000 - site.clock.wall()) / HOUR) == 6


async def test_a_fork_keeps_signals_state_draws_and_patches_from_before_the_cut(site):
    step = breakable(site)

    @perdure.workflow
    async def flow():
        drawn = [str(perdure.now()), perdure.random(), perdure.patched("p")]
        perdure.set_state("drawn", drawn)
        perdure.emit("before")
        await perdure.receive("go")
        try:
            await step("bad")
        finally:
            perdure.set_state("after", True)
            perdure.emit("after")
        return drawn, await perdure.receive("buffered")

    source = await site.start(flow)
    await source.signal("buffered", 7)
    await source.signal("go")
    await raised(source, Broken)
    await site.stop()
    fork, drawn = await source.fork(), await source.state("drawn")
    assert await fork.state() == {"drawn": drawn}
    await site.restart()
    assert await result_of(fork) == [drawn, 7]
    assert [it.value async for it in fork.output()] == ["after"]
    await assert_all_fit(site.store, flow)


async def test_forking_into_the_same_key_twice_gives_one_fork(calm_site):
    step = breakable(calm_site)

    @perdure.workflow
    async def flow(left: int):
        await step(f"bad {left}" if left == 1 else f"good {left}")
        return "end" if not left else perdure.continue_as_new(flow, left - 1)

    source = await calm_site.start(flow, 2)
    await raised(source, Broken)
    forks = await asyncio.gather(source.fork("once"), source.fork("once"))
    assert await result_of(forks[0]) == "end"
    assert await result_of(await source.fork("once")) == "end"
    assert calm_site.ran == ["good 2", "bad 1", "bad 1", "good 0"]
    for key, options in [("once", {"version": 2}), (source.key, {})]:
        with pytest.raises(perdure.KeyConflict, match="Fork into a key that is new"):
            await source.fork(key, **options)
    await assert_all_fit(calm_site.store, flow)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "has not failed, so name the step"),
        ({"step": "nothing"}, "no call 'nothing'. Its latest calls are: 0 'attempt', 1 'attempt'"),
        ({"step": 2}, "no call 2"),
        ({"step": True}, "no call True"),
        ({"step": 0, "key": "a~1"}, "keeps for children"),
        ({"step": 0, "version": "a@b"}, "A version"),
    ],
)
async def test_a_fork_that_makes_no_sense_is_refused(calm_site, options, message):
    source = await calm_site.start(in_turn(calm_site, *"ab"))
    await result_of(source)
    with pytest.raises(perdure.UsageError, match=message):
        await source.fork(**options)
    assert [info.key async for info in calm_site.client.executions()] == [source.key]
