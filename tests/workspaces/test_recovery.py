import asyncio
import dataclasses

import pytest

import perdure
from perdure.clock import HybridClock
from perdure.engine.tail import Tail
from perdure.journal.sealing import PLAIN
from perdure.journal.system import SystemDegraded
from perdure.workspaces import Budget
from perdure.workspaces import events as ev
from perdure.workspaces.kind import WORKSPACE
from tests.support.stores import histories, replaced, sql, system_events, until
from tests.workspaces.rig import ROOT, rig_fixture, rigged  # noqa: F401

HOUR = 3600


async def forge(store, key, event, stamp=None):
    """Append an entry on the sound chain, as no worker would."""
    record = (await histories(store))[key].record
    clock = HybridClock(perdure.Clock())
    clock.anchor(record.head.hlc)
    if stamp is not None:
        clock.stamp = lambda _: stamp
    tail = Tail(WORKSPACE, clock, PLAIN, record.head)
    tail.append(event, record.head.length - 1, clock.now())
    start, (chunk,) = tail.cut()
    insert = "INSERT INTO perdure_chunks (stream, sequence, body) VALUES (?, ?, ?)"
    sql(store, insert, record.row, start, chunk.body)
    update = "UPDATE perdure_streams SET length = ?, size = ?, hash = ? WHERE id = ?"
    sql(store, update, tail.length, tail.size, tail.hash, record.row)


@pytest.mark.guarantee("REC-3", "REC-9", "REC-15", "REC-18")
async def test_every_part_of_a_workspace_comes_back(store):
    async with rigged(store, doomed=True) as rig:
        lead = await rig.root()
        key = await rig.child(group="g", budget=Budget(tokens=100), timeout=HOUR)
        peer, gone, done = [await rig.child() for _ in range(3)]
        await lead.grant_sight(key, peer)
        await lead.set_priority(key, "critical")
        await rig.runtime.workspace(key).transfer("ops")
        await lead.send("unread", key, rights=[("send_once", peer), ("send", gone), ("send", done)])
        await lead.acknowledged(await lead.send("first", key, priority="urgent"))
        await lead.revoke_rights(key, gone)
        await rig.agent(key).send("spends the right", peer)
        first = await rig.agent(key).checkpoint("one", tokens=30)
        await rig.agent(key).checkpoint("two", tokens=30)
        await rig.agent(key).signal("blocked", "waiting")
        await lead.suspend(peer)
        await rig.agent(done).complete("work")
        await lead.abort(gone)

        async def tree():
            infos = [await rig.info(it) for it in (ROOT, key, peer, gone, done)]
            unmetered = [dataclasses.replace(it, usage=it.usage.tokens) for it in infos]
            return [dataclasses.replace(it, updated_at=None) for it in unmetered]

        before = await tree()
        for doomed in (True, False):
            await rig.crash()
            await rig.start(doomed)
            assert await tree() == before
        states = ["active", "blocked", "suspended", "failed", "integrating"]
        assert [it.state for it in before] == states
        info, worker = before[1], rig.agent(key)
        assert (info.group, info.owner, info.priority) == ("g", "ops", "critical")
        assert (info.visible, info.rights) == ([peer], [("send", ROOT), ("send", done)])
        assert [it.parent for it in info.checkpoints] == [None, first]

        assert [(await worker.receive()).content for _ in range(2)] == ["first", "unread"]
        assert (await worker.read(peer)).id == peer
        assert await rig.agent().integrate(done) == "work"
        await worker.signal("started")
        with pytest.raises(perdure.workspaces.Refused, match="used up its budget"):
            await worker.spend(tokens=40)


