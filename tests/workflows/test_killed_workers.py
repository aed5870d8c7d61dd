"""Schedules and queues while real worker processes get SIGKILL."""

import asyncio
import contextlib
import sys
from datetime import datetime

import pytest

import perdure
from tests.support.stores import assert_verifies
from tests.workflows import doomed


class Stopped(perdure.Clock):
    def wall(self):
        return doomed.START

    monotonic = wall


@contextlib.asynccontextmanager
async def dying_workers(store, kind, root):
    """Enters once many have been killed."""
    command = (sys.executable, "-m", doomed.__name__, store, kind)
    pipe = asyncio.subprocess.PIPE
    keeper = await asyncio.create_subprocess_exec(*command, cwd=root, stdin=pipe, stdout=pipe)
    try:
        for _ in range(doomed.DEATHS - doomed.WORKERS):
            async with asyncio.timeout(60):
                assert await keeper.stdout.readline() == b"killed\n"
        yield
    finally:
        keeper.stdin.close()
        assert await keeper.wait() == 0


async def outcome(execution):
    """So many deaths may look like a crash loop."""
    while True:
        try:
            return await execution.result()
        except perdure.Held:
            await execution.release()


async def keep_releasing(client):
    while True:
        async for held in client.executions(status="held"):
            await client.execution(held.key).release()
        await asyncio.sleep(0.05)


@pytest.mark.guarantee("PT-3")
async def test_every_tick_starts_exactly_once(store, pytestconfig):
    async with perdure.Runtime(store, [doomed.tick], clock=Stopped()):
        pass  # declares the schedule at a known time
    async with dying_workers(store, "ticks", pytestconfig.rootpath):
        pass
    async with perdure.Runtime(store) as client:
        info = await client.schedule("tick").info()
        await client.schedule("tick").pause()
    async with perdure.Runtime(store, [doomed.tick]) as runtime:
        keys = [it.key async for it in runtime.executions()]
        ticks = [await outcome(runtime.execution(key)) for key in keys]
    assert len(ticks) > 10
    assert ticks == [*range(doomed.START + 1, int(info.next_tick.timestamp()))]
    assert ticks == [datetime.fromisoformat(key[5:]).timestamp() for key in keys]
    await assert_verifies(store)


async def test_a_queues_limit_holds_and_no_job_is_lost(store, tmp_path, pytestconfig):
    async with perdure.Runtime(store) as client:
        execution = await client.start(doomed.fan, str(tmp_path), 200)

        releasing = asyncio.create_task(keep_releasing(client))
        async with dying_workers(store, "jobs", pytestconfig.rootpath):
            assert await outcome(execution) == [*range(200)]
        releasing.cancel()
        assert await client.queues() == []
    for place in tmp_path.glob("place-*"):
        assert len({*place.read_text().split()}) > 1
    await assert_verifies(store)
