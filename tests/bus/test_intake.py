"""An event has its effect once, and nothing that comes in stops the consumer."""

import base64
import json

import pytest
from cloudevents.core.bindings import http
from cloudevents.core.formats.json import JSONFormat
from cloudevents.core.v1.event import CloudEvent

import perdure
from tests.bus.broker import drained, event, letters, link_of, results
from tests.bus.flows import fulfil, gather, killed, shout
from tests.support import diagrams as d
from tests.support import servers
from tests.support.sites import entries, recorded, result_of
from tests.support.stores import assert_verifies, sql

both_stores = pytest.mark.both_stores


@pytest.mark.parametrize("form", [http.to_structured, http.to_binary])
async def test_a_foreign_event_starts_a_workflow_in_its_conversation(store, broker, form):
    attributes = {"id": "é 1", "source": "/till", "type": "sold", "correlationid": "saga-7"}
    made = CloudEvent({**attributes, "datacontenttype": "application/json"}, {"n": 1})
    message = form(made, JSONFormat())
    async with perdure.Runtime(store, [fulfil], links=[broker.link()]) as runtime:
        await broker.send("fleet.order", message.body, message.headers)
        assert await results(runtime, "fulfil", 1) == [{"n": 1}]
        (info,) = [it async for it in runtime.executions()]
        (started,) = await entries(runtime.execution(info.key), "ExecutionStarted")
    assert (started["correlation_id"], started["causation_id"]) == ("saga-7", "é 1")


@both_stores
@pytest.mark.guarantee("BUS-2")
async def test_an_event_counts_once_over_repeats_restarts_and_a_lost_consumer(store, broker):
    def worker():
        return perdure.Runtime(store, [fulfil, gather], links=[broker.link()])

    async def send_all():
        await broker.send("fleet.order", event("1", "tea"))
        await broker.send("fleet.order", event("1", "jam", source="/other"))
        await broker.send("fleet.note", event("1", "first", executionkey="k"))

    async with worker() as runtime:
        await runtime.start(gather, 2, key="k")
        await send_all()
        await send_all()
        assert await results(runtime, "fulfil", 2) == ["tea", "jam"]
        await broker.settled()
        link = await link_of(runtime)
        assert link.received == 3
        assert link.duplicates >= 1
        await runtime.prune(0)  # or else its key would keep an event from starting it again
    (consumer,) = await broker.jetstream.consumers_info("FLEET")
    await broker.jetstream.delete_consumer("FLEET", consumer.name)
    await send_all()
    async with worker() as runtime:
        await broker.settled()
        assert (await link_of(runtime)).received == 0
        await broker.send("fleet.x", event("2", "last", executionkey="k", signal="fleet.note"))
        assert await result_of(runtime.execution("k")) == ["first", "last"]
        assert [it.key async for it in runtime.executions()] == ["k"]
        assert await letters(runtime) == []


@both_stores
@pytest.mark.guarantee("BUS-2")
@pytest.mark.parametrize(("moment", "repeats"), [("before-takes_in", 0), ("after-takes_in", 1)])
async def test_an_event_is_acknowledged_only_after_its_commit(store, broker, moment, repeats):
    await broker.make_stream()
    await broker.send("fleet.order", event("1", "tea"))
    await killed(store, broker.server.url, moment)
    async with perdure.Runtime(store, [fulfil], links=[broker.link()], lease=1) as runtime:
        link = await link_of(runtime, lambda it: it.received or it.duplicates)
        assert (link.received, link.duplicates) == (1 - repeats, repeats)
        assert await results(runtime, "fulfil", 1) == ["tea"]
    await assert_verifies(store)


