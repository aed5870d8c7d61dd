"""Terminating: an ending that needs no worker, no code and no clean-up."""

import asyncio
import contextlib
import sys

import pytest

import perdure
from perdure.store import open_store
from tests.runtime.replaying import assert_all_fit, raised, waits_for
from tests.runtime.tampering import tamper
from tests.support.sites import HOUR, entries, recorded, result_of
from tests.support.stores import Intercepted, assert_verifies, until


def tidy(site, wait, **options):
    @perdure.workflow(**options)
    async def flow():
        try:
            await wait()
        finally:
            await site.gated("undo")

    return flow


async def terminated(execution):
    """It must have ended by the time that `terminate` returns."""
    async with asyncio.timeout(30):
        assert await execution.terminate("enough")
    await assert_terminated(execution)
    assert not await execution.terminate()


async def assert_terminated(execution):
    info = await execution.info()
    assert (info.status, info.cancel_cause, info.hold) == ("cancelled", "terminate", None)
    assert "was terminated: enough" in str(await raised(execution, perdure.Terminated))


@pytest.mark.parametrize("worker", ["there", "gone", "without its code"])
@pytest.mark.parametrize("state", ["running", "sleeping", "cancelling"])
async def test_it_ends_with_no_clean_up(site, state, worker):
    flow = tidy(site, lambda: site.gated("a") if state == "running" else asyncio.sleep(HOUR))
    execution = await site.start(flow)
    await recorded(execution, "ExecutionAwaiting")
    if state == "cancelling":
        await execution.cancel()
        await until(lambda: site.ran)
    if worker == "gone":
        await site.stop()
    elif worker == "without its code":
        await site.serve(tidy(site, None, version=2))
    calls = await entries(execution, "InvokeScheduled")
    await terminated(execution)
    assert await entries(execution, "InvokeScheduled") == calls
    await assert_all_fit(site.store, flow)


async def test_a_step_in_flight_is_interrupted_and_a_waiting_client_is_told(store):
    began, interrupted = asyncio.Event(), asyncio.Event()

    @perdure.step
    async def endless():
        began.set()
        try:
            await asyncio.Event().wait()
        finally:
            interrupted.set()

    @perdure.workflow
    async def flow():
        await endless()

    async with perdure.Runtime(store, [flow]) as runtime:
        execution = await runtime.start(flow)
        waiting = asyncio.create_task(raised(execution, perdure.Terminated))
        await until(began.is_set)
        await terminated(execution)
        await waiting
        await until(interrupted.is_set)


async def test_it_frees_its_place_in_a_queue_whether_it_waits_or_runs(site):
    flow = tidy(site, lambda: perdure.receive("go"), queue=perdure.Queue("one", concurrency=1))
    running = await waits_for(await site.start(flow), "go")
    waiting, last = await site.client.start(flow), await site.client.start(flow)
    delayed = await site.client.start(flow.options(delay=HOUR))
    for execution in (delayed, waiting, running):
        await terminated(execution)
    await terminated(await waits_for(last, "go"))
    assert (await site.client.queues(), site.ran) == ([], [])


async def test_a_held_execution_can_be_terminated(site):
    execution = await waits_for(await site.start(tidy(site, lambda: perdure.receive("a"))), "a")
    await site.serve(tidy(site, lambda: perdure.receive("b")))
    await execution.signal("a")
    await raised(execution, perdure.Held)
    await terminated(execution)


def family(site):
    @perdure.step(queue=perdure.Queue("jobs", concurrency=1))
    async def job():
        site.ran.append("job")
        await asyncio.Event().wait()

    grandchild = tidy(site, lambda: perdure.receive("never"), name="grandchild")
    child = tidy(site, grandchild, name="child")
    return tidy(site, lambda: asyncio.gather(child(), job(), job())), child, grandchild


@pytest.mark.parametrize("worker", ["there", "gone"])
async def test_children_grandchildren_and_jobs_end_with_it(site, worker):
    flow, *children = family(site)
    execution = await site.start(flow, children=children)
    await waits_for(site.client.execution(f"{execution.key}~0~0"), "never")
    await until(lambda: site.ran)
    if worker == "gone":
        await site.stop()
    await terminated(execution)
    for suffix in ("~0", "~0~0", "~1:1", "~2:1"):
        await assert_terminated(site.client.execution(execution.key + suffix))
    assert (await site.client.queues(), {*site.ran}) == ([], {"job"})
    await assert_all_fit(site.store, flow, *children)


