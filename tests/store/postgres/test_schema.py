"""Making a store and migrating it, among rivals and with deaths."""

import asyncio
import contextlib
import multiprocessing
import subprocess

import pytest

import perdure
from perdure.engine.patience import persevere
from perdure.store import open_store
from perdure.store.postgres import schema
from perdure.store.postgres.address import Address
from tests.engine import jobs
from tests.support import servers
from tests.support.sites import result_of
from tests.support.stores import assert_verifies, connection_to, opened, sql, until

pytestmark = pytest.mark.postgres

RIVALS = 6
WAITING = "SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock'"


def _open(url, gate):
    async def work():
        async with perdure.Runtime(url) as runtime:
            await runtime.start(jobs.counting, 2)

    gate.wait()
    asyncio.run(work())


@contextlib.contextmanager
def rivals(url, count=RIVALS):
    """Processes that open the store at one moment, with this one's code, and start a workflow."""
    forking = multiprocessing.get_context("fork")
    gate = forking.Barrier(count)
    processes = [forking.Process(target=_open, args=[url, gate]) for _ in range(count)]
    try:
        for process in processes:
            process.start()
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.join()


def exit_codes(processes):
    for process in processes:
        process.join(60)
    return [process.exitcode for process in processes]


async def results(url):
    async with perdure.Runtime(url, jobs.WORKFLOWS) as runtime:
        found = [await result_of(runtime.execution(it.key)) async for it in runtime.executions()]
    await assert_verifies(url)
    return found


def add_formats(monkeypatch, *steps):
    files = {f"format_{number}": it for number, it in enumerate(steps, schema.FORMAT_VERSION + 1)}
    real = schema._file
    monkeypatch.setattr(schema, "_file", lambda name: files.get(name) or real(name))
    monkeypatch.setattr(schema, "FORMAT_VERSION", schema.FORMAT_VERSION + len(steps))


def test_many_processes_make_one_store(store):
    with rivals(store) as processes:
        assert exit_codes(processes) == [0] * RIVALS
    assert sql(store, "SELECT version FROM perdure_format") == [(schema.FORMAT_VERSION,)]
    assert asyncio.run(results(store)) == [1] * RIVALS


def test_rivals_take_each_step_of_a_migration_once(store, monkeypatch):
    with rivals(store, 1) as processes:
        assert exit_codes(processes) == [0]
    add_formats(
        monkeypatch,
        "CREATE TABLE steps AS SELECT 2 AS n; SELECT pg_sleep(0.2);",
        "INSERT INTO steps VALUES (3); ALTER TABLE streams ADD COLUMN more text;",
    )
    with rivals(store) as processes:
        assert exit_codes(processes) == [0] * RIVALS
    assert sql(store, "SELECT n FROM perdure_steps ORDER BY n") == [(2,), (3,)]
    assert asyncio.run(results(store)) == [1] * (RIVALS + 1)


@pytest.mark.parametrize("session_too", [False, True])
def test_a_process_killed_while_it_migrates_leaves_no_half(direct, monkeypatch, session_too):
    store = direct  # or those who wait would have all of a pooler's sessions
    add_formats(monkeypatch, "INSERT INTO public.steps VALUES (2);")
    sql(store, "CREATE TABLE steps (n integer)")
    with connection_to(store) as obstacle, contextlib.ExitStack() as stack:
        obstacle.execute("LOCK steps")
        (victim,) = stack.enter_context(rivals(store, 1))
        ((session,),) = asyncio.run(until(lambda: sql(store, WAITING)))
        others = stack.enter_context(rivals(store, 2))
        asyncio.run(until(lambda: len(sql(store, WAITING)) == 3))
        victim.kill()
        if session_too:
            sql(store, "SELECT pg_terminate_backend(?)", session)
        obstacle.rollback()
        assert exit_codes(others) == [0, 0]
    assert sql(store, "SELECT n FROM steps") == [(2,)]
    assert asyncio.run(results(store)) == [1, 1]


