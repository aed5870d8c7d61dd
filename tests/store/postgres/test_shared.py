"""Transactions that a user's SQL shares, where PostgreSQL differs from SQLite."""

import asyncio
import contextlib
import itertools
import multiprocessing
import os
import signal

import asyncpg
import psycopg
import pytest
from psycopg.rows import dict_row

import perdure
from tests.engine import jobs
from tests.support.sites import result_of
from tests.support.stores import assert_verifies, connection_to, opened, sql, until
from tests.workflows import ledger
from tests.workflows.test_transactions import ONCE_EACH, workflow_of

pytestmark = pytest.mark.postgres


@perdure.workflow(queue=perdure.Queue("q", 1))
async def queued(steps: int) -> int:
    return await jobs.counting(steps)


@pytest.fixture
async def runtime(store):
    sql(store, "CREATE TABLE ledger (n integer)")
    async with perdure.Runtime(store, jobs.WORKFLOWS) as runtime:
        yield runtime


@contextlib.contextmanager
def victim(store, key, number, moments, nth, **options):
    """A worker that sends itself a signal after the nth call that is one of `moments`."""
    passed = itertools.count(1)

    async def around(what, call):
        result = await call()
        if what in moments and result != [] and next(passed) == nth:
            os.kill(os.getpid(), number)
        return result

    process = multiprocessing.get_context("fork").Process(
        target=lambda: asyncio.run(ledger.run(store, around, key, **options))
    )
    process.start()
    try:
        stopped = os.waitid(os.P_PID, process.pid, os.WEXITED | os.WSTOPPED | os.WNOWAIT)
        assert stopped.si_status == number
        yield process
    finally:
        process.kill()
        process.join()


def test_each_row_is_written_once_wherever_the_process_is_killed(store):
    for nth in range(1, 11):
        with victim(store, f"k{nth}", signal.SIGKILL, ["apply", "commit"], nth):
            sql(store, "UPDATE perdure_nodes SET expires_at = 0")
        assert (asyncio.run(ledger.run(store, key=f"k{nth}")), ledger.rows(store)) == ONCE_EACH
        sql(store, "DELETE FROM ledger")
    asyncio.run(assert_verifies(store))


@pytest.mark.guarantee("EI-1")
@pytest.mark.parametrize("moment", ["execute", "apply"], ids=["in its body", "with its write"])
def test_a_worker_frozen_in_a_transaction_is_replaced_and_commits_nothing(store, moment):
    with victim(store, "k", signal.SIGSTOP, [moment], 1, lease=1) as frozen:
        assert sql(store, "SELECT 1 FROM pg_stat_activity WHERE state = 'idle in transaction'")
        assert asyncio.run(asyncio.wait_for(ledger.run(store, key="k"), 60)) == [1] * 5
        finished = asyncio.run(assert_verifies(store))["k"]
        os.kill(frozen.pid, signal.SIGCONT)
        frozen.join(60)
        assert frozen.exitcode == 0
    assert ledger.rows(store) == [1, 2, 3, 4, 5]
    assert asyncio.run(assert_verifies(store))["k"].entries == finished.entries


async def test_a_step_may_last_longer_than_the_lease_and_others_go_on_meanwhile(store):
    async def body():
        await ledger.insert(1)
        inside.append(await perdure.current_transaction().execute("SELECT pg_sleep(1.2)"))
        await asyncio.sleep(1.2)
        await others_done.wait()

    inside, others_done, flow = [], asyncio.Event(), workflow_of(body, timeout=60)
    async with perdure.Runtime(store, [flow, jobs.counting], lease=1) as runtime:
        execution = await runtime.start(flow)
        await until(lambda: inside)
        assert await result_of(await runtime.start(jobs.counting, 3)) == 3
        others_done.set()
        await result_of(execution)
    assert (len(inside), ledger.rows(store)) == (1, [1])