@pytest.mark.parametrize("form", ["child", "job"])
async def test_a_parent_goes_on_when_only_what_it_waits_for_is_terminated(site, form):
    child = tidy(site, lambda: site.gated("a"), name="child")

    @perdure.step(queue=perdure.Queue("jobs"), retry=perdure.Retry(3))
    async def job():
        site.ran.append("a")
        await asyncio.Event().wait()

    @perdure.workflow
    async def parent():
        try:
            await (child() if form == "child" else job())
        except perdure.Terminated:
            return "went on"

    execution = await site.start(parent, children=[child])
    await until(lambda: site.ran)
    await terminated(site.client.execution(execution.key + ("~0" if form == "child" else "~0:1")))
    assert await result_of(execution) == "went on"


async def test_in_a_race_with_the_end_its_answer_says_which_won(site):
    @perdure.workflow
    async def flow():
        await perdure.receive("go")
        await site.work("a")

    await site.serve(flow)
    for turns in range(12):
        execution = await waits_for(await site.client.start(flow), "go")
        await execution.signal("go")
        await asyncio.sleep(turns * 0.002)
        answers = await asyncio.gather(execution.terminate(), execution.terminate())
        assert await execution.status() == ("cancelled" if any(answers) else "completed")


OWNER = """
import asyncio, sys
import perdure

@perdure.step
async def endless():
    print("began", flush=True)
    await asyncio.Event().wait()

@perdure.workflow
async def flow():
    await endless()

async def main():
    async with perdure.Runtime(sys.argv[1], [flow], lease=3600) as runtime:
        await runtime.start(flow, key="k")
        await runtime.serve_forever()

asyncio.run(main())
"""


@pytest.mark.sqlite
async def test_it_does_not_wait_for_the_lease_of_a_dead_owner(store):
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-c", OWNER, store, stdout=asyncio.subprocess.PIPE
    )
    try:
        await process.stdout.readline()
    finally:
        process.kill()
        await process.wait()
    async with perdure.Runtime(store) as client:
        await terminated(client.execution("k"))
    await assert_verifies(store)


async def test_it_outlasts_the_lease_of_a_frozen_owner(store):
    @perdure.workflow
    async def flow():
        await perdure.receive("never")

    async def around(operations, commit):
        await thawed.wait()
        return await commit(operations)

    thawed = asyncio.Event()
    thawed.set()
    frozen = Intercepted(await open_store(store), around)
    async with (
        perdure.Runtime(frozen, [flow], lease=0.3) as owner,
        perdure.Runtime(store) as client,
    ):
        execution = await waits_for(await owner.start(flow), "never")
        thawed.clear()
        await terminated(client.execution(execution.key))
        thawed.set()
        await raised(execution, perdure.Terminated)
    await assert_verifies(store)


@perdure.workflow
async def idle():
    await perdure.receive("never")


@perdure.workflow
async def pair():
    await asyncio.gather(idle(), idle())


@contextlib.asynccontextmanager
async def with_a_damaged_child(store):
    async with perdure.Runtime(store, [pair, idle]) as runtime:
        await runtime.start(pair, key="k")
        for key in ("k~0", "k~1"):
            await waits_for(runtime.execution(key), "never")
    tamper(store, "k~0")
    async with perdure.Runtime(store) as client:
        yield client


@pytest.mark.parametrize("workflows", [[], [idle]], ids=["alone", "with a worker"])
async def test_nothing_is_added_to_a_damaged_journal(store, workflows):
    async with with_a_damaged_child(store) as client, perdure.Runtime(store, workflows):
        execution = client.execution("k~0")
        journal = await execution.journal()
        for _ in range(2):
            with pytest.raises(perdure.StoreDamaged, match="'k~0' is damaged"):
                await execution.terminate()
        assert await execution.journal() == journal


async def test_a_damaged_child_does_not_save_the_others(store, caplog):
    async with with_a_damaged_child(store) as client:
        await terminated(client.execution("k"))
        await assert_terminated(client.execution("k~1"))
    assert "'k~0' is damaged" in caplog.text


async def test_a_damaged_journal_does_not_stop_a_bulk_terminate(store):
    async with with_a_damaged_child(store) as client:
        with pytest.raises(perdure.StoreDamaged):
            await client.cancel_all("enough", terminate=True, workflow="idle")
        await assert_terminated(client.execution("k~1"))


async def test_it_needs_a_key_that_exists_and_a_reason_that_is_text(store):
    async with perdure.Runtime(store) as client:
        with pytest.raises(perdure.NotFound):
            await client.execution("nothing").terminate()
        with pytest.raises(perdure.BadValue, match="reason"):
            await (await client.start(idle)).terminate(1)
