import asyncio
import gc

import perdure
from perdure.workflows.instance import Instance
from tests.support.stores import assert_verifies, opened, until


@perdure.workflow
async def napper(seconds: float) -> str:
    await asyncio.sleep(seconds)
    return await perdure.receive("go")


def instances_of(prefix):
    gc.collect()
    return [it for it in gc.get_objects() if type(it) is Instance and it.key.startswith(prefix)]


async def test_an_idle_execution_leaves_memory_and_comes_back_for_its_timer(store):
    limits = perdure.Limits(idle_seconds=0.01)
    async with perdure.Runtime(store, [napper], limits=limits) as runtime, opened(store) as db:
        execution = await runtime.start(napper, 2.5, key="idle")

        async def asleep():
            (record,) = await db.find(["idle"])
            return record.owner is None and record

        record = await until(asleep)
        timer = next(e for e in await execution.journal() if e["type"] == "TimerScheduled")
        assert record.wake_at == timer["fire_at"]
        assert instances_of("idle") == []

        async def fired():
            return any(e["type"] == "TimerFired" for e in await execution.journal())

        await until(fired)
        await execution.signal("go", "done")
        assert await execution.result() == "done"
    await assert_verifies(store)


async def test_more_executions_than_fit_in_memory_all_finish(store):
    async with perdure.Runtime(store, [napper], limits=perdure.Limits(resident=10)) as runtime:
        keys = [f"crowd-{number}" for number in range(100)]
        executions = await asyncio.gather(*(runtime.start(napper, 0.05, key=key) for key in keys))
        assert len(instances_of("crowd")) <= 10
        await asyncio.gather(*(execution.signal("go", execution.key) for execution in executions))
        assert [await execution.result() for execution in executions] == keys
    await assert_verifies(store)


async def test_a_wide_tree_of_children_cannot_deadlock_a_small_worker(store):
    @perdure.workflow
    async def tree(depth: int) -> int:
        return 1 + sum(await asyncio.gather(*(tree(depth - 1) for _ in range(3 * bool(depth)))))

    async with perdure.Runtime(store, [tree], limits=perdure.Limits(resident=2)) as runtime:
        assert await (await runtime.start(tree, 3)).result() == 40
