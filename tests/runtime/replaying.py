"""An oracle: whatever a real run wrote must fit the code that wrote it."""

import json

import msgspec
import pytest

import perdure
from perdure.engine.history import pages
from perdure.journal import exchange
from perdure.runtime import inspection
from perdure.runtime.replay import replayer
from perdure.store.records import Selection
from tests.support.sites import result_of
from tests.support.stores import opened, until


def lines_of(entries):
    return [msgspec.json.encode(line).decode() for line in exchange.export(entries)]


async def exported(execution):
    return "\n".join(map(json.dumps, await execution.journal()))


async def assert_all_fit(path, *workflows, prefixes=True):
    """Each journal as stored, as exported, and as it was after each of its commits."""
    checked = 0
    async with opened(path) as store, replayer(workflows) as checker:
        async for history in inspection.histories(store, Selection(kind="execution")):
            found = await checker.stored(history)
            assert found.verdict == "fits", found
            lines = lines_of(history.entries)
            assert await checker.exported("\n".join(lines)) == found
            async for page in pages(store, history.record.row):
                for end in (chunk.sequence for chunk in page.chunks if prefixes and chunk.sequence):
                    found = await checker.exported("\n".join(lines[:end]))
                    assert found.verdict == "fits", (end, found)
            checked += 1
    assert checked


async def waits_for(execution, signal):
    """Wait until the journal ends with a wait for this signal and nothing else."""

    async def waits():
        try:
            last = (await execution.journal())[-1]
        except perdure.NotFound:  # a child that is yet to start
            return False
        return last["type"] == "ExecutionAwaiting" and last.get("signal_name") == signal

    await until(waits)
    return execution


async def raised(execution, cls):
    with pytest.raises(cls) as caught:
        await result_of(execution)
    return caught.value
