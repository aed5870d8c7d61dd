"""Transactional steps. `book` gives how often its row is in the table, so 1 means exactly once."""

import asyncio
import itertools
import sqlite3
import sys

import asyncpg
import pytest

import perdure
from perdure.store import open_store
from perdure.store.locations import is_postgres
from tests.support.sites import entries, result_of
from tests.support.stores import assert_verifies, sql, until
from tests.workflows import ledger
from tests.workflows.ledger import Meddled, book, bookkeeping, insert, rows

ONCE_EACH = [1] * 5, [1, 2, 3, 4, 5]


def workflow_of(body, **options):
    step = perdure.step(transactional=True, **options)(body)

    @perdure.workflow
    async def flow():
        return await step()

    return flow


async def test_each_row_is_written_once_over_restarts(site, store):
    assert (await site.run(bookkeeping), rows(store)) == ONCE_EACH


async def test_each_row_is_written_once_wherever_the_process_is_killed(tmp_path, pytestconfig):
    killer = await asyncio.create_subprocess_exec(
        sys.executable, "-m", ledger.__name__, tmp_path, cwd=pytestconfig.rootpath
    )
    assert await killer.wait() == 0
    stores = [str(path) for path in tmp_path.glob("*.db")]
    assert len(stores) > 25
    assert {len(rows(store)) for store in stores} == {0, 1, 2, 3, 4, 5}

    async def resume(store):
        assert (await ledger.run(store), rows(store)) == ONCE_EACH
        await assert_verifies(store)

    await asyncio.gather(*map(resume, stores))


@pytest.mark.parametrize("nth", [1, 3, 4, 5])
@pytest.mark.parametrize("fault", ["begin", "execute", "apply", "commit", "landed commit"])
async def test_a_storage_error_neither_fails_a_step_nor_repeats_its_sql(store, fault, nth):
    calls, failed = itertools.count(1), []

    async def around(what, call):
        if not fault.endswith(what) or next(calls) != nth:
            return await call()
        failed.append(await call() if fault == "landed commit" else None)
        raise perdure.StoreUnavailable("The disk hiccuped.")

    assert (await asyncio.wait_for(ledger.run(store, around), 30), rows(store)) == ONCE_EACH
    assert failed
    await assert_verifies(store)


@pytest.mark.sqlite
async def test_a_full_disk_is_not_the_outcome_even_if_the_body_wraps_the_error(store):
    opened = await open_store(store)
    limit = opened._database._db.execute

    async def body():
        try:
            await insert(1)
            await perdure.current_transaction().execute("CREATE TABLE big AS SELECT zeroblob(9e6)")
        except perdure.StoreUnavailable as error:
            limit("PRAGMA max_page_count = 100000")
            raise RuntimeError("could not book") from error

    limit("PRAGMA max_page_count = 500")
    async with perdure.Runtime(opened, [flow := workflow_of(body)]) as runtime:
        await result_of(await runtime.start(flow))
        assert limit("PRAGMA max_page_count").fetchone() == (100000,)
    assert rows(store) == [1]


@pytest.mark.parametrize("fault", ["begin", "commit"])
async def test_a_damaged_store_stops_the_worker_and_not_the_workflow(store, fault):
    async def around(what, call):
        if what == fault:
            raise perdure.StoreDamaged("The file is damaged.")
        return await call()

    with pytest.raises(perdure.StoreDamaged):
        await ledger.run(store, around)
    sql(store, "UPDATE perdure_nodes SET expires_at = 0")
    assert (await ledger.run(store), rows(store)) == ONCE_EACH


async def test_an_owner_that_was_replaced_commits_none_of_its_sql(store):
    seen = []

    async def around(what, call):
        if what == "begin" and not seen:
            seen.append(what)
            # As another worker does that takes over.
            sql(store, "UPDATE perdure_streams SET epoch = epoch + 1 WHERE key = 'books'")
        elif what in ("commit", "rollback"):
            seen.append(what)
        return await call()

    assert (await ledger.run(store, around), rows(store)) == ONCE_EACH
    assert seen[:2] == ["begin", "rollback"]


async def test_a_failed_attempt_is_rolled_back_and_its_retry_commits(site, store):
    runs = itertools.count(1)

    async def body():
        await insert(run := next(runs))
        if run < 3:
            raise OSError

    await site.run(workflow_of(body, retry=perdure.Retry(3, backoff=0)))
    assert rows(store) == [3]


async def raises():
    await insert(1)
    raise KeyError


async def waits():
    await insert(1)
    await asyncio.Event().wait()


async def never_stops_writing():
    while True:
        await insert(1)


async def swallows_its_time_out():
    try:
        await waits()
    except asyncio.CancelledError:
        return


async def returns_the_unstorable():
    await insert(1)
    return object()


async def returns_the_unfit() -> int:
    await insert(1)
    return "one"


async def breaks_a_deferred_constraint():
    await insert(1)
    tx = perdure.current_transaction()
    await tx.execute("CREATE TABLE once (n integer UNIQUE DEFERRABLE INITIALLY DEFERRED)")
    await tx.execute("INSERT INTO once VALUES (1), (1)")


