"""A workflow that uses every operation.

A stored journal of it must keep replaying, so leave its operations and their order as they are.
"""

import asyncio
import contextlib
from contextvars import ContextVar
from datetime import datetime
from uuid import UUID

import perdure

on_step = ContextVar("on_step", default=lambda info: None)
"""Hears of each run of a step's body. Set it before entering the runtime."""

EXPECTED = {
    "flaky": "second try",
    "http": "pong",
    "child": "CHILD",
    "first completed": [f"after {number}" for number in range(5)],
    "as completed": ["p", "q", "r"],
    "join set": ["J", "k", "l"],
    "branches": ["a0 a1 a2", "b0 b1 b2", "c0 c1 c2"],
    "signal": "approved",
}


@perdure.step
async def echo(text: str, pause: float = 0) -> str:
    on_step.get()(perdure.current_step())
    await asyncio.sleep(pause)
    return text


@perdure.step
def note(at: datetime, chance: float, id: UUID) -> tuple[datetime, float, UUID]:
    on_step.get()(perdure.current_step())
    return at, chance, id


@perdure.step(retry=perdure.Retry(2, backoff=0.001))
async def flaky() -> str:
    on_step.get()(perdure.current_step())
    if perdure.current_step().attempt == 1:
        raise ConnectionError("first try")
    return "second try"


@perdure.workflow
async def shout(text: str) -> str:
    return (await echo(text)).upper()


@perdure.workflow
async def dawdle() -> None:
    try:
        await perdure.receive("never")
    finally:
        await echo("undo")


@perdure.workflow
async def everything(url: str) -> dict[str, str | list[str]]:
    drawn = perdure.now(), perdure.random(), perdure.uuid4()
    assert await note(*drawn) == drawn
    results = {"flaky": await flaky(), "http": (await perdure.http("GET", url)).text}
    results["child"] = await shout("child")
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(0.02):
            await dawdle()
    results["first completed"] = await _first_completed()
    results["as completed"] = sorted([await it for it in asyncio.as_completed(_echoes("pqr"))])
    members = perdure.join_set()
    for target, text in [(shout, "j"), (echo, "k"), (echo, "l")]:
        members.submit(target, text)
    results["join set"] = sorted([await members.next(), *await members.all()])
    async with asyncio.TaskGroup() as group:
        approval = group.create_task(perdure.receive("approve", str))
        slots = asyncio.Semaphore(2)
        results["branches"] = await asyncio.gather(*(_branch(name, slots) for name in "abc"))
    return {**results, "signal": approval.result()}


def _echoes(texts):
    return [echo(text) for text in texts]


async def _first_completed():
    """The follow-ups start in the order of a set of tasks."""
    tasks = [asyncio.create_task(call) for call in _echoes("01234")]
    await asyncio.sleep(0.01)
    pending, follow_ups = set(tasks), []
    while pending:
        done, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
        follow_ups += [asyncio.create_task(echo(f"after {task.result()}")) for task in done]
    return sorted(await asyncio.gather(*follow_ups))


async def _branch(name, slots):
    """Each branch takes another number of turns of the loop to reach its steps."""
    texts = []
    for number in range(3):
        for _ in range("cab".index(name)):
            await asyncio.sleep(0)
        async with slots:
            texts.append(await echo(f"{name}{number}", 0.002 * "bca".index(name)))
    return " ".join(texts)


WORKFLOWS = [everything, shout, dawdle]
