"""The state machine: from every state, each call either makes its move or is refused."""

import asyncio
import contextlib

import pytest

from perdure.workspaces import Budget, Clash, Conflict, Refused, WorkspaceFailed
from tests.workspaces.team import events, hire, lead_of, reaches, refused, signal_of, states

CALLS = {
    "ready": lambda lead, me: me.signal("ready"),
    "started": lambda lead, me: me.signal("started"),
    "blocked": lambda lead, me: me.signal("blocked", "no data"),
    "failed": lambda lead, me: me.signal("failed", "no way"),
    "complete": lambda lead, me: me.complete("work"),
    "checkpoint": lambda lead, me: me.checkpoint("draft"),
    "send": lambda lead, me: me.send("question"),
    "suspend": lambda lead, me: lead.suspend(me.id),
    "resume": lambda lead, me: lead.resume(me.id),
    "migrate": lambda lead, me: lead.migrate(me.id),
    "abort": lambda lead, me: lead.abort(me.id),
    "reject": lambda lead, me: lead.reject(me.id),
    "resolve": lambda lead, me: lead.resolve(me.id),
    "integrate": lambda lead, me: lead.integrate(me.id),
    "conflict": lambda lead, me: conflict(lead, me),
}
PAUSES = {"suspend": "suspended", "migrate": "migrating"}
ENDS = {"failed": "failed", "abort": "failed"}
LEGAL = {
    "idle": {"ready": "idle", **ENDS},
    "active": {
        **dict.fromkeys(("ready", "started", "checkpoint", "send"), "active"),
        "blocked": "blocked",
        "complete": "integrating",
        **PAUSES,
        **ENDS,
    },
    "blocked": {"started": "active", "send": "blocked", **PAUSES, **ENDS},
    "suspended": {"resume": "active", "abort": "failed"},
    "migrating": {"ready": "active", "abort": "failed"},
    "integrating": {
        "integrate": "closed",
        "conflict": "conflicted",
        "reject": "failed",
        "abort": "failed",
    },
    "conflicted": {"resolve": "closed", "abort": "failed"},
    "closed": {},
    "failed": {},
}
WAYS = {
    "active": [],
    "blocked": ["blocked"],
    "suspended": ["suspend"],
    "migrating": ["migrate"],
    "integrating": ["complete"],
    "conflicted": ["complete", "conflict"],
    "closed": ["complete", "integrate"],
    "failed": ["abort"],
}


async def conflict(lead, me):
    with contextlib.suppress(Conflict):
        await lead.integrate(me.id, conflicts=[Clash("constraint_breach", "too long")])


async def one_that_is(state, runtime, lead):
    if state == "idle":
        me = runtime.workspace(await lead.create()).agent()
        await me.signal("ready")
        return me
    me = await hire(runtime, lead)
    for call in WAYS[state]:
        await CALLS[call](lead, me)
    if state == "integrating":
        await lead.outcome(me.id)
    return me


@pytest.mark.parametrize("state", LEGAL)
async def test_every_call_from_every_state(runtime, state):
    lead = await lead_of(runtime)
    me = await one_that_is(state, runtime, lead)
    before = await events(runtime, me.id)
    waits = {"integrate", "conflict"} if state not in ("conflicted", "closed") else set()
    for call in sorted(CALLS.keys() - LEGAL[state].keys() - waits):
        with pytest.raises(Refused) as caught:
            await CALLS[call](lead, me)
        rules = ("invalid_transition", "workspace_not_active", "workspace_ended")
        assert caught.value.rule in rules, call
        assert me.id in caught.value.message
    added = (await events(runtime, me.id))[len(before) :]
    assert {it.event_type for it in added} <= {"capability_denied"}
    assert (await runtime.workspace(me.id).info()).state == state

    for call, after in LEGAL[state].items():
        me = await one_that_is(state, runtime, lead)
        await CALLS[call](lead, me)
        assert (await runtime.workspace(me.id).info()).state == after, call


async def test_a_pause_ends_in_the_state_that_it_began_in(runtime):
    lead = await lead_of(runtime)
    me = await one_that_is("blocked", runtime, lead)
    for call in ("suspend", "resume", "migrate", "ready"):
        await CALLS[call](lead, me)
    assert (await states(runtime, me.id))[2:] == ["suspended", "blocked", "migrating", "blocked"]


