"""Gates, approvals and escalations, answered as tasks."""

import asyncio

import pytest

import perdure
from perdure.workspaces import Clash, Conflict, Gate
from tests.support.stores import until
from tests.workspaces.team import events, hire, lead_of, reaches, refused, signal_of, the_task

PATIENT = Gate(None)


async def at_gate(runtime, call):
    """The call, which is waiting, and its task."""
    waiting, task = asyncio.ensure_future(call), await the_task(runtime)
    assert not waiting.done()
    return waiting, task


async def answered(runtime, call, variables=None):
    waiting, task = await at_gate(runtime, call)
    await runtime.task(task.id).complete(variables)
    return await waiting


async def rejected(runtime, call):
    waiting, task = await at_gate(runtime, call)
    await runtime.task(task.id).reject("not now")
    with refused("gate_rejected") as caught:
        await waiting
    assert "not now" in caught.value.message
    return task


async def test_the_gate_before_creation(runtime):
    lead = await lead_of(runtime, owner="ops", gates={"workspace_create": PATIENT})
    task = await rejected(runtime, lead.create(name="critic"))
    assert (task.key, task.kind, task.title) == ("team", "gate", "Create critic")
    assert (task.details["gate"], task.details["owner"]) == ("workspace_create", "ops")
    assert (await lead.read()).children == []
    assert await answered(runtime, lead.create()) == "team~1"
    assert await runtime.tasks() == []


async def test_the_gate_before_an_abort(runtime):
    lead = await lead_of(runtime, gates={"workspace_abort": PATIENT})
    one, other = await lead.create(), await lead.create(group="g")
    await rejected(runtime, lead.abort(one))
    await rejected(runtime, lead.abort_group("g"))
    assert [it.state async for it in runtime.workspaces()] == ["active", "idle", "idle"]
    await answered(runtime, lead.abort(one))
    assert await answered(runtime, lead.abort_group("g")) == [other]
    for id in (one, other):
        await reaches(runtime, id, "failed")


async def test_the_gate_before_delivery(runtime):
    lead = await lead_of(runtime)
    me = await hire(runtime, lead, gates={"envelope_delivery": PATIENT})
    assert (await rejected(runtime, me.send("rude"))).details["content"] == "rude"
    await answered(runtime, me.send("plain"))
    await answered(runtime, me.send("blunt"), {"content": "polite"})
    assert [(await lead.receive()).content for _ in range(2)] == ["plain", "polite"]
    resolved = await events(runtime, me.id, "gate_resolved")
    assert [it.body["action"] for it in resolved] == ["reject", "approve", "modify"]


async def test_the_gate_before_integration(runtime):
    lead = await lead_of(runtime, gates={"integration": PATIENT})
    team = [await hire(runtime, lead) for _ in range(3)]
    for me in team:
        await me.complete("work")
    assert await answered(runtime, lead.integrate(team[0].id)) == "work"
    assert await answered(runtime, lead.integrate(team[1].id), {"content": "edit"}) == "edit"
    await rejected(runtime, lead.integrate(team[2].id))
    assert (await reaches(runtime, team[2].id, "failed")).reason == "gate_rejected_by_human"


@pytest.mark.parametrize("how", ["coordinator_resolve", "escalate"])
async def test_the_gate_before_a_resolution(runtime, how):
    gates = {} if how == "escalate" else {"conflict_resolution": PATIENT}
    lead = await lead_of(runtime, gates=gates)
    me = await hire(runtime, lead)
    await me.complete("work")
    with pytest.raises(Conflict):
        await lead.integrate(me.id, conflicts=[Clash("constraint_breach", "too long")])
    await rejected(runtime, lead.resolve(me.id, how=how))
    assert (await lead.read(me.id)).state == "conflicted"
    assert await answered(runtime, lead.resolve(me.id, how=how), {"content": "short"}) == "short"


async def test_a_change_that_cannot_be_made_is_no_approval(runtime):
    lead = await lead_of(runtime, gates={"workspace_create": PATIENT})
    waiting, task = await at_gate(runtime, lead.create())

    async def asked_again():
        return [it for it in await runtime.tasks() if it.id != task.id]

    for name, value in (("budget", 5), ("tokens", "five")):
        await runtime.task(task.id).complete({name: value})
        [task] = await until(asked_again)
        assert name in task.details["problem"]
    await runtime.task(task.id).complete({"tokens": 5})
    assert (await lead.read(await waiting)).budget.tokens == 5


