"""Workflows with queues, schedules, versions and clients. Each test gets a copy of this file."""

import asyncio
from datetime import datetime
from pathlib import Path

import perdure

presses = perdure.Queue("presses", concurrency=1)
orders = perdure.Queue("orders", concurrency=1)


@perdure.step(queue=presses)
async def press(number: int) -> int:
    while number < 0 and not Path("open").exists():
        await asyncio.sleep(0.01)
    return number * number


@perdure.step
async def mark(word: str) -> str:
    with Path("marks").open("a") as log:
        print(word, file=log)
    if word == "pay" and not Path("open").exists():
        raise ConnectionError("the bank is shut")
    return word


@perdure.workflow
async def batch(numbers: list[int]) -> list[int]:
    return await asyncio.gather(*map(press, numbers))


@perdure.workflow(queue=orders)
async def order(item: str = "tea") -> str:
    return item


@perdure.workflow
async def checkout(card: str = "4242") -> list[str]:
    return [await mark("reserve"), await mark("pay"), card]


@perdure.workflow
async def tally(total: int = 0) -> int:
    """Adds what it is asked to, a generation for each, and ends at a zero."""
    perdure.set_state("total", total)
    perdure.emit({"total": total})
    perdure.patched("no-negatives")
    while (request := await perdure.receive_request("add", int)).payload < 0:
        request.fail(ValueError("no negatives"))
    request.reply(total + request.payload)
    if request.payload:
        perdure.continue_as_new(tally, total + request.payload)
    return total


@perdure.workflow
async def nap(days: float = 30, again: int = 0) -> float:
    began = perdure.now()
    await asyncio.sleep(days * 86_400)
    if again:
        perdure.continue_as_new(nap, days, again - 1)
    return (perdure.now() - began).days


@perdure.workflow(schedule=perdure.Cron("0 3 29 2 *", "Europe/Paris"))
async def leap(tick: datetime) -> datetime:
    return tick


@perdure.workflow(name="greet", version=1)
async def greet_v1() -> str:
    return "hello"


@perdure.workflow(name="greet", version=2)
async def greet_v2() -> str:
    return "good day"
