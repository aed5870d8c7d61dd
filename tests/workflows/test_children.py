import asyncio
import contextlib

import pytest

import perdure
from perdure.journal import ids
from tests.support.sites import HOUR, completed, entries, recorded, result_of
from tests.support.stores import until


class OutOfStock(Exception):
    pass


def child_of(site, execution, position=0):
    return site.client.execution(f"{execution.key}~{position}")


async def test_children_give_results_and_errors(site):
    @perdure.workflow
    async def child(name: str) -> tuple[str]:
        if name == "bad":
            raise OutOfStock(name)
        return (await site.work(name),)

    @perdure.workflow
    async def parent():
        results = await asyncio.gather(*map(child, ["a", "bad", "b"]), return_exceptions=True)
        assert type(results[1]) is OutOfStock
        return repr(results)

    assert await site.run(parent, children=[child]) == "[('a',), OutOfStock('bad'), ('b',)]"


async def test_a_child_runs_on_whichever_worker_has_its_code(calm_site, caplog):
    @perdure.workflow
    async def child():
        return "elsewhere"

    @perdure.workflow
    async def parent():
        return await child()

    execution = await calm_site.start(parent)
    await recorded(execution, "InvokeStarted")
    assert "child@1 is not one of this runtime's workflows" in caplog.text
    async with perdure.Runtime(calm_site.store, [child]):
        assert await result_of(execution) == "elsewhere"


async def test_ids_follow_the_call_tree_and_entries_link_across_it(site):
    @perdure.workflow
    async def nest(depth: int) -> int:
        perdure.random()
        return depth and 1 + await nest(depth - 1)

    execution = await site.start(nest, 2)
    assert await result_of(execution) == 2
    root = (await execution.journal())[0]["correlation_id"]
    parent = execution
    for path in [".1", ".1.1"]:
        child = child_of(site, parent, 1)
        journal = await child.journal()
        (start,) = await entries(parent, "InvokeStarted")
        (completion,) = await entries(parent, "InvokeCompleted")
        assert journal[0]["parent_id"] == start["promise_id"] == root + path
        assert journal[1]["promise_id"] == f"{root}{path}.0"
        assert {entry["correlation_id"] for entry in journal} == {root}
        assert journal[0]["causation_id"] == start["id"]
        assert completion["causation_id"] == journal[-1]["id"]
        stamps = [entry["hlc"] for entry in (start, journal[0], journal[-1], completion)]
        assert stamps == sorted(set(stamps), key=lambda it: [*map(int, it.split(":"))])
        parent = child


@pytest.mark.guarantee("INV-6")
async def test_no_two_calls_in_a_store_share_an_id(calm_site):
    @perdure.step
    async def own_key() -> str:
        return perdure.current_step().idempotency_key

    @perdure.workflow
    async def tree(depth: int) -> list[str]:
        keys = [await own_key(), await own_key()]
        return keys + await tree(depth - 1) + await tree(depth - 1) if depth else keys

    await calm_site.serve(tree)
    executions = [await calm_site.client.start(tree, 2, key=key) for key in ("a", "a.2", None)]
    keys = [key for execution in executions for key in await result_of(execution)]
    assert len(set(keys)) == len(keys) == 42


async def test_a_cancel_is_passed_down_and_the_deepest_cleans_up_first(site):
    @perdure.workflow
    async def nest(depth: int):
        try:
            await (nest(depth - 1) if depth else site.gated("never"))
        finally:
            await site.work(f"undo {depth}")

    execution = await site.start(nest, 2)
    await until(lambda: site.ran)
    await execution.cancel("changed my mind")
    with pytest.raises(perdure.Cancelled):
        await result_of(execution)
    assert [*dict.fromkeys(site.ran)] == ["never", "undo 0", "undo 1", "undo 2"]
    reasons = [info.cancel_reason async for info in site.client.executions()]
    assert reasons == ["changed my mind"] * 3


async def test_a_child_that_swallows_the_cancel_does_not_save_its_parent(site):
    @perdure.workflow
    async def child():
        with contextlib.suppress(asyncio.CancelledError):
            await site.gated("never")

    @perdure.workflow
    async def parent():
        await child()

    execution = await site.start(parent, children=[child])
    await until(lambda: site.ran)
    await execution.cancel()
    with pytest.raises(perdure.Cancelled):
        await result_of(execution)
    assert await child_of(site, execution).status() == "completed"


async def test_cancelling_a_child_alone_is_an_error_that_its_parent_can_handle(site):
    @perdure.workflow
    async def child():
        await site.gated("never")

    @perdure.workflow
    async def parent():
        try:
            await child()
        except perdure.Cancelled as error:
            return str(error)

    execution = await site.start(parent, children=[child])
    await until(lambda: site.ran)
    await child_of(site, execution).cancel("by hand")
    assert (await result_of(execution)).endswith("was cancelled: by hand")


@pytest.mark.parametrize("how", ["timeout", "return", "raise"])
async def test_a_parent_that_stops_waiting_outlasts_its_childs_clean_up(site, how):
    @perdure.workflow
    async def child():
        try:
            await site.gated("never")
        finally:
            await site.work("undo")

    @perdure.workflow
    async def parent():
        task = asyncio.create_task(child())
        await asyncio.sleep(0)
        await perdure.receive("stop")
        if how == "timeout":
            await asyncio.wait_for(task, 0.001)
        if how == "raise":
            raise TimeoutError

    execution = await site.start(parent, children=[child])
    await until(lambda: site.ran)
    await execution.signal("stop")
    await asyncio.gather(result_of(execution), return_exceptions=True)
    assert await execution.status() == ("completed" if how == "return" else "failed")
    assert await child_of(site, execution).status() == "cancelled"
    assert await completed(child_of(site, execution)) == ["undo"]


async def test_a_second_cancellation_stops_the_wait_for_a_childs_clean_up(site):
    @perdure.workflow
    async def child():
        try:
            await perdure.receive("never")
        finally:
            await site.gated("undo")

    @perdure.workflow
    async def parent():
        async with asyncio.timeout(HOUR):
            await child()

    execution = await site.start(parent, children=[child])
    await recorded(child_of(site, execution, 1), "ExecutionAwaiting")
    await execution.cancel()
    await until(lambda: site.ran)
    site.clock.skip(HOUR)
    with pytest.raises(perdure.Cancelled):
        await result_of(execution)
    assert await child_of(site, execution, 1).status() == "cancelling"


async def test_runaway_recursion_ends_in_a_clear_error(calm_site):
    @perdure.workflow
    async def forever():
        await forever()

    with pytest.raises(perdure.UsageError, match=f"nest at most {ids.DEEPEST_CHILD} deep"):
        await calm_site.run(forever)
