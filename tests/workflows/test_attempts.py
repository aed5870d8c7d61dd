"""Steps: where they run, retries and time-outs."""

import asyncio
import contextlib
import functools
import threading
from datetime import datetime, timedelta

import msgspec
import pytest

import perdure
from perdure.journal.system import LateArrival
from tests.support.sites import HOUR, entries, recorded, result_of
from tests.support.stores import system_events, until


def calling(step):
    @perdure.workflow
    async def flow():
        return await step()

    return flow


def milliseconds(entry):
    return round(datetime.fromisoformat(entry["recorded_at"]).timestamp() * 1000)


async def test_a_plain_function_runs_in_a_thread_and_a_coroutine_on_the_hosts_loop(site):
    host = asyncio.get_running_loop()

    @perdure.step
    def threaded() -> bool:
        return threading.current_thread() is not threading.main_thread()

    @perdure.step
    async def hosted() -> bool:
        return asyncio.get_running_loop() is host

    @perdure.step
    @functools.wraps(hosted.fn)
    def wrapped():
        return hosted.fn()

    @perdure.workflow
    async def flow():
        return await threaded(), await hosted(), await wrapped()

    assert await site.run(flow) == [True, True, True]


async def test_threaded_steps_run_side_by_side_up_to_the_limit(calm_site):
    pair, inside, most = threading.Barrier(2), set(), []

    @perdure.step
    def meet(number: int):
        inside.add(number)
        pair.wait(30)
        most.append(len(inside))
        pair.wait(30)
        inside.remove(number)

    @perdure.workflow
    async def flow():
        await asyncio.gather(*map(meet, range(6)))

    await result_of(await calm_site.start(flow, threads=2))
    assert most == [2] * 6


@pytest.mark.parametrize("threaded", [False, True])
async def test_a_step_is_retried_under_one_idempotency_key(site, threaded):
    seen = []

    def flaky() -> str:
        seen.append(perdure.current_step())
        if len(seen) < 3:
            raise ConnectionError(f"failure {len(seen)}")
        return "through"

    async def flaky_async() -> str:
        return flaky()

    step = perdure.step(retry=perdure.Retry(3, backoff=0))(flaky if threaded else flaky_async)
    execution = await site.start(calling(step))
    assert await result_of(execution) == "through"
    retries = await entries(execution, "InvokeRetrying")
    assert [entry["error"]["message"] for entry in retries] == ["failure 1", "failure 2"]
    assert {info.idempotency_key for info in seen} == {retries[0]["promise_id"]}
    assert {info.execution_key for info in seen} == {execution.key}
    assert seen[0].attempt < seen[1].attempt < seen[2].attempt


@pytest.mark.parametrize(
    ("retry", "attempts"),
    [
        (None, 1),
        (perdure.Retry(4, backoff=0), 4),
        (perdure.Retry(4, backoff=0, give_up_on=(LookupError,)), 1),
        (perdure.Retry(2, backoff=0, give_up_on=(OSError,)), 2),
    ],
)
async def test_the_last_failure_reaches_the_workflow(site, retry, attempts):
    seen = []

    @perdure.step(retry=retry)
    async def doomed():
        seen.append(None)
        raise KeyError(len(seen))

    with pytest.raises(KeyError) as caught:
        await site.run(calling(doomed))
    assert caught.value.args == (attempts,)


@pytest.mark.guarantee("CLK-3")
async def test_back_off_grows_to_its_cap_and_outlasts_restarts(site):
    @perdure.step(retry=perdure.Retry(4, backoff=HOUR, factor=3, max_backoff=5 * HOUR))
    async def doomed():
        raise OSError

    execution = await site.start(calling(doomed))
    for count, hours in enumerate([1, 3, 5], 1):
        retrying = (await recorded(execution, "InvokeRetrying", count))[-1]
        assert round((retrying["retry_at"] - milliseconds(retrying)) / 1000 / HOUR) == hours
        site.clock.skip(hours * HOUR / 2)
        await site.restart()
        await asyncio.sleep(0.02)
        site.clock.skip(hours * HOUR / 2)
    with pytest.raises(OSError):
        await result_of(execution)
    due = 0
    for entry in await execution.journal():
        assert milliseconds(entry) >= due
        due = entry.get("retry_at", due)


async def test_an_attempt_that_is_cut_off_uses_no_retry_and_the_epoch_rises(calm_site):
    seen = []

    @perdure.step
    async def slow():
        seen.append(perdure.current_step())
        if len(seen) == 1:
            await asyncio.Event().wait()

    execution = await calm_site.start(calling(slow))
    await until(lambda: seen)
    await calm_site.restart()
    await result_of(execution)
    first, second = seen
    assert (first.attempt, second.attempt) == (1, 2)
    assert first.epoch < second.epoch
    assert first.idempotency_key == second.idempotency_key