@both_stores
async def test_foreign_events_drive_bpmn_messages_and_signals(store, broker, tmp_path):
    process = d.process(
        ["go -> paid -> bell -> done"],
        d.start("go", d.signal("fleet.opened")),
        d.catch("paid", d.message("fleet.paid", key="order")),
        d.catch("bell", d.signal("fleet.bell")),
        d.end("done"),
    )
    main = perdure.load(d.write(tmp_path, process))
    async with perdure.Runtime(store, [main], links=[broker.link()]) as runtime:
        for order in "ab":
            await broker.send("fleet.opened", event(order, {"order": order}))
        for order in "ba":
            paid = event(order, {"receipt": order.upper()}, correlationkey=order)
            await broker.send("fleet.paid", paid)
        query = "SELECT 1 FROM perdure_subscriptions WHERE topic = 'fleet.bell'"
        await link_of(runtime, lambda _: len(sql(store, query)) == 2)
        await broker.send("fleet.bell", event("only a message", {"rung": 0}, broadcast=False))
        await broker.send("fleet.bell", event("ring", {"rung": 1}))
        assert await results(runtime, "main", 2) == [
            {"order": it, "receipt": it.upper(), "rung": 1} for it in "ab"
        ]


async def test_two_stores_talk_as_one_would_with_itself(store, broker, tmp_path):
    @perdure.workflow
    async def listen(correlation):
        return await perdure.subscribe("fleet.said", correlation=correlation)

    async with (
        perdure.Runtime(store, [listen], links=[broker.link(binary=True)]) as here,
        perdure.Runtime(tmp_path / "there.db", [listen], links=[broker.link()]) as there,
    ):
        await here.publish("fleet.said", "expired", correlation=2, ttl=0)
        await here.publish("fleet.said", "for one", correlation=1)
        await here.publish("fleet.said", "for two", correlation=2)
        await link_of(there, lambda it: it.received == 3)
        assert await result_of(await there.start(listen, 2)) == "for two"
        waiting = [await there.start(listen, None) for _ in range(3)]
        for execution in waiting:
            await recorded(execution, "ExecutionAwaiting")
        await here.broadcast("fleet.said", "for all")
        heard = [await result_of(it) for it in waiting]
        assert sorted(heard) == ["for all", "for all", "for one"]


async def test_a_store_s_own_events_do_not_come_back_in(store, broker):
    async with perdure.Runtime(store, [fulfil, shout], links=[broker.link()]) as runtime:
        await runtime.publish("fleet.order", "tea")
        await broker.events("fleet.workflow.completed", 1)
        await drained(runtime)
        await broker.settled()
        assert (await link_of(runtime)).received == 0
        assert await results(runtime, "fulfil", 1) == ["tea"]


def nested(depth):
    return json.dumps(event("deep")).replace("null", "[" * depth + "]" * depth).encode()


BINARY = {"ce-specversion": "1.0", "ce-id": "b", "ce-source": "/till", "ce-type": "sold"}
POISON = [
    (b"", None, "not a CloudEvent"),
    (b"\xff\x00", None, "not a JSON object"),
    (b'{"order": {"n": 1}}', None, "needs the attribute 'specversion'"),
    (nested(300), None, "nested more than 200"),
    (nested(20_000), None, "nested"),
    (b"x" * 70_000, None, "70,000 bytes, past the link's max_size of 65,536"),
    (b"{", BINARY, "not application/json"),
    (b"[]", {"Content-Type": "application/cloudevents-batch+json"}, "one event at a time"),
    (event("a", specversion="0.3"), None, "Send CloudEvents 1.0"),
    (event("b\0"), None, "no control characters"),
    (event("c", hlc="soon"), None, "'hlc' must be"),
    (event("d", time="today"), None, "'time' must be a time"),
    (event("e", ttl=-1), None, "'ttl' must be"),
    (event("f", broadcast="yes"), None, "true or false"),
    (event("g", correlationkey="k" * 600), None, "1 to 512 characters"),
    (event("h", {"$perdure": "AA=="}), None, "reserved"),
    (event("i", executionkey="nobody"), None, "'nobody', which no execution has"),
    (event("j", executionkey="~relay:nats"), None, "which no execution has"),
    (event("k", executionkey="done", signal="~retry"), None, "keeps for its own mail"),
    (event("l", executionkey="done"), None, "has already finished"),
]


