"""Clocks that disagree, on one server and across a leaf node."""

import json
import logging
import time

import pytest

import perdure
from perdure.clock import format_time, parse_hlc, physical_ms
from perdure.journal.system import SystemDegraded
from tests.bus.broker import Broker, drained, event, letters, link_of, results
from tests.bus.flows import fulfil, shout
from tests.support import servers
from tests.support.proxy import Proxy
from tests.support.sites import MovableClock, entries, result_of
from tests.support.stores import assert_verifies, system_events

HOUR_MS = 3_600_000


def now_ms():
    return int(time.time() * 1000)


async def stamp_of_a_new_entry(runtime):
    (started,) = await entries(await runtime.start(shout, ""), "ExecutionStarted")
    return parse_hlc(started["hlc"])


async def clock_records(store):
    return [it.reason for it in await system_events(store, SystemDegraded) if it.scope == "clock"]


@pytest.mark.guarantee("PT-7")
async def test_skew_is_exported_on_each_receive_and_alerts_past_the_bound(store, broker, caplog):
    caplog.set_level(logging.INFO, "perdure.metrics")
    links = [broker.link(skew_bound=600, max_drift=7200)]
    async with perdure.Runtime(store, links=links) as runtime:
        before = now_ms()
        stamps = [before + 300_000, before + HOUR_MS, before + HOUR_MS + 1]
        await broker.send("fleet.x", event("no stamp"))
        await broker.send("fleet.x", event("0", hlc=f"{stamps[0]}:0"))
        assert (await link_of(runtime, lambda it: it.received == 2)).skew_alerts == 0
        for stamp in stamps[1:]:
            await broker.send("fleet.x", event(str(stamp), hlc=f"{stamp}:0"))
        link = await link_of(runtime, lambda it: it.received == 4)
    lines = [json.loads(it.message) for it in caplog.records if it.name == "perdure.metrics"]
    assert (link.skew_alerts, link.skew_ms) == (2, lines[-1]["value"])
    for line, stamp in zip(lines, stamps, strict=True):
        assert before <= stamp - line.pop("value") <= now_ms()
        about = {"link": "nats", "source": "/till", "type": "sold", "hlc": f"{stamp}:0"}
        assert line == {"metric": "fleet.clock.skew_ms", **about}
    (warning,) = (it.message for it in caplog.records if it.levelno == logging.WARNING)
    assert "ms ahead, past the skew_bound of 600,000 ms" in warning
    assert await clock_records(store) == [warning]


@pytest.mark.guarantee("PT-7")
async def test_a_slow_clock_alerts_and_a_backlog_does_not(store, broker):
    await broker.make_stream()
    then, clock = now_ms() - HOUR_MS, MovableClock()
    await broker.send(
        "fleet.x", event("in an outbox", hlc=f"{then}:0", sentat=format_time(now_ms()))
    )
    await broker.send("fleet.x", event("in the broker", hlc=f"{now_ms()}:0"))
    clock.skip(3600)
    async with perdure.Runtime(store, links=[broker.link(skew_bound=600)], clock=clock) as runtime:
        link = await link_of(runtime, lambda it: it.received == 2)
        assert link.skew_ms <= -HOUR_MS
        assert link.skew_alerts == 0
        await broker.send("fleet.x", event("slow", hlc=f"{then}:0", sentat=format_time(then)))
        assert (await link_of(runtime, lambda it: it.received == 3)).skew_alerts == 1
    (record,) = await clock_records(store)
    assert "ms behind" in record


