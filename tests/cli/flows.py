"""The workflows that these tests run. Each test gets a copy of this file in its directory."""

import asyncio
import subprocess
import time
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import perdure

HOSTILE = "[bold]red[/bold] :smile: \x1b]0;title\x07\x1b[31m\x9b2J\u202e"


@dataclass
class Order:
    item: str
    price: Decimal


@perdure.step
async def double(number: int) -> int:
    with Path("doubled").open("a") as log:
        print(number, file=log)
    return 2 * number


@perdure.step
def chatter() -> None:
    print("from print")
    subprocess.run(["echo", "from a subprocess"], check=True)


@perdure.step(retry=perdure.Retry(attempts=3, backoff=600, max_backoff=600))
async def flaky() -> None:
    raise ConnectionError("no route")


@perdure.step
async def gate() -> None:
    Path("at-gate").touch()
    while not Path("open").exists():
        await asyncio.sleep(0.01)
    with Path("passed").open("a") as log:
        print("passed", file=log)


@perdure.step
async def block_the_loop() -> None:
    Path("at-gate").touch()
    time.sleep(600)


@perdure.workflow
async def twice(number: int) -> int:
    return await double(number)


@perdure.workflow
async def echo(order: Order) -> Order:
    return order


@perdure.workflow
async def noisy() -> str:
    await chatter()
    return "done"


@perdure.workflow
async def approval(number: int = 1) -> list[object]:
    return [await double(number), await perdure.receive("go")]


@perdure.workflow
async def gated(number: int = 1) -> int:
    doubled = await double(number)
    await gate()
    return doubled


@perdure.workflow
async def stuck() -> None:
    await block_the_loop()


@perdure.workflow
async def busy() -> None:
    await asyncio.wait_for(double(1), 77)  # leaves a timer that never fires
    await asyncio.gather(flaky(), gate(), approval(), asyncio.sleep(3600), perdure.receive("stop"))


@perdure.workflow
async def fails(how: str = "ValueError", message: str = "no stock") -> None:
    raise getattr(perdure, how, ValueError)(message)


@perdure.workflow
async def hostile() -> None:
    raise ValueError(HOSTILE)


@perdure.workflow
async def unstorable():
    return object()


@perdure.workflow
async def many(steps: int) -> int:
    return sum(await asyncio.gather(*(double(number) for number in range(steps))))


@perdure.workflow
async def everything() -> int:
    perdure.now(), perdure.random(), perdure.uuid4()
    await asyncio.sleep(0.01)
    members = perdure.join_set()
    members.submit(double, 1)
    await members.all()
    return await twice(21)