async def hides_a_rollback():
    await insert(1)
    tx = perdure.current_transaction()
    await tx.execute("CREATE UNIQUE INDEX once ON ledger (n)")
    with pytest.raises(sqlite3.IntegrityError):
        await tx.execute("INSERT OR ROLLBACK INTO ledger VALUES (1)")


@pytest.mark.parametrize(
    ("body", "error"),
    [
        (raises, KeyError),
        (waits, perdure.StepTimeout),
        (never_stops_writing, perdure.StepTimeout),
        (swallows_its_time_out, perdure.StepTimeout),
        (returns_the_unstorable, perdure.BadValue),
        (returns_the_unfit, perdure.BadValue),
    ],
)
@pytest.mark.parametrize("queued", [False, True])
async def test_a_step_that_does_not_succeed_leaves_no_row(calm_site, store, body, error, queued):
    timeout = 0.02 if error is perdure.StepTimeout else 30
    flow = workflow_of(body, timeout=timeout, queue=perdure.Queue("q") if queued else None)
    with pytest.raises(error):
        await calm_site.run(flow)
    assert rows(store) == []


async def test_a_transaction_that_cannot_commit_fails_its_step(calm_site, store):
    body, error = hides_a_rollback, sqlite3.IntegrityError
    if is_postgres(store):
        body, error = breaks_a_deferred_constraint, asyncpg.UniqueViolationError
    with pytest.raises(error):
        await calm_site.run(workflow_of(body))
    assert rows(store) == []


async def test_a_step_that_the_workflow_gives_up_is_rolled_back(calm_site, store):
    inside = asyncio.Event()

    @perdure.step(transactional=True, timeout=60)
    async def slow():
        await insert(1)
        inside.set()
        await asyncio.Event().wait()

    @perdure.step
    async def race():
        await inside.wait()

    @perdure.workflow
    async def flow():
        task = asyncio.create_task(slow())
        await race()
        task.cancel()
        await book(2)

    await calm_site.run(flow)
    assert rows(store) == [2]


async def test_a_cancel_that_overtakes_the_last_step_takes_its_sql_with_it(store):
    async def body():
        await insert(1)

    async def around(what, call):
        if what == "begin":
            await client.execution("k").cancel()
        return await call()

    flow, meddled = workflow_of(body), Meddled(await open_store(store), around)
    async with perdure.Runtime(store) as client, perdure.Runtime(meddled, [flow]) as worker:
        with pytest.raises(perdure.Cancelled):
            await result_of(await worker.start(flow, key="k"))
    assert rows(store) == []


async def test_leaving_the_runtime_rolls_back_and_the_next_worker_runs_the_step(calm_site, store):
    async def body():
        await insert(1)
        await calm_site.gated.fn("a")

    execution = await calm_site.start(workflow_of(body, timeout=60))
    await until(lambda: calm_site.ran)
    await calm_site.stop()
    assert rows(store) == []
    calm_site.gates["a"].set()
    await calm_site.restart()
    await result_of(execution)
    assert rows(store) == [1]


@pytest.mark.sqlite
async def test_a_backlog_of_transactions_lets_other_writes_and_other_workers_through(store):
    done = asyncio.Event()

    @perdure.step(transactional=True)
    async def slow(n: int):
        await insert(n)
        await asyncio.sleep(0 if done.is_set() else 0.05)
        ran.append(n)

    @perdure.workflow
    async def flow():
        await asyncio.gather(*map(slow, range(200)))

    ran = []
    async with perdure.Runtime(store) as client, perdure.Runtime(store, [flow]) as worker:
        execution = await worker.start(flow, key="k")
        await until(lambda: ran)
        for runtime in (worker, client):
            await runtime.execution("k").signal("hello")
        assert len(ran) < 200
        done.set()
        await result_of(execution)
        assert len(await entries(execution, "InvokeStarted")) == 200
    assert rows(store) == list(range(200))


async def test_misuse_is_an_error_and_never_a_wait(calm_site, store):
    kept = []

    async def body():
        kept.append(perdure.current_transaction())
        for call in (lambda: runtime.start(flow), runtime.transaction().__aenter__):
            with pytest.raises(perdure.UsageError, match="inside one of its transactions"):
                await call()
        kept.append(asyncio.create_task(outlive()))

    async def outlive():
        await calm_site.gates["end"].wait()
        await runtime.execution("k").status()
        perdure.current_transaction()

    async with perdure.Runtime(store, [flow := workflow_of(body)]) as runtime:
        await result_of(await runtime.start(flow, key="k"))
        calm_site.gates["end"].set()
        with pytest.raises(perdure.UsageError, match="has ended"):
            await kept[0].execute("SELECT 1")
        with pytest.raises(perdure.UsageError, match="transactional=True"):
            await kept[1]
    with pytest.raises(perdure.UsageError, match="async def"):
        perdure.step(transactional=True, name="plain")(lambda: None)
