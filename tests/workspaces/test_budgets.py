from decimal import Decimal

import pytest

from perdure.workspaces import Budget, Refused
from tests.workspaces.rig import ROOT, rig_fixture  # noqa: F401

pytestmark = pytest.mark.sqlite


@pytest.mark.parametrize(("name", "tenth"), [("tokens", 100), ("cost", Decimal("0.1"))])
async def test_one_warning_comes_and_then_the_limit(rig, name, tenth):
    lead = await rig.root()
    key = await rig.child(budget=Budget(**{name: 10 * tenth}))
    worker, warnings = rig.agent(key), []
    for _ in range(9):
        await worker.spend(**{name: tenth if name == "tokens" else float(tenth)})
        warnings.append(len(await rig.heard("budget_warning")))
    assert warnings == [0] * 7 + [1, 1]
    with pytest.raises(Refused) as refusal:
        await worker.checkpoint("paid for", **{name: tenth})
    assert refusal.value.rule == "budget_exceeded"
    assert await rig.state(key) == ("failed", f"budget_exceeded: {name}")
    assert getattr((await rig.info()).usage, name) == 10 * tenth
    assert await lead.salvage(key) == "paid for"


async def test_what_descendants_spend_counts_against_every_ancestor(rig):
    await rig.root(budget=Budget(tokens=1000))
    middle = await rig.child(delegate=True)
    leaf, other = await rig.child(middle), await rig.child()
    await rig.agent(leaf).spend(tokens=600)
    assert [(await rig.info(it)).usage.tokens for it in (leaf, middle, ROOT)] == [600] * 3
    await rig.agent(other).spend(tokens=400)
    assert await rig.state() == ("failed", "budget_exceeded: tokens")
    assert {await rig.state(it) for it in (middle, leaf, other)} == {("failed", "parent_failed")}


async def test_a_child_gets_no_more_than_its_parent_has_left(rig):
    lead = await rig.root(budget=Budget(tokens=1000))
    await lead.spend(tokens=300)
    key = await rig.child(budget=Budget(tokens=500))
    for call in (
        lead.create(budget=Budget(tokens=701)),
        lead.raise_budget(key, Budget(tokens=701)),
    ):
        with pytest.raises(Refused) as refusal:
            await call
        assert refusal.value.rule == "exceeds_parent"
    assert (await rig.info(await lead.create())).budget.tokens == 700


async def test_a_raised_budget_warns_anew_and_none_can_be_lowered(rig):
    lead = await rig.root()
    key = await rig.child(budget=Budget(tokens=100, compute=3600))
    await rig.agent(key).spend(tokens=90)
    await lead.raise_budget(key, Budget(tokens=200))
    await rig.runtime.workspace(key).raise_budget(Budget(compute=360_000))
    with pytest.raises(Refused, match="only be raised"):
        await lead.raise_budget(key, Budget(tokens=150))
    await rig.agent(key).spend(tokens=90)
    await rig.skip(7200)
    warnings = [it["reason"] for it in await rig.heard("budget_warning")]
    assert warnings == ["tokens: 90 of 100", "tokens: 180 of 200"]
    assert await rig.state(key) == "active"


async def test_a_limit_that_children_reach_during_a_suspension_applies_after_it(rig):
    lead = await rig.root()
    middle = await rig.child(delegate=True, budget=Budget(tokens=100))
    leaves = [await rig.child(middle) for _ in range(2)]
    await lead.suspend(middle)
    for leaf in leaves:
        await rig.agent(leaf).spend(tokens=60)
    assert await rig.state(middle) == "suspended"
    await lead.resume(middle)
    assert await rig.state(middle) == ("failed", "budget_exceeded: tokens")
