import asyncio
import itertools
from pathlib import Path

import pytest

import perdure
from perdure.engine.authority import TRANSITIONS, Authority, Trigger, after
from perdure.store import open_store
from perdure.store.operations import Refusal, Renew, Write
from tests.engine import jobs
from tests.support.stores import Intercepted, assert_verifies, histories, until


@pytest.mark.guarantee("EI-7")
def test_a_transition_outside_the_table_stops_the_stream():
    for state, trigger in set(itertools.product(Authority, Trigger)) - set(TRANSITIONS):
        assert after(state, trigger) is Authority.RECOVERY_REQUIRED
    assert Authority.ACTIVE_OWNER not in TRANSITIONS.values()
    ways_to_retire = [state for (state, _), to in TRANSITIONS.items() if to is Authority.RETIRED]
    assert ways_to_retire == [Authority.HANDOFF_PENDING]


class Delay:
    """Stops a worker's commits at the first that holds `text`, just before or just after it."""

    def __init__(self, text, after_landing=False):
        self.reached, self.proceed = asyncio.Event(), asyncio.Event()
        self.results = []
        self._text, self._after_landing = text, after_landing

    async def __call__(self, operations, commit):
        chunks = [chunk for it in operations if isinstance(it, Write) for chunk in it.chunks]
        if self.reached.is_set() or not any(self._text in chunk.body for chunk in chunks):
            results = await commit(operations)
        else:
            landed = await commit(operations) if self._after_landing else None
            self.reached.set()
            await self.proceed.wait()
            results = landed or await commit(operations)
        if self.reached.is_set():
            self.results += zip(operations, results, strict=True)
        return results

    def answers(self, kind):
        return [result for operation, result in self.results if isinstance(operation, kind)]


@pytest.mark.guarantee("EI-1", "EI-3", "EI-5")
@pytest.mark.parametrize(
    "entry",
    [b"InvokeCompleted", b"SignalReceived", b"TimerFired", b"child_key", b"ExecutionCompleted"],
)
async def test_a_replaced_worker_has_every_kind_of_write_refused(store, entry):
    @perdure.workflow
    async def everything() -> int:
        await jobs.count(1)
        await perdure.receive("go")
        await asyncio.sleep(0.01)
        await jobs.count(2)
        return await jobs.counting(4)

    delay = Delay(entry)
    zombie_store = Intercepted(await open_store(store), delay)
    served = [everything, jobs.counting]
    async with perdure.Runtime(zombie_store, served, lease=0.3) as zombie:
        seen_by_zombie = await zombie.start(everything, key="k")
        signalled = asyncio.create_task(seen_by_zombie.signal("go"))
        await delay.reached.wait()
        async with perdure.Runtime(store, served) as successor:
            await successor.execution("k").signal("go")
            assert await successor.execution("k").result() == 6
        finished = await histories(store, "execution")

        delay.proceed.set()
        assert await seen_by_zombie.result() == 6
        await asyncio.gather(signalled, return_exceptions=True)
        await until(lambda: False in delay.answers(Renew))
        assert Refusal.FENCED in delay.answers(Write)
        assert await histories(store, "execution") == finished
        assert await (await zombie.start(jobs.counting, 3)).result() == 3  # it has joined again
    await assert_verifies(store)


@pytest.mark.guarantee("EI-1", "EI-6")
async def test_a_worker_past_its_lease_starts_no_step_even_if_the_start_is_durable(store, folder):
    delay = Delay(b"InvokeStarted", after_landing=True)
    zombie_store = Intercepted(await open_store(store), delay)
    async with perdure.Runtime(zombie_store, jobs.WORKFLOWS, lease=0.3) as zombie:
        starting = asyncio.create_task(zombie.start(jobs.gated, folder, key="k"))
        await delay.reached.wait()
        async with perdure.Runtime(store, jobs.WORKFLOWS, drain=0):
            await until(lambda: len(jobs.runs(folder)) == 2)
            delay.proceed.set()
            await starting
            await until(lambda: False in delay.answers(Renew))
            assert [run["name"] for run in jobs.runs(folder)] == ["before", "gate"]
            assert all(run["epoch"] > 1 for run in jobs.runs(folder))


@pytest.mark.guarantee("EI-4")
async def test_having_the_journal_and_the_code_gives_no_authority(store, folder):
    async with perdure.Runtime(store, jobs.WORKFLOWS, lease=60) as owner:
        execution = await owner.start(jobs.gated, folder, key="k")
        await until(lambda: len(jobs.runs(folder)) == 2)
        async with perdure.Runtime(store, jobs.WORKFLOWS) as other:
            same = await other.start(jobs.gated, folder, key="k")
            assert await same.journal() == await execution.journal()
            await (await other.start(jobs.counting, 50)).result()  # it has looked for work by now
            assert len(jobs.runs(folder)) == 2
            Path(folder, "gate").touch()
            await same.result()
    assert [run["epoch"] for run in jobs.runs(folder)] == [1, 1, 1]
