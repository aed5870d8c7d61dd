"""Steps on queues."""

import asyncio
import contextlib
import contextvars

import pytest

import perdure
from perdure import Queue, Retry
from perdure.engine.residents import CRASH_LOOP_AFTER
from tests.support.sites import HOUR, recorded, result_of
from tests.support.stores import histories, sql, until
from tests.workflows.queueing import (
    Gauge,
    gated_step,
    order,
    polled,
    probe,
    queue_holds,
    results,
    worker,
)


class Declined(Exception):
    pass


def fan_out(job):
    @perdure.workflow
    async def fan(names: str) -> list[str]:
        return await asyncio.gather(*map(job, names))

    return fan


async def test_concurrency_holds_over_parents_and_workers(calm_site):
    site, gauge, host = calm_site, Gauge(), contextvars.ContextVar("host")

    @perdure.step(queue=Queue("q", 3, worker_concurrency=2))
    async def job(name: str) -> str:
        with gauge(host.get()):
            await site.gates["all"].wait()
            await asyncio.sleep(0.001)
        return name

    fan = fan_out(job)
    async with contextlib.AsyncExitStack() as workers:
        for name in ("one", "other"):
            host.set(name)
            await workers.enter_async_context(worker(site, fan))
        started = [await site.client.start(fan, "abcdefgh") for _ in range(4)]
        await until(lambda: gauge.now["all"] == 3)
        await queue_holds(site, waiting=29, running=3)
        site.gates["all"].set()
        assert await results(started) == [[*"abcdefgh"]] * 4
    assert gauge.peak.pop("all") == 3
    assert max(gauge.peak.values()) == 2


async def test_each_call_has_its_own_priority_delay_and_dedupe_id(site):
    job = gated_step(site, Queue("q", 1))

    @perdure.workflow
    async def flow() -> list[str]:
        found = await asyncio.gather(
            job.options(delay=HOUR, priority=-9)("delayed"),
            job.options(dedupe="id")("plain"),
            job.options(dedupe="id", retry=Retry(3))("twin"),
            job.options(priority=-1)("urgent"),
            return_exceptions=True,
        )
        return [type(it).__name__ for it in found] + [await job.options(dedupe="id")("again")]

    for name in ("delayed", "plain", "urgent", "again"):
        site.gates[name].set()
    execution = await site.start(flow)
    await recorded(execution, "InvokeCompleted", 3)
    site.clock.skip(HOUR)
    assert await result_of(execution) == ["str", "str", "Duplicate", "str", "again"]
    assert order(site) == ["urgent", "plain", "delayed", "again"]


@pytest.mark.parametrize(
    ("retry", "failures"),
    [(None, 3), (Retry(2, backoff=0), 2), (Retry(9, give_up_on=(Declined,)), 1)],
    ids=["declared", "for one call", "given up"],
)
async def test_a_queued_step_is_retried_by_its_callers_policy(site, retry, failures):
    @perdure.step(queue=Queue("q"), retry=Retry(3, backoff=0))
    async def job() -> None:
        raise Declined("no funds")

    @perdure.workflow
    async def flow() -> None:
        await job.options(retry=retry)()

    execution = await site.start(flow)
    with pytest.raises(Declined, match="no funds"):
        await result_of(execution)
    assert len(await histories(site.store, "job")) == failures


async def test_attempts_count_on_under_one_key_and_a_crash_uses_up_no_retry(calm_site):
    site, seen = calm_site, []

    @perdure.step(queue=Queue("q", 1), retry=Retry(3, backoff=0))
    async def job() -> int:
        seen.append(info := perdure.current_step())
        if info.attempt in (1, 2, 4):
            await asyncio.Event().wait()
        if info.attempt < 6:
            raise Declined
        return info.attempt

    @perdure.workflow
    async def flow() -> int:
        return await job()

    execution = await site.start(flow)
    for count in (1, 2, 4):
        await until(lambda count=count: len(seen) == count)
        await site.restart()
    assert await result_of(execution) == 6
    assert [(it.attempt, it.epoch) for it in seen] == [(n, n) for n in range(1, 7)]
    assert len({(it.idempotency_key, it.execution_key) for it in seen}) == 1
    assert seen[0].execution_key == execution.key


