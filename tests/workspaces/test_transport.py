"""Envelopes that go missing: for a moment, for good, and everywhere."""

import itertools

import pytest

from perdure.journal.system import SystemDegraded
from perdure.workspaces import Refused
from tests.support.stores import system_events
from tests.workspaces.rig import ROOT, rig_fixture  # noqa: F401

BASE = 600


async def inbox_of(rig, key):
    return [it.body["content"] for it in await rig.entries(key, "envelope_delivered")][1:]


@pytest.mark.sqlite
@pytest.mark.parametrize("pattern", ["x", "xx.x", ".x...x", "x....x....x"])
async def test_a_passing_loss_keeps_the_order_and_repeats_nothing(rig, pattern):
    lead = await rig.root(redelivery=BASE)
    key = await rig.child()
    fates = itertools.chain(pattern, itertools.repeat("."))
    rig.lose = lambda _: next(fates) == "x"
    for number in range(5):
        await lead.send(number, key)
    await rig.skip(11 * BASE)
    assert await inbox_of(rig, key) == [0, 1, 2, 3, 4]
    assert await rig.entries(ROOT, "envelope_undeliverable") == []
    assert (await rig.info()).unacknowledged == 0


@pytest.mark.sqlite
async def test_envelopes_that_fall_due_together_are_sent_again_in_their_order(rig):
    lead = await rig.root(redelivery=BASE)
    key = await rig.child()
    rig.lose = lambda _: True
    sent = [await lead.send(number, key) for number in range(110)]
    assert len(sent[0]) < len(sent[-1])  # so their ids do not sort as text
    await rig.away("stopped", 2 * BASE)
    rig.lose = lambda _: False
    await rig.skip(2.5 * BASE)
    assert await inbox_of(rig, key) == list(range(110))


async def test_a_copy_that_comes_late_is_dropped(rig):
    lead = await rig.root(redelivery=BASE)
    key = await rig.child()
    delayed = []
    rig.lose = lambda message: not delayed.append(message)
    await lead.send("once", key)
    rig.lose = lambda _: False
    await rig.skip(1.5 * BASE)
    await rig.post(*delayed)
    assert len(await rig.entries(key, "envelope_redelivered")) == 1
    assert await inbox_of(rig, key) == ["once"]


@pytest.mark.guarantee("CLK-6", "REC-10")
async def test_a_lasting_loss_backs_off_and_is_reported_to_the_sender(rig):
    lead = await rig.root(redelivery=BASE)
    key = await rig.child()
    sends, counts = [], []
    rig.lose = lambda message: not sends.append(message)
    lost = await lead.send("lost", key)
    await rig.skip(BASE / 2)
    for _ in range(10):
        counts.append(len(sends))
        assert await rig.heard("undeliverable") == []
        await rig.skip(BASE)
    assert counts == [1, 2, 2, 3, 3, 3, 4, 4, 4, 4]
    (notice,) = await rig.heard("undeliverable")
    assert (notice["ref"], notice["reason"]) == (lost, "delivery_exhausted")
    with pytest.raises(Refused, match="could not be delivered"):
        await lead.acknowledged(lost)
    assert await rig.entries(ROOT, "system_degraded") == []

    rig.lose = lambda _: False
    await lead.acknowledged(await lead.send("next", key))
    assert await inbox_of(rig, key) == ["next"]


@pytest.mark.guarantee("REC-14")
async def test_a_total_loss_is_recorded_once_and_the_other_limits_still_hold(rig, store):
    lead = await rig.root(redelivery=BASE)
    team = [await rig.child(liveness=8 * BASE, timeout=12 * BASE) for _ in range(3)]
    rig.lose = lambda _: True
    for key in team:
        await lead.send("lost", key)
    await rig.skip(13 * BASE)
    (degraded,) = await system_events(store, SystemDegraded)
    assert (degraded.scope, degraded.coordinator_action) == ("transport", "wait")
    assert degraded.affected_workspaces == team[:2]
    assert len(await rig.heard("transport_failure")) == 1
    assert sorted(it["from"] for it in await rig.heard("liveness_warning")) == team
    assert {await rig.state(key) for key in team} == {("failed", "timeout")}


async def test_writing_to_peers_that_have_ended_is_no_failure_of_transport(rig, store):
    lead = await rig.root(redelivery=BASE)
    sender, *peers = [await rig.child() for _ in range(3)]
    await lead.acknowledged(await lead.send("go", sender, rights=[("send", it) for it in peers]))
    for key in peers:
        await lead.abort(key)
        await rig.agent(sender).send("too late", key)
    await rig.skip(11 * BASE)
    assert len(await rig.heard("undeliverable", sender)) == 2
    assert await system_events(store, SystemDegraded) == []
