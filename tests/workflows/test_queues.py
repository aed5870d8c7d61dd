"""Workflows on queues, and delayed starts."""

import asyncio
import contextlib

import pytest

import perdure
from perdure import Queue, Rate
from perdure.runtime import upkeep
from tests.support.sites import HOUR, recorded, result_of
from tests.support.stores import opened, sql, until
from tests.workflows.queueing import (
    Gauge,
    gated_workflow,
    order,
    polled,
    probe,
    queue_holds,
    results,
    worker,
)


async def start_all(site, workflow, names):
    return [await site.client.start(workflow, name, key=name) for name in names]


def open_gates(site, names):
    for name in names:
        site.gates[name].set()


async def test_they_start_by_priority_then_in_turns_and_then_by_age(site):
    flow = gated_workflow(site, Queue("q", 1))
    started = [
        await site.client.start(flow.options(partition=name[0], priority=-(name == "c1")), name)
        for name in ["a1", "a2", "a3", "b1", "b2", "c1"]
    ]
    open_gates(site, ["a1", "a2", "a3", "b1", "b2", "c1"])
    await site.serve(flow)
    await results(started)
    assert order(site) == ["c1", "a1", "b1", "a2", "b2", "a3"]
    assert await site.client.queues() == []


async def test_limits_by_partition_and_worker_hold_over_polls_and_a_restart(calm_site):
    site, gauge = calm_site, Gauge()

    @perdure.step
    async def block(tenant: str) -> None:
        with gauge(tenant):
            await site.gates["all"].wait()

    @perdure.workflow(queue=Queue("q", worker_concurrency=3, partition_concurrency=2))
    async def flow(tenant: str) -> None:
        await block(tenant)

    starts = (site.client.start(flow.options(partition=it), it) for it in "x" * 50 + "y" * 50)
    started = await asyncio.gather(*starts)
    for _ in range(2):
        await site.serve(flow, probe)
        await until(lambda: gauge.now["all"] == 3)
        await polled(site, 5)
        await queue_holds(site, waiting=97, running=3)
    site.gates["all"].set()
    await results(started)
    assert (gauge.peak["all"], max(gauge.peak["x"], gauge.peak["y"])) == (3, 2)


async def test_a_long_queue_does_not_keep_another_waiting(calm_site):
    site = calm_site
    noisy = gated_workflow(site, Queue("noisy"), name="noisy")
    quiet = gated_workflow(site, Queue("quiet"), name="quiet")
    await asyncio.gather(*(site.client.start(noisy, "noise") for _ in range(1000)))
    lone = await site.client.start(quiet, "lone")
    open_gates(site, ["noise", "lone"])
    await site.serve(noisy, quiet, resident=20)
    await result_of(lone)
    assert site.ran.index("lone") <= 3 * 20


async def test_a_workflow_keeps_its_place_asleep_and_when_it_continues_as_new(site):
    @perdure.workflow(queue=Queue("q", 1))
    async def flow(name: str, again: bool = True) -> None:
        if again:
            perdure.continue_as_new(flow, name, False)
        await perdure.receive("end")

    first, second = await start_all(site, flow, "ab")
    await site.serve(flow, probe)
    await recorded(first, "ExecutionAwaiting")
    await site.stop()
    async with opened(site.store) as store:
        await upkeep.reindex(store)
    await site.restart()
    await second.signal("end")
    await polled(site)
    assert ((await first.info()).generation, (await second.info()).queued) == (1, True)
    await first.signal("end")
    await results([first, second])


async def test_versions_on_different_workers_share_the_limit(calm_site):
    site, queue = calm_site, Queue("q", 1)
    old, new = (gated_workflow(site, queue, version=it) for it in (1, 2))
    await site.start(old, "old")
    await until(lambda: site.ran)
    async with worker(site, new, probe):
        waiting = await site.client.start(new, "new")
        await polled(site)
        assert site.ran == ["old"]
        open_gates(site, ["old", "new"])
        await result_of(waiting)


@pytest.mark.parametrize(("option", "each_hour"), [("rate", 2), ("partition_rate", 4)])
async def test_a_rate_counts_starts_over_restarts(site, option, each_hour):
    flow = gated_workflow(site, Queue("q", **{option: Rate(2, per=HOUR)}))
    for name in ["a1", "a2", "a3", "a4", "a5", "b1", "b2", "b3", "b4", "b5"]:
        site.gates[name].set()
        await site.client.start(flow.options(partition=name[0]), name)
    for count in (each_hour, 2 * each_hour):
        await site.serve(flow, probe)
        await queue_holds(site, waiting=10 - count)
        site.clock.skip(HOUR / 2)
        await polled(site, 2)
        assert len(order(site)) == count
        site.clock.skip(HOUR / 2)


@pytest.mark.parametrize("queued", [True, False])
async def test_a_delay_outlasts_a_restart_and_is_not_part_of_the_timeout(site, queued):
    flow = gated_workflow(site, Queue("q", 1) if queued else None, timeout=HOUR / 2)
    open_gates(site, ["later", "now"])
    await site.serve(flow, probe)
    later = await site.client.start(flow.options(delay=HOUR), "later")
    await result_of(await site.client.start(flow, "now"))
    site.clock.skip(HOUR / 2)
    await site.restart()
    await polled(site)
    await queue_holds(site, delayed=queued)
    assert [it.key async for it in site.client.executions(status="queued")] == [later.key]
    site.clock.skip(HOUR / 2)
    assert await result_of(later) == "later"


