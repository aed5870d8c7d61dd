"""`continue_as_new`: one key, and a journal that begins afresh."""

import asyncio
import contextlib

import pytest

import perdure
from tests.runtime.replaying import assert_all_fit, raised, waits_for
from tests.support.sites import result_of
from tests.support.stores import until


async def reaches(execution, generation):
    async def reached():
        return (await execution.info()).generation >= generation

    await until(reached)


def countdown(site, **options):
    @perdure.workflow(**options)
    async def flow(left: int) -> tuple[str, int]:
        await site.work(str(left))
        if left:
            perdure.continue_as_new(flow, left - 1)
        return await perdure.receive("go"), left

    return flow


async def test_the_result_is_the_last_generations_and_each_keeps_its_journal(site):
    flow = countdown(site)
    execution = await site.start(flow.options(labels={"team": "x"}), 2)
    waiting = asyncio.create_task(result_of(execution))
    await execution.signal("go", "end")
    assert await waiting == ("end", 0)
    assert site.ran == ["2", "1", "0"]
    (info,) = [it async for it in site.client.executions(labels={"team": "x"})]
    assert (info.generation, info.result) == (2, ["end", 0])
    first = await execution.journal(0)
    assert (first[-1]["continued_as"], first[-1]["result"]) == ("flow@1", {"left": 1})
    with pytest.raises(perdure.NotFound, match="Its latest is 2"):
        await execution.journal(3)
    await assert_all_fit(site.store, flow)


async def test_the_worker_that_started_it_gets_the_last_result_too(calm_site):
    flow = countdown(calm_site)
    async with perdure.Runtime(calm_site.store, [flow]) as runtime:
        execution = await runtime.start(flow, 3)
        await execution.signal("go", "end")
        assert await result_of(execution) == ("end", 0)


async def test_no_signal_is_lost_doubled_or_reordered(site):
    senders, each = "abc", 8

    @perdure.workflow
    async def collect(seen: list[str]):
        if len(seen) % 3 == 0:
            await site.work("signals pile up meanwhile")
        seen.append(await perdure.receive("item"))
        return seen if len(seen) == len(senders) * each else perdure.continue_as_new(collect, seen)

    async def send(sender):
        for number in range(each):
            for _ in range(2):
                await execution.signal("item", f"{sender}{number}", id=f"{sender}{number}")

    execution = await site.start(collect, [])
    await asyncio.gather(*map(send, senders))
    seen = await result_of(execution)
    for sender in senders:
        assert [it for it in seen if it[0] == sender] == [f"{sender}{n}" for n in range(each)]
    await assert_all_fit(site.store, collect, prefixes=False)


async def test_carried_signals_of_several_names_keep_their_order_ahead_of_new_ones(site):
    @perdure.workflow
    async def flow(first: bool):
        await perdure.receive("go")
        if first:
            perdure.continue_as_new(flow, False)

    execution = await site.client.start(flow, True)
    for number, name in enumerate(["x", "y", "x", "go", "y", "go"]):
        await execution.signal(name, number)
    await site.serve(flow)
    await result_of(execution)
    journal = await execution.journal()
    assert [it["payload"] for it in journal if it["type"] == "SignalDelivered"] == [0, 1, 2, 4, 5]


async def test_a_request_is_carried_unless_it_was_received(site):
    @perdure.workflow
    async def flow(generation: int):
        await perdure.receive("go")
        request = await perdure.receive_request("which")
        if not generation:
            perdure.continue_as_new(flow, 1)
        request.reply(generation)

    execution = await site.start(flow, 0)
    asks = asyncio.gather(execution.ask("which"), execution.ask("which"), return_exceptions=True)
    await asyncio.gather(execution.signal("go"), execution.signal("go"))
    assert {it if it == 1 else type(it) for it in await asks} == {1, perdure.AlreadyFinished}


async def test_a_parent_waits_through_its_childs_generations_and_can_cancel_the_last(site):
    child = countdown(site)

    @perdure.workflow
    async def parent():
        return await child(2)

    done = await site.start(parent, children=[child])
    cancelled = await site.client.start(parent)
    children = [site.client.execution(f"{it.key}~0") for it in (done, cancelled)]
    await asyncio.gather(*(waits_for(it, "go") for it in children))
    await children[0].signal("go", "end")
    await cancelled.cancel()
    assert await result_of(done) == ["end", 0]
    await raised(cancelled, perdure.Cancelled)
    assert await children[1].status() == "cancelled"
    await assert_all_fit(site.store, parent, child)


