"""The workflows that are simulated. Each has a result that no fault may change."""

import asyncio
import contextlib
import contextvars
import tempfile
from pathlib import Path

import perdure
from perdure.workflows.attempts import current_attempt
from tests.support import diagrams as d

process = contextvars.ContextVar("process")

STEPS = perdure.Queue("steps", 3, worker_concurrency=2, rate=perdure.Rate(20))
FLOWS = perdure.Queue("flows", 2, worker_concurrency=1)
TICK_S = 5
NEWS, ORDERS = "news", "orders"


async def _work():
    here = process.get()
    here.world.checker.step_begins(here, current_attempt.get())
    random, step = here.world.random, perdure.current_step()
    perdure.emit(f"{step.idempotency_key} {step.attempt}")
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


queued_square = perdure.step(
    name="queued_square", queue=STEPS, retry=flaky_square.retry, timeout=0.5
)(flaky_square.fn)


@perdure.step(transactional=True, timeout=10_000)
async def booked_square(number: int) -> int:
    call = perdure.current_step().idempotency_key
    await perdure.current_transaction().execute("INSERT INTO bookings VALUES (?)", [call])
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


@perdure.workflow(queue=FLOWS)
async def batch(size: int) -> int:
    calls = (queued_square.options(partition=str(n % 2))(n) for n in range(size))
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(queued_square.options(delay=0.01)(0), 0.05)
    return sum(await asyncio.gather(*calls))


@perdure.workflow
async def ledger(size: int) -> int:
    return sum(await asyncio.gather(*map(booked_square, range(size)))) + await booked_square(0)


@perdure.workflow
async def relay(size: int, done: int = 0, total: int = 0) -> int:
    total += await square(done)
    await perdure.receive("go")
    perdure.emit(done)
    if done + 1 < size:
        perdure.continue_as_new(relay, size, done + 1, total)
    return total


@perdure.workflow
async def reader(size: int) -> int:
    """All readers share a topic, and give up often, so messages are taken back and passed on."""
    total = 0
    for n in range(size):
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(0.5 * perdure.random()):
                    await perdure.subscribe(NEWS)
                    break
            await asyncio.sleep(perdure.random())
        total += await square(n)
    return total


@perdure.workflow
async def writer(size: int) -> int:
    total = 0
    for n in range(size):
        perdure.publish(ORDERS if n % 2 else NEWS, f"written {perdure.uuid4()}")
        total += await square(n)
    return total


def _started_by_orders():
    process = d.process("start -> end", d.start("start", d.message(ORDERS)), id="order")
    with tempfile.TemporaryDirectory() as folder:
        return perdure.load(d.write(Path(folder), process))


order = _started_by_orders()


@perdure.workflow(schedule=perdure.Cron(f"*/{TICK_S} * * * * *", missed="all"))
async def tick() -> None:
    pass


WORKFLOWS = [chain, race, sleeper, family, listener, batch, ledger, relay, reader, writer]


def expected(size):
    return sum(n * n for n in range(size))