@pytest.mark.both_stores
@pytest.mark.guarantee("PT-7")
async def test_each_link_refuses_a_clock_past_its_own_bound_and_keeps_the_event(store, broker):
    links = [
        broker.link(name="region", send=[], receive=["fleet.order"]),
        broker.link(name="edge", send=[], receive=["fleet.edge"], max_drift=7200),
    ]
    ahead = now_ms() + HOUR_MS
    async with perdure.Runtime(store, [fulfil, shout], links=links) as runtime:
        await broker.send("fleet.order", event("1", "tea", hlc=f"{ahead}:7"))
        await broker.send("fleet.edge", event("2", hlc=f"{ahead + 2 * HOUR_MS}:0"))
        refused = {it.by: it for it in await letters(runtime, 2)}
        assert "past the link's max_drift of 60,000 ms" in refused["region"].reason
        assert "past the link's max_drift of 7,200,000 ms" in refused["edge"].reason
        assert physical_ms(await stamp_of_a_new_entry(runtime)) <= now_ms()

        await runtime.replay_dead_letter(refused["region"].id)
        assert await results(runtime, "fulfil", 1) == ["tea"]
        assert physical_ms(await stamp_of_a_new_entry(runtime)) <= now_ms()

        await broker.send("fleet.edge", event("3", hlc=f"{ahead}:{2**62}"))
        await broker.settled()
        assert physical_ms(await stamp_of_a_new_entry(runtime)) == ahead + 1


@pytest.fixture
async def fleet():
    """A hub, the line to it, and the link of a worker behind a leaf node."""
    hub = servers.Nats(domain="hub", hub=True)
    line = Proxy(hub.leaf_port)
    hub.advertised_port = line.port
    with hub, line, servers.Nats(domain="edge", leaf_of=line.port) as leaf:
        async with Broker(hub) as broker:
            yield broker, line, lambda: perdure.Nats(leaf.url, domain="hub", ack_wait=1)


@perdure.workflow(on="fleet.ping")
async def answer(n):
    perdure.publish("fleet.pong", n)


@perdure.workflow
async def ask():
    perdure.publish("fleet.ping", 1)
    perdure.publish("fleet.thanks", await perdure.subscribe("fleet.pong"))


@pytest.mark.guarantee("PT-1", "PT-8")
@pytest.mark.parametrize("error_s", [-45, 45])
async def test_events_across_a_leaf_with_a_wrong_clock_keep_their_order(
    store, tmp_path, fleet, error_s
):
    hub, _, edge_link = fleet
    clock = MovableClock()
    clock.wall_error = error_s
    async with (
        perdure.Runtime(store, [ask], links=[hub.link()]) as region,
        perdure.Runtime(tmp_path / "edge.db", [answer], links=[edge_link()], clock=clock),
    ):
        await result_of(await region.start(ask))
        chain = [(await hub.events(f"fleet.{it}", 1))[0] for it in ("ping", "pong", "thanks")]
        assert (await link_of(region)).skew_alerts
    ping, pong, thanks = chain
    assert parse_hlc(ping["hlc"]) < parse_hlc(pong["hlc"]) < parse_hlc(thanks["hlc"])
    assert not ping["time"] <= pong["time"] <= thanks["time"]
    assert ping["correlationid"] == pong["correlationid"] == thanks["correlationid"]
    assert ping["source"] == thanks["source"] != pong["source"]


@pytest.mark.guarantee("BUS-4")
async def test_an_edge_works_on_while_it_is_cut_off_and_then_catches_up(store, tmp_path, fleet):
    hub, line, edge_link = fleet
    path = str(tmp_path / "edge.db")

    @perdure.workflow(on="fleet.said")
    async def hear(text):
        return text

    def edge():
        return perdure.Runtime(path, [shout, fulfil], links=[edge_link()])

    async def work(runtime, n):
        await result_of(await runtime.start(shout, n))
        await region.publish("fleet.order", n)

    async with perdure.Runtime(store, [hear], links=[hub.link()]) as region:
        async with edge() as runtime:
            await work(runtime, 0)
            assert await results(runtime, "fulfil", 1) == await results(region, "hear", 1) == [0]
            line.cut()
            await work(runtime, 1)
            await link_of(runtime, lambda it: it.outage)
        async with edge() as runtime:  # it even starts while it is cut off
            await work(runtime, 2)
            await drained(region)
            assert await results(runtime, "fulfil", 1) == await results(region, "hear", 1) == [0]
            line.mend()
            assert sorted(await results(runtime, "fulfil", 3)) == [0, 1, 2]
            assert await results(region, "hear", 3) == [0, 1, 2]
            assert (await drained(runtime)).outage is None
    assert await hub.data("fleet.said") == [0, 1, 2]
    await assert_verifies(path)
