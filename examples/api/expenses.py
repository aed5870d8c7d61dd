"""An expense claim, which waits up to a week for a manager's decision."""

import asyncio
from dataclasses import dataclass
from decimal import Decimal

import perdure

WEEK = 7 * 86_400


@dataclass
class Expense:
    what: str
    amount: Decimal


@perdure.step(retry=perdure.Retry(attempts=5))
async def pay(expense: Expense) -> str:
    # A real one gives this key to the bank, which then pays once however often it is asked.
    return f"transfer {perdure.current_step().idempotency_key[:8]}"


def reach(stage: str) -> str:
    perdure.set_state("stage", stage)  # for those who ask now and then
    perdure.emit(stage)  # for those who follow along
    return stage


@perdure.workflow
async def claim(expense: Expense) -> str:
    reach("waiting")
    try:
        async with asyncio.timeout(WEEK):
            decision = await perdure.receive_request("decide", bool)
    except TimeoutError:
        return reach("expired")
    if decision.payload:
        reach("approved")
        perdure.set_state("receipt", await pay(expense))
    outcome = reach("paid" if decision.payload else "rejected")
    decision.reply(outcome)
    return outcome
