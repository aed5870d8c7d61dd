import asyncio
import itertools
import signal
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

import perdure
from perdure.journal.system import RecoveryCompleted
from perdure.store import open_store
from tests.engine import jobs
from tests.support.stores import (
    Intercepted,
    assert_verifies,
    given_up,
    histories,
    lease_for,
    system_events,
    until,
)


async def crash_with(store, start, clock=None):
    """Run `start(runtime)` on a worker that then loses its store, without a goodbye."""
    crashed = []

    async def around(operations, commit):
        if crashed:
            raise perdure.StoreError("The machine is gone.")
        return await commit(operations)

    doomed = Intercepted(await open_store(store), around)
    options = {"clock": clock, "drain": 0, "lease": lease_for(store)}
    async with perdure.Runtime(doomed, jobs.WORKFLOWS, **options) as runtime:
        await start(runtime)
        crashed.append(True)
    await given_up(store)


class Shifted(perdure.Clock):
    def __init__(self, seconds):
        self._seconds = seconds

    def wall(self):
        return super().wall() + self._seconds


@pytest.mark.guarantee("REC-8", "REC-14")
async def test_recovery_ends_with_an_account_of_what_was_running(store, folder, client):
    async with perdure.Runtime(store, jobs.WORKFLOWS) as runtime:
        await (await runtime.start(jobs.counting, 3, key="finished")).result()
        await runtime.start(jobs.patient, folder, key="asleep")

    async def start(runtime):
        await runtime.start(jobs.gated, folder, key="in a step")
        await runtime.start(jobs.patient, folder, key="timed")
        await runtime.start(jobs.patient, folder, key="signalled")
        await until(lambda: len(jobs.runs(folder)) == 2)

    await crash_with(store, start)
    await client.execution("signalled").signal("go", "hello")
    found = await histories(store)
    running = [found[key] for key in ("in a step", "timed", "signalled")]
    earlier = len(await system_events(store, RecoveryCompleted))

    async def reports():
        return (await system_events(store, RecoveryCompleted))[earlier:]

    async with perdure.Runtime(store, jobs.WORKFLOWS, clock=Shifted(20), drain=0):
        (report,) = await until(reports)
    assert 20_000 <= report.downtime < 200_000
    assert msgspec.structs.asdict(report) == {
        "downtime": report.downtime,
        "workspaces_recovered": 3,
        "workspaces_failed": 0,
        "envelopes_redelivered": 0,
        "signals_requeued": 1,
        "timers_reconstructed": 2,
        "trail_entries_examined": sum(len(history.entries) for history in running),
        "quarantined_entries": 0,
    }
    assert (await histories(store))["asleep"].record == found["asleep"].record


@pytest.mark.guarantee("CLK-7", "REC-7")
async def test_the_clock_is_anchored_and_timers_rebuilt_when_the_wall_clock_is_behind(
    store, folder
):
    await crash_with(
        store, lambda it: it.start(jobs.patient, folder, 0.5, key="k"), Shifted(86_400)
    )
    before = await histories(store)
    floor = max(entry.hlc for history in before.values() for entry in history.entries)

    async with perdure.Runtime(store, jobs.WORKFLOWS) as runtime:
        await runtime.start(jobs.counting, 0)
        assert await runtime.execution("k").result() == "timed out"
    new = [
        entry.hlc
        for key, history in (await histories(store)).items()
        for entry in history.entries[len(before[key].entries) if key in before else 0 :]
    ]
    assert min(new) > floor


async def test_downtime_counts_toward_a_time_out(store, folder):
    await crash_with(store, lambda runtime: runtime.start(jobs.patient, folder, 3600, key="k"))
    async with perdure.Runtime(store, jobs.WORKFLOWS, clock=Shifted(3600)) as runtime:
        assert await runtime.execution("k").result() == "timed out"


@pytest.mark.guarantee("REC-10")
async def test_recovery_outlasts_a_store_that_fails_throughout(store, folder):
    keys = [f"orphan-{number}" for number in range(250)]

    async def start(runtime):
        await asyncio.gather(*(runtime.start(jobs.gated, folder, key=key) for key in keys))

    await crash_with(store, start)
    Path(folder, "gate").touch()
    turns = itertools.cycle(["refuse", "land and fail", "work"])

    async def flaky(operations, commit):
        turn = next(turns)
        results = None if turn == "refuse" else await commit(operations)
        if turn != "work":
            raise perdure.StoreUnavailable("The database is restarting.")
        return results

    async with perdure.Runtime(
        Intercepted(await open_store(store), flaky), jobs.WORKFLOWS
    ) as runtime:
        await asyncio.gather(*(runtime.execution(key).result() for key in keys))
    assert sorted(run["key"] for run in jobs.runs(folder) if run["name"] == "after") == sorted(keys)
    await assert_verifies(store)


DIE_AFTER_COMMITS = """
import asyncio, os, signal, sys
import perdure
from perdure.store import open_store
from tests.engine import jobs
from tests.support.stores import Intercepted, lease_for

async def main(store, commits):
    async def around(operations, commit):
        nonlocal commits
        results = await commit(operations)
        if (commits := commits - 1) == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return results

    doomed = Intercepted(await open_store(store), around)
    async with perdure.Runtime(doomed, jobs.WORKFLOWS, lease=lease_for(store)) as it:
        await it.execution("waiting").result()

asyncio.run(main(sys.argv[1], int(sys.argv[2])))
"""


@pytest.mark.guarantee("RT-5", "REC-9")
async def test_a_kill_at_any_commit_of_recovery_changes_nothing(numbered, folder):
    async def start(runtime):
        await runtime.start(jobs.patient, folder, key="waiting")
        await runtime.start(jobs.patient, folder, key="untouched")

    numbers = itertools.count()

    async def state_after(*kills):
        store = numbered.format(next(numbers))
        await crash_with(store, start)
        async with perdure.Runtime(store) as client:
            await client.execution("waiting").signal("go", "hello")
        for commits in kills:
            command = [sys.executable, "-c", DIE_AFTER_COMMITS, store, str(commits)]
            assert subprocess.run(command, check=False).returncode == -signal.SIGKILL
            await given_up(store)
        async with perdure.Runtime(store, jobs.WORKFLOWS) as runtime:
            await runtime.execution("waiting").result()
            state = {}
            for key in ("waiting", "untouched"):
                types = [entry["type"] for entry in await runtime.execution(key).journal()]
                info = await runtime.execution(key).info()
                # An attempt that a kill cuts off is the one thing that may be there twice.
                state[key] = (info.status, info.result, [t for t in types if t != "InvokeStarted"])
        await assert_verifies(store)
        return state

    undisturbed = await state_after()
    for kills in ((1,), (2,), (3,), (4,), (5,), (4, 4)):
        assert await state_after(*kills) == undisturbed