@both_stores
@pytest.mark.guarantee("BUS-3")
async def test_poison_becomes_dead_letters_and_the_consumer_goes_on(store, broker):
    links = [broker.link(max_size=65_536)]
    async with perdure.Runtime(store, [fulfil, shout], links=links) as runtime:
        await result_of(await runtime.start(shout, "", key="done"))
        for body, headers, _ in POISON * 2:
            await broker.send("fleet.order", body, headers)
        await broker.send("fleet.order", event("good", "tea"))
        assert await results(runtime, "fulfil", 1) == ["tea"]
        await broker.settled()
        found = {it.body: it for it in await letters(runtime)}
        assert len(await letters(runtime)) == len(POISON)
        for body, _, reason in POISON:
            letter = found[body if isinstance(body, bytes) else json.dumps(body).encode()]
            assert reason in letter.reason
            assert (letter.stage, letter.by, letter.topic) == ("receive", "nats", "fleet.order")
    await assert_verifies(store)


async def test_a_subject_or_a_header_that_is_not_text_stops_nothing(store, broker):
    async with perdure.Runtime(store, [fulfil], links=[broker.link()]) as runtime:
        head = b"NATS/1.0\r\nce-id: \xff\r\n\r\n"
        await broker.client._send_command(b"PUB fleet.\xff 1\r\nx\r\n")
        await broker.client._send_command(
            b"HPUB fleet.order %d %d\r\n%sy\r\n" % (len(head), len(head) + 1, head)
        )
        await broker.client.flush()
        await broker.send("fleet.order", event("good", "tea"))
        assert await results(runtime, "fulfil", 1) == ["tea"]
        assert [it.body for it in await letters(runtime, 2)] == [b"x", b"y"]


@both_stores
async def test_a_dead_letter_is_replayed_once_what_it_lacked_is_there(store, broker):
    links = [broker.link(max_size=1000)]
    async with perdure.Runtime(store, [fulfil, gather], links=links) as worker:
        await broker.send("fleet.note", event("1", "early", executionkey="k"))
        await letters(worker, 1)
        await broker.send("fleet.order", event("2", "x" * 1000))
        await broker.send("fleet.order", b"junk", {"Authorization": "secret"})
        early, large, junk = await letters(worker, 3)
        assert (early.event_id, junk.headers) == ("1", {})
        async with perdure.Runtime(store) as client:
            for letter, why in [(early, "no execution has"), (junk, "not a CloudEvent")]:
                with pytest.raises(perdure.BadValue, match=f"cannot be replayed.*{why}"):
                    await client.replay_dead_letter(letter.id)
            assert await client.dead_letter(early.id) == early
            execution = await client.start(gather, 1, key="k")
            await client.replay_dead_letter(early.id)
            await client.replay_dead_letter(large.id)
            await client.discard_dead_letter(junk.id)
            assert await result_of(execution) == ["early"]
            assert await results(client, "fulfil", 1) == ["x" * 1000]
            assert await letters(client) == []
            with pytest.raises(perdure.NotFound, match="No dead letter has the id"):
                await client.replay_dead_letter(large.id)


async def test_a_codec_covers_the_outbox_and_the_dead_letters_but_not_the_wire(store, broker):
    class Codec:
        encode = decode = staticmethod(lambda data: data[::-1])

    async with perdure.Runtime(store, links=[broker.link()], codec=Codec()) as runtime:
        await runtime.publish("fleet.said", "private")
        await broker.send("fleet.order", event("1", hlc="private"))
        (letter,) = await letters(runtime, 1)
        assert await broker.data("fleet.said", 1) == ["private"]
    ((stored,),) = sql(store, "SELECT body FROM perdure_dead_letters")
    assert b"private" in letter.body
    assert b"private" not in stored
    assert base64.b64encode(letter.body) not in stored
    async with perdure.Runtime(store) as client:
        with pytest.raises(perdure.CodecError):
            await letters(client)
        await client.discard_dead_letter(letter.id)


def test_the_blocking_runtime_has_links_and_dead_letters(store):
    with servers.Nats() as server:
        with perdure.BlockingRuntime(store, links=[perdure.Nats(server.url)], drain=30) as runtime:
            runtime.publish("fleet.no subject", 1)
            runtime.publish("fleet.no subject", 2)
        with perdure.BlockingRuntime(store) as client:
            first, second = client.dead_letters()
            assert client.dead_letter(first.id).body == b"1"
            client.replay_dead_letter(first.id)
            client.discard_dead_letter(second.id)
            assert client.links() == [perdure.LinkInfo("nats", ("fleet.>",), 1)]
            assert client.remove_link("nats") == 1
            assert [*client.dead_letters()] == []
