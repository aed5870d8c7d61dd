"""What is refused says why, changes no state, and never holds a workspace."""

import asyncio
import dataclasses
from decimal import Decimal

import pytest

import perdure
from perdure.workspaces import Budget, Clash, Gate, OutagePolicy, Role
from tests.workspaces.team import events, hire, lead_of, refused, the_task


@pytest.fixture
async def pair(runtime):
    lead = await lead_of(runtime)
    return lead, await hire(runtime, lead)


async def snapshot(runtime):
    """All but what the passing of time changes."""
    return [
        dataclasses.replace(it, updated_at=None, usage=(it.usage.tokens, it.usage.cost))
        async for it in runtime.workspaces()
    ]


async def test_a_refusal_names_its_rule_and_changes_no_state(runtime, pair):
    lead, me = pair
    peer = await hire(runtime, lead)
    before, length = await snapshot(runtime), len(await events(runtime, me.id))
    calls = [
        ("invalid_transition", runtime.workspace(me.id).resume()),
        ("no_send_right", me.send("hello", peer.id)),
        ("outside_visibility", me.read(peer.id)),
        ("invalid_type", me.signal("acknowledged")),
        ("invalid_structure", me.signal("blocked")),
        ("target_not_found", me.acknowledged("nonsense")),
    ]
    for rule, call in calls:
        with refused(rule):
            await call
    added = (await events(runtime, me.id))[length:]
    assert [(it.event_type, it.body["rule"]) for it in added] == [
        ("capability_denied", rule) for rule, _ in calls
    ]
    assert await snapshot(runtime) == before


async def test_a_callers_own_timestamp_is_refused(runtime, pair):
    lead, me = pair
    before = await snapshot(runtime)
    for call in (
        *(me.send("hello", timestamp=1), me.checkpoint("draft", timestamp=1)),
        *(me.signal("ready", timestamp=1), lead.create(created_at=1)),
        runtime.start_workspace(timestamp=1),
    ):
        with refused("runtime_stamps"):
            await call
    assert await snapshot(runtime) == before


async def test_wrong_types_and_sizes_get_clear_errors(runtime, pair):
    lead, me = pair
    workspace, before = runtime.workspace(me.id), await snapshot(runtime)
    calls = [
        ("no JSON form", me.send(object())),
        ("no number nan", me.checkpoint(float("nan"))),
        ("reserved", workspace.inject({"$perdure": 1})),
        ("id", me.send("hello", 7)),
        ("id", lead.abort("a\x00b")),
        ("priority must be one of", me.send("hello", priority="now")),
        ("type must be one of", me.send("hello", type="order")),
        ("rights", me.send("hello", rights=[("receive", me.id)])),
        ("rights", me.send("hello", rights=[("send", me.id)] * 1001)),
        ("no option 'colour'", me.send("hello", colour="red")),
        ("tokens must be", me.spend(tokens=-1)),
        ("tokens must be", me.spend(tokens=10**30)),
        ("cost must be", me.spend(cost=Decimal("NaN"))),
        ("resources must be a list", me.checkpoint("draft", resources="intro")),
        ("confidence must be", me.checkpoint("draft", confidence=0.9)),
        ("up to 2,000", me.signal("failed", "x" * 2001)),
        ("reason", me.escalate(None)),
        ("needs a Gate", me.approval("Go?", 60)),
        ("role must be", lead.create(role="coordinator")),
        ("budget must be a Budget", lead.create(budget=100)),
        ("timeout must be", lead.create(timeout=0)),
        ("A gate must be", lead.create(gates={"any": Gate(1)})),
        ("conflicts", lead.integrate(me.id, conflicts=["too long"])),
        ("grace must be", lead.wind_down(me.id, "soon")),
        ("as a Budget", workspace.raise_budget(100)),
        ("owner", workspace.transfer("")),
        ("no option 'timeout'", runtime.start_workspace(timeout=1)),
        ("keeps for", runtime.start_workspace(key="team~5")),
    ]
    for message, call in calls:
        with pytest.raises(perdure.BadValue, match=message):
            await call
    assert await snapshot(runtime) == before


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ("above 0", lambda: Budget(tokens=0)),
        ("warn_at", lambda: Budget(warn_at=80)),
        ("fallback", lambda: Gate(1, "ignore")),
        ("another name", lambda: Role("worker")),
        ("base", lambda: Role("boss", "coordinator")),
        ("permission", lambda: Role("boss", add=["coordinate"])),
        ("from 2 up", lambda: OutagePolicy(failures=1)),
    ],
)
def test_settings_are_checked_when_they_are_made(message, make):
    with pytest.raises(perdure.BadValue, match=message):
        make()


async def test_ids_that_are_missing_or_taken(runtime, pair):
    for call in (runtime.workspace("nobody").abort(), runtime.workspace("nobody").agent().read()):
        with pytest.raises(perdure.NotFound, match="nobody"):
            await call
    with refused("target_not_found"):
        await pair[0].send("to whom?")


def nested(depth):
    return [nested(depth - 1)] if depth else 0


@pytest.mark.parametrize("key", ["k" * 512, "a b#1~x", ":0é~"], ids=["long", "marks", "tail"])
async def test_odd_but_valid_input_goes_all_the_way(runtime, key):
    text = "line\nbreak \x00 \ud800 '\"\\ 🦉"
    lead = await lead_of(runtime, key, budget=Budget(tokens=10**15 - 1, cost=10**14))
    me, observer = await hire(runtime, lead), await lead.create(role="observer")
    await lead.grant_sight(observer, me.id)
    for content in (None, "", nested(199), 2**63, {"a": {"$perdure": 1}}, "x" * 300_000):
        await me.send(content, in_reply_to=text)
        assert (await lead.receive()).content == content
    await me.signal("blocked", text)
    await me.signal("started", text)
    await me.checkpoint(None, final=True, intent=text, cost=Decimal("1e-999999"))
    await me.complete()
    with refused("conflict"):
        await lead.integrate(me.id, conflicts=[Clash("constraint_breach", "a\nb\x00")])
    assert await lead.resolve(me.id) is None
    await lead.abort(observer, text)
    assert [it.state async for it in runtime.workspaces(key)] == ["active", "closed", "failed"]


async def test_a_gate_shows_and_takes_content_at_the_limit_of_depth(runtime, pair):
    lead, _ = pair
    me = await hire(runtime, lead, gates={"envelope_delivery": Gate(None)})
    sending = asyncio.ensure_future(me.send(nested(199)))
    task = await the_task(runtime)
    assert task.details["content"] == nested(199)
    await runtime.task(task.id).complete({"content": None})
    await sending
    assert (await lead.receive()).content is None
