"""The workflows that are simulated. Each has a result that no fault may change."""

import asyncio
import contextlib
import contextvars

import perdure

process = contextvars.ContextVar("process")


async def _work():
    here = process.get()
    here.world.checker.step_begins(here, perdure.current_step())
    random = here.world.random
    await asyncio.sleep(random.choice([0, 0, 0.005, 0.05, 0.8]) * random.random())
    return random


@perdure.step
async def square(number: int) -> int:
    await _work()
    return number * number


@perdure.step(retry=perdure.Retry(attempts=200, backoff=0.05, factor=1), timeout=0.5)
async def flaky_square(number: int) -> int:
    if (await _work()).random() < 0.4:
        raise ConnectionError("try again")
    return number * number


@perdure.step
async def clean_up() -> None:
    await _work()


@perdure.workflow
async def chain(size: int) -> int:
    return sum([await (flaky_square if n % 2 else square)(n) for n in range(size)])


@perdure.workflow
async def race(size: int) -> int:
    total, pending = 0, {asyncio.create_task(square(n)) for n in range(size)}
    while pending:
        done, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            total += task.result() + await square(0)
    return total


@perdure.workflow
async def sleeper(size: int) -> int:
    for _ in range(2):
        await asyncio.sleep(perdure.random() * 3)
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(square(perdure.now().microsecond), 0.02)
    return await chain(size)


@perdure.workflow
async def family(size: int) -> int:
    try:
        members = perdure.join_set()
        members.submit(chain, size)
        members.submit(race, size)
        first, own = await asyncio.gather(members.next(), chain(size))
        return (first + own + sum(await members.all())) // 3
    except asyncio.CancelledError:
        await clean_up()
        raise


@perdure.workflow
async def listener(size: int) -> int:
    total = 0
    for n in range(size):
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(4):
                    await perdure.receive("go")
                    break
        total += await square(n)
    return total


WORKFLOWS = [chain, race, sleeper, family, listener]


def expected(size):
    return sum(n * n for n in range(size))