async def test_the_recorded_policy_outlives_a_deploy_that_changes_it(calm_site):
    @perdure.step(retry=perdure.Retry(2, backoff=HOUR))
    async def doomed():
        raise OSError

    execution = await calm_site.start(calling(doomed))
    await recorded(execution, "InvokeRetrying")
    await calm_site.serve(calling(doomed.options(retry=perdure.Retry(9, backoff=0))))
    calm_site.clock.skip(HOUR)
    with pytest.raises(OSError):
        await result_of(execution)
    assert len(await entries(execution, "InvokeStarted")) == 2


@pytest.mark.guarantee("CLK-3")
async def test_a_timeout_bounds_each_attempt_by_the_runtimes_clock(site):
    seen = []

    @perdure.step(timeout=HOUR, retry=perdure.Retry(2, backoff=0))
    async def stuck():
        seen.append(None)
        await asyncio.Event().wait()

    execution = await site.start(calling(stuck))
    for attempt in (1, 2):
        await until(lambda attempt=attempt: len(seen) == attempt)
        site.clock.wall_error -= 10 * HOUR
        site.clock.skip(HOUR)
    with pytest.raises(perdure.StepTimeout, match="'stuck' ran past its timeout of 3600 s"):
        await result_of(execution)


async def test_a_thread_that_ends_after_its_timeout_is_a_late_arrival(calm_site):
    started, release = threading.Event(), threading.Event()

    @perdure.step(timeout=HOUR)
    def stuck() -> str:
        started.set()
        release.wait(30)
        return "too late"

    execution = await calm_site.start(calling(stuck))
    await until(started.is_set)
    calm_site.clock.skip(HOUR)
    with pytest.raises(TimeoutError, match="stuck"):
        await result_of(execution)
    journal = await execution.journal()
    release.set()
    (late,) = await until(lambda: system_events(calm_site.store, LateArrival))
    assert late.key == execution.key
    assert msgspec.json.decode(late.message)["result"] == {"ok": "too late"}
    assert await execution.journal() == journal


@pytest.mark.parametrize("error", [asyncio.CancelledError, SystemExit, StopIteration])
@pytest.mark.parametrize("threaded", [False, True])
async def test_a_step_that_raises_a_control_exception_merely_fails(calm_site, error, threaded):
    def odd():
        raise error

    async def odd_async():
        raise error

    step = perdure.step(odd if threaded else odd_async)

    @perdure.workflow
    async def flow():
        try:
            await step()
        except Exception as caught:
            return repr(caught)

    assert error.__name__ in await calm_site.run(flow)


@pytest.mark.guarantee("CLK-4")
async def test_seconds_and_timedeltas_become_the_same_milliseconds(calm_site):
    variants = [
        calm_site.work.options(retry=perdure.Retry(2, short, max_backoff=long), timeout=long)
        for short, long in [(0.07, 90), (timedelta(milliseconds=70), timedelta(minutes=1.5))]
    ]

    @perdure.workflow
    async def flow():
        for step in variants:
            await step("a")
        await asyncio.sleep(0.007)

    execution = await calm_site.start(flow)
    await result_of(execution)
    policies = [entry["retry_policy"] for entry in await entries(execution, "InvokeScheduled")]
    assert [(it["backoff"], it["max_backoff"]) for it in policies] == [(70, 90_000)] * 2
    assert [step.timeout_ms for step in variants] == [90_000] * 2
    assert (await entries(execution, "TimerScheduled"))[0]["duration"] == 7
    assert (calm_site.work.retry, calm_site.work.timeout_ms) == (None, None)


async def test_threads_that_have_timed_out_leave_room_for_other_steps(calm_site):
    release = threading.Event()

    @perdure.step(timeout=0.02, retry=perdure.Retry(3, backoff=0))
    def hangs() -> None:
        release.wait()

    @perdure.step
    def quick() -> str:
        return "ran"

    @perdure.workflow
    async def flow() -> str:
        with contextlib.suppress(TimeoutError):
            await hangs()
        return await quick()

    try:
        assert await result_of(await calm_site.start(flow, threads=1)) == "ran"
    finally:
        release.set()


@pytest.mark.parametrize("queue", [None, "any"])
async def test_a_draining_worker_leaves_steps_that_wait_for_a_thread_to_the_next(store, queue):
    began, release = [], threading.Event()

    @perdure.step(queue=queue and perdure.Queue(queue))
    def slow(number: int) -> None:
        began.append(number)
        release.wait()

    @perdure.workflow
    async def flow() -> None:
        await asyncio.gather(*map(slow, range(6)))

    async with perdure.Runtime(store, [flow], drain=60, limits=perdure.Limits(threads=2)) as first:
        await first.start(flow, key="k")
        await until(lambda: len(began) == 2)
        asyncio.get_running_loop().call_soon(release.set)  # by then it is draining
    assert len(began) == 2
    async with perdure.Runtime(store, [flow]) as second:
        await result_of(second.execution("k"))
    assert sorted(began) == [*range(6)]


async def test_a_step_that_raises_generator_exit_fails_like_any_other(calm_site):
    @perdure.step
    async def odd() -> None:
        raise GeneratorExit

    @perdure.workflow
    async def flow() -> None:
        await odd()

    with pytest.raises(Exception) as caught:
        await calm_site.run(flow)
    assert type(caught.value).__name__ == "GeneratorExit"
