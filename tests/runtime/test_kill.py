"""A real process gets SIGKILL, and another finishes its work."""

import asyncio
import sys

from perdure.journal.events import InvokeCompleted
from tests.support import everything, victims
from tests.support.stores import assert_verifies, histories


async def test_a_kill_at_any_moment_loses_nothing_and_repeats_no_finished_step(
    tmp_path, web, pytestconfig
):
    killer = await asyncio.create_subprocess_exec(
        sys.executable, "-m", victims.__name__, tmp_path, web.url, cwd=pytestconfig.rootpath
    )
    assert await killer.wait() == 0
    web.requests.clear()
    stores = list(tmp_path.glob("*.db"))
    assert len(stores) > 40
    slots, finished, runs = asyncio.Semaphore(16), set(), []
    everything.on_step.set(lambda info: runs.append(info.idempotency_key))

    async def resume(store):
        async with slots:
            finished.update(await finished_calls(store))
            assert await victims.run(store, store.stem, web.url) == everything.EXPECTED
            await assert_verifies(store)

    await asyncio.gather(*map(resume, stores))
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
