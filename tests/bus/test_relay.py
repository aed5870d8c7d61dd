"""An event goes out if and only if its entry has committed."""

import asyncio
import logging
from collections import Counter

import pytest
from cloudevents.core.bindings import http
from cloudevents.core.formats.json import JSONFormat

import perdure
from perdure.clock import parse_hlc
from perdure.journal.system import SystemDegraded
from perdure.store import open_store
from perdure.store.operations import Reload
from tests.bus import flows
from tests.bus.broker import Broker, drained, event, letters, link_of
from tests.bus.flows import killed, shout
from tests.support import servers
from tests.support.sites import entries, result_of
from tests.support.stores import Intercepted, assert_verifies, sql, system_events, until

both_stores = pytest.mark.both_stores


@pytest.mark.guarantee("PT-1")
@pytest.mark.parametrize("binary", [False, True])
async def test_a_publication_is_a_cloudevent_with_its_envelope(store, broker, binary):
    @perdure.workflow
    async def pay():
        perdure.publish("fleet.paid", {"n": "é"}, correlation='A "17" é%', ttl=90)

    async with perdure.Runtime(store, [pay], links=[broker.link(binary=binary)]) as runtime:
        await result_of(execution := await runtime.start(pay))
        (sent,) = await broker.messages("fleet.paid", 1)
        (entry,) = await entries(execution, "InvokeCompleted")
        (started,) = await entries(execution, "ExecutionStarted")
    assert ("ce-id" in sent.headers) == binary
    parsed = http.from_http(http.HTTPMessage(sent.headers, sent.data), JSONFormat())
    attributes = parsed.get_attributes()
    assert parsed.get_data() == {"n": "é"}
    assert parsed.get_type() == parsed.get_subject() == "fleet.paid"
    assert parsed.get_id() == sent.headers["Nats-Msg-Id"]
    assert attributes["hlc"] == entry["hlc"]
    assert attributes["recordedat"] == attributes["eventtime"] == entry["recorded_at"]
    assert attributes["correlationid"] == started["correlation_id"]
    assert attributes["causationid"] == f"{started['correlation_id']}#{entry['sequence']}"
    assert (attributes["correlationkey"], int(attributes["ttl"])) == ('A "17" é%', 90)


@both_stores
async def test_what_matches_goes_out_in_order_even_from_a_client(store, broker):
    link = broker.link(send=["fleet.*.paid"], receive=[])
    async with perdure.Runtime(store, links=[link]):
        pass
    async with perdure.Runtime(store) as client:
        await client.publish("fleet.a.lost", "no")
        await client.publish("other.a.paid", "no")
        await asyncio.gather(*(client.broadcast("fleet.a.paid", n) for n in range(1100)))
        assert (await link_of(client)).outbox == 1101
    async with perdure.Runtime(store, links=[link]) as runtime:
        assert (await drained(runtime)).sent == 1100
    assert (await broker.jetstream.stream_info("FLEET")).state.messages == 1100
    for n in (0, 127, 128, 999, 1000, 1099):
        assert (await broker.jetstream.get_msg("FLEET", n + 1)).data.endswith(b":%d}" % n)


async def test_leaving_sends_what_has_been_published(store, broker):
    async with perdure.Runtime(store, links=[broker.link()], drain=30) as runtime:
        await runtime.publish("fleet.said", "bye")
    assert await broker.data("fleet.said") == ["bye"]


@both_stores
@pytest.mark.guarantee("BUS-1")
async def test_a_fenced_write_publishes_nothing(store, broker):
    runs = []

    @perdure.workflow
    async def fickle():
        runs.append(None)
        perdure.publish("fleet.said", len(runs))

    async def fence_the_first(operations, commit):
        for write in filter(flows.publishes, operations):
            if len(runs) == 1:
                await commit([Reload(write.row, write.owner)])
        return await commit(operations)

    async with perdure.Runtime(store) as client:
        await client.start(fickle, key="k")
    watched = Intercepted(await open_store(store), fence_the_first)
    async with perdure.Runtime(watched, [fickle], links=[broker.link()]) as runtime:
        await result_of(runtime.execution("k"))
        await drained(runtime)
    assert await broker.data("fleet.said") == [2]


@both_stores
@pytest.mark.guarantee("BUS-1")
@pytest.mark.parametrize(
    ("moment", "waiting", "out"),
    [("before-publishes", 0, []), ("after-publishes", 2, []), ("before-consumes", 2, ["hi"])],
)
async def test_a_killed_worker_s_event_goes_out_once(store, broker, moment, waiting, out):
    async with perdure.Runtime(store) as client:
        await client.start(shout, "hi", key="k")
        await killed(store, broker.server.url, moment)
        assert (await link_of(client)).outbox == waiting  # the other announces its end
    assert await broker.data("fleet.said") == out
    async with perdure.Runtime(store, [shout], links=[broker.link()], lease=1) as runtime:
        await result_of(runtime.execution("k"))
        await drained(runtime)
    assert await broker.data("fleet.said") == ["hi"]
    await assert_verifies(store)


