"""Idempotent signals, and signal-with-start."""

import asyncio

import pytest

import perdure
from perdure.journal.system import LateArrival
from perdure.store import open_store
from perdure.store.operations import Post
from tests.support.sites import recorded, result_of
from tests.support.stores import Intercepted, system_events, until


@perdure.workflow
async def basket(first: str = "") -> list[str]:
    items = [first] if first else []
    while item := await perdure.receive("add"):
        items.append(item)
    return items


async def close(execution):
    await execution.signal("add", None)
    return await result_of(execution)


async def unreliable(store, lands):
    """A client whose first commit of mail reports failure."""
    failed = []

    async def around(operations, commit):
        if failed or not any(isinstance(operation, Post) for operation in operations):
            return await commit(operations)
        failed.append(await commit(operations) if lands else None)
        raise perdure.StoreUnavailable("The disk hiccuped.")

    return perdure.Runtime(Intercepted(await open_store(store), around))


async def test_a_signal_with_an_id_is_delivered_once_whenever_it_is_repeated(site):
    execution = await site.client.start(basket)
    await asyncio.gather(*(execution.signal("add", "tea", id="1") for _ in range(3)))
    await site.serve(basket)
    await recorded(execution, "SignalReceived")
    await execution.signal("add", "other payload", id="1")
    await site.restart()
    await execution.signal("add", "tea", id="1")
    await execution.signal("add", "tea", id="2")
    assert await close(execution) == ["tea", "tea"]
    await execution.signal("add", "tea", id="1")  # a repeat is no error after the end
    with pytest.raises(perdure.AlreadyFinished):
        await execution.signal("add", "tea", id="3")


async def test_an_id_belongs_to_one_name_of_one_execution(calm_site):
    @perdure.workflow
    async def flow():
        return [await perdure.receive(name) for name in ("a", "a:b", "b")]

    await calm_site.serve(flow)
    for _ in range(2):
        execution = await calm_site.client.start(flow)
        await execution.signal("a", 1, id="b:c")
        await execution.signal("a:b", 2, id="c")
        await execution.signal("b", 3, id="c")
        assert await result_of(execution) == [1, 2, 3]


async def test_an_id_is_remembered_over_generations(site):
    @perdure.workflow
    async def flow(items: list[str]) -> list[str]:
        perdure.set_state("items", items)
        if item := await perdure.receive("add"):
            perdure.continue_as_new(flow, [*items, item])
        return items

    execution = await site.start(flow, [])
    await execution.signal("add", "a", id="1")
    await until(lambda: execution.state("items"))
    await execution.signal("add", "a", id="1")
    await execution.signal("add", "b", id="2")
    assert await close(execution) == ["a", "b"]


@pytest.mark.parametrize("lands", [True, False])
async def test_a_signal_whose_commit_reports_failure_is_delivered_once(site, store, lands):
    execution = await site.start(basket)
    async with await unreliable(store, lands) as client:
        await client.execution(execution.key).signal("add", "tea")
    assert await close(execution) == ["tea"]


async def test_late_signals_with_one_id_are_kept_for_each_key(calm_site, store):
    executions = [await calm_site.client.start(basket, key=key) for key in "ab"]
    for execution in executions:
        await execution.terminate()
        with pytest.raises(perdure.AlreadyFinished):
            await execution.signal("add", "tea", id="1")
    await calm_site.serve(basket)
    late = await until(lambda: system_events(store, LateArrival))
    assert sorted(event.key for event in late) == ["a", "b"]


@pytest.mark.parametrize("bad", ["", 7, "two\nlines", "x" * 10_000])
async def test_a_bad_id_is_refused(calm_site, bad):
    execution = await calm_site.client.start(basket)
    with pytest.raises(perdure.BadValue, match="id"):
        await execution.signal("add", "tea", id=bad)


async def test_signal_with_start_starts_once_and_ignores_later_arguments(site):
    await site.serve(basket)
    for first, item in ("ab", "cd"):
        execution = await site.client.signal_with_start(
            basket, first, key="k", signal="add", payload=item
        )
    assert await close(execution) == ["a", "b", "d"]
    with pytest.raises(perdure.AlreadyFinished):
        await site.client.signal_with_start(basket, key="k", signal="add", payload="e")


async def test_concurrent_callers_make_one_execution_and_lose_no_signal(site, store):
    await site.serve(basket)
    async with perdure.Runtime(store) as other:
        executions = await asyncio.gather(
            *(
                client.signal_with_start(basket, key="k", signal="add", payload=item, id=item)
                for client, items in ((site.client, "abcd"), (other, "cdef"))
                for item in items
            )
        )
    assert sorted(await close(executions[0])) == list("abcdef")


@pytest.mark.parametrize("lands", [True, False])
async def test_the_start_and_its_signal_share_one_commit(calm_site, store, lands):
    async with await unreliable(store, lands) as client:
        await client.signal_with_start(basket, key="k", signal="add", payload="tea")
        assert client._engine().committer.commits == 1
    await calm_site.serve(basket)
    assert await close(calm_site.client.execution("k")) == ["tea"]


async def test_a_refused_signal_with_start_leaves_nothing(calm_site):
    client = calm_site.client

    @perdure.workflow(queue=perdure.Queue("line"))
    async def queued():
        return await perdure.receive("add")

    with pytest.raises(perdure.BadValue):
        await client.signal_with_start(basket, key="k", signal="add", payload=object())
    with pytest.raises(perdure.BadValue):
        await client.signal_with_start(basket, 7, key="k", signal="add")
    once = queued.options(dedupe="d")
    first = await client.signal_with_start(once, key="first", signal="add", payload=1)
    with pytest.raises(perdure.Duplicate) as refusal:
        await client.signal_with_start(once, key="k", signal="add")
    with pytest.raises(perdure.KeyConflict):
        await client.signal_with_start(basket, key="first", signal="add")
    assert refusal.value.key == "first"
    assert [info.key async for info in client.executions()] == ["first"]
    await calm_site.serve(queued)
    assert await result_of(first) == 1
