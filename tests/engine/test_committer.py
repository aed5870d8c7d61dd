import asyncio

import pytest

import perdure
from perdure.store import open_store
from perdure.store.operations import Write
from tests.support.stores import Intercepted, assert_verifies


@perdure.step
async def echo(number: int) -> int:
    return number


@perdure.workflow
async def chain(steps: int) -> int:
    return sum([await echo(number) for number in range(steps)])


def entries_in(operations):
    """The lines that a commit adds to executions."""
    writes = [it for it in operations if isinstance(it, Write) and it.identity.kind == "execution"]
    return [line for it in writes for chunk in it.chunks for line in chunk.body.split(b"\n")]


async def counting(path):
    commits = []

    async def around(operations, commit):
        if lines := entries_in(operations):
            commits.append(lines)
        return await commit(operations)

    return Intercepted(await open_store(path), around), commits


async def test_a_step_takes_one_commit(store):
    counted, commits = await counting(store)
    async with perdure.Runtime(counted, [chain]) as runtime:
        await (await runtime.start(chain, 20)).result()
    assert [len(lines) for lines in commits] == [4, *[5] * 19, 3]


async def test_executions_share_commits(store):
    counted, commits = await counting(store)
    async with perdure.Runtime(counted, [chain]) as runtime:
        executions = await asyncio.gather(*(runtime.start(chain, 10) for _ in range(100)))
        assert [await execution.result() for execution in executions] == [45] * 100
    assert len(commits) <= 25
    await assert_verifies(store)


@pytest.mark.guarantee("REC-1")
async def test_nothing_leaves_before_its_entries_are_durable(store):
    happened = []

    @perdure.step
    async def effect(number: int) -> None:
        happened.append(f"step {number}")

    @perdure.workflow
    async def two_steps() -> None:
        await effect(1)
        await effect(2)

    async def slowly(operations, commit):
        await asyncio.sleep(0.02)  # long enough for anything that is not held back to get out
        results = await commit(operations)
        if entries_in(operations):
            happened.append("commit")
        return results

    slow = Intercepted(await open_store(store), slowly)
    async with perdure.Runtime(slow, [two_steps]) as runtime:
        await (await runtime.start(two_steps)).result()
        happened.append("result")
    assert happened == ["commit", "step 1", "commit", "step 2", "commit", "result"]
