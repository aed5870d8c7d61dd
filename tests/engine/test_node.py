"""Real worker processes on one store: killed, frozen, drained, and killed again."""

import asyncio
import contextlib
import os
import signal
from collections import Counter
from pathlib import Path

import pytest

import perdure
from perdure.engine.residents import CRASH_LOOP_AFTER
from perdure.journal.system import RecoveryCompleted
from perdure.store.locations import is_postgres
from perdure.store.sqlite.locks import FileLocks
from tests.engine import jobs
from tests.support.stores import assert_verifies, histories, lease_for, system_events, until


async def joined(store, count):
    async def enough():
        return len(await system_events(store, RecoveryCompleted)) >= count

    await until(enough)


@pytest.mark.guarantee("RT-1", "EI-2")
async def test_a_killed_workers_executions_move_as_soon_as_it_counts_as_dead(
    store, folder, client, worker
):
    first = worker("--lease", str(lease_for(store)))
    execution = await client.start(jobs.gated, folder)
    await until(lambda: len(jobs.runs(folder)) == 2)
    second = worker("--lease", "3600")
    await joined(store, 2)
    committed = await execution.journal()
    first.kill()
    await until(lambda: len(jobs.runs(folder)) == 3)
    assert await execution.status() == "blocked"
    Path(folder, "gate").touch()
    assert await execution.result() == second.pid

    before, cut_off, again, after = jobs.runs(folder)
    assert (before["name"], after["name"]) == ("before", "after")
    assert again["call"] == cut_off["call"]
    assert again["epoch"] > cut_off["epoch"]
    assert (await execution.journal())[: len(committed)] == committed
    await assert_verifies(store)


@pytest.mark.guarantee("EI-1", "EI-3", "EI-5")
async def test_a_frozen_worker_that_wakes_commits_nothing_and_starts_nothing(
    store, folder, client, worker
):
    frozen = worker("--lease", "1")
    in_step = await client.start(jobs.gated, folder)
    waiting = await client.start(jobs.patient, folder)
    await until(lambda: len(jobs.runs(folder)) == 2)
    with contextlib.ExitStack() as stack:
        # Frozen inside a commit it would stall everyone, which is safe but not what this is about.
        if not is_postgres(store):
            await until(stack.enter_context(contextlib.closing(FileLocks(Path(store)))).try_writing)
        frozen.send_signal(signal.SIGSTOP)
        os.waitpid(frozen.pid, os.WUNTRACED)
    successor = worker("--lease", str(lease_for(store)))
    Path(folder, "gate").touch()
    await waiting.signal("go", "signalled")
    assert (await in_step.result(), await waiting.result()) == (successor.pid, "signalled")
    finished, runs = await histories(store, "execution"), jobs.runs(folder)

    successor.kill()
    frozen.send_signal(signal.SIGCONT)
    later = await client.start(jobs.counting, 3)
    assert await later.result() == 3  # only the woken worker can have run this
    assert jobs.runs(folder) == runs
    assert finished.items() <= (await histories(store, "execution")).items()
    await assert_verifies(store)


async def test_sigterm_lets_steps_finish_and_hands_the_rest_over(store, folder, client, worker):
    first = worker("--drain", "3")
    quick = await client.start(jobs.gated, folder, "quick", key="quick")
    slow = await client.start(jobs.gated, folder, "slow", key="slow")
    waiting = await client.start(jobs.patient, folder, key="waiting")
    await until(lambda: len(jobs.runs(folder)) == 4)

    async def handed_over():
        return (await histories(store))["waiting"].record.owner is None

    first.terminate()
    await until(handed_over)
    Path(folder, "quick").touch()
    assert await asyncio.to_thread(first.wait) == 0
    assert len(jobs.runs(folder)) == 4
    for history in (await histories(store, "execution")).values():
        record = history.record
        assert (record.owner, record.crashes, record.head.status) == (None, 0, "blocked")

    second = worker()
    Path(folder, "slow").touch()
    await waiting.signal("go", "signalled")
    results = [await execution.result() for execution in (quick, slow, waiting)]
    assert results == [first.pid, second.pid, "signalled"]
    names = Counter(run["name"] for run in jobs.runs(folder))
    assert names == {"before": 2, "quick": 1, "slow": 2, "after": 2, "signalled": 1}


@pytest.mark.guarantee("EI-7")
async def test_a_crash_loop_ends_in_a_hold_that_spares_the_bystanders(
    store, folder, client, worker
):
    bystander = await client.start(jobs.gated, folder)
    sleeper = await client.start(jobs.patient, folder)
    process = worker("--lease", str(lease_for(store)))
    await until(lambda: len(jobs.runs(folder)) == 2)
    culprit = await client.start(jobs.poisoned, folder)
    for _ in range(CRASH_LOOP_AFTER):
        assert await asyncio.to_thread(process.wait) == -signal.SIGKILL
        process = worker("--lease", str(lease_for(store)))
    with pytest.raises(perdure.Held, match="5 workers in a row died") as held:
        await culprit.result()
    assert held.value.kind == "crash-loop"

    Path(folder, "gate").touch()
    await sleeper.signal("go", "signalled")
    assert (await bystander.result(), await sleeper.result()) == (process.pid, "signalled")
    Path(folder, "antidote").touch()
    assert await culprit.release()
    await culprit.result()
    await assert_verifies(store)


async def test_workers_share_a_store_and_lose_no_commit_through_checkpoints(store, client, worker):
    lease = str(3 * lease_for(store))
    processes = [worker("--limit", "resident=10", "--lease", lease) for _ in range(3)]
    await joined(store, 3)
    executions = await asyncio.gather(*(client.start(jobs.counting, 30) for _ in range(300)))
    await executions[50].result()
    processes[0].kill()
    assert await asyncio.gather(*(execution.result() for execution in executions)) == [435] * 300
    await assert_verifies(store)
