"""A database that crashes, and a link to it that breaks. Work stalls, and nothing else happens."""

import asyncio
import contextlib
from collections import Counter
from pathlib import Path

import pytest

import perdure
from perdure.engine.patience import persevere
from perdure.journal.system import SystemDegraded
from perdure.store import open_store
from perdure.store.operations import Claim, Join
from perdure.store.postgres import connections
from perdure.store.postgres.store import PostgresStore
from tests.engine import jobs
from tests.store.test_contract import Driver, creation
from tests.support.proxy import Proxy
from tests.support.sites import completed, entries, recorded, result_of
from tests.support.stores import Intercepted, assert_verifies, opened, sql, system_events, until
from tests.workflows import ledger

pytestmark = pytest.mark.postgres

STALLED = "Work waits until the store is back"


@perdure.workflow
async def careful(folder: str) -> str:
    try:
        await jobs.gate(folder)
        return await jobs.mark(folder, "after")
    except Exception:
        return await jobs.mark(folder, "the handler ran")


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(connections, "_ANSWER_S", 0.5)
    monkeypatch.setattr(connections, "_CONNECTING_S", 0.5)


def reconfigure(server, statement):
    server.sql(f"ALTER SYSTEM {statement}")
    server.sql("SELECT pg_reload_conf()")


@contextlib.contextmanager
def crashed(server, proxy):
    server.kill()
    yield
    server.start()


@contextlib.contextmanager
def cut_off(server, proxy):
    proxy.cut()
    yield
    proxy.mend()


@contextlib.contextmanager
def silent(server, proxy):
    proxy.black_hole()
    yield
    proxy.mend()


@contextlib.contextmanager
def read_only(server, proxy):
    reconfigure(server, "SET default_transaction_read_only = on")
    try:
        proxy.drop_connections()
        yield
    finally:
        reconfigure(server, "RESET default_transaction_read_only")


@contextlib.contextmanager
def standby(server, proxy):
    server.kill()
    (server.directory / "data" / "standby.signal").touch()
    server.start()
    try:
        yield
    finally:
        server.sql("SELECT pg_promote()")


@pytest.mark.guarantee("REC-10", "REC-11", "REC-12")
@pytest.mark.parametrize("outage", [crashed, cut_off, silent, read_only, standby])
async def test_an_outage_at_a_steps_result_stalls_the_work_and_is_recorded(
    own_server, folder, caplog, impatient, outage
):
    with Proxy(own_server.port) as proxy:
        async with perdure.Runtime(proxy.reroute(own_server.url), [careful]) as runtime:
            execution = await runtime.start(careful, folder)
            await until(lambda: jobs.runs(folder))
            with outage(own_server, proxy):
                Path(folder, "gate").touch()
                await until(lambda: STALLED in caplog.text)
                assert len(jobs.runs(folder)) == 1
            assert await result_of(execution) == "after"
            assert len(await entries(execution, "InvokeCompleted")) == 2
    assert [(it["name"], it["epoch"]) for it in jobs.runs(folder)] == [("gate", 1), ("after", 1)]
    event, *_ = await system_events(own_server.url, SystemDegraded)
    assert (event.scope, event.affected_workspaces) == ("trail_storage", [execution.key])
    await assert_verifies(own_server.url)


async def test_an_outage_longer_than_the_leases_costs_no_worker_its_work(own_server, folder):
    def runtime():
        return perdure.Runtime(own_server.url, jobs.WORKFLOWS, lease=2)

    async with runtime() as first, runtime() as second:
        executions = [await each.start(jobs.gated, folder) for each in (first, second)]
        await until(lambda: len(jobs.runs(folder)) == 4)
        own_server.kill()
        await asyncio.sleep(2)
        await asyncio.to_thread(own_server.start)
        await until(lambda: system_events(own_server.url, SystemDegraded))
        Path(folder, "gate").touch()
        await asyncio.gather(*map(result_of, executions))
    assert [run["epoch"] for run in jobs.runs(folder)] == [1] * 6


async def test_a_restart_in_the_middle_of_a_takeover_strands_nothing(own_server, folder):
    url, claims = own_server.url, []

    async def around(operations, commit):
        results = await commit(operations)
        claims.extend(n for it, n in zip(operations, results, strict=True) if type(it) is Claim)
        if len(claims) == 1 and claims[0]:
            claims.append("restarted")
            await asyncio.to_thread(own_server.restart)
        return results

    async with perdure.Runtime(url, [careful], lease=3) as dead:
        await asyncio.gather(*(dead.start(careful, folder, key=f"k{n}") for n in range(250)))
        await until(lambda: len(jobs.runs(folder)) == 250)
        dead._open.abort()
    Path(folder, "gate").touch()
    async with perdure.Runtime(Intercepted(await open_store(url), around), [careful]) as heir:
        results = await asyncio.gather(*(result_of(heir.execution(f"k{n}")) for n in range(250)))
    assert results == ["after"] * 250
    assert 0 < claims[0] < 250
    assert Counter(it["name"] for it in jobs.runs(folder))["after"] == 250
    await assert_verifies(url)


