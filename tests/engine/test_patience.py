"""Degraded mode: a store that fails stalls work, and is never a workflow's outcome."""

import asyncio
import contextlib
import resource
import sqlite3
from pathlib import Path

import pytest

import perdure
from perdure.journal.system import SystemDegraded
from perdure.store import open_store
from perdure.store.operations import Write
from tests.engine import jobs
from tests.support.stores import Intercepted, assert_verifies, lease_for, system_events, until


def types_in(journal):
    return [entry["type"] for entry in journal]


@pytest.mark.guarantee("REC-10", "REC-11", "REC-12")
@pytest.mark.parametrize("lands", [False, True])
@pytest.mark.parametrize(("failures", "degraded"), [(2, 0), (7, 1)])
async def test_an_outage_at_a_steps_result_is_invisible_to_the_workflow(
    store, folder, lands, failures, degraded
):
    @perdure.workflow
    async def careful() -> str:
        try:
            return await jobs.mark(folder, "step") + await jobs.mark(folder, " done")
        except Exception:
            return "the handler ran"

    left = [failures]

    async def failing(operations, commit):
        chunks = [chunk for it in operations if isinstance(it, Write) for chunk in it.chunks]
        if left[0] and any(b"InvokeCompleted" in chunk.body for chunk in chunks):
            left[0] -= 1
            assert len(jobs.runs(folder)) == 1
            if lands:
                await commit(operations)
            raise perdure.StoreUnavailable("The disk is away.")
        return await commit(operations)

    async with perdure.Runtime(Intercepted(await open_store(store), failing), [careful]) as runtime:
        execution = await runtime.start(careful)
        assert await execution.result() == "step done"
        assert types_in(await execution.journal()).count("InvokeCompleted") == 2
    assert left == [0]
    assert len(jobs.runs(folder)) == 2
    assert len(await system_events(store, SystemDegraded)) == degraded
    await assert_verifies(store)


@pytest.mark.guarantee("REC-11", "REC-14")
@pytest.mark.sqlite
async def test_a_lock_held_past_the_leases_costs_no_worker_its_work(store, folder, caplog):
    def runtime():
        return perdure.Runtime(store, jobs.WORKFLOWS, lease=1)

    async with runtime() as first, runtime() as second:
        executions = [await each.start(jobs.gated, folder) for each in (first, second)]
        await until(lambda: len(jobs.runs(folder)) == 4)
        with contextlib.closing(sqlite3.connect(store, isolation_level=None)) as other_program:
            other_program.execute("BEGIN IMMEDIATE")
            Path(folder, "gate").touch()
            await until(lambda: caplog.text.count("Work waits until the store is back") == 2)
            assert len(jobs.runs(folder)) == 4
        await asyncio.gather(*(execution.result() for execution in executions))
    assert [run["epoch"] for run in jobs.runs(folder)] == [1] * 6
    events = await system_events(store, SystemDegraded)
    assert sorted(key for event in events for key in event.affected_workspaces) == sorted(
        execution.key for execution in executions
    )
    assert {(event.scope, event.coordinator_action) for event in events} == {
        ("trail_storage", "wait")
    }
    assert all("locked" in event.reason for event in events)


@pytest.mark.guarantee("RT-6", "REC-1", "REC-11", "REC-14")
@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs prlimit, which Linux has")
@pytest.mark.sqlite
async def test_a_real_worker_that_cannot_write_stalls_and_carries_on(store, folder, client, worker):
    process = worker()
    execution = await client.start(jobs.gated, folder)
    await until(lambda: len(jobs.runs(folder)) == 2)
    # The WAL is past this size, so every commit fails. The steps' own small log still fits.
    limits = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (4096, limits[1]))
    Path(folder, "gate").touch()
    while "Work waits" not in (line := await asyncio.to_thread(process.stderr.readline)):
        assert line, "the worker died"

    assert Path(folder, "gate-passed").exists()
    assert types_in(await execution.journal()).count("InvokeCompleted") == 1
    assert [run["name"] for run in jobs.runs(folder)] == ["before", "gate"]

    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, limits)
    assert await execution.result() == process.pid
    assert [run["name"] for run in jobs.runs(folder)] == ["before", "gate", "after"]
    (event,) = await until(lambda: system_events(store, SystemDegraded))
    assert (event.scope, event.affected_workspaces) == ("trail_storage", [execution.key])
    await assert_verifies(store)


@pytest.mark.guarantee("REC-10", "EI-7")
async def test_an_unreadable_store_stops_the_runtime_and_tells_everyone(store, folder):
    broken = []

    async def failing(operations, commit):
        if broken:
            raise perdure.StoreDamaged("The file is garbage.")
        return await commit(operations)

    failing_store = Intercepted(await open_store(store), failing)
    async with perdure.Runtime(failing_store, jobs.WORKFLOWS, lease=lease_for(store)) as runtime:
        execution = await runtime.start(jobs.gated, folder)
        await until(lambda: len(jobs.runs(folder)) == 2)
        waiters = [execution.result(), runtime.serve_forever(), execution.signal("go")]
        broken.append(True)
        errors = await asyncio.gather(*waiters, return_exceptions=True)
        assert [type(error) for error in errors] == [perdure.StoreDamaged] * 3
    Path(folder, "gate").touch()
    async with perdure.Runtime(store, jobs.WORKFLOWS) as runtime:
        await runtime.execution(execution.key).result()


class SteppedClock(perdure.Clock):
    step = 0

    def wall(self):
        return super().wall() + self.step


@pytest.mark.guarantee("REC-14")
@pytest.mark.parametrize(("step", "word"), [(7200, "ahead"), (-7200, "back")])
async def test_a_wall_clock_that_jumps_far_is_recorded(store, folder, step, word):
    clock = SteppedClock()
    async with perdure.Runtime(store, jobs.WORKFLOWS, clock=clock) as runtime:
        execution = await runtime.start(jobs.patient, folder, 1)
        clock.step = step
        (event,) = await until(lambda: system_events(store, SystemDegraded))
        assert await execution.result() == "timed out"
    assert (event.scope, event.reason) == ("clock", f"The wall clock jumped 7,200 s {word}.")
    await assert_verifies(store)
