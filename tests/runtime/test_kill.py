"""A real process gets SIGKILL, and another finishes its work."""

import asyncio
import sys

from perdure.journal.events import InvokeCompleted
from perdure.store.locations import is_postgres
from tests.support import everything, victims
from tests.support.stores import assert_verifies, histories


async def test_a_kill_at_any_moment_loses_nothing_and_repeats_no_finished_step(
    numbered, web, pytestconfig
):
    stride = 5 if is_postgres(numbered) else 1  # a sample, since each store takes long to make
    command = (sys.executable, "-m", victims.__name__, numbered, web.url, str(stride))
    killer = await asyncio.create_subprocess_exec(
        *command, cwd=pytestconfig.rootpath, stdout=asyncio.subprocess.PIPE
    )
    numbers = (await killer.communicate())[0].decode().split()
    assert killer.returncode == 0
    web.requests.clear()
    assert len(numbers) * stride > 40
    slots, finished, runs = asyncio.Semaphore(16), set(), []
    everything.on_step.set(lambda info: runs.append(info.idempotency_key))

    async def resume(number):
        store = numbered.format(number)
        async with slots:
            finished.update(await finished_calls(store))
            assert await victims.run(store, number, web.url) == everything.EXPECTED
            await assert_verifies(store)

    await asyncio.gather(*map(resume, numbers))
    runs += [request.headers["idempotency-key"] for request in web.requests]
    assert finished and runs
    assert not finished.intersection(runs)


async def finished_calls(store):
    return [
        f"{history.entries[0].origin.stream_id}.{entry.event.promise_id}"
        for history in (await histories(store, "execution")).values()
        for entry in history.entries
        if isinstance(entry.event, InvokeCompleted)
    ]
