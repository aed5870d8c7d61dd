"""Order, priorities, acknowledgement and port rights."""

import asyncio

import pytest

import perdure
from tests.support.stores import until
from tests.workspaces.team import events, hire, lead_of, reaches, refused, signal_of


@pytest.fixture
async def pair(runtime):
    lead = await lead_of(runtime)
    return lead, await hire(runtime, lead)


async def contents(agent, count):
    return [(await agent.receive()).content for _ in range(count)]


async def parked(runtime, id, count):
    async def enough():
        return len(await events(runtime, id, "envelope_parked")) == count

    await until(enough)


async def test_a_directive_a_query_and_a_reply(runtime):
    lead = await lead_of(runtime)
    me = runtime.workspace(await lead.create()).agent()
    await lead.send([1, 2], me.id)
    directive = await me.receive(tuple[int, int])
    assert (directive.type, directive.sender, directive.content) == ("directive", "team", (1, 2))
    asked = await me.send("which?")
    query = await lead.receive()
    await lead.send("both", query.sender, in_reply_to=query.id)
    reply = await me.receive()
    assert (query.type, reply.type, reply.in_reply_to) == ("query", "feedback", asked)


async def test_each_channel_keeps_its_order(runtime):
    lead = await lead_of(runtime)
    team = [await hire(runtime, lead) for _ in range(3)]
    await asyncio.gather(*(me.send(n) for n in range(10) for me in team))
    got = [await lead.receive() for _ in range(30)]
    for me in team:
        assert [it.content for it in got if it.sender == me.id] == [*range(10)]


async def test_the_most_urgent_is_read_first_and_a_blocking_one_pauses_delivery(runtime, pair):
    lead, me = pair
    for n, priority in enumerate(["normal", "urgent", "normal", "urgent", "blocking"]):
        await lead.acknowledged(await lead.send(n, me.id, priority=priority))
    behind = await lead.send(5, me.id)
    await parked(runtime, lead.id, 1)
    assert (await lead.read()).unacknowledged == 1
    assert await contents(me, 1) == [4]
    await lead.acknowledged(behind)
    assert await contents(me, 5) == [1, 3, 0, 2, 5]


async def test_mail_queues_during_a_suspension(runtime, pair):
    lead, me = pair
    await lead.suspend(me.id)
    reading = asyncio.ensure_future(contents(me, 3))
    sent = [await lead.send(n, me.id) for n in range(3)]
    await parked(runtime, lead.id, 3)
    assert not reading.done()
    await lead.resume(me.id)
    assert await reading == [0, 1, 2]
    await lead.acknowledged(sent[-1])
    assert (await lead.read()).unacknowledged == 0


async def test_queued_mail_is_undeliverable_when_its_target_ends(runtime, pair):
    lead, me = pair
    await lead.suspend(me.id)
    sent = await lead.send("too late", me.id)
    await lead.abort(me.id)
    for call in (lead.acknowledged(sent), lead.send("later still", me.id)):
        with refused("target_terminal"):
            await call
    notice = await signal_of(lead, "undeliverable")
    assert (notice.ref, notice.workspaces) == (sent, [me.id])


async def test_a_peer_that_has_completed_rejects_mail(runtime, pair):
    lead, me = pair
    peer = await hire(runtime, lead)
    await lead.acknowledged(await lead.send("talk", me.id, rights=[("send", peer.id)]))
    await peer.complete("done")
    with refused("target_terminal"):
        await me.acknowledged(await me.send("hello", peer.id))
    with refused("target_terminal"):
        await runtime.workspace(peer.id).inject("hello")


async def test_a_person_injects(runtime):
    lead = await lead_of(runtime)
    workspace = runtime.workspace(await lead.create(), user="ops")
    first = await workspace.inject("start", type="directive")
    await reaches(runtime, workspace.id, "active")
    second = await workspace.inject("hurry", priority="urgent")
    got = [await workspace.agent().receive() for _ in range(2)]
    assert [(it.id, it.sender) for it in got] == [(second, "~user:ops"), (first, "~user:ops")]