async def test_a_timeout_counts_only_running_and_a_retry_waits_outside_the_queue(calm_site):
    site = calm_site
    job = gated_step(site, Queue("q", 1), retry=Retry(2, backoff=HOUR))

    @perdure.workflow
    async def flow() -> list[str]:
        return await asyncio.gather(job.options(timeout=HOUR)("a"), job.options(timeout=HOUR)("b"))

    execution = await site.start(flow)
    await until(lambda: site.ran)
    site.clock.skip(HOUR)
    (retrying,) = await recorded(execution, "InvokeRetrying")
    assert "StepTimeout" in str(retrying)
    await site.finish(execution, "b")
    await queue_holds(site)
    site.gates["a"].set()
    site.clock.skip(HOUR)
    assert (await result_of(execution), site.ran) == (["a", "b"], ["a", "b", "a"])


@pytest.mark.parametrize("how", ["cancel", "terminate", "timeout"])
async def test_a_parent_that_stops_interrupts_its_running_job_and_withdraws_the_rest(site, how):
    fan = fan_out(gated_step(site, Queue("q", 1))).options(timeout=HOUR)
    execution = await site.start(fan, "abc")
    await until(lambda: site.ran)
    if how == "timeout":
        site.clock.skip(HOUR)
    else:
        await getattr(execution, how)()
    with pytest.raises(perdure.Cancelled):
        await result_of(execution)
    await queue_holds(site)
    assert order(site) == ["a"]

    async def all_cancelled():
        jobs = await histories(site.store, "job")
        return [it.record.head.status for it in jobs.values()] == ["cancelled"] * 3

    await until(all_cancelled)


async def test_asyncio_timeout_bounds_the_wait_for_a_place(site):
    job = gated_step(site, Queue("q", 1))

    @perdure.workflow
    async def flow() -> str:
        first = asyncio.create_task(job("first"))
        await asyncio.sleep(0)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(HOUR):
                await job("second")
        return await first

    execution = await site.start(flow)
    await queue_holds(site, waiting=1, running=1)
    site.clock.skip(HOUR)
    await queue_holds(site, running=1)
    site.gates["first"].set()
    assert (await result_of(execution), order(site)) == ("first", ["first"])


async def test_a_job_that_is_cancelled_by_its_key_raises_in_the_parent_with_no_retry(site):
    execution = await site.start(fan_out(gated_step(site, Queue("q"), retry=Retry(3))), "a")
    await until(lambda: site.ran)
    assert await site.client.execution(f"{execution.key}~0:1").cancel("by hand")
    with pytest.raises(perdure.Cancelled, match="by hand"):
        await result_of(execution)


async def test_a_worker_of_steps_alone_serves_a_worker_of_workflows_alone(calm_site):
    site, queue = calm_site, Queue("q")

    @perdure.step(queue=queue)
    def shout(name: str) -> str:
        return name.upper()

    fan = fan_out(shout)
    async with worker(site, fan, probe, queues=[]):
        execution = await site.client.start(fan, "ab")
        await polled(site)
        await queue_holds(site, waiting=2)
        async with worker(site, queues=[queue]):
            assert await result_of(execution) == ["A", "B"]


async def test_a_draining_worker_finishes_its_job_and_takes_no_other(calm_site):
    site = calm_site
    fan = fan_out(gated_step(site, Queue("q", 1)))
    async with worker(site, fan, drain=60):
        execution = await site.client.start(fan, "ab")
        await until(lambda: site.ran)
        asyncio.get_running_loop().call_soon(site.gates["a"].set)  # once it has begun to leave
    assert site.ran == ["a"]
    await queue_holds(site, waiting=1)
    site.gates["b"].set()
    await site.serve(fan)
    assert (await result_of(execution), site.ran) == (["a", "b"], ["a", "b"])


