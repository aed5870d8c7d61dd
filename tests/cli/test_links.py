import asyncio
import json
import time

from tests.bus.broker import Broker, event
from tests.support import servers

SHOP = """
import perdure

@perdure.workflow(on="fleet.order")
async def fulfil(order):
    perdure.publish("fleet.shipped", order)
"""


def on_broker(server, work):
    async def main():
        async with Broker(server) as broker:
            return await asyncio.wait_for(work(broker), 60)

    return asyncio.run(main())


def test_a_worker_with_nats_has_metrics_and_dead_letters(shell):
    async def order(broker):
        now = int(time.time() * 1000)
        await broker.send("fleet.order", b"\xff")
        await broker.send("fleet.order", event("1", "jam", hlc=f"{now + 3_600_000}:0"))
        await broker.send("fleet.order", event("2", "tea", hlc=f"{now}:0"))
        await broker.settled()
        return await broker.data("fleet.shipped", 1)

    shell.write("shop.py", SHOP)
    with servers.Nats() as server:
        shell.environment["PERDURE_NATS"] = server.url
        worker, ready = shell.worker("shop.py", "--metrics", "metrics.jsonl")
        assert ready["links"] == ["nats"]
        assert on_broker(server, order) == ["tea"]
        junk, ahead = shell.objects("dead-letters")
        assert (ahead["event_id"], ahead["topic"]) == ("1", "fleet.order")
        assert shell.object("dead-letters", "show", junk["id"])["body_base64"] == "/w=="
        assert '"jam"' in shell("dead-letters", "show", ahead["id"]).stdout
        replayed = shell("dead-letters", "replay", "--all", code=2)
        assert replayed.stdout == f"Replayed {ahead['id']}.\n"
        assert "1 of 2 dead letters could not be replayed" in replayed.stderr
        assert on_broker(server, lambda it: it.data("fleet.shipped", 2)) == ["tea", "jam"]
        assert "metric" not in shell.stop(worker).stderr
    assert "not a CloudEvent" in shell("dead-letters").stdout
    assert shell.object("dead-letters", "discard", junk["id"])["discarded"]
    assert "No dead letter has the id" in shell.refusal("dead-letters", "show", junk["id"])
    metrics = [json.loads(it) for it in shell.read("metrics.jsonl").splitlines()]
    assert [it["metric"] for it in metrics] == ["fleet.clock.skew_ms"] * 2


def test_a_module_s_links_are_served_listed_and_removed(shell):
    url = f"nats://127.0.0.1:{servers.free_port()}"
    shell.write("wiring.py", f"import perdure\nlinks = [perdure.Nats({url!r}, send=['a.>'])]\n")
    assert "a link named 'nats' already" in shell.refusal("worker", "wiring.py", "--nats", url)
    worker, ready = shell.worker("wiring.py")
    assert ready["links"] == ["nats"]
    shell("publish", "a.b")
    assert shell.stop(worker).stderr.count("Cannot reach NATS") == 1
    assert shell.objects("links") == [{"name": "nats", "send": ["a.>"], "outbox": 1}]
    assert "dropped 1 unsent event." in shell("links", "remove", "nats").stdout
    assert shell.objects("links") == []


def test_bad_usage_makes_no_store(shell):
    assert "Write nats://HOST:PORT" in shell.refusal("worker", "--nats", "localhost")
    assert "Name what to serve" in shell.refusal("worker")
    assert "Check --metrics" in shell.refusal("worker", "flows.py", "--metrics", "no/such")
    assert "replay ID (or --all)" in shell.refusal("dead-letters", "replay")
    assert not shell.store.exists()
