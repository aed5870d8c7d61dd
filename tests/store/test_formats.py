"""What each released format stored must open, and its work must carry on."""

import contextlib
import sqlite3
from datetime import UTC, datetime
from pathlib import Path

import pytest

import perdure
from perdure.store.sqlite.schema import FORMAT_VERSION
from tests.store.formats import CODEC, WORKFLOWS
from tests.support.sites import result_of
from tests.support.stores import assert_verifies

pytestmark = pytest.mark.sqlite


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
async def test_a_stored_example_opens_and_finishes(store, version):
    with contextlib.closing(sqlite3.connect(store)) as db:
        db.executescript(Path(__file__).with_name(f"format-{version}.sql").read_text())
    await assert_finishes(store)


async def assert_finishes(store):
    async with perdure.Runtime(store, WORKFLOWS, codec=CODEC) as runtime:
        assert await result_of(runtime.execution("queued")) == 42
        assert [it.key async for it in runtime.executions(labels={"team": "a"})] == ["queued"]

        tally = runtime.execution("tally")
        await tally.signal("add", 7, id="unread")
        assert await tally.ask("add", 5, id="first") == 0
        assert await tally.ask("add", 0) == 12
        assert await result_of(tally) == 32
        assert [it.value async for it in tally.output()] == [0, 5, 12]

        schedule = runtime.schedule("yearly")
        assert (await schedule.info()).paused
        (key,) = await schedule.backfill(*(datetime(y, 6, 1, tzinfo=UTC) for y in (2020, 2021)))
        assert await result_of(runtime.execution(key)) == 2021
    await assert_verifies(store)
