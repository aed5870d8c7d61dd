"""Starting a workflow in a caller's transaction, and the SQL that a shared one accepts."""

import asyncio
import contextlib
import functools
import sqlite3
import threading

import asyncpg
import pytest

import perdure
from perdure.store.locations import is_postgres
from tests.support.sites import result_of
from tests.support.stores import connection_to
from tests.workflows.ledger import rows


@perdure.workflow
async def ship(order: int) -> int:
    return order


@perdure.workflow(queue=perdure.Queue("post"))
async def post(order: int) -> int:
    return order


@pytest.fixture
async def runtime(store):
    async with perdure.Runtime(store) as client:
        async with client.transaction() as tx:
            await tx.execute("CREATE TABLE ledger (n integer)")
        yield client


@pytest.fixture
def db(runtime, store):
    shared = functools.partial(sqlite3.connect, check_same_thread=False)
    with contextlib.closing((connection_to if is_postgres(store) else shared)(store)) as connection:
        yield connection


@pytest.fixture(params=["transaction", "start_in"])
def begin(request, runtime, db, store):
    """Either way to share a transaction. It writes a row, and gives an async `start`."""

    @contextlib.asynccontextmanager
    async def ours(n):
        async with runtime.transaction() as tx:
            await tx.execute("INSERT INTO ledger VALUES (?)", [n])
            yield tx.start

    @contextlib.asynccontextmanager
    async def theirs(n):
        async def start(*args, **options):
            return runtime.start_in(db, *args, **options)

        with db.transaction() if is_postgres(store) else db:
            db.execute(f"INSERT INTO ledger VALUES ({n})")
            yield start

    return ours if request.param == "transaction" else theirs


async def keys(runtime):
    return [info.key async for info in runtime.executions()]


async def test_the_row_and_the_start_commit_together(calm_site, store, begin):
    await calm_site.serve(ship, post)
    async with begin(1) as start:
        executions = [await start(ship, 1), await start(post, kwargs={"order": 2})]
        assert rows(store) == []
    assert [await result_of(execution) for execution in executions] == [1, 2]
    assert rows(store) == [1]


async def test_an_error_undoes_both(runtime, store, begin):
    with pytest.raises(KeyError):
        async with begin(1) as start:
            execution = await start(ship, 1, key="k")
            raise KeyError
    assert (rows(store), await keys(runtime)) == ([], [])
    with pytest.raises(perdure.NotFound):
        await execution.result()


async def test_the_same_key_again_is_the_same_execution(runtime, store, begin):
    for n in (1, 2):
        async with begin(n) as start:
            await start(ship, 1, key="k")
            await start(ship, 1, key="k")
    assert (rows(store), await keys(runtime)) == ([1, 2], ["k"])


async def test_a_refused_start_leaves_the_transaction_usable(runtime, store, begin):
    await runtime.start(post.options(dedupe="d"), 1, key="k")
    async with begin(1) as start:
        with pytest.raises(perdure.KeyConflict, match="not of 'ship'"):
            await start(ship, 1, key="k")
        with pytest.raises(perdure.KeyConflict, match="input"):
            await start(post, 2, key="k")
        with pytest.raises(perdure.Duplicate) as refusal:
            await start(post.options(dedupe="d"), 2)
        with pytest.raises(perdure.BadValue):
            await start(ship, "one")
        await start(post.options(dedupe="d"), 1, key="k")
    assert (rows(store), await keys(runtime), refusal.value.key) == ([1], ["k"], "k")


@pytest.mark.parametrize("swallows", [False, True])
async def test_a_transaction_past_its_timeout_is_rolled_back(runtime, store, swallows):
    with pytest.raises(TimeoutError):
        async with runtime.transaction(timeout=0.02) as tx:
            await tx.execute("INSERT INTO ledger VALUES (1)")
            with contextlib.suppress(*[asyncio.CancelledError] * swallows):
                await asyncio.Event().wait()
    assert rows(store) == []
    await runtime.start(ship, 1)


async def test_a_handle_works_only_after_the_transaction(runtime):
    async with runtime.transaction() as tx:
        execution = await tx.start(ship, 1)
        with pytest.raises(perdure.UsageError, match="before or after"):
            await execution.result()
    assert await execution.status() == "running"
    with pytest.raises(perdure.UsageError, match="has ended"):
        await tx.start(ship, 2)


async def test_a_store_in_memory_has_transactions_but_no_second_connection():
    async with perdure.Runtime(":memory:", [ship]) as runtime:
        async with runtime.transaction() as tx:
            execution = await tx.start(ship, 1)
        assert await result_of(execution) == 1
        with contextlib.closing(sqlite3.connect(":memory:")) as db:
            db.execute("BEGIN")
            with pytest.raises(perdure.UsageError, match="same file"):
                runtime.start_in(db, ship, 1)


@pytest.mark.sqlite
@pytest.mark.parametrize(
    "sql",
    [
        "COMMIT",
        "END",
        "ROLLBACK",
        "BEGIN",
        "ATTACH ':memory:' AS other",
        "PRAGMA user_version = 9",
        "PRAGMA query_only = ON",
        "DELETE FROM perdure_streams",
        "UPDATE PERDURE_CLOCK SET floor = 0",
        "INSERT INTO perdure_clock VALUES (1)",
        "DROP TABLE perdure_notes",
        "ALTER TABLE perdure_notes ADD COLUMN mine",
        "CREATE TABLE perdure_mine (n)",
        "CREATE TEMP TABLE perdure_streams (n)",
        "CREATE INDEX mine ON perdure_streams (kind)",
        "CREATE TRIGGER mine AFTER INSERT ON perdure_streams BEGIN SELECT 1; END",
    ],
)
async def test_sql_that_would_break_the_store_is_refused_and_harms_nothing(runtime, store, sql):
    async with runtime.transaction() as tx:
        await tx.execute("INSERT INTO ledger VALUES (1)")
        with pytest.raises(perdure.UsageError, match="belong to perdure"):
            await tx.execute(sql)
        assert rows(store) == []
        await tx.start(ship, 1, key="k")
    assert (rows(store), await keys(runtime)) == ([1], ["k"])


