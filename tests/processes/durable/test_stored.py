"""Instances that an earlier release began must carry on. Never regenerate a store to pass this."""

import contextlib
import sqlite3
from pathlib import Path

import pytest

import perdure
from perdure.testing import SkippingClock
from tests.processes.durable import stored
from tests.processes.durable.watching import complete
from tests.support.sites import result_of
from tests.support.stores import assert_verifies

pytestmark = pytest.mark.sqlite


@pytest.fixture
def clock():
    return SkippingClock(stored.BEGAN, grace=None)


@pytest.fixture
def done():
    return []


@pytest.fixture(params=["stored-1.sql"])
async def runtime(request, store, tmp_path, clock, done):
    with contextlib.closing(sqlite3.connect(store)) as db:
        db.executescript(Path(__file__).with_name(request.param).read_text())
    async with perdure.Runtime(store, stored.loaded(tmp_path, done), clock=clock) as runtime:
        await clock.skip(0)
        yield runtime
    await assert_verifies(store)


async def test_what_a_client_left_in_the_inbox_is_read(runtime, done):
    assert done == ["undo_flight", "undo_hotel"]


@pytest.mark.parametrize(("key", "passes"), [("short", 2), ("rolled", stored.PASSES)])
async def test_a_stored_process_finishes(runtime, clock, done, key, passes):
    execution = runtime.execution(key)
    info = await execution.process()
    assert (await execution.info()).generation == (key == "rolled")
    assert [element for element, _ in info.incidents] == ["xor_limit"]
    assert info.active["ship"] == 1
    done.clear()

    if key == "rolled":
        await complete(runtime, "confirm", key, confirmed=False)
        await clock.skip(0)
        assert done == ["undo_flight", "undo_hotel"]
        done.clear()
    for act in (
        lambda: execution.release({"amount": 50}),
        lambda: complete(runtime, "pack", key),
        lambda: runtime.publish("note", correlation=key),
        lambda: runtime.publish("paid", {"paid": True}, correlation=key),
        lambda: runtime.publish("quote", {"price": 4}, correlation=key),
        lambda: runtime.broadcast("open"),
    ):
        await act()
        await clock.skip(0)
    assert done == ["charge", "apologise", "file_note"]
    await clock.skip(4 * 3600)
    await complete(runtime, "approve", key, ok=True)

    assert await result_of(execution) == {
        "id": key,
        "amount": 50,
        "items": ["a", "b"],
        "n": passes,
        "passes": passes,
        "confirmed": False,
        "approved": True,
        "paid": True,
        "results": ["A", "B"],
        "prices": [3, 4],
        "total": 7,
    }
    finished = (await execution.process()).finished
    counts = {"hotel": 1, "remind": 3, "file_note": 2, "apologise": 2, "or_join": 1, "end": 1}
    assert {it: finished[it] for it in counts} == counts


async def test_a_stored_playbook_finishes(runtime, clock, done):
    execution = runtime.execution("playbook")
    assert (await execution.process()).finished["probe"] == 3
    await complete(runtime, "judge", __verdict__="bad")
    await complete(runtime, "firewall", __blocked__=True)
    await clock.skip(3600)
    assert await result_of(execution) == {"__n__": 3, "__verdict__": "bad", "__blocked__": True}
    assert [it for it in done if it in ("probe", "wait", "report")] == ["wait", "report"]