async def test_a_gate_goes_when_its_subject_does(runtime):
    lead = await lead_of(runtime, gates={"integration": PATIENT})
    me = await hire(runtime, lead)
    await me.complete("work")
    waiting, task = await at_gate(runtime, lead.integrate(me.id))
    await runtime.workspace(me.id).abort()
    with refused("subject_invalidated"):
        await waiting
    with pytest.raises(perdure.NotFound):
        await runtime.task(task.id).complete()


async def test_children_inherit_gates_and_an_approved_call_waits_out_a_suspension(runtime):
    lead = await lead_of(runtime, gates={"workspace_create": PATIENT})
    me = await answered(runtime, hire(runtime, lead, delegate=True))
    waiting, task = await at_gate(runtime, me.create())
    await lead.suspend(me.id)
    await runtime.task(task.id).complete()
    await lead.set_priority(me.id, "normal")  # which comes to it after the answer
    assert (await lead.read(me.id)).children == []
    await lead.resume(me.id)
    assert await waiting == "team~1~1"


async def test_an_approval(runtime):
    me = await hire(runtime, await lead_of(runtime))
    task = await rejected(runtime, me.approval("Publish?", PATIENT, {"words": 900}))
    assert (task.title, task.details["details"]) == ("Publish?", {"words": 900})
    assert await answered(runtime, me.approval("Publish?", PATIENT)) == {}
    assert await answered(runtime, me.approval("Publish?", PATIENT), {"day": 2}) == {"day": 2}


@pytest.mark.parametrize("end", ["abort", "migrate"])
@pytest.mark.parametrize("asks", ["approval", "escalation"])
async def test_a_task_is_withdrawn_when_its_agent_goes(runtime, asks, end):
    lead = await lead_of(runtime)
    me = await hire(runtime, lead)
    call = me.approval("Go?", PATIENT) if asks == "approval" else me.escalate("Go?")
    waiting, _ = await at_gate(runtime, call)
    await getattr(lead, end)(me.id)
    assert await runtime.tasks() == []
    with refused("workspace_ended" if end == "abort" else "agent_replaced"):
        await waiting


@pytest.fixture
async def escalated(runtime):
    lead = await lead_of(runtime)
    me = await hire(runtime, lead)
    waiting, task = await at_gate(runtime, me.escalate("Which source?"))
    assert (task.kind, task.title) == ("escalation", "Which source?")
    assert [(await lead.next_signal()).type for _ in range(2)] == ["blocked", "escalation"]
    return lead, me, waiting, runtime.task(task.id)


async def test_an_escalation_blocks_until_it_is_answered(escalated):
    _, me, waiting, task = escalated
    for call in (me.signal("started"), me.complete("work"), me.escalate("And?")):
        with refused("invalid_transition"):
            await call
    await task.complete({"source": "b"})
    assert await waiting == {"source": "b"}
    assert (await me.read()).state == "active"


async def test_a_rejected_escalation_aborts(escalated):
    lead, me, waiting, task = escalated
    await task.reject("neither")
    with refused("workspace_ended"):
        await waiting
    assert (await lead.outcome(me.id)).reason == "aborted_by_human: neither"


@pytest.mark.parametrize("delegated", [True, False])
async def test_the_coordinator_answers_an_escalation(runtime, escalated, delegated):
    lead, me, waiting, task = escalated
    if delegated:
        await task.complete({"delegate": True})
        assert (await signal_of(lead, "escalation_delegated")).reason == "Which source?"
    await lead.send("take b", me.id)
    assert await waiting == "take b"
    info = await me.read()
    assert (info.state, info.unread, info.gates, await runtime.tasks()) == ("active", 0, [], [])


async def test_an_escalation_can_be_answered_during_a_suspension(escalated):
    lead, me, waiting, task = escalated
    await lead.suspend(me.id)
    await task.complete({"source": "b"})
    await lead.resume(me.id)
    assert await waiting == {"source": "b"}
    assert (await me.read()).state == "active"