@pytest.mark.sqlite
async def test_ordinary_sql_is_accepted(runtime):
    async with runtime.transaction() as tx:
        for sql in (
            "ALTER TABLE ledger ADD COLUMN perdure_key TEXT CHECK (perdure_key != '')",
            "CREATE INDEX by_key ON ledger (perdure_key)",
            "UPDATE ledger SET perdure_key = 'k'",
            "ALTER TABLE ledger RENAME COLUMN n TO amount",
            "CREATE VIEW known AS SELECT key FROM perdure_streams",
            "CREATE VIRTUAL TABLE words USING fts5(text)",
            "INSERT INTO words VALUES ('green tea')",
            "PRAGMA foreign_key_list(ledger)",
            "DROP TABLE ledger",
        ):
            await tx.execute(sql)
    async with runtime.transaction() as tx:
        assert await tx.execute("SELECT * FROM words(?)", ["tea"]) == [("green tea",)]


async def test_a_failed_statement_can_be_caught(runtime, store):
    async with runtime.transaction() as tx:
        await tx.execute("INSERT INTO ledger VALUES (1)")
        for sql in ("SELEKT", "SELECT 1; COMMIT", "SELECT ?", "RELEASE unknown", "VACUUM"):
            with pytest.raises(asyncpg.PostgresError if is_postgres(store) else sqlite3.Error):
                await tx.execute(sql)
    assert rows(store) == [1]


async def test_placeholders_are_alike_on_both_stores(runtime):
    async with runtime.transaction() as tx:
        await tx.execute('CREATE TABLE notes (n integer, "why?" text)')
        await tx.execute("INSERT INTO notes /* ? */ VALUES (?, 'it''s? $1' || ?) -- ?", [1, "'?"])
        query = 'SELECT "why?" FROM notes WHERE n BETWEEN ?2 AND ?1 AND n = ?2'
        assert await tx.execute(query, [5, 1]) == [("it's? $1'?",)]


async def test_savepoints_nest_inside_and_never_commit(runtime, store):
    async with runtime.transaction() as tx:
        await tx.execute("SAVEPOINT a")
        await tx.execute("INSERT INTO ledger VALUES (1)")
        await tx.execute("RELEASE a")
        assert rows(store) == []
        await tx.execute("SAVEPOINT left_open")
        await tx.start(ship, 1, key="undone")
        await tx.execute("ROLLBACK TO left_open")
        await tx.start(ship, 1, key="kept")
    assert (rows(store), await keys(runtime)) == ([1], ["kept"])


@pytest.mark.sqlite
async def test_start_in_refuses_a_connection_that_it_cannot_share(runtime, db, tmp_path):
    with pytest.raises(perdure.UsageError, match="no open transaction"):
        runtime.start_in(db, ship, 1)
    with pytest.raises(perdure.UsageError, match=r"sqlite3\.Connection, not a Cursor"):
        runtime.start_in(db.cursor(), ship, 1)
    with contextlib.closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.execute("BEGIN")
        with pytest.raises(perdure.UsageError, match=r"other\.db"):
            runtime.start_in(other, ship, 1)
    assert await keys(runtime) == []


@pytest.mark.sqlite
@pytest.mark.parametrize(
    "factories",
    [(None, str), (sqlite3.Row, str), (lambda _, row: {"row": row}, bytes)],
    ids=["as Django", "rows", "dicts and bytes"],
)
async def test_start_in_works_on_any_thread_and_leaves_the_connection_as_it_was(
    calm_site, runtime, store, factories
):
    def view():
        types = sqlite3.PARSE_DECLTYPES | sqlite3.PARSE_COLNAMES
        db = sqlite3.connect(store, timeout=30, detect_types=types, isolation_level=None)
        db.row_factory, db.text_factory = factories
        with contextlib.closing(db):
            db.execute("PRAGMA foreign_keys = ON")
            db.execute("BEGIN IMMEDIATE")
            for _ in range(2):
                execution = runtime.start_in(db, post.options(dedupe="d"), 1, key="k")
            assert (db.row_factory, db.text_factory) == factories
            db.execute("COMMIT")
        return execution

    await calm_site.serve(post)
    assert await result_of(await asyncio.to_thread(view)) == 1


@pytest.mark.sqlite
async def test_start_in_waits_for_the_write_lock_as_any_statement_would(runtime, db):
    writing = threading.Event()

    def view():
        db.execute("PRAGMA busy_timeout = 30000")
        db.set_trace_callback(lambda sql: sql.startswith(("UPDATE", "INSERT")) and writing.set())
        with db:
            db.execute("BEGIN")
            runtime.start_in(db, ship, 1, key="second")

    loop = asyncio.get_running_loop()
    async with runtime.transaction(timeout=30) as tx:
        await tx.start(ship, 1, key="first")
        waiting = loop.run_in_executor(None, view)
        await asyncio.to_thread(writing.wait)
    await waiting
    assert await keys(runtime) == ["first", "second"]
