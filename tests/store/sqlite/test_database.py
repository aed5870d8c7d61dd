import asyncio
import contextlib
import sqlite3
from pathlib import Path

import pytest

import perdure
from perdure import NotFound, StoreDamaged, StoreError, StoreUnavailable, UsageError
from perdure.store import open_store
from perdure.store.operations import Join, Leave
from perdure.store.sqlite import database, schema
from perdure.store.sqlite.locks import FileLocks
from tests.support.stores import opened

pytestmark = pytest.mark.sqlite


def sql(path, *statements):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
        return [db.execute(statement).fetchall() for statement in statements][-1]


async def test_commits_are_fully_durable(store):
    db = await database.Database.open(store, create=True)
    query = "SELECT * FROM pragma_journal_mode, pragma_synchronous, pragma_user_version"
    assert await db.read(lambda c: c.execute(query).fetchone()) == ("wal", 2, schema.FORMAT_VERSION)
    db.close()


@pytest.mark.parametrize("content", [b"x", b"my shopping list\n", b"\0" * 8192, "sqlite"])
async def test_a_file_that_is_not_a_store_is_refused_and_left_alone(store, content):
    path = Path(store)
    if content == "sqlite":
        sql(store, "CREATE TABLE orders (id)")
    else:
        path.write_bytes(content)
    before = path.read_bytes()
    with pytest.raises(StoreError, match="is not a perdure store"):
        await open_store(store)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


async def test_a_store_from_a_newer_version_is_refused_and_left_alone(store):
    await (await open_store(store)).close()
    sql(store, f"PRAGMA user_version = {schema.FORMAT_VERSION + 1}")
    before = Path(store).read_bytes()
    with pytest.raises(StoreError, match=r"newer version.*Upgrade perdure"):
        await open_store(store)
    assert Path(store).read_bytes() == before


async def test_a_truncated_store_is_damaged(store):
    await (await open_store(store)).close()
    Path(store).write_bytes(Path(store).read_bytes()[:5000])
    with pytest.raises(StoreDamaged, match="Restore it from a backup"):
        await open_store(store)


async def test_places_that_cannot_hold_a_store(tmp_path):
    with pytest.raises(StoreError, match="is a directory"):
        await open_store(tmp_path)
    with pytest.raises(StoreError, match="create the directory"):
        await open_store(tmp_path / "missing" / "a.db")
    with pytest.raises(NotFound, match="no store"):
        await open_store(tmp_path / "a.db", create=False)
    with pytest.raises(UsageError) as refusal:
        await open_store("mysql://user:hunter2@127.0.0.1/db")
    assert "hunter2" not in str(refusal.value)
    assert list(tmp_path.iterdir()) == []


async def test_users_may_keep_their_own_tables_in_the_file(store):
    await (await open_store(store)).close()
    sql(store, "CREATE TABLE orders (id)", "INSERT INTO orders VALUES (1)")
    await (await open_store(store)).close()
    assert sql(store, "SELECT * FROM orders") == [(1,)]


async def test_many_can_create_one_store_at_once(store):
    stores = await asyncio.gather(*(open_store(store) for _ in range(5)))
    assert [await each.floor() for each in stores] == [0] * 5
    for each in stores:
        await each.close()


@contextlib.contextmanager
def sqlite_lock(path):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute("BEGIN IMMEDIATE")
        yield


@contextlib.contextmanager
def our_lock(path):
    with contextlib.closing(FileLocks(Path(path))) as locks:
        assert locks.try_writing()
        yield


@pytest.mark.parametrize("lock", [sqlite_lock, our_lock])
async def test_waiting_for_a_lock_blocks_neither_the_loop_nor_readers(store, lock):
    async with opened(store) as db:
        with lock(store):
            commit = asyncio.create_task(db.commit([Leave("a")]))
            await asyncio.sleep(0)
            assert await db.floor() == 0
            assert not commit.done()
            with pytest.raises(StoreUnavailable, match="locked"):
                await commit
        assert await db.commit([Leave("a")]) == [None]


async def test_a_failed_transaction_leaves_nothing(store):
    async with opened(store) as db:
        with pytest.raises(KeyError):
            await db.commit([Join("a", 0, 1, [], ()), "not an operation"])
        await db.commit([Leave("b")])
    assert sql(store, "SELECT * FROM perdure_nodes") == []


async def test_a_node_is_known_dead_once_its_lock_is_free(store):
    async with opened(store) as watcher:
        async with opened(store) as worker:
            await worker.commit([Join("a", 60_000, 1, [], ())])
            assert (await watcher.survey("b", [])).dead == []
        assert (await watcher.survey("b", [])).dead == ["a"]


async def test_an_application_s_database_becomes_a_store_only_on_request(store):
    with contextlib.closing(sqlite3.connect(store)) as db:
        db.executescript("CREATE TABLE orders (id); INSERT INTO orders VALUES (7)")
    with pytest.raises(StoreError, match="perdure init"):
        await open_store(store)
    for options in ({"adopt": True}, {}, {"adopt": True}):
        async with perdure.Runtime(store, **options) as runtime, runtime.transaction() as tx:
            assert await tx.execute("SELECT id FROM orders") == [(7,)]


@pytest.mark.parametrize("pragma", ["application_id", "user_version"])
async def test_a_database_whose_marks_are_in_use_is_not_adopted(store, pragma):
    with contextlib.closing(sqlite3.connect(store)) as db:
        db.executescript(f"CREATE TABLE orders (id); PRAGMA {pragma} = 3")
    before = Path(store).read_bytes()
    with pytest.raises(StoreError, match="cannot become a store"):
        await open_store(store, adopt=True)
    assert Path(store).read_bytes() == before
