"""A journal grows in step with the work, however wide the waits are."""

import asyncio

import perdure
from tests.support.stores import histories


@perdure.step
async def double(number: int) -> int:
    return 2 * number


@perdure.workflow
async def fan_out(width: int) -> int:
    total = sum(await asyncio.gather(*map(double, range(width))))
    await perdure.receive("end")
    return total


@perdure.workflow
async def follow_up(width: int) -> int:
    """Each finished step leads to a new one, so the wide wait is recorded again each time."""
    pending = {asyncio.create_task(double(number)) for number in range(width)}
    total, follow_ups = 0, []
    while pending:
        done, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
        total += sum(task.result() for task in done)
        follow_ups += [asyncio.create_task(double(0)) for _ in done]
    await asyncio.wait(follow_ups)
    await perdure.receive("end")
    return total


async def journal_size(store, workflow, width):
    """The size in bytes, after one worker has done the work and another has replayed it."""
    key = str(width)
    async with perdure.Runtime(store, [workflow]) as runtime:
        execution = await runtime.start(workflow, width, key=key)
        while (await execution.info()).entries < 3 * width:
            await asyncio.sleep(0.01)
    async with runtime:
        await execution.signal("end")
        assert await execution.result() == width * (width - 1)
    history = (await histories(store))[key]
    assert not history.problems
    return history.record.head.size


async def test_a_fan_out_of_ten_thousand(store):
    assert await journal_size(store, fan_out, 10_000) < 11 * await journal_size(
        store, fan_out, 1000
    )


async def test_a_loop_over_first_completed(store):
    assert await journal_size(store, follow_up, 500) < 5.5 * await journal_size(
        store, follow_up, 100
    )