async def test_a_dedupe_id_refuses_clients_and_parents_until_its_holder_ends(site):
    flow = gated_workflow(site, Queue("q")).options(dedupe="id")

    @perdure.workflow
    async def parent() -> str:
        with contextlib.suppress(perdure.Duplicate):
            return await flow("child")
        return "refused"

    first = await site.client.start(flow, "first", key="first")
    assert (await site.client.start(flow, "first", key="first")).key == "first"
    with pytest.raises(perdure.Duplicate) as refusal:
        await site.client.start(flow, "second")
    assert refusal.value.key == "first"
    assert await site.run(parent, children=[flow]) == "refused"
    open_gates(site, ["first", "child"])
    await result_of(first)
    assert await result_of(await site.client.start(parent)) == "child"


@pytest.mark.parametrize("how", ["cancel", "terminate"])
@pytest.mark.parametrize("options", [{}, {"delay": HOUR}], ids=["waiting", "delayed"])
async def test_a_workflow_that_is_stopped_while_it_waits_never_runs(site, how, options):
    flow = gated_workflow(site, Queue("q", 1, worker_concurrency=1))
    await site.start(flow, "running")
    waiting = await site.client.start(flow.options(dedupe="id", **options), "waiting")
    await waiting.signal("ahead of the cancel")
    assert await getattr(waiting, how)("no need")
    with pytest.raises(perdure.Cancelled, match="no need"):
        await result_of(waiting)
    kinds = [entry["type"] for entry in await waiting.journal()]
    assert kinds == ["ExecutionStarted", "CancelRequested", "ExecutionCancelled"]
    await queue_holds(site, running=1)
    await site.client.start(flow.options(dedupe="id"), "heir")


@pytest.mark.parametrize("how", ["cancel", "terminate", "timeout"])
async def test_a_workflow_that_is_stopped_while_it_runs_frees_its_place(site, how):
    flow = gated_workflow(site, Queue("q", 1))
    first = await site.client.start(flow.options(timeout=HOUR), "first")
    second = await site.start(flow, "second")
    await until(lambda: site.ran)
    if how == "timeout":
        site.clock.skip(HOUR)
    else:
        await getattr(first, how)()
    site.gates["second"].set()
    assert await result_of(second) == "second"
    assert await first.status() == "cancelled"


async def test_signals_wait_with_a_workflow_and_do_not_start_it(site):
    @perdure.workflow(queue=Queue("q", 1))
    async def flow(name: str) -> list[int]:
        return [await perdure.receive("n"), await perdure.receive("n")]

    first, second = await start_all(site, flow, "ab")
    await site.serve(flow, probe)
    for number in (1, 2):
        await second.signal("n", number)
    await polled(site)
    assert ((await second.info()).queued, (await second.info()).entries) == (True, 1)
    await first.cancel()
    assert await result_of(second) == [1, 2]


@pytest.mark.parametrize(("name", "admitted"), [("other", 2), (None, 3)])
async def test_waiting_work_follows_its_workflow_to_another_queue_or_none(site, name, admitted):
    started = await start_all(site, gated_workflow(site, Queue("q", 1)), "abc")
    await site.serve(gated_workflow(site, name and Queue(name, 2)), probe)
    await until(lambda: len(order(site)) == admitted)
    await polled(site)
    assert len(order(site)) == admitted
    open_gates(site, "abc")
    assert await results(started) == ["a", "b", "c"]
    assert await site.client.queues() == []


async def test_a_parent_on_its_childs_full_queue_waits_until_it_gives_up(calm_site):
    site, queue = calm_site, Queue("q", 1)
    child = gated_workflow(site, queue)

    @perdure.workflow(queue=queue, timeout=HOUR)
    async def parent() -> None:
        await child("child")

    execution = await site.start(parent, children=[child])
    await queue_holds(site, waiting=1, running=1)
    site.clock.skip(HOUR)
    with pytest.raises(perdure.TimedOut):
        await result_of(execution)
    assert (site.ran, await site.client.queues()) == ([], [])


async def test_a_worker_runs_the_queues_that_it_chose_and_what_is_on_none(calm_site):
    site, ours = calm_site, Queue("ours")
    chosen, other = gated_workflow(site, ours), gated_workflow(site, Queue("q"), name="other")
    site.gates["chosen"].set()
    async with worker(site, other, probe, queues=[ours]) as runtime:
        await runtime.start(other, "other")
        await result_of(await runtime.start(chosen, "chosen"))
        await polled(site)
        await queue_holds(site, waiting=1)


async def test_a_workflow_under_worker_concurrency_counts_while_it_is_idle(calm_site):
    site = calm_site

    @perdure.workflow(queue=Queue("q", worker_concurrency=1))
    async def flow(name: str) -> None:
        await perdure.receive("end")

    first, _ = await start_all(site, flow, "ab")
    await site.serve(flow, probe, resident=1)
    await recorded(first, "ExecutionAwaiting")
    await results(await asyncio.gather(*(site.client.start(probe) for _ in range(10))))
    await queue_holds(site, waiting=1, running=1)


async def test_reindex_restores_the_queue_from_the_journals(calm_site):
    site = calm_site
    flow = gated_workflow(site, Queue("q", 1))
    started = [await site.start(flow, "running")]
    await until(lambda: site.ran)
    await site.stop()
    for name, options in [("last", {"dedupe": "id"}), ("next", {"priority": -1})]:
        started.append(await site.client.start(flow.options(**options), name))
    await site.client.start(flow.options(delay=HOUR), "delayed")
    for table in ("queued", "lanes"):
        sql(site.store, f"DELETE FROM perdure_{table}")
    async with opened(site.store) as store:
        await upkeep.reindex(store)
    await site.restart()
    await queue_holds(site, delayed=1, waiting=2, running=1)
    with pytest.raises(perdure.Duplicate):
        await site.client.start(flow.options(dedupe="id"), "twin")
    open_gates(site, ["running", "last", "next"])
    await results(started)
    assert order(site) == ["running", "next", "last"]
