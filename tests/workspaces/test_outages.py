import pytest

from perdure.journal.system import SystemDegraded
from perdure.workspaces import Gate, OutagePolicy
from tests.support.stores import system_events
from tests.workspaces.rig import ROOT, rig_fixture  # noqa: F401

HOUR = 3600


async def trouble(rig, reasons, groups="abc", signal="failed", apart=0):
    team = [await rig.child(group=group) for group in groups]
    for key, reason in zip(team, reasons, strict=False):
        await rig.agent(key).signal(signal, reason)
        await rig.skip(apart)
    return team


@pytest.mark.sqlite
@pytest.mark.parametrize(
    ("reasons", "groups", "apart", "shared"),
    [
        (["x", "y", "z"], "abc", 0, ["time"]),
        (["api: 503", "api: 500", "api"], "abc", 0, ["reason api, time"]),
        (["x", "y", "z"], "aaa", 0, ["group a, time"]),
        (["api", "api", "api"], "aaa", 400, []),
        (["api", "api"], "aaa", 0, []),
    ],
)
async def test_the_coordinator_hears_what_failures_share(rig, reasons, groups, apart, shared):
    await rig.root(on_outage=OutagePolicy(window=600, by=()))
    team = await trouble(rig, reasons, groups, apart=apart)
    heard = await rig.heard("correlated_failure")
    assert [(it["reason"], it["workspaces"]) for it in heard] == [(it, team) for it in shared]
    assert not (await rig.info()).paused


@pytest.mark.sqlite
async def test_neither_aborts_nor_unlike_failures_are_an_outage(rig):
    lead = await rig.root(on_outage=OutagePolicy(window=HOUR))
    await trouble(rig, [], "aaa")
    await lead.abort_group("a")
    assert await rig.heard("correlated_failure") == []
    await trouble(rig, ["x", "y", "z"])
    assert not (await rig.info()).paused


@pytest.mark.guarantee("REC-13", "REC-14")
@pytest.mark.parametrize("end", ["person", "fallback", "recovery"])
async def test_an_outage_pauses_dispatch_until_it_ends(rig, store, end):
    await rig.root(on_outage=OutagePolicy(window=HOUR, gate=Gate(HOUR, "approve")))
    team = await trouble(rig, ["api: 503"] * 3, signal="blocked")
    await rig.away("stopped", 0)
    creating = await rig.pending(rig.agent().create())
    assert (await rig.info()).paused
    assert (await rig.info()).children == team
    recorded = await system_events(store, SystemDegraded)
    assert [(it.scope, it.coordinator_action, it.affected_workspaces) for it in recorded] == [
        ("systemic", action, team) for action in ("pause_dispatch", "escalate")
    ]

    (task,) = await rig.runtime.tasks()
    assert task.title == "3 workspaces are held up by api. Go on handing out work?"
    if end == "person":
        await rig.runtime.task(task.id).complete({})
    elif end == "fallback":
        await rig.skip(HOUR + 60)
    else:
        await rig.agent(team[0]).signal("started")
    assert await creating == "team~4"
    assert not (await rig.info()).paused
    assert await rig.runtime.tasks() == []
    assert (await rig.agent(team[1]).receive()).content == {"intent": "resume"}


async def test_a_policy_aborts_the_group_and_may_give_up(rig):
    policy = OutagePolicy(window=HOUR, by=["group"], abort=True, gate=Gate(HOUR, "reject"))
    await rig.root(on_outage=policy)
    *_, spared_so_far, bystander = await trouble(rig, ["x", "y", "z"], "aaaab")
    assert await rig.state(spared_so_far) == ("failed", "aborted_by_coordinator: outage")
    assert await rig.state(bystander) == "active"
    actions = [it.body["coordinator_action"] for it in await rig.entries(ROOT, "system_degraded")]
    assert actions == ["pause_dispatch", "batch_abort", "escalate"]
    await rig.skip(HOUR + 60)
    assert await rig.state() == ("failed", "outage: nobody answered in time")
    assert await rig.state(bystander) == ("failed", "parent_failed")


@pytest.mark.sqlite
async def test_a_policy_acts_on_those_that_share_what_it_names(rig):
    await rig.root(on_outage=OutagePolicy(window=HOUR, by=["group"], abort=True))
    team = await trouble(rig, "xxyzx", "abggg", signal="blocked")
    (task,) = await rig.runtime.tasks()
    assert task.title.startswith("3 workspaces of the group g are held up.")
    assert task.details["workspaces"] == team[2:]
    assert [await rig.state(key) for key in team[:2]] == ["blocked"] * 2


@pytest.mark.sqlite
async def test_the_end_of_an_outage_is_no_answer_to_an_escalation(rig):
    await rig.root(on_outage=OutagePolicy(window=HOUR))
    asker, other, _ = await trouble(rig, ["api"] * 3, signal="blocked")
    asking = await rig.pending(rig.agent(asker).escalate("May I?"))
    await rig.agent(other).signal("started")
    assert not (await rig.info()).paused
    (task,) = await rig.runtime.tasks()
    await rig.runtime.task(task.id).complete({"may": True})
    assert await asking == {"may": True}
