"""How workers hear of work, with and without a pooler, and how little they ask meanwhile."""

import asyncio
import contextlib
import re
from datetime import datetime

import pytest

import perdure
from perdure.store import open_store
from perdure.store.postgres.store import PostgresStore
from tests.engine import jobs
from tests.support.servers import free_port
from tests.support.sites import recorded, result_of
from tests.support.stores import assert_verifies, opened, sql, until
from tests.workflows import ledger

pytestmark = pytest.mark.postgres

QUEUE = perdure.Queue("q", 4)
LISTENERS = "SELECT 1 FROM pg_stat_activity WHERE query LIKE 'LISTEN %'"


@perdure.workflow(queue=QUEUE)
async def relay(number: int) -> int:
    return await jobs.counting(3) + await perdure.receive("go", int) + await ledger.book(number)


@perdure.workflow(schedule=perdure.Cron("0 0 1 1 *"))
async def yearly(when: datetime) -> None:
    pass


@pytest.fixture
def pooled(store, pgbouncer):
    return f"{pgbouncer.url}?{store.partition('?')[2]}"


async def test_workers_behind_a_pooler_poll_and_do_each_thing_once(pooled, direct):
    sql(direct, "CREATE TABLE ledger (n integer)")
    async with contextlib.AsyncExitStack() as stack:
        runtimes = [perdure.Runtime(pooled, it) for it in [[], *[[relay, jobs.counting]] * 3]]
        client, *_ = await asyncio.gather(*map(stack.enter_async_context, runtimes))
        executions = [await client.start(relay, n) for n in range(20)]
        await asyncio.gather(*(it.signal("go", n) for n, it in enumerate(executions)))
        assert [await result_of(it) for it in executions] == [n + 4 for n in range(20)]
        assert not sql(direct, LISTENERS)
    assert ledger.rows(direct) == list(range(20))
    await assert_verifies(pooled)


async def test_transactions_that_have_all_of_a_poolers_sessions_let_others_through(pooled, direct):
    sql(direct, "CREATE TABLE ledger (n integer)")
    inside, crowded = [], asyncio.Event()

    @perdure.step(transactional=True, timeout=60)
    async def book(n: int):
        inside.append(await ledger.insert(n))
        await crowded.wait()

    @perdure.workflow
    async def flow():
        await asyncio.gather(*map(book, range(4)))

    async with perdure.Runtime(pooled, [flow, jobs.counting]) as runtime:
        execution = await runtime.start(flow)
        await until(lambda: len(inside) == 4)
        other = asyncio.create_task(runtime.start(jobs.counting, 3))
        await asyncio.sleep(0.05)
        crowded.set()
        await result_of(execution)
        assert await result_of(await other) == 3
    assert ledger.rows(direct) == [0, 1, 2, 3]


@pytest.mark.parametrize("way", ["listen", "PERDURE_LISTEN"])
async def test_with_a_direct_url_they_listen(pooled, postgres, folder, monkeypatch, way):
    rarely = PostgresStore.traits._replace(poll_s=3600, slow_poll_s=3600)
    monkeypatch.setattr(PostgresStore, "traits", rarely)
    options = {"listen": postgres.url}
    if way.isupper():
        monkeypatch.setenv(way, options.pop("listen"))
    async with perdure.Runtime(pooled, jobs.WORKFLOWS, lease=3600, **options):
        await until(lambda: postgres.sql(LISTENERS))
        async with perdure.Runtime(pooled) as client:
            execution = await client.start(jobs.patient, folder)
            await recorded(execution, "ExecutionAwaiting")
            await execution.signal("go", "heard")
            assert await result_of(execution) == "heard"


async def test_hints_alone_bring_mail_to_streams_in_memory(direct, monkeypatch):
    rarely = PostgresStore.traits._replace(poll_s=3600, slow_poll_s=3600)
    monkeypatch.setattr(PostgresStore, "traits", rarely)

    @perdure.workflow
    async def collect() -> list[int]:
        return [await perdure.receive("go", int) for _ in range(10)]

    async def feed(execution):
        for number in range(10):
            await execution.signal("go", number)

    async with (
        perdure.Runtime(direct, [collect], lease=3600) as worker,
        perdure.Runtime(direct) as client,
    ):
        for keys in (["with two spaces"], ["é" * 200], [f"k{n}" for n in range(20)]):
            executions = [await worker.start(collect, key=key) for key in keys]
            await asyncio.gather(*(feed(client.execution(key)) for key in keys))
            assert [await result_of(it) for it in executions] == [[*range(10)]] * len(keys)


async def test_a_direct_url_that_leads_elsewhere_is_refused(pooled, account):
    async def refused(url):
        with pytest.raises(perdure.UsageError, match="Cannot listen"):
            await open_store(pooled, listen=url)

    for wrong in (pooled, account.as_superuser):
        await refused(wrong)
    async with opened(f"{account.as_superuser}?{pooled.partition('?')[2]}"):
        await refused(account.as_superuser)
    with pytest.raises(perdure.StoreUnavailable, match="nothing accepts"):
        await open_store(pooled, listen=f"postgresql://u@127.0.0.1:{free_port()}/db")


@pytest.mark.parametrize("way", ["direct", "pooled"])
async def test_an_idle_worker_sends_at_most_two_queries_a_second(request, postgres, account, way):
    postgres.sql(f"ALTER DATABASE {account.name} SET log_statement = 'all'")
    server = postgres if way == "direct" else request.getfixturevalue("pgbouncer")
    url = f"{server.url.rpartition('/')[0]}/{account.name}"
    now = asyncio.get_running_loop().time

    def queries():
        return len(re.findall("LOG:  (?:statement|execute)", postgres.log.read_text()))

    async with perdure.Runtime(url, [relay, jobs.counting, yearly]):
        await asyncio.sleep(2.5)  # behind a pooler, it looks more often just after its own commits
        before, began = queries(), now()
        await asyncio.sleep(5)
        assert 0 < queries() - before <= 2 * (now() - began)
