"""Taking in work, conflicts and salvage."""

import asyncio

import pytest

from perdure.workspaces import Budget, Clash, Conflict, WorkspaceFailed
from tests.workspaces.team import events, hire, lead_of, refused, states


@pytest.fixture
async def lead(runtime):
    return await lead_of(runtime)


@pytest.fixture
def written(runtime, lead):
    async def written(content, *resources):
        me = await hire(runtime, lead)
        await me.checkpoint(content, final=True, resources=resources)
        await me.complete()
        await lead.outcome(me.id)
        return me.id

    return written


@pytest.fixture
async def conflicted(lead, written):
    await lead.integrate(await written("first", "intro"))
    second = await written("second", "intro", "outro")
    with pytest.raises(Conflict) as caught:
        await lead.integrate(second)
    [clash] = caught.value.conflicts
    assert (clash.type, clash.resources) == ("content_overlap", ("intro",))
    return second


async def test_it_waits_and_takes_the_newest_final_checkpoint(runtime, lead):
    me = await hire(runtime, lead)
    taking = asyncio.ensure_future(lead.integrate(me.id, tuple[int, ...]))
    for content, final in (([1], True), ([2], True), ([3], False)):
        await me.checkpoint(content, final=final)
    await me.complete()
    assert await taking == (2,)
    assert await runtime.workspace(me.id).result() == [2]
    assert await states(runtime, me.id) == ["active", "integrating", "closed"]


async def test_work_is_taken_in_once(lead, written):
    child = await written("work")
    both = await asyncio.gather(*map(lead.integrate, [child] * 2), return_exceptions=True)
    assert sorted(getattr(it, "rule", it) for it in both) == ["invalid_transition", "work"]


async def test_without_a_final_checkpoint_there_is_nothing_to_take(runtime, lead):
    me = await hire(runtime, lead)
    await me.checkpoint("draft")
    await me.complete()
    with refused("no_checkpoint"):
        await lead.integrate(me.id)
    await lead.reject(me.id, revise=True)
    assert (await lead.outcome(me.id)).reason == "revision_required"


async def test_rejected_work_fails_its_workspace(lead, written):
    child = await written("poor")
    await lead.reject(child)
    with pytest.raises(WorkspaceFailed, match="rejected"):
        await lead.integrate(child)


async def test_a_direct_integration_looks_for_no_overlap(lead, written):
    await lead.integrate(await written("first", "intro"))
    assert await lead.integrate(await written("second", "intro"), strategy="direct") == "second"


async def test_of_two_at_once_that_overlap_one_is_in_conflict(lead, written):
    children = [await written("text", "intro") for _ in range(2)]
    both = await asyncio.gather(*map(lead.integrate, children), return_exceptions=True)
    assert sorted(getattr(it, "rule", it) for it in both) == ["conflict", "text"]


async def test_the_coordinator_can_find_conflicts_of_its_own(runtime, lead, written):
    child, clash = await written("no"), Clash("semantic_contradiction", "the other says yes")
    with pytest.raises(Conflict, match="the other says yes"):
        await lead.integrate(child, conflicts=[clash])
    assert await lead.resolve(child) == "no"
    [started] = await events(runtime, "team", "integration_started")
    assert started.body["strategy"] == "evaluated"


async def test_a_conflict_is_resolved_with_other_content(runtime, lead, conflicted):
    assert await lead.resolve(conflicted, "merged") == "merged"
    assert (await states(runtime, conflicted))[-2:] == ["conflicted", "closed"]


@pytest.mark.parametrize("end", ["agent_rework", "aborted_by_coordinator"])
async def test_work_that_fails_in_conflict_is_in_nobodys_way(lead, written, conflicted, end):
    await (lead.resolve(conflicted, how=end) if end == "agent_rework" else lead.abort(conflicted))
    assert (await lead.outcome(conflicted)).reason == end
    assert await lead.integrate(await written("third", "outro")) == "third"


async def test_salvage_takes_the_newest_checkpoint_of_a_failed_workspace(runtime, lead):
    me = await hire(runtime, lead, budget=Budget(tokens=10))
    with refused("invalid_transition"):
        await lead.salvage(me.id)
    with refused("budget_exceeded"):
        await me.checkpoint("half of it", tokens=10)
    await lead.outcome(me.id)
    assert await lead.salvage(me.id) == "half of it"
    with refused("invalid_transition"):
        await lead.salvage(me.id)
    [started] = await events(runtime, "team", "integration_started")
    assert (started.body["mode"], started.body["strategy"]) == ("salvage", "evaluated")
    assert (await lead.read(me.id)).state == "failed"


async def test_salvage_needs_a_checkpoint_that_overlaps_nothing(lead, conflicted):
    empty = await lead.create()
    for child, rule in ((empty, "no_checkpoint"), (conflicted, "conflict")):
        await lead.abort(child)
        with refused(rule):
            await lead.salvage(child)