async def held_job(site):
    """Its parent, and the job, which has as many dead workers behind it as a crash loop."""
    execution = await site.start(fan_out(gated_step(site, Queue("q", 1))), "ab")
    await until(lambda: site.ran)
    await site.stop()
    query = "UPDATE perdure_streams SET crashes = ? WHERE kind = 'job' AND NOT queued"
    sql(site.store, query, CRASH_LOOP_AFTER)
    await site.restart()

    async def held():
        return [it async for it in site.client.executions(status="held")]

    (job,) = await until(held)
    assert job.hold.kind == "crash-loop"
    await queue_holds(site, waiting=1, running=1)
    return execution, site.client.execution(job.key)


async def test_a_job_that_keeps_killing_workers_is_held_in_its_place_until_released(calm_site):
    execution, job = await held_job(calm_site)
    for name in "ab":
        calm_site.gates[name].set()
    assert await job.release()
    assert await result_of(execution) == ["a", "b"]


@pytest.mark.parametrize("how", ["cancel", "terminate"])
async def test_a_held_job_gives_up_its_place_when_its_parent_stops(calm_site, how):
    execution, _ = await held_job(calm_site)
    await getattr(execution, how)()
    await queue_holds(calm_site)


async def test_jobs_follow_their_step_to_another_queue_and_wait_while_it_has_none(calm_site):
    site = calm_site
    async with worker(site, fan := fan_out(gated_step(site, Queue("q", 1))), queues=[]):
        execution = await site.client.start(fan, "abc")
        await queue_holds(site, waiting=3)
    await site.serve(fan_out(gated_step(site, None)), probe)
    await polled(site)
    assert site.ran == []
    await site.serve(fan_out(gated_step(site, Queue("other"))))
    await queue_holds(site, running=3, name="other")
    await site.finish(execution, "a", "b", "c")
    assert await result_of(execution) == ["a", "b", "c"]


async def test_a_step_that_was_cut_off_goes_to_the_queue_that_it_has_since_been_given(calm_site):
    site = calm_site
    execution = await site.start(fan_out(gated_step(site, None)), "ab")
    await until(lambda: len(site.ran) == 2)
    await site.serve(fan_out(gated_step(site, Queue("q", 1))))
    await queue_holds(site, waiting=1, running=1)
    await site.finish(execution, "a", "b")
    assert await result_of(execution) == ["a", "b"]


@pytest.mark.parametrize(("resident", "staying"), [(1, None), (3, None), (3, 2)])
async def test_many_parents_and_jobs_get_through_little_memory(calm_site, resident, staying):
    @perdure.step(queue=Queue("q", 5))
    async def job(number: int) -> int:
        return number

    @perdure.workflow(queue=Queue("parents", worker_concurrency=staying))
    async def parent() -> int:
        return sum(await asyncio.gather(*map(job, range(4)))) + await job(10)

    started = await asyncio.gather(*(calm_site.client.start(parent) for _ in range(12)))
    await calm_site.serve(parent, resident=resident)
    assert await results(started) == [16] * 12


async def test_a_queued_step_can_be_transactional(site):
    @perdure.step(queue=Queue("q", 2), transactional=True)
    async def insert(name: str) -> str:
        await perdure.current_transaction().execute("INSERT INTO names VALUES (?)", (name,))
        return name

    async with site.client.transaction() as transaction:
        await transaction.execute("CREATE TABLE names (name text)")
    assert await site.run(fan_out(insert), "abc") == ["a", "b", "c"]
    async with site.client.transaction() as transaction:
        assert await transaction.execute("SELECT count(*) FROM names") == [(3,)]