async def test_a_right_to_send_once_is_spent(runtime, pair):
    lead, me = pair
    peer = await hire(runtime, lead)
    with refused("no_send_right"):
        await me.send("hello", peer.id)
    await lead.send("talk", me.id, rights=[("send_once", peer.id)])
    assert (await me.receive()).rights == [("send_once", peer.id)]
    with refused("no_send_right"):  # it cannot be both used and passed on
        await me.send("hello", peer.id, rights=[("send_once", peer.id)])
    await me.send("hello", peer.id, rights=[("send_once", me.id)])
    await peer.send("hello to you", (await peer.receive()).sender)
    assert await contents(me, 1) == ["hello to you"]
    for sender, to in ((me, peer), (peer, me)):
        with refused("no_send_right"):
            await sender.send("again", to.id)


async def test_a_right_that_is_passed_on_changes_hands(runtime, pair):
    lead, me = pair
    peer, third = await hire(runtime, lead), await hire(runtime, lead)
    await lead.send("talk", me.id, rights=[("send", peer.id), ("send", third.id)])
    await me.receive()
    await me.send("yours", peer.id, rights=[("send", third.id)])
    await peer.receive()
    for call in (me.send("mine?", third.id), me.send("", peer.id, rights=[("send", third.id)])):
        with refused("no_send_right"):
            await call
    await peer.send("mine", third.id)
    assert await contents(third, 1) == ["mine"]


async def test_mail_that_was_sent_before_a_revocation_still_lands(runtime, pair):
    lead, me = pair
    peer = await hire(runtime, lead)
    await lead.acknowledged(await lead.send("talk", me.id, rights=[("send", peer.id)]))
    await lead.suspend(peer.id)
    await me.send("in time", peer.id)
    await lead.revoke_rights(me.id, peer.id)
    with refused("no_send_right"):
        await me.send("too late", peer.id)
    await lead.resume(peer.id)
    assert await contents(peer, 1) == ["in time"]
    assert (await me.read()).rights == [("send", "team")]


async def test_concurrent_receives_get_one_each(pair):
    lead, me = pair
    waits = asyncio.gather(*(me.receive() for _ in range(5)))
    for n in range(5):
        await lead.send(n, me.id)
    assert sorted(it.content for it in await waits) == [*range(5)]


async def cancelled_after(turns, call):
    """What the call gave, as a list, if it was quicker than so many turns of the loop."""
    task = asyncio.ensure_future(call)
    for _ in range(turns):
        await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])
    return [] if task.cancelled() else [task.result()]


@pytest.mark.parametrize("where", ["on the worker", "on a client"])
@pytest.mark.parametrize("mail", ["before", "after"])
async def test_a_cancelled_receive_loses_nothing(store, pair, where, mail):
    lead, me = pair
    async with perdure.Runtime(store) as client, asyncio.timeout(60):
        me = me if where == "on the worker" else client.workspace(me.id).agent()
        for turns in (1, 2, 3, 5, 8):
            got = await cancelled_after(turns, me.receive()) if mail == "after" else []
            await lead.acknowledged(await lead.send(turns, me.id))
            got += await cancelled_after(turns, me.receive()) if mail == "before" else []
            assert [it.content for it in got or [await me.receive()]] == [turns]


async def test_what_a_cancelled_receive_has_taken_goes_to_one_that_waits(pair):
    lead, me = pair
    for turns in (1, 2, 3, 5, 8):
        await lead.acknowledged(await lead.send(turns, me.id))
        first = asyncio.ensure_future(cancelled_after(turns, me.receive()))
        await asyncio.sleep(0)
        second = asyncio.ensure_future(me.receive())
        if got := await first:
            await lead.send(got[0].content, me.id)
        assert (await asyncio.wait_for(second, 30)).content == turns