@pytest.mark.sqlite  # so that the stores are those below
@pytest.mark.guarantee("REC-4", "REC-5", "REC-8", "REC-14")
@pytest.mark.parametrize("in_memory", [True, False])
@pytest.mark.parametrize(
    ("store", "how"),
    [("sqlite", "crashed"), ("sqlite", "stopped"), ("postgres", "stopped")],
    indirect=["store"],
)
async def test_what_was_in_flight_arrives_and_is_counted(rig, store, how, in_memory):
    lead = await rig.root(redelivery=HOUR)
    sender, target = await rig.child(timeout=HOUR), await rig.child(liveness=HOUR)
    await lead.send("write to it", sender, rights=[("send", target)])
    await rig.skip(0)
    if not in_memory:
        await rig.evict()
        await rig.agent(sender).receive()
        await rig.skip(0)
    rig.runtime._open.node.accepting = False  # so it reads no more mail
    for number in range(3):
        await rig.agent(sender).send(number, target)
    await rig.agent(sender).checkpoint("half")
    await rig.agent(sender).signal("blocked", "waiting")
    await (rig.die() if how == "crashed" else rig.stop())
    found = await histories(store, "workspace")
    await rig.skip(600)

    account = await rig.recover()
    assert (account.envelopes_redelivered, account.signals_requeued) == (3, 2)
    if how == "crashed":
        assert 600_000 <= account.downtime < 900_000
        assert (account.workspaces_recovered, account.workspaces_failed) == (3, 0)
        assert account.timers_reconstructed == 5
        assert account.trail_entries_examined == sum(len(it.entries) for it in found.values())
    assert [(await rig.agent(target).receive()).content for _ in range(3)] == [0, 1, 2]
    assert (await rig.info(target)).unread == (await rig.info(sender)).unacknowledged == 0
    assert len(await rig.heard("checkpoint")) == len(await rig.heard("blocked")) == 1


@pytest.mark.sqlite
@pytest.mark.guarantee("REC-17")
@pytest.mark.parametrize("how", ["crashed"])
@pytest.mark.parametrize(
    ("signal", "state"), [("complete", "integrating"), ("blocked", "blocked"), ("failed", "failed")]
)
async def test_a_change_of_state_that_was_cut_off_is_made(rig, store, how, signal, state):
    await rig.root()
    key = await rig.child()
    await rig.crash()
    await forge(store, key, ev.SignalEmitted("cut", signal, "why", actor="worker"))
    assert (await rig.recover()).signals_requeued == 1
    await rig.away("stopped", 0)
    assert (await rig.info(key)).state == state
    assert [it["signal_id"] for it in await rig.heard(signal)] == ["cut"]


@pytest.mark.guarantee("REC-2", "REC-16")
async def test_a_stray_entry_is_left_out_and_a_damaged_trail_is_held(store):
    async with rigged(store, doomed=True) as rig:
        await rig.root()
        strayed, damaged = await rig.child(), await rig.child()
        await rig.agent(damaged).checkpoint("truth")
        await rig.crash()
        await forge(store, strayed, ev.UsageRecorded({"tokens": 99}), stamp=1)
        sql(store, f"UPDATE perdure_chunks SET body = {replaced(store, 'body', 'truth', 'fraud')}")
        account = await rig.recover()
        assert (account.workspaces_recovered, account.workspaces_failed) == (2, 1)
        assert account.quarantined_entries == 1
        await rig.agent(strayed).spend(tokens=1)
        assert (await rig.info(strayed)).usage.tokens == (await rig.info()).usage.tokens == 1
        with pytest.raises(perdure.Held, match="fails verification"):
            await rig.agent(damaged).checkpoint("more")


@pytest.mark.guarantee("WS-1", "WS-2", "WS-3")
async def test_the_verifier_finds_what_no_workspace_can_have_done(store):
    async with rigged(store) as rig:
        lead = await rig.root()
        twice, late, leaping = [await rig.child() for _ in range(3)]
        await lead.abort(late)
    await forge(store, twice, (await histories(store))[twice].entries[0].event)
    await forge(store, late, ev.UsageRecorded({"tokens": 1}))
    await forge(store, leaping, ev.WorkspaceStateChanged("active", "conflicted", "forged"))
    found = await histories(store)
    first = [found[key].problems[0] for key in (twice, late, leaping)]
    expected = [("WS-1", False), ("WS-2", True), ("WS-3", False)]
    assert [(it.rule, it.quarantined) for it in first] == expected


@pytest.mark.guarantee("REC-1", "REC-11", "REC-12")
async def test_nothing_takes_effect_while_writes_fail(rig, store):
    lead = await rig.root(redelivery=HOUR)
    key = await rig.child()
    rig.refusals = 1
    await lead.acknowledged(await lead.send("after a hiccup", key))
    assert (rig.refusals, await system_events(store, SystemDegraded)) == (0, [])

    rig.refusals = 1000
    sending = asyncio.ensure_future(lead.send("after an outage", key))
    await until(lambda: rig.refusals <= 994)
    assert not sending.done()
    assert (await rig.runtime.workspace(key).info()).unread == 1
    rig.refusals = 0
    await lead.acknowledged(await sending)
    assert (await rig.info(key)).unread == 2
    (degraded,) = await until(lambda: system_events(store, SystemDegraded))
    assert degraded.scope == "trail_storage"
    assert key in degraded.affected_workspaces
