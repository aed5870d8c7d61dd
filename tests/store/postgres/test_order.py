"""What goes by the database, and not by any worker: leases, claims and the order of mail."""

import asyncio
from pathlib import Path

import pytest

import perdure
from perdure.store.operations import Keep
from perdure.store.records import Note
from tests.engine import jobs
from tests.store.test_contract import Driver, creation, post
from tests.support.sites import HOUR, MovableClock, result_of
from tests.support.stores import assert_verifies, opened, sql, until

pytestmark = pytest.mark.postgres


@pytest.mark.guarantee("EI-1")
@pytest.mark.parametrize("error", [5 * HOUR, -5 * HOUR], ids=["ahead", "behind"])
async def test_a_wrong_clock_neither_takes_a_lease_nor_keeps_one(store, folder, error):
    clock = MovableClock()
    clock.wall_error = error
    async with (
        perdure.Runtime(store, jobs.WORKFLOWS, lease=2) as right,
        perdure.Runtime(store, jobs.WORKFLOWS, lease=2, clock=clock) as wrong,
    ):
        executions = [await it.start(jobs.gated, folder) for it in (right, wrong)]
        await until(lambda: len(jobs.runs(folder)) == 4)
        leases = "SELECT min(expires_at) FROM perdure_nodes"
        ((first,),) = sql(store, leases)
        await until(lambda: sql(store, leases)[0][0] > first + 2000)
        assert [run["epoch"] for run in jobs.runs(folder)] == [1] * 4
        wrong._open.abort()
        await until(lambda: len(jobs.runs(folder)) == 5)
        Path(folder, "gate").touch()
        for execution in executions:
            await result_of(right.execution(execution.key))
    await assert_verifies(store)


async def test_nodes_that_claim_at_once_share_nothing(store):
    async with opened(store) as one, opened(store) as two, opened(store) as three:
        nodes = {"a": Driver(one), "b": Driver(two), "c": Driver(three)}
        await asyncio.gather(*(db.join(node) for node, db in nodes.items()))
        await one.commit([creation(f"k{n}") for n in range(100)])

        async def claim_all(node):
            total = 0
            while count := await nodes[node].claim(node, 3):
                total += count
            return node, 1, total

        claimed = await asyncio.gather(*map(claim_all, nodes))
    owned = sql(
        store, "SELECT owner, epoch, count(*) FROM perdure_streams GROUP BY 1, 2 ORDER BY 1"
    )
    assert owned == [it for it in claimed if it[2]]


async def test_mail_that_commits_late_is_neither_overtaken_nor_skipped(store):
    async with opened(store) as slow, opened(store) as quick:
        db = Driver(quick)
        await db.do(creation("k"))
        stalled = await slow.begin()
        await stalled.apply([post("k", "first")])
        second = asyncio.create_task(db.do(post("k", "second")))
        while not sql(store, "SELECT 1 FROM pg_locks WHERE NOT granted"):
            assert not second.done()
            await asyncio.sleep(0)
        assert await db.mail("k") == []
        await stalled.commit()
        await second
        assert await db.mail("k") == ["first", "second"]


async def test_news_that_commits_late_is_not_skipped(store):
    async with opened(store) as slow, opened(store) as quick:
        db = Driver(quick)
        await db.join("a")
        writes = []
        for key in ("early", "late"):
            await db.do(creation(key, owner="a"))
            writes.append(await db.next_write(key, effects=[Keep(Note(key, "state", "s", b"1"))]))
        _, mark = await quick.news(None)
        stalled = await slow.begin()
        await stalled.apply([writes[1]])
        await db.do(writes[0])
        keys, mark = await quick.news(mark)
        assert keys == ["early"]
        await stalled.commit()
        assert "late" in (await quick.news(mark))[0]
