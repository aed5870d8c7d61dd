"""What the cluster's workers serve. Every effect leaves a row, so that a repeat would show."""

import asyncio
import os

import perdure

PARTS = 3
packing = perdure.Queue("packing", concurrency=6)


@perdure.step(transactional=True)
async def book(order: str, what: str) -> None:
    query = "INSERT INTO ledger VALUES (?, ?, ?)"
    await perdure.current_transaction().execute(query, (order, what, os.getpid()))


async def _note_attempt() -> None:
    step = perdure.current_step()
    with open(os.environ["ATTEMPTS"], "a") as log:  # noqa: PTH123
        log.write(f"{step.idempotency_key} {step.attempt} {step.epoch}\n")
    await asyncio.sleep(0.05)


@perdure.step
async def weigh() -> None:
    await _note_attempt()


@perdure.step(queue=packing)
async def pack() -> None:
    await _note_attempt()


@perdure.workflow
async def ship(order: str) -> None:
    await pack()
    await book(order, "shipped")


@perdure.workflow
async def order(name: str) -> list[int]:
    await book(name, "opened")
    parts = []
    for _ in range(PARTS):
        parts.append(await perdure.receive("part", int))
        await asyncio.gather(weigh(), asyncio.sleep(0.1))
    await ship(name)
    perdure.publish("fleet.order.shipped", name)
    return parts


@perdure.workflow(on="fleet.order.returned")
async def refund(name: str) -> None:
    await weigh()
    await book(name, "refunded")