@both_stores
async def test_an_outage_is_reported_once_and_loses_nothing(store, broker, caplog):
    async with perdure.Runtime(store, [shout, flows.fulfil], links=[broker.link()]) as runtime:
        await runtime.publish("fleet.said", 0)
        await drained(runtime)
        broker.server.kill()
        for n in (1, 2):
            await result_of(await runtime.start(shout, n))
        assert (await link_of(runtime, lambda it: it.outage)).outbox >= 2
        await asyncio.sleep(0.5)
        await asyncio.to_thread(broker.server.start)
        assert await broker.data("fleet.said", 3) == [0, 1, 2]
        await broker.send("fleet.order", event("1"))
        await link_of(runtime, lambda it: it.received == 1 and it.outage is None)
    down, back = (it.message for it in caplog.records if it.levelno >= logging.WARNING)
    assert "'nats' is down" in down
    assert back == "The link 'nats' is back."
    assert [it.scope for it in await system_events(store, SystemDegraded)] == ["transport"]


async def test_a_relay_that_cannot_send_leaves_the_store_alone(store):
    calls = Counter()

    class Counting(Intercepted):
        def __getattr__(self, name):
            calls[name] += 1
            return super().__getattr__(name)

    async def count(operations, commit):
        calls["commit"] += 1
        return await commit(operations)

    link = perdure.Nats(f"nats://127.0.0.1:{servers.free_port()}")
    watched, limits = Counting(await open_store(store), count), perdure.Limits(idle_seconds=0.01)
    async with perdure.Runtime(watched, links=[link], limits=limits, lease=3600) as runtime:
        await runtime.publish("fleet.said", 1)
        await until(lambda: calls["inbox"])
        before = calls.copy()
        await until(lambda: calls["survey"] > before["survey"] + 7)  # past a sweep of the idle
        assert (calls["inbox"], calls["commit"]) == (before["inbox"], before["commit"])


@both_stores
async def test_what_the_broker_can_never_take_is_a_dead_letter(store):
    with servers.Nats("max_payload: 4096") as server:
        async with Broker(server) as broker:
            await broker.make_stream(max_msg_size=2048)
            async with perdure.Runtime(store, links=[broker.link(receive=[])]) as runtime:
                sent = [1, "x" * 5000, 2, "y" * 2500, 3]
                await asyncio.gather(*(runtime.publish("fleet.said", it) for it in sent))
                await runtime.publish("fleet.two words")
                await drained(runtime)
                assert await broker.data("fleet.said") == [1, 2, 3]
                huge, large, spaced = await letters(runtime)
                assert "max_payload of 4,096" in huge.reason
                assert "has a space" in spaced.reason
                assert (large.stage, large.by, large.topic) == ("send", "nats", "fleet.said")
                assert large.body == b'"%s"' % (b"y" * 2500)

                await broker.jetstream.update_stream(name="FLEET", subjects=["fleet.>"])
                await runtime.replay_dead_letter(large.id)
                *_, replayed = await broker.events("fleet.said", 4)
                assert (replayed["id"], replayed["data"]) == (large.event_id, "y" * 2500)
                assert await letters(runtime) == [huge, spaced]


@both_stores
async def test_two_workers_share_a_link(store, broker):
    def worker():
        return perdure.Runtime(store, [flows.fulfil], links=[broker.link()])

    async def exchange(runtime, numbers):
        for n in numbers:
            await runtime.publish("fleet.said", n)
            await broker.send("fleet.order", event(str(n), n))

    async with worker() as stays:
        async with worker() as leaves:
            await exchange(leaves, range(20))
            await drained(leaves)
            await broker.settled()
            theirs = await link_of(leaves)
        await exchange(stays, range(20, 30))
        await broker.settled()
        assert (await link_of(stays)).received + theirs.received == 30
        said = await broker.events("fleet.said", 30)
    assert [it["data"] for it in said] == [*range(30)]
    assert len({it["source"] for it in said}) == 1
    assert len(await broker.jetstream.consumers_info("FLEET")) == 1
    stamps = [parse_hlc(it["hlc"]) for it in said[:20]]
    assert stamps == sorted(set(stamps))


async def test_an_event_goes_on_by_other_links_under_its_own_name(store, broker):
    with servers.Nats() as server:
        async with Broker(server) as far:
            links = [broker.link(), far.link(name="far")]
            async with perdure.Runtime(store, links=links) as runtime:
                await broker.send("fleet.order", event("1", 7))
                (passed,) = await far.events("fleet.order", 1)
                await far.settled()
                assert [(it.outbox, it.received) for it in await runtime.links()][1] == (0, 1)
            assert (passed["id"], passed["source"], passed["type"]) == ("1", "/till", "sold")
            assert await broker.data("fleet.order") == await far.data("fleet.order") == [7]


@both_stores
async def test_a_dropped_link_can_be_removed(store):
    link = perdure.Nats(f"nats://127.0.0.1:{servers.free_port()}")
    async with perdure.Runtime(store) as client:
        for _ in range(2):
            async with perdure.Runtime(store, links=[link]):
                await until(lambda: sql(store, "SELECT 1 FROM perdure_streams WHERE owner != ''"))
                with pytest.raises(perdure.UsageError, match="A worker has the link"):
                    await client.remove_link("nats")
        await asyncio.gather(*(client.broadcast("fleet.said") for _ in range(1001)))
        assert await client.remove_link("nats") == 1001
        await client.publish("fleet.said")
        assert await client.links() == []
        with pytest.raises(perdure.NotFound, match="No link named 'nats'"):
            await client.remove_link("nats")
    await assert_verifies(store)
