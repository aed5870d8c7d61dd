"""Code that no longer fits its journal, code that spins, and journals that are full."""

import asyncio
import gc

import pytest

import perdure
from perdure.workflows import loop
from tests.support.sites import HOUR, completed, recorded, result_of
from tests.support.stores import until


async def held(execution, kind):
    with pytest.raises(perdure.Held) as caught:
        await result_of(execution)
    assert caught.value.kind == (await execution.info()).hold.kind == kind
    return caught.value.reason


def doing(*operations, **options):
    """A workflow that does these things, and then waits for approval."""

    @perdure.workflow(**options)
    async def flow():
        for operation in operations:
            if asyncio.iscoroutine(outcome := operation()):
                await outcome
        return await perdure.receive("approve")

    return flow


async def awaiting_approval(site, flow):
    execution = await site.start(flow)

    async def waits():
        return (await execution.journal())[-1].get("signal_name") == "approve"

    await until(waits)
    return execution


async def test_edits_that_keep_the_operations_are_harmless(calm_site):
    old = doing(lambda: calm_site.work("a"), lambda: asyncio.sleep(0.001))
    execution = await awaiting_approval(calm_site, old)

    @perdure.step(name="work", timeout=5)
    def rewritten(name: str, added: bool = False) -> str:
        raise AssertionError("it has already run")

    @perdure.workflow(name="flow")
    async def renamed():
        await rewritten(added=False, name="a")
        await asyncio.sleep(HOUR)
        return await perdure.receive("approve"), await calm_site.work("new")

    await calm_site.serve(renamed, doing(name="unrelated"))
    await execution.signal("approve", True)
    assert await result_of(execution) == [True, "new"]


async def test_swapped_steps_hold_the_execution_until_the_code_is_restored(calm_site):
    @perdure.step
    async def reserve():
        pass

    @perdure.step
    async def charge():
        pass

    execution = await awaiting_approval(calm_site, doing(reserve, charge))
    journal = await execution.journal()
    await calm_site.serve(doing(charge, reserve))
    await execution.signal("approve", True)
    reason = await held(execution, "mismatch")
    assert "At entry 1 the journal calls step 'reserve'" in reason
    assert "but the code now calls step 'charge'" in reason
    assert "test_holds.py:" in reason
    assert await execution.release()
    assert await held(execution, "mismatch") == reason
    assert await execution.journal() == journal
    assert await execution.status() == "blocked"
    await calm_site.serve(doing(reserve, charge))
    assert await result_of(execution) is True


@perdure.step
async def echo(value: int) -> int:
    return value


@perdure.step(name="echo")
async def echo_text(value: int) -> str:
    return str(value)


@perdure.workflow(name="echo")
async def echo_child(value: int) -> int:
    return value


async def swallowing():
    try:
        await echo(2)
    except BaseException:
        return


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ([lambda: echo(1)], [lambda: echo(2)], "now calls step 'echo' with {\"value\":2}"),
        ([lambda: echo(1)], [], "now waits for signal 'approve'"),
        ([lambda: echo(1)], [lambda: echo_child(1)], "now calls child workflow 'echo'"),
        ([lambda: echo(1)], [lambda: echo_text(1)], "does not fit its annotation"),
        ([lambda: echo(1)], [lambda: 1 / 0], "now raises ZeroDivisionError"),
        ([lambda: echo(1)], [swallowing], "now calls step 'echo'"),
        ([], [lambda: asyncio.sleep(1)], "now sets a timer of 1 s"),
        ([], [lambda: perdure.receive("other")], "now waits for signal 'other'"),
        ([perdure.random], [perdure.uuid4], "now calls uuid4()"),
        ([perdure.now], [perdure.join_set], "now creates a join set"),
    ],
)
async def test_each_kind_of_change_is_noticed_and_described(calm_site, old, new, message):
    execution = await awaiting_approval(calm_site, doing(*old))
    await calm_site.serve(doing(*new))
    await execution.signal("approve", True)
    assert message in await held(execution, "mismatch")
    await calm_site.serve(doing(*old))
    assert await result_of(execution) is True


async def test_an_input_that_no_longer_fits_is_a_mismatch(calm_site):
    @perdure.workflow
    async def flow(added: int):
        pass

    execution = await calm_site.client.start(doing())
    await calm_site.serve(flow)
    assert "missing required field `added`" in await held(execution, "mismatch")


