import itertools

import pytest

import perdure
from tests.support.sites import MovableClock
from tests.workspaces.team import hire, lead_of, reaches


@pytest.fixture(params=[0, 86_400, -86_400])
async def trail(request, store):
    """Two children work apart, until one writes to the other. Each worker has another time."""
    clock = MovableClock()
    async with perdure.Runtime(store, workspaces=True) as runtime:
        lead = await lead_of(runtime, redelivery=10**7)
        one, other = await hire(runtime, lead), await hire(runtime, lead)
        await lead.acknowledged(await lead.send("a right", one.id, rights=[("send", other.id)]))
        await other.checkpoint("apart")
    clock.wall_error = request.param
    async with perdure.Runtime(store, workspaces=True, clock=clock) as runtime:
        one = runtime.workspace(one.id).agent()
        await one.checkpoint("before writing")
        await one.acknowledged(await one.send("news", other.id))
        await one.checkpoint("after writing")
    async with perdure.Runtime(store, workspaces=True) as runtime:
        await runtime.workspace(other.id).agent().complete("after reading")
        await runtime.workspace("team").agent().integrate(other.id)
        await reaches(runtime, other.id, "closed")
        return await runtime.workspace("team").trail()


@pytest.mark.guarantee("CLK-1")
async def test_only_links_order_the_entries_of_two_workspaces(trail):
    work = {it.body["content"]: it for it in trail.entries if it.event_type == "checkpoint_created"}
    (merged,) = (it for it in trail.entries if it.event_type == "integration_completed")
    assert work["apart"].recorded_at < work["after writing"].recorded_at
    assert trail.order(work["apart"], work["before writing"]) == "concurrent"
    assert trail.order(work["apart"], work["after writing"]) == "before"  # by the acknowledgement
    assert trail.order(work["before writing"], work["after reading"]) == "before"
    assert trail.order(work["after writing"], work["after reading"]) == "concurrent"
    assert trail.order(merged, work["after reading"].id) == "after"
    assert trail.order(merged, merged.id) == "same"
    with pytest.raises(perdure.NotFound, match="no entry"):
        trail.order(merged, "team#999")


@pytest.mark.sqlite
async def test_order_and_levels_agree_with_following_every_link(trail):
    past = {}
    for it in trail.entries:
        causes = {it.causation_id, f"{it.workspace}#{it.sequence - 1}"} & {
            e.id for e in trail.entries
        }
        past[it.id] = causes.union(*(past[cause] for cause in causes))
    assert all("team#0" in it for id, it in past.items() if id != "team#0")
    level = {it.id: number for number, same in enumerate(trail.levels()) for it in same}
    for one, other in itertools.combinations(past, 2):
        assert trail.order(one, other) == ("before" if one in past[other] else "concurrent")
    assert level == {id: 1 + max(map(level.get, it), default=-1) for id, it in past.items()}