@pytest.mark.parametrize("fault", ["cut", "black_hole"])
async def test_a_link_that_fails_under_a_steps_sql_does_not_fail_the_step(direct, proxy, fault):
    errors = []

    async def body():
        await ledger.insert(1)
        if not errors:
            getattr(proxy, fault)()
        try:
            await ledger.insert(2)
        except perdure.StoreUnavailable as error:
            errors.append(error)
            proxy.mend()

    async with perdure.Runtime(proxy.reroute(direct), [flow := workflow_of(body)]) as runtime:
        await result_of(await runtime.start(flow))
    assert (len(errors), ledger.rows(direct)) == (1, [1, 2])


async def test_a_step_that_times_out_in_a_statement_lets_go_of_its_locks(runtime, store):
    async def body():
        await ledger.insert(1)
        await perdure.current_transaction().execute("SELECT pg_sleep(600)")

    async with perdure.Runtime(store, [flow := workflow_of(body, timeout=0.3)]) as worker:
        with pytest.raises(perdure.StepTimeout):
            await result_of(await worker.start(flow))
        async with runtime.transaction(30) as tx:
            await tx.execute("LOCK ledger")
    assert ledger.rows(store) == []


async def test_steps_that_deadlock_both_succeed(store):
    sql(store, "CREATE TABLE ledger AS SELECT n, 0 AS uses FROM generate_series(1, 2) AS n")
    holding = []

    @perdure.step(transactional=True, timeout=60)
    async def use(order: list[int]):
        for n in order:
            tx = perdure.current_transaction()
            await tx.execute("UPDATE ledger SET uses = uses + 1 WHERE n = ?", [n])
            holding.append(n)
            await until(lambda: len(holding) > 1)

    @perdure.workflow
    async def flow():
        await asyncio.gather(use([1, 2]), use([2, 1]))

    async with perdure.Runtime(store, [flow]) as runtime:
        await result_of(await runtime.start(flow))
    assert (len(holding), sql(store, "SELECT uses FROM ledger")) == (5, [(2,), (2,)])


async def test_a_role_that_the_sql_takes_on_binds_only_that_sql(store, account):
    async def body():
        tx = perdure.current_transaction()
        await tx.execute(f"SET LOCAL ROLE {account.name}")
        return (await tx.execute("SELECT current_user"))[0][0]

    async with perdure.Runtime(store, [flow := workflow_of(body)]) as runtime:
        async with runtime.transaction() as tx:
            await tx.execute(f"SET LOCAL ROLE {account.name}")
            execution = await tx.start(flow)
            assert await tx.execute("SELECT current_user") == [(account.name,)]
        assert await result_of(execution) == account.name


async def test_sql_that_would_take_over_the_transaction_is_refused(runtime, store):
    async with runtime.transaction() as tx:
        await tx.execute("INSERT INTO ledger VALUES (1)")
        for statement in (
            *("COMMIT", "end", "ROLLBACK", "abort", "BEGIN", "/* a */ ; -- b\n COMMIT"),
            *("PREPARE TRANSACTION 'a'", "SET search_path = a", "DISCARD ALL"),
            *("SET TRANSACTION READ ONLY", "SET LOCAL transaction_read_only = on"),
        ):
            with pytest.raises(perdure.UsageError, match="belong to perdure"):
                await tx.execute(statement)
        assert ledger.rows(store) == []
    assert ledger.rows(store) == [1]


async def test_errors_that_the_sql_asked_for_are_its_own(runtime, store):
    with connection_to(store) as other:
        other.execute("LOCK ledger")
        async with runtime.transaction() as tx:
            with pytest.raises(asyncpg.LockNotAvailableError):
                await tx.execute("LOCK ledger NOWAIT")
            with pytest.raises(asyncpg.DataError):
                await tx.execute("SELECT 1 + ?", ["one"])
            assert await tx.execute("SELECT $1::jsonb ? 'a'", ['{"a": 1}']) == [(True,)]
    sql(
        store,
        "CREATE FUNCTION veto() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'no'; END $$; "
        "CREATE CONSTRAINT TRIGGER veto AFTER INSERT ON ledger INITIALLY DEFERRED "
        "FOR EACH ROW EXECUTE FUNCTION veto()",
    )
    with pytest.raises(asyncpg.RaiseError):
        async with runtime.transaction() as tx:
            await tx.execute("INSERT INTO ledger VALUES (1)")
    assert await result_of(await runtime.start(jobs.counting, 3)) == 3