async def test_the_root_closes_by_itself(runtime):
    root = await runtime.start_workspace(key="team")
    await root.agent().complete({"answer": 42})
    assert await root.result() == {"answer": 42}
    assert await states(runtime, "team") == ["active", "closed"]


async def test_what_a_person_does_is_recorded_under_their_name(runtime):
    me = await hire(runtime, await lead_of(runtime))
    workspace = runtime.workspace(me.id, user="ops")
    await workspace.suspend("review")
    await workspace.resume()
    await workspace.abort("off topic")
    with pytest.raises(WorkspaceFailed, match="aborted_by_human: off topic"):
        await workspace.result()
    changes = await events(runtime, me.id, "workspace_state_changed")
    assert [it.actor for it in changes] == ["protocol", "user:ops", "user:ops", "user:ops"]


async def test_signals_reach_only_the_parent_and_in_order(runtime):
    lead = await lead_of(runtime)
    delegate = await hire(runtime, lead, delegate=True)
    me = await hire(runtime, delegate)
    await me.signal("ready")
    await me.signal("blocked", "no data")
    await me.signal("started")
    checkpoint = await me.checkpoint("draft", final=True)
    await me.complete()
    heard = [await delegate.next_signal() for _ in range(5)]
    assert [(it.type, it.reason or it.ref) for it in heard] == [
        *(("ready", ""), ("blocked", "no data"), ("started", "")),
        *(("checkpoint", checkpoint), ("complete", "")),
    ]
    assert all(it.sender == me.id and it.emitted_at <= it.delivered_at for it in heard)
    await delegate.signal("ready")
    assert (await lead.next_signal()).sender == delegate.id


@pytest.mark.parametrize("reason", ["parent_failed", "system_shutdown"])
async def test_a_parent_hears_of_a_failure_whatever_its_reason(runtime, reason):
    lead = await lead_of(runtime)
    me = await hire(runtime, lead)
    await me.signal("failed", reason)
    assert (await signal_of(lead, "failed")).reason == reason


async def test_an_abort_ends_the_agents_waits(runtime):
    lead = await lead_of(runtime)
    me = await hire(runtime, lead)
    waits = asyncio.gather(me.receive(), me.next_signal(), return_exceptions=True)
    await lead.abort(me.id, "enough")
    assert [it.rule for it in await waits] == ["workspace_ended"] * 2
    assert (await lead.outcome(me.id)).reason == "aborted_by_coordinator: enough"


async def test_a_migration_keeps_checkpoints_usage_and_mail(runtime):
    lead = await lead_of(runtime)
    old = await hire(runtime, lead, budget=Budget(tokens=100))
    await old.checkpoint("draft", tokens=30)
    await lead.migrate(old.id)
    await lead.send("meanwhile", old.id)
    new = runtime.workspace(old.id).agent()
    await new.signal("ready")
    assert (await new.receive()).content == "meanwhile"
    info = await new.read()
    assert (info.usage.tokens, [it.content for it in info.checkpoints]) == (30, ["draft"])


async def test_a_wind_down_fails_only_those_that_do_not_complete(runtime):
    lead = await lead_of(runtime)
    prompt, slow = await hire(runtime, lead), await hire(runtime, lead)
    await lead.wind_down(prompt.id, 3600)
    await lead.wind_down(slow.id, 0.01)
    asked = await prompt.receive()
    assert (asked.content, asked.grace_period) == ({"intent": "graceful_termination"}, 3600)
    await prompt.complete("so far")
    assert await lead.integrate(prompt.id) == "so far"
    assert (await reaches(runtime, slow.id, "failed")).reason == "graceful_termination_expired"


async def test_checkpoints_form_a_chain(runtime):
    me = await hire(runtime, await lead_of(runtime))
    first = await me.checkpoint("one", confidence="low", intent="sketch", tokens=5)
    second = await me.checkpoint("two", parent=first, final=True)
    with refused("invalid_parent"):
        await me.checkpoint("a branch", parent=first)
    one, two = (await me.read()).checkpoints
    assert (one.id, one.parent, one.final, one.type) == (first, None, False, "artifact")
    assert (one.confidence, one.intent, one.usage.tokens) == ("low", "sketch", 5)
    assert (two.id, two.parent, two.final, two.content) == (second, first, True, "two")
