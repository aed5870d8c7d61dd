"""Three workers under load, while one is killed, one frozen, and both servers are restarted."""

import asyncio
import contextlib
import itertools
import json
import os
import signal
import subprocess
import sys
from collections import Counter

import nats
import pytest

import perdure
from perdure.journal.events import InvokeStarted, SignalDelivered
from perdure.journal.system import SystemDegraded
from perdure.runtime.upkeep import verify_store
from tests.cluster import shop
from tests.support import servers
from tests.support.stores import histories, opened, system_events, until

LEASE_S = 2
MOST_ORDERS = 400


class Cluster(contextlib.ExitStack):
    def __init__(self, directory):
        super().__init__()
        self.attempts = directory / "attempts"
        self.postgres = self.enter_context(servers.Postgres())
        self.nats = self.enter_context(servers.Nats())
        self.url = self.postgres.url
        self.postgres.sql("CREATE TABLE ledger (name text, what text, worker integer)")

    def start_worker(self):
        options = ["--store", self.url, "--nats", self.nats.url, "--lease", str(LEASE_S)]
        worker = subprocess.Popen(
            [sys.executable, "-m", "perdure", "worker", shop.__file__, *options],
            env=os.environ | {"ATTEMPTS": str(self.attempts)},
        )
        self.callback(worker.wait)
        self.callback(worker.kill)
        return worker

    def count(self, rows):
        return self.postgres.sql(f"SELECT count(*) FROM {rows}")[0][0]

    def nodes(self):
        return {node for (node,) in self.postgres.sql("SELECT id FROM perdure.nodes")}

    async def at_work(self, *workers):
        """Wait until each of these workers has booked something more."""
        booked = {it: f"ledger WHERE worker = {it.pid}" for it in workers}
        before = {it: self.count(rows) for it, rows in booked.items()}
        await until(lambda: all(self.count(booked[it]) > before[it] for it in workers), 60)


class Load:
    """Goes on until it is stopped, and remembers what has been acknowledged."""

    def __init__(self, client, jetstream):
        self.orders, self.returns = [], []
        self.going = True
        self._client, self._jetstream = client, jetstream

    async def run(self):
        async with asyncio.TaskGroup() as group:
            for number in itertools.takewhile(lambda _: self.going, range(MOST_ORDERS)):
                group.create_task(self._order(f"order-{number}"))
                group.create_task(self._return(f"return-{number}"))
                await asyncio.sleep(0.15)

    async def _order(self, name):
        execution = await self._client.start(shop.order, name, key=name)
        self.orders.append(name)
        for part in range(shop.PARTS):
            await asyncio.sleep(0.3)
            await execution.signal("part", part)

    async def _return(self, name):
        event = {"specversion": "1.0", "id": name, "source": "till", "type": "t", "data": name}
        for _ in range(200):  # with no id for the broker, so that its repeats reach the workers
            with contextlib.suppress(nats.errors.Error, TimeoutError):
                await self._jetstream.publish("fleet.order.returned", json.dumps(event).encode())
                self.returns.append(name)
                return
            await asyncio.sleep(0.2)


async def make_trouble(cluster, killed, frozen, steady):
    await cluster.at_work(killed, frozen, steady)
    members = cluster.nodes()
    killed.kill()
    frozen.send_signal(signal.SIGSTOP)
    await until(lambda: len(cluster.nodes() & members) == 1, 60)
    await cluster.at_work(steady)
    frozen.send_signal(signal.SIGCONT)
    newcomer = cluster.start_worker()
    await cluster.at_work(frozen, newcomer)

    await asyncio.to_thread(cluster.postgres.kill)
    await asyncio.sleep(1.5 * LEASE_S)
    await asyncio.to_thread(cluster.postgres.start)
    await cluster.at_work(frozen, steady, newcomer)

    await asyncio.to_thread(cluster.nats.kill)
    await cluster.at_work(steady)
    await asyncio.to_thread(cluster.nats.start)
    refunds = cluster.count("ledger WHERE what = 'refunded'")
    await until(lambda: cluster.count("ledger WHERE what = 'refunded'") > refunds, 60)
    return [frozen, steady, newcomer]


async def shipped_on_the_bus(jetstream):
    last = (await jetstream.stream_info("FLEET")).state.last_seq
    messages = [await jetstream.get_msg("FLEET", number) for number in range(1, last + 1)]
    return [json.loads(it.data)["data"] for it in messages if it.subject == "fleet.order.shipped"]


@pytest.mark.timeout(400)
@pytest.mark.guarantee("EI-1", "EI-3")
async def test_what_was_acknowledged_happens_once_whatever_fails(tmp_path):
    async def quietly(_):
        pass

    with Cluster(tmp_path) as cluster:
        first = [cluster.start_worker() for _ in range(3)]
        broker = await nats.connect(
            cluster.nats.url, error_cb=quietly, max_reconnect_attempts=-1, reconnect_time_wait=0.2
        )
        async with perdure.Runtime(cluster.url) as client, broker:
            await until(lambda: len(cluster.nodes()) == 3, 60)
            load = Load(client, jetstream := broker.jetstream())
            async with asyncio.TaskGroup() as group:
                group.create_task(load.run())
                survivors = await make_trouble(cluster, *first)
                load.going = False

            async with asyncio.timeout(120):
                results = [await client.execution(name).result() for name in load.orders]
            assert results == [[*range(shop.PARTS)]] * len(load.orders)
            expected = [(name, what) for name in load.orders for what in ("opened", "shipped")]
            expected += [(name, "refunded") for name in load.returns]
            await until(lambda: cluster.count("ledger") >= len(expected), 60)

            async def all_announced():
                return set(load.orders) <= set(await shipped_on_the_bus(jetstream))

            await until(all_announced, 60)
            assert [it.poll() for it in survivors] == [None] * 3
            for worker in survivors:
                worker.terminate()
            assert [await asyncio.to_thread(it.wait, 60) for it in survivors] == [0] * 3
            assert Counter(await shipped_on_the_bus(jetstream)) == Counter(load.orders)

        assert Counter(cluster.postgres.sql("SELECT name, what FROM ledger")) == Counter(expected)
        await assert_no_stream_has_forked(cluster, load.orders)
        outages = await system_events(cluster.url, SystemDegraded)
        assert any("Writes failed" in it.reason for it in outages)


async def assert_no_stream_has_forked(cluster, orders):
    async with opened(cluster.url) as store:
        assert [it async for it in verify_store(store) if it.problems] == []
    found = await histories(cluster.url)
    epochs = {}
    for key, history in found.items():
        events = [entry.event for entry in history.entries]
        epochs[key] = [it.epoch for it in events if isinstance(it, InvokeStarted) and it.epoch]
        assert epochs[key] == sorted(epochs[key])
        if key in orders:
            assert sum(isinstance(it, SignalDelivered) for it in events) == shop.PARTS
    assert any(len(set(epochs[key])) > 1 for key in orders), "no order changed hands"
    # Two owners of one stream would each have made the same attempt.
    attempts = Counter(
        line.rpartition(" ")[0] for line in cluster.attempts.read_text().splitlines()
    )
    assert max(attempts.values()) == 1