async def test_a_table_may_change_between_two_uses_of_a_statement(runtime, store):
    sql(store, "INSERT INTO ledger VALUES (1)")
    for row in [(1,), (1, 0)]:
        async with runtime.transaction() as tx:
            assert await tx.execute("SELECT * FROM ledger") == [row]
        sql(store, "ALTER TABLE ledger ADD COLUMN IF NOT EXISTS more integer DEFAULT 0")


@pytest.mark.parametrize("way", ["start_in", "transaction"])
async def test_a_callers_open_transaction_stalls_nobody(runtime, store, way):
    async with contextlib.AsyncExitStack() as stack:
        client = await stack.enter_async_context(perdure.Runtime(store))
        await stack.enter_async_context(perdure.Runtime(store, [queued]))
        async with contextlib.AsyncExitStack() as transaction:
            if way == "start_in":
                db = transaction.enter_context(connection_to(store))
                pending = [client.start_in(db, it, 3) for it in (jobs.counting, queued)]
            else:
                tx = await transaction.enter_async_context(client.transaction(60))
                pending = [await tx.start(it, 3) for it in (jobs.counting, queued)]
            async with asyncio.timeout(30), perdure.Runtime(store, jobs.WORKFLOWS):
                for workflow in (jobs.counting, queued):
                    assert await (await runtime.start(workflow, 4)).result() == 6
        assert [await result_of(it) for it in pending] == [3, 3]


@pytest.mark.parametrize("end", ["commit", "rollback"])
async def test_a_client_that_starts_the_key_of_an_open_transaction_waits_for_it(
    runtime, store, end
):
    async with perdure.Runtime(store) as client:
        with connection_to(store) as db:
            runtime.start_in(db, jobs.counting, 3, key="k")
            same = asyncio.create_task(client.start(jobs.counting, 3, key="k"))
            await until(lambda: sql(store, "SELECT 1 FROM pg_locks WHERE NOT granted"))
            assert await result_of(await runtime.start(jobs.counting, 4)) == 6
            assert not same.done()
            getattr(db, end)()
        assert await result_of(await same) == 3


async def test_start_in_refuses_a_connection_that_it_cannot_share(runtime, store, account):
    def refused(connection, words):
        with pytest.raises(perdure.UsageError, match=words):
            runtime.start_in(connection, jobs.counting, 1)

    with connection_to(store, autocommit=True) as db:
        refused(db, "no open transaction")
        refused(db.cursor(), "not a Cursor")
    async with await psycopg.AsyncConnection.connect(account.as_superuser) as db:
        refused(db, "blocking one")
    with connection_to(account.as_superuser) as db:
        refused(db, "not to the store's database")
        async with opened(f"{account.as_superuser}?{store.partition('?')[2]}"):
            refused(db, "not to the store's database")
    assert [it async for it in runtime.executions()] == []


@pytest.mark.parametrize("level", [None, psycopg.IsolationLevel.SERIALIZABLE])
@pytest.mark.parametrize(
    "options",
    [{"cursor_factory": psycopg.ClientCursor}, {"row_factory": dict_row}],
    ids=["as Django", "dicts"],
)
async def test_start_in_works_on_any_thread_and_leaves_the_connection_as_it_was(
    runtime, store, options, level
):
    def view():
        with connection_to(store, **options) as db:
            db.isolation_level = level
            settings = "SELECT name, setting FROM pg_settings WHERE name !~ '^plpgsql'"
            before = db.execute(settings).fetchall()
            for _ in range(2):
                execution = runtime.start_in(db, jobs.counting, 3, key="100%s'")
            assert db.execute(settings).fetchall() == before
        return execution

    assert await result_of(await asyncio.to_thread(view)) == 3