async def test_what_was_acknowledged_survives_a_crash_although_the_database_is_lax(own_server):
    reconfigure(own_server, "SET synchronous_commit = off")
    reconfigure(own_server, "SET wal_writer_delay = '10s'")
    try:
        async with perdure.Runtime(own_server.url) as client:
            await client.start(jobs.counting, 1, key="plain")
            await asyncio.to_thread(own_server.restart)
            await client.execution("plain").status()
            async with client.transaction() as tx:
                await tx.start(jobs.counting, 1, key="shared")
            await asyncio.to_thread(own_server.restart)
            assert [it.key async for it in client.executions()] == ["plain", "shared"]
        async with opened(own_server.url) as store:
            db = Driver(store)
            await db.join("a")
            await db.do(creation("k", owner="a"))
            await db.do(await db.next_write("k"))
            await asyncio.to_thread(own_server.restart)
            assert await persevere(db.bodies, "k") == [b"entry-0", b"entry-1"]
    finally:
        reconfigure(own_server, "RESET ALL")


async def test_a_commit_whose_reply_is_lost_counts_once(direct, proxy, folder):
    async with perdure.Runtime(proxy.reroute(direct), jobs.WORKFLOWS) as runtime:
        traps = [proxy.drop_reply(b"ExecutionStarted")]
        execution = await runtime.start(jobs.patient, folder)
        traps.append(proxy.drop_reply(b'"type":"Post"'))
        traps += [proxy.drop_reply(mark) for mark in (b'"consumed":["', b"ExecutionCompleted")]
        await execution.signal("go", "once")
        assert await result_of(execution) == "once"
        assert await completed(execution) == ["once"]
        assert len(await entries(execution, "SignalDelivered")) == 1
    assert all(trap.answered.is_set() and b"SERROR" not in trap.reply for trap in traps)
    assert len(jobs.runs(folder)) == 1
    await assert_verifies(direct)


async def test_a_shared_commit_whose_reply_is_lost_counts_once(direct, proxy):
    traps = [proxy.drop_reply(b"; COMMIT\0") for _ in range(3)]
    assert await asyncio.wait_for(ledger.run(proxy.reroute(direct)), 30) == [1] * 5
    assert ledger.rows(direct) == [1, 2, 3, 4, 5]
    assert all(b"SERROR" not in trap.reply and trap.answered.is_set() for trap in traps)
    await assert_verifies(direct)


async def test_a_commit_that_arrives_after_its_sender_gave_up_is_refused(direct, proxy):
    async with opened(proxy.reroute(direct)) as store:
        trap = proxy.hold_request(b'"node":"late"')
        with pytest.raises(perdure.StoreUnavailable):
            await store.commit([Join("late", 60_000, 0, [], [])])
        await store.commit([Join("next", 60_000, 0, [], [])])
        trap.release()
        await until(trap.answered.is_set)
    assert b"given this commit up" in trap.reply
    assert sql(direct, "SELECT id FROM perdure_nodes") == [("next",)]


@pytest.mark.parametrize("polls", [True, False], ids=["and polling", "and nothing else"])
async def test_a_signal_sent_while_nobody_listens_is_found(
    direct, proxy, folder, monkeypatch, polls
):
    if not polls:
        rarely = PostgresStore.traits._replace(poll_s=3600, slow_poll_s=3600)
        monkeypatch.setattr(PostgresStore, "traits", rarely)
    listeners = "SELECT pid FROM pg_stat_activity WHERE query LIKE 'LISTEN %'"
    worker = perdure.Runtime(proxy.reroute(direct), jobs.WORKFLOWS, lease=3600)
    async with worker, perdure.Runtime(direct) as client:
        execution = await worker.start(jobs.patient, folder, key="k")
        await recorded(execution, "ExecutionAwaiting")
        await until(lambda: sql(direct, listeners))
        if polls:
            trap = proxy.hold_request(b"LISTEN ")
            for _ in range(1000):
                proxy.hold_request(b"LISTEN ")
            proxy.drop_connections()
            await until(trap.sprung.is_set)
        else:
            proxy.cut()
        await client.execution("k").signal("go", "found")
        proxy.mend()
        assert await result_of(execution) == "found"
