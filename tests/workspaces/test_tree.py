"""Roles, what children inherit, who sees what, and what becomes of a failed parent's children."""

import asyncio

import pytest

from perdure.workspaces import Budget, Role
from tests.support.stores import until
from tests.workspaces.team import events, hire, lead_of, reaches, refused, signal_of


async def test_a_worker_cannot_coordinate_and_each_denial_is_recorded(runtime):
    lead = await lead_of(runtime)
    me, peer = await hire(runtime, lead), await hire(runtime, lead)
    calls = [
        *(me.create(), me.abort(peer.id), me.abort(lead.id), me.suspend(me.id)),
        *(me.abort_group("any"), me.reject(peer.id), me.send("obey", type="directive")),
    ]
    for call in calls:
        with refused("permission_denied"):
            await call
    assert len(await events(runtime, me.id, "capability_denied")) == len(calls)
    assert [it.state async for it in runtime.workspaces()] == ["active"] * 3


async def test_a_coordinator_makes_no_checkpoints_and_is_never_blocked(runtime):
    lead = await lead_of(runtime)
    for call in (lead.checkpoint("mine"), lead.signal("blocked", "why"), lead.escalate("why")):
        with refused("permission_denied"):
            await call


async def test_an_observer_reads_and_observes_but_has_no_mail(runtime):
    lead = await lead_of(runtime)
    worker = await hire(runtime, lead)
    me = runtime.workspace(await lead.create(role="observer", visible=[worker.id])).agent()
    await worker.checkpoint("draft")
    await me.complete((await me.read(worker.id)).checkpoints[0].content)
    assert [it.type for it in (await me.read()).checkpoints] == ["observation"]
    for call in (me.send("hello"), me.receive()):
        with refused("permission_denied"):
            await call
    with refused("no_send_right"):
        await lead.send("hello", me.id)
    assert await lead.integrate(me.id) == "draft"


async def test_a_derived_role_removes_and_then_adds(runtime):
    role = Role("reviewer", remove=["send:query", "escalate"], add=["escalate", "send:feedback"])
    lead = await lead_of(runtime)
    me, peer = await hire(runtime, lead, role=role), await hire(runtime, lead)
    await lead.send("review it", me.id, rights=[("send", peer.id)])
    await me.receive()
    with refused("permission_denied"):
        await me.send("a query", peer.id)
    await me.send("too long", peer.id, type="feedback")
    assert (await peer.receive()).content == "too long"
    assert (await me.read()).role == "reviewer"


async def test_a_child_inherits_what_it_is_not_given(runtime):
    lead = await lead_of(runtime, owner="ops", priority="interactive", budget=Budget(tokens=50))
    plain = await lead.read(await lead.create())
    own = await lead.read(await lead.create(owner="lab", priority="background", group="g"))
    assert (plain.owner, plain.priority, plain.group) == ("ops", "interactive", None)
    assert (own.owner, own.priority, own.group) == ("lab", "background", "g")
    assert (plain.parent, plain.budget.tokens) == ("team", 50)
    assert (await lead.read()).children == [plain.id, own.id]


async def test_a_child_never_exceeds_its_parent(runtime):
    lead = await lead_of(runtime, authority=["a", "b"], budget=Budget(tokens=50))
    peer = await hire(runtime, lead)
    me = await hire(runtime, lead, delegate=True, authority=["a"])
    for options in ({"authority": ["b"]}, {"budget": Budget(tokens=51)}):
        with refused("exceeds_parent"):
            await me.create(**options)
    with refused("outside_visibility"):
        await me.create(visible=[peer.id])
    child = await hire(runtime, me)
    with refused("outside_visibility"):
        await me.grant_sight(child.id, peer.id)
    with refused("permission_denied"):
        await child.checkpoint("text", resources=["a", "b"])
    await child.checkpoint("text", resources=["a"])
    assert (await me.read()).children == [child.id]


async def test_what_children_spend_during_a_suspension_counts_when_it_ends(runtime):
    lead = await lead_of(runtime)
    me = await hire(runtime, lead, delegate=True, budget=Budget(tokens=10))
    children = [await hire(runtime, me) for _ in range(2)]
    await lead.suspend(me.id)
    for child in children:
        await child.spend(tokens=6)
        await lead.set_priority(child.id, "normal")  # its answer comes after the child's report
    await lead.resume(me.id)
    assert (await lead.read(me.id)).reason == "budget_exceeded: tokens"


