"""A tree that an earlier release began must carry on. Never regenerate a store to pass this."""

import contextlib
import sqlite3
from decimal import Decimal
from pathlib import Path

import pytest

import perdure
from perdure.testing import SkippingClock
from tests.support.stores import assert_verifies
from tests.workspaces import stored


@pytest.mark.sqlite
@pytest.mark.parametrize("dump", ["stored-1.sql"])
async def test_a_stored_tree_finishes(store, dump):
    with contextlib.closing(sqlite3.connect(store)) as db:
        db.executescript(Path(__file__).with_name(dump).read_text())
    clock = SkippingClock(stored.BEGAN, grace=None)
    async with perdure.Runtime(store, [stored.lead, stored.member], clock=clock) as runtime:
        with clock.paused():
            await runtime.workspace("team~2").inject("heard")
        await clock.skip(3 * stored.HOUR)
        team = runtime.workspace("team")
        assert await team.result() == [{"way": "left"}, "heard", "timeout", "half of dawdle"]
        usage = (await team.info()).usage
        assert (usage.tokens, usage.cost) == (30, Decimal("0.75"))
    await assert_verifies(store)