async def test_from_a_task_group_it_first_cancels_what_is_in_flight(site):
    @perdure.workflow
    async def child():
        try:
            await perdure.receive("never")
        finally:
            await site.work("child undone")

    async def roll_over():
        await perdure.receive("go")
        perdure.continue_as_new(flow, False)

    @perdure.workflow
    async def flow(first: bool):
        if not first:
            return await site.work("next")
        try:
            async with asyncio.TaskGroup() as group:
                for call in (child(), site.gated("abandoned"), roll_over()):
                    group.create_task(call)
        finally:
            await site.work("finally")

    execution = await site.start(flow, True, children=[child])
    await waits_for(site.client.execution(f"{execution.key}~0"), "never")
    await execution.signal("go")
    assert await result_of(execution) == "next"
    assert [it for it in site.ran if it != "abandoned"] == ["child undone", "finally", "next"]
    await assert_all_fit(site.store, flow, child)


async def test_a_failure_beside_it_takes_precedence(site):
    async def failing():
        try:
            await perdure.receive("never")
        finally:
            raise KeyError("in clean-up")

    @perdure.workflow
    async def flow():
        async with asyncio.TaskGroup() as group:
            group.create_task(failing())
            await site.work("a")
            perdure.continue_as_new(flow)

    execution = await site.start(flow)
    assert (await raised(execution, Exception)) is not None
    info = await execution.info()
    assert (info.status, info.generation) == ("failed", 0)
    assert "KeyError" in [it.type for it in [info.error, *info.error.members]]


@pytest.mark.parametrize("stop", ["cancel", "terminate"])
async def test_a_cancel_that_races_it_always_ends_the_execution(site, stop):
    @perdure.workflow
    async def flow():
        await site.work("again")
        perdure.continue_as_new(flow)

    await site.serve(flow)
    for generation in range(4):
        execution = await site.client.start(flow)
        await reaches(execution, generation)
        assert await getattr(execution, stop)()
        await raised(execution, perdure.Cancelled)
    await assert_all_fit(site.store, flow, prefixes=False)


async def test_code_that_swallows_a_cancel_cannot_continue(site):
    @perdure.workflow
    async def flow():
        with contextlib.suppress(asyncio.CancelledError):
            await perdure.receive("never")
        perdure.continue_as_new(flow)

    execution = await waits_for(await site.start(flow), "never")
    await execution.cancel()
    await raised(execution, perdure.Cancelled)
    assert (await execution.info()).generation == 0


async def test_idempotency_keys_and_the_keys_of_children_and_jobs_never_repeat(site):
    @perdure.step(queue=perdure.Queue("jobs"))
    async def job():
        return perdure.current_step().idempotency_key

    @perdure.step
    async def identify():
        return perdure.current_step().idempotency_key

    @perdure.workflow
    async def child():
        return await identify()

    @perdure.workflow
    async def flow(seen: list[str]):
        seen += [await child(), await identify(), await job()]
        return seen if len(seen) == 9 else perdure.continue_as_new(flow, seen)

    execution = await site.start(flow, [], children=[child])
    assert len(set(await result_of(execution))) == 9
    keys = [it.key async for it in site.client.executions(workflow="child")]
    assert keys == [execution.key + suffix for suffix in ("~0", "~1.0", "~2.0")]


async def test_it_keeps_its_place_in_a_queue(site):
    flow = countdown(site, queue=perdure.Queue("one", concurrency=1))
    first = await site.start(flow, 2)
    second = await site.client.start(flow, 0)
    await waits_for(first, "go")
    assert (site.ran, (await second.info()).queued) == (["2", "1", "0"], True)
    await asyncio.gather(first.signal("go", "a"), second.signal("go", "b"))
    assert await result_of(second) == ("b", 0)


async def test_starting_the_key_again_takes_the_first_input(site):
    flow = countdown(site)
    execution = await waits_for(await site.start(flow, 2), "go")
    with pytest.raises(perdure.KeyConflict):
        await site.client.start(flow, 0, key=execution.key)
    again = await site.client.start(flow, 2, key=execution.key)
    await again.signal("go", "end")
    assert await result_of(again) == ("end", 0)


@pytest.mark.parametrize("queue", [None, "same", "other"])
async def test_it_can_move_to_another_version(site, queue):
    queues = {"same": perdure.Queue("same", concurrency=1), "other": perdure.Queue("other")}

    @perdure.workflow(name="flow", version=2, queue=queues.get(queue))
    async def newer(name: str):
        return await site.work(name)

    @perdure.workflow(queue=queue and queues["same"])
    async def flow():
        perdure.continue_as_new(newer, name="moved")

    execution = await site.start(flow)
    await reaches(execution, 1)
    await site.serve(newer)
    assert await result_of(execution) == "moved"
    assert (await execution.info()).version == "2"
    assert await site.client.queues() == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda flow: perdure.continue_as_new(countdown(None, name="other"), 1),
            "running workflow",
        ),
        (lambda flow: perdure.continue_as_new(1), "running workflow"),
        (lambda flow: perdure.continue_as_new(flow, "text"), "left"),
        (lambda flow: perdure.continue_as_new(flow), "left"),
    ],
)
async def test_a_bad_continuation_fails_the_workflow(calm_site, call, message):
    @perdure.workflow
    async def flow(left: int):
        call(flow)

    with pytest.raises(perdure.UsageError, match=message):
        await calm_site.run(flow, 1)