async def test_sight_is_of_itself_its_descendants_and_grants(runtime):
    lead, stranger = await lead_of(runtime), await lead_of(runtime, "team2")
    me, peer = await hire(runtime, lead, delegate=True), await hire(runtime, lead)
    child = await me.create()
    assert (await lead.read(child)).parent == me.id
    for reader, target in ((me, peer.id), (me, lead.id), (me, "team~10"), (lead, stranger.id)):
        with refused("outside_visibility"):
            await reader.read(target)
    await lead.grant_sight(me.id, peer.id)
    assert (await me.read(peer.id)).state == "active"
    with refused("invalid_transition"):  # it is idle
        await me.grant_sight(child, peer.id)


async def test_orders_reach_grandchildren_and_their_refusals_come_back(runtime):
    lead = await lead_of(runtime)
    delegate, peer = await hire(runtime, lead, delegate=True), await hire(runtime, lead)
    me = await hire(runtime, delegate)
    await lead.suspend(delegate.id)
    await lead.set_priority(me.id, "critical")
    with refused("invalid_transition"):
        await lead.resume(me.id)
    await lead.resume(delegate.id)
    for call in (delegate.abort(peer.id), lead.abort("team~1~9"), lead.abort("team~2~1")):
        with refused("target_not_found"):
            await call
    await lead.abort(me.id)
    assert (await signal_of(delegate, "failed")).sender == me.id
    assert (await lead.read(me.id)).priority == "critical"


async def test_a_suspended_coordinator_gives_no_orders(runtime):
    lead = await lead_of(runtime)
    me = await hire(runtime, lead, group="g")
    await me.complete("work")
    await runtime.workspace("team").suspend()
    for call in (lead.create(), lead.abort(me.id), lead.abort_group("g"), lead.integrate(me.id)):
        with refused("workspace_not_active"):
            await call
    assert (await me.read()).state == "integrating"


async def test_a_batch_takes_the_groups_live_members(runtime):
    lead = await lead_of(runtime)
    gone, *live = [await lead.create(group="g") for _ in range(3)]
    other = await hire(runtime, lead, group="h")
    await lead.abort(gone)
    assert await lead.set_group_priority("g", "background") == live
    assert await lead.abort_group("g", "change of plan") == live
    assert await lead.abort_group("nobody") == []
    for id in live:
        info = await reaches(runtime, id, "failed")
        assert (info.priority, info.reason[-14:]) == ("background", "change of plan")
    assert (await other.read()).priority == "normal"


async def test_a_failed_parents_children_fail_unless_another_owns_them(runtime):
    lead = await lead_of(runtime, owner="ops")
    parent = await hire(runtime, lead, delegate=True)
    middle, kept = await hire(runtime, parent, delegate=True), await hire(runtime, parent)
    leaf = await hire(runtime, middle)
    await runtime.workspace(kept.id).transfer("lab")
    await lead.abort(parent.id)
    assert (await reaches(runtime, leaf.id, "failed")).reason == "parent_failed"
    await until(lambda: events(runtime, kept.id, "adoption_confirmed"))
    await kept.send("who is there?")
    assert (await lead.receive()).sender == kept.id
    await lead.send("the root", kept.id)
    await kept.complete((await kept.receive()).content)
    assert await lead.integrate(kept.id) == "the root"
    assert (await lead.read(kept.id)).parent == "team"
    assert await lead.create() == "team~2"


async def test_an_orphan_fails_if_the_root_ends_before_it_can_adopt_it(runtime):
    lead = await lead_of(runtime)
    parent = await hire(runtime, lead, delegate=True)
    orphan = await parent.create(owner="lab", redelivery=0.01)
    await asyncio.gather(runtime.workspace(parent.id).abort(), lead.complete())
    await reaches(runtime, orphan, "failed")


async def test_a_transfer_affects_one_workspace(runtime):
    lead = await lead_of(runtime, owner="ops")
    await hire(runtime, await hire(runtime, lead, delegate=True))
    await runtime.workspace("team~1").transfer("lab")
    assert [it.owner async for it in runtime.workspaces()] == ["ops", "lab", "ops"]


@pytest.mark.parametrize("reason", ["parent_failed", "system_shutdown"])
async def test_the_end_of_the_root_ends_all_whoever_owns_them(runtime, reason):
    lead = await lead_of(runtime)
    delegate = await hire(runtime, lead, delegate=True, owner="ops")
    leaf = await hire(runtime, delegate, owner="lab")
    await (lead.signal("failed", "no way") if reason == "parent_failed" else lead.complete())
    for agent in (delegate, leaf):
        assert (await reaches(runtime, agent.id, "failed")).reason == reason


async def test_nesting_has_a_limit(runtime):
    me = await lead_of(runtime)
    for _ in range(16):
        me = await hire(runtime, me, delegate=True)
    with refused("too_deep"):
        await me.create()
