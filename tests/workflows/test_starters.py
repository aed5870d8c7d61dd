import asyncio

import pytest

import perdure
from tests.support import diagrams as d
from tests.support.sites import result_of
from tests.support.stores import assert_verifies, stored_bytes, until
from tests.workflows.topical import column, left_over, subscribed


@pytest.fixture
def starting(tmp_path):
    """Loads a process that starts on any of these, and sets `edition`."""

    def starting(*triggers, id="main", edition=1):
        starts = [d.start(f"s{n}", it) for n, it in enumerate(triggers)] or [d.start("s0")]
        flows = [f"{it.attributes['id']} -> mark" for it in starts]
        process = d.process(flows, starts, d.script("mark", "edition", edition), id=id)
        return perdure.load(d.write(tmp_path, process))

    return starting


async def results(runtime, store, workflow="main"):
    """Of its executions, oldest first, once no start is owed."""
    await until(lambda: not owed(store))
    keys = [it.key async for it in runtime.executions() if it.workflow == workflow]
    return [await result_of(runtime.execution(key)) for key in keys]


def owed(store):
    return column(store, "SELECT 1 FROM perdure_inbox WHERE recipient LIKE '~starter:%'")


async def test_each_message_starts_one_instance_with_its_payload(site, starting):
    await site.serve(starting(d.message("order")))
    for payload, id in [({"n": 1}, "a"), ({"n": 2}, "a"), ("tea", None), ("tea", None)]:
        assert await site.client.publish("order", payload, id=id, correlation="any")
    assert await results(site.client, site.store) == [
        {"n": 1, "edition": 1},
        *[{"order": "tea", "edition": 1}] * 2,
    ]
    assert left_over(site.store) == []


async def test_a_message_waits_for_the_first_worker_only_for_its_ttl(site, starting):
    assert not await site.client.publish("order", "stale", ttl=10)
    assert not await site.client.publish("order", "fresh")
    site.clock.skip(11)
    await site.serve(starting(d.message("order")))
    assert [it["order"] for it in await results(site.client, site.store)] == ["fresh"]


async def test_what_comes_while_no_worker_is_up_starts_however_late(site, starting):
    await site.serve(starting(d.message("order"), d.signal("bell")))
    await site.stop()
    assert await site.client.publish("order", {"n": 1}, ttl=1)
    assert await site.client.broadcast("bell", {"n": 2}) == 1
    site.clock.skip(86_400)
    await site.restart()
    assert [it["n"] for it in await results(site.client, site.store)] == [1, 2]


async def test_a_message_starts_no_signal_event_and_a_broadcast_no_message_event(site, starting):
    await site.serve(starting(d.message("order"), d.signal("bell")))
    assert await site.client.broadcast("order") == 0
    assert not await site.client.publish("bell")
    assert await results(site.client, site.store) == []


async def test_a_subscriber_goes_first_and_what_it_leaves_starts_an_instance(site, starting):
    @perdure.workflow
    async def listener():
        return await perdure.subscribe("order")

    await site.serve(starting(d.message("order")), listener)
    taker, leaver = await site.client.start(listener), await site.client.start(listener)
    for execution in (taker, leaver):
        await subscribed(site.store, execution.key)
    await site.stop()
    for word in ("one", "two"):
        await site.client.publish("order", word)
    await leaver.terminate()
    await site.restart()
    with pytest.raises(perdure.Terminated):
        await result_of(leaver)
    started = [it["order"] for it in await results(site.client, site.store)]
    assert len(started) == 1
    assert sorted([await result_of(taker), *started]) == ["one", "two"]


@pytest.mark.parametrize("prefix", ["p", "p" * 100], ids=["short", "long"])
async def test_every_process_that_starts_on_a_topic_gets_an_instance(site, starting, prefix):
    names = [f"{prefix}1", f"{prefix}2"]
    await site.serve(*(starting(d.message("order"), id=name) for name in names))
    await site.client.publish("order", {"n": 1})
    for name in names:
        assert await results(site.client, site.store, name) == [{"n": 1, "edition": 1}]


async def test_a_message_that_waits_over_a_deploy_starts_the_new_file_once(site, starting):
    await site.serve(starting(d.message("order")))
    await site.stop()
    await site.client.publish("order")
    await site.serve(starting(d.message("order"), edition=2))
    assert [it["edition"] for it in await results(site.client, site.store)] == [2]
    assert left_over(site.store) == []


async def test_a_start_that_is_edited_away_gives_back_its_messages(site, starting):
    await site.serve(starting(d.message("order"), d.signal("bell")))
    await site.stop()
    await site.client.publish("order")
    await site.client.broadcast("bell")
    await site.serve(starting(edition=2))
    assert not await site.client.publish("order")
    # The broadcast had been acknowledged, and nobody else can have it.
    assert await results(site.client, site.store) == [{"edition": 1}]
    assert left_over(site.store) == ["order", "order"]


async def test_several_workers_start_one_instance_for_each_message(store, starting):
    process = starting(d.message("order"))
    async with perdure.Runtime(store, [process]) as one, perdure.Runtime(store, [process]) as two:
        await asyncio.gather(*((one, two)[n % 2].publish("order", {"n": n}) for n in range(30)))
        assert sorted(it["n"] for it in await results(one, store)) == [*range(30)]
    await assert_verifies(store)


async def test_pruning_spares_the_starter(calm_site, starting):
    client = calm_site.client
    await calm_site.serve(starting(d.message("order")))
    for word in ("first", "second"):
        assert await client.publish("order", word)
        assert [it["order"] for it in await results(client, calm_site.store)] == [word]
        await calm_site.stop()
        await client.prune(0)
        await calm_site.restart()


async def test_a_codec_covers_the_message_that_starts_an_instance(store, starting):
    codec = perdure.Encryption({"key": bytes(32)})
    async with perdure.Runtime(store, [starting(d.message("order"))], codec=codec) as runtime:
        await runtime.publish("order", "secret")
        assert await results(runtime, store) == [{"order": "secret", "edition": 1}]
    assert b"secret" not in stored_bytes(store)


async def test_a_message_that_a_worker_cannot_open_waits_for_one_that_can(store, starting):
    process, codec = starting(d.message("order")), perdure.Encryption({"key": bytes(32)})
    async with perdure.Runtime(store, codec=codec) as client:
        async with perdure.Runtime(store, [process]):
            assert await client.publish("order", "sealed")
            held = "SELECT 1 FROM perdure_streams WHERE hold_kind IS NOT NULL"
            await until(lambda: column(store, held), 5)
        async with perdure.Runtime(store, [process], codec=codec):
            assert [it["order"] for it in await results(client, store)] == ["sealed"]