async def test_a_commit_waits_for_a_migration(store, monkeypatch):
    sql(store, "CREATE TABLE steps (n integer)")
    async with perdure.Runtime(store) as client:
        add_formats(monkeypatch, "INSERT INTO public.steps VALUES (2);")
        with connection_to(store) as obstacle:
            obstacle.execute("LOCK steps")
            migrating = asyncio.create_task(open_store(store))
            await until(lambda: sql(store, WAITING))
            starting = asyncio.create_task(client.start(jobs.counting, 2))
            await until(lambda: len(sql(store, WAITING)) == 2)
        await (await migrating).close()
        await starting
    assert await results(store) == [1]


async def test_a_busy_worker_outlives_migrations(store, monkeypatch):
    async def work():
        while not done:
            execution = await runtime.start(jobs.counting, 3)
            assert await execution.result() == 3
            await execution.journal()

    done = False
    async with perdure.Runtime(store, jobs.WORKFLOWS) as runtime, asyncio.TaskGroup() as group:
        for _ in range(6):
            group.create_task(work())
        for number in range(8):
            add_formats(monkeypatch, f"ALTER TABLE streams ADD COLUMN more_{number} text;")
            await (await persevere(open_store, store)).close()
        done = True
    await assert_verifies(store)


async def test_a_newer_format_is_refused_and_left_alone(store):
    async with opened(store):
        sql(store, "UPDATE perdure_format SET version = 99")
    with pytest.raises(perdure.StoreError, match=r"format 99.*Upgrade perdure"):
        await open_store(store)
    assert sql(store, "SELECT version FROM perdure_format") == [(99,)]


@pytest.mark.parametrize(
    "theirs",
    [
        ["TABLE perdure_orders (n integer)"],
        [f"TABLE perdure_{name} (n integer)" for name in ("format", "streams", "chunks")],
        ["FUNCTION perdure_read_meter() RETURNS integer RETURN 1"],
        ["SEQUENCE perdure_inbox_positions"],
    ],
)
async def test_a_schema_that_is_in_other_use_is_refused_and_left_alone(store, theirs):
    name = Address.parse(store).schema
    sql(store, f"CREATE SCHEMA {name}")
    for each in theirs:
        sql(store, f"CREATE {each}")
    with pytest.raises(perdure.StoreError, match=r"not a perdure store.*\?schema=NAME"):
        await open_store(store)
    contents = "SELECT count(*) FROM pg_depend WHERE refobjid = ?::regnamespace"
    assert sql(store, contents, name) == [(len(theirs),)]


@pytest.mark.parametrize(
    ("setting", "words"),
    [("ENCODING 'LATIN1' TEMPLATE template0", "encoding LATIN1"), ("", "read committed")],
)
async def test_a_database_that_is_set_up_wrongly_is_refused(postgres, setting, words):
    postgres.sql(f"CREATE DATABASE odd {setting}")
    try:
        postgres.sql("ALTER DATABASE odd SET default_transaction_isolation = serializable")
        with pytest.raises(perdure.StoreError, match=words):
            await open_store(f"{postgres.url.rpartition('/')[0]}/odd")
    finally:
        postgres.sql("DROP DATABASE odd WITH (FORCE)")


async def test_a_dump_restores_into_another_database_and_its_work_finishes(
    direct, postgres, account, folder
):
    name = Address.parse(direct).schema
    async with perdure.Runtime(direct, jobs.WORKFLOWS, lease=0.5) as runtime:
        await (await runtime.start(jobs.counting, 3)).result()
        await runtime.start(jobs.patient, folder, key="waiting")
        dump = [servers.find("pg_dump"), f"--schema={name}", "--format=custom", postgres.url]
        archive = await asyncio.to_thread(subprocess.check_output, dump)
    restore = [servers.find("pg_restore"), "--exit-on-error", f"--dbname={account.as_superuser}"]
    await asyncio.to_thread(subprocess.check_output, restore, input=archive)
    copy = f"{account.as_superuser}?schema={name}"
    async with perdure.Runtime(copy) as client:
        await client.execution("waiting").signal("go", "on")
        await client.start(jobs.counting, 2)
    assert await results(copy) == [3, "on", 1]
