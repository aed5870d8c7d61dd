"""`patched`: one workflow whose old executions keep the old branch while new ones take the new."""

import asyncio

import pytest

import perdure
from tests.runtime.replaying import assert_all_fit, raised, waits_for
from tests.support.sites import completed, entries, recorded, result_of


def releases(body):
    """The workflow `body(patched)` before a patch, with it, and once the call is removed again."""

    def release(patched):
        @perdure.workflow
        async def flow():
            return await body(patched)

        return flow

    return release(lambda _: False), release(perdure.patched), release(lambda _: True)


async def patches(execution):
    found = await entries(execution, "InvokeScheduled")
    return [entry["function_name"] for entry in found if entry["kind"] == "Patch"]


async def go(execution):
    await execution.signal("go")
    return await result_of(execution)


async def test_an_execution_past_the_patch_keeps_the_old_branch_and_others_take_the_new(site):
    async def body(patched):
        await perdure.receive("begin")
        branch = await site.work("new" if patched("p") else "old")
        await perdure.receive("go")
        return branch

    old, new, _ = releases(body)
    past = await site.start(old)
    await past.signal("begin")
    await waits_for(past, "go")
    before = await waits_for(await site.client.start(old), "begin")
    fresh = await site.start(new)
    await asyncio.gather(before.signal("begin"), fresh.signal("begin"))
    assert [await go(it) for it in (past, before, fresh)] == ["old", "new", "new"]
    assert [await patches(it) for it in (past, before, fresh)] == [[], ["p"], ["p"]]
    await assert_all_fit(site.store, new)


async def test_a_half_finished_loop_gets_one_answer_on_every_pass_and_every_replay(site):
    async def body(patched):
        for number in range(4):
            await site.work(f"{'new' if patched('p') else 'old'} {number}")
            if number in (1, 2):
                await perdure.receive(f"pass {number}")

    old, new, _ = releases(body)
    half = await waits_for(await site.start(old), "pass 1")
    fresh = await site.start(new)
    for execution, branch in [(half, "old"), (fresh, "new")]:
        await execution.signal("pass 1")
        await waits_for(execution, "pass 2")
        await site.restart()
        await execution.signal("pass 2")
        await result_of(execution)
        assert await completed(execution) == [None] * (branch == "new") + [
            f"{branch} {number}" for number in range(4)
        ]
    await assert_all_fit(site.store, new)


def first(site):
    async def body(patched):
        answer = patched("p")
        await perdure.receive("go")
        return answer

    return body


def in_concurrent_tasks(site):
    async def body(patched):
        async def branch(name):
            await site.work(name)
            return await site.work(f"{name} {patched('p')}")

        names = await asyncio.gather(branch("a"), branch("b"))
        await perdure.receive("go")
        return {"a True b True": True, "a False b False": False}[" ".join(names)]

    return body


def as_all_that_an_input_leads_to(site):
    async def body(patched):
        async def branch():
            await asyncio.sleep(0.001)
            return patched("p")

        answer, _ = await asyncio.gather(branch(), asyncio.sleep(0.02))
        await perdure.receive("go")
        return answer

    return body


def among_other_operations(site):
    async def body(patched):
        members = perdure.join_set()
        members.submit(site.work, "a")
        perdure.set_state("at", perdure.now())
        answer = patched("p")
        members.submit(site.work, str(answer))
        perdure.emit(await members.all())
        await perdure.receive("go")
        return answer

    return body


@pytest.mark.parametrize(
    "place", [first, in_concurrent_tasks, as_all_that_an_input_leads_to, among_other_operations]
)
async def test_a_patch_is_added_and_later_removed_while_executions_are_in_flight(site, place):
    old, new, cleaned = releases(place(site))
    unmarked = await waits_for(await site.start(old), "go")
    marked = await waits_for(await site.start(new), "go")
    assert await go(unmarked) is False
    await assert_all_fit(site.store, new)
    latest = await site.start(cleaned)
    assert [await go(marked), await go(latest)] == [True, True]
    assert [await patches(marked), await patches(latest)] == [["p"], []]


async def test_a_patch_can_be_the_last_thing_that_a_workflow_does(site):
    async def body(patched):
        await site.work("a")
        return patched("p")

    _, new, cleaned = releases(body)
    assert await site.run(new) is True
    await assert_all_fit(site.store, new)
    await assert_all_fit(site.store, cleaned)


async def test_a_patch_works_in_clean_up(site):
    async def body(patched):
        try:
            await perdure.receive("never")
        finally:
            await site.work("new" if patched("p") else "old")
            await perdure.receive("go")

    async def cleaning_up(flow):
        execution = await waits_for(await site.start(flow), "never")
        await execution.cancel()
        await recorded(execution, "InvokeCompleted", 1 + (flow is new))
        return execution

    old, new, cleaned = releases(body)
    unmarked, marked = await cleaning_up(old), await cleaning_up(new)
    await unmarked.signal("go")
    await raised(unmarked, perdure.Cancelled)
    await site.serve(cleaned)
    await marked.signal("go")
    await raised(marked, perdure.Cancelled)
    assert [await completed(unmarked), await completed(marked)] == [["old"], [None, "new"]]
    await assert_all_fit(site.store, new)


async def test_two_patches_are_answered_apart_and_removed_apart(site):
    def release(one, two):
        @perdure.workflow
        async def flow():
            branch = await site.work(f"{one('one')} {two('two')}")
            await perdure.receive("go")
            return branch

        return flow

    absent, present, removed = (lambda _: False), perdure.patched, (lambda _: True)
    history = [(absent, absent), (present, absent), (present, present)]
    neither, one, both = [await waits_for(await site.start(release(*it)), "go") for it in history]
    assert await go(neither) == "False False"
    await site.serve(release(removed, present))
    assert [await go(one), await go(both)] == ["True False", "True True"]


async def test_removing_a_patch_too_early_holds_the_executions_that_need_it(calm_site):
    async def body(patched):
        await calm_site.work("new" if patched("p") else "old")
        await perdure.receive("go")

    old, new, cleaned = releases(body)
    execution = await waits_for(await calm_site.start(old), "go")
    await calm_site.serve(cleaned)
    await execution.signal("go")
    assert (await raised(execution, perdure.Held)).kind == "mismatch"
    await calm_site.serve(new)
    await result_of(execution)


async def test_the_next_generation_asks_afresh(site):
    def release(patched):
        @perdure.workflow
        async def flow(answers: list[bool]):
            answers.append(patched("p"))
            await perdure.receive("go")
            return answers if len(answers) == 2 else perdure.continue_as_new(flow, answers)

        return flow

    execution = await waits_for(await site.start(release(lambda _: False), []), "go")
    await site.serve(release(perdure.patched))
    await execution.signal("go")
    assert await go(execution) == [False, True]


async def test_a_patch_needs_a_name_and_a_workflow(calm_site):
    @perdure.workflow
    async def flow():
        perdure.patched("")

    with pytest.raises(perdure.BadValue, match="A patch's name"):
        await calm_site.run(flow)
    with pytest.raises(perdure.UsageError, match="only inside a @workflow"):
        perdure.patched("p")