async def test_two_versions_run_side_by_side(calm_site):
    old, new = doing(lambda: calm_site.work("old")), doing(lambda: calm_site.work("new"), version=2)
    first = await awaiting_approval(calm_site, old)
    await calm_site.serve(old, new)
    second = await calm_site.client.start(new)
    for execution, name in [(first, "old"), (second, "new")]:
        await execution.signal("approve")
        await result_of(execution)
        assert await completed(execution) == [name]


async def test_spinning_code_is_held_and_can_be_released(calm_site, monkeypatch):
    monkeypatch.setattr(loop, "MOST_CALLBACKS", 1000)
    stuck = True

    async def spin():
        perdure.now()
        while stuck:
            await asyncio.sleep(0)

    execution = await calm_site.start(doing(lambda: calm_site.work("a"), spin))
    await execution.signal("approve", True)
    assert "without waiting for anything durable" in await held(execution, "spinning")
    stuck = False
    assert await execution.release()
    assert await result_of(execution) is True
    assert not await execution.release()
    assert calm_site.ran == ["a"]


@pytest.mark.parametrize("limit", [{"journal_entries": 20}, {"journal_bytes": 4000}])
async def test_a_full_journal_is_held_until_the_limit_is_raised(calm_site, limit):
    @perdure.workflow
    async def flow():
        return [await calm_site.work(name) for name in "abcdefghij"]

    execution = await calm_site.start(flow, **limit)
    assert "Raise journal_entries or journal_bytes" in await held(execution, "limit")
    await calm_site.serve(flow)
    assert await execution.release()
    assert await result_of(execution) == calm_site.ran == list("abcdefghij")


async def test_a_loop_that_never_waits_meets_the_journal_limit(calm_site):
    @perdure.workflow
    async def flow():
        while True:
            perdure.random()

    await held(await calm_site.start(flow, journal_entries=100), "limit")


@pytest.mark.parametrize("limit", range(1, 9))
async def test_a_hold_at_any_length_loses_nothing_while_signals_come_in(calm_site, limit):
    @perdure.workflow
    async def flow():
        return await calm_site.work("a")

    execution = await calm_site.start(flow, journal_entries=limit)
    for _ in range(3):
        await asyncio.gather(result_of(execution), return_exceptions=True)
        await asyncio.gather(execution.signal("noise"), return_exceptions=True)
        await execution.release()
    await calm_site.serve(flow)
    await execution.release()
    assert await result_of(execution) == "a"


@pytest.mark.parametrize("limit", [{"idle_seconds": 0.001}, {"resident": 1}])
async def test_eviction_unwinds_the_code_at_once_and_records_nothing(calm_site, limit):
    unwound = []

    async def pages():
        try:
            yield
        finally:
            unwound.append("generator")

    async def branch():
        try:
            await asyncio.sleep(HOUR)
        finally:
            unwound.append("task")
            perdure.now()

    @perdure.workflow
    async def flow():
        stream = pages()
        await anext(stream)
        try:
            async with asyncio.TaskGroup() as group:
                task = group.create_task(branch())
                await perdure.receive("go")
                task.cancel()
        finally:
            unwound.append("main")
            await calm_site.work("clean up")

    @perdure.workflow
    async def neighbour():
        gc.collect()

    execution = await calm_site.start(flow, children=[neighbour], **limit)
    await recorded(execution, "ExecutionAwaiting")
    journal = await execution.journal()
    other = await calm_site.client.start(neighbour)
    await until(lambda: unwound)
    assert sorted(unwound) == ["generator", "main", "task"]
    await result_of(other)
    assert len(await other.journal()) == 2
    assert await execution.journal() == journal
    await execution.signal("go")
    await result_of(execution)
    assert calm_site.ran == ["clean up"]


async def test_code_that_swallows_everything_cannot_keep_a_worker_from_stopping(calm_site):
    @perdure.workflow
    async def flow():
        while True:
            try:
                return await perdure.receive("go")
            except BaseException:
                continue

    execution = await calm_site.start(flow)
    await recorded(execution, "ExecutionAwaiting")
    await calm_site.restart()
    await execution.signal("go", 1)
    assert await result_of(execution) == 1
