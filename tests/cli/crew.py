"""A coordinator whose two workers wait: one for an envelope, and one for a person."""

import asyncio

import perdure
from perdure import workspaces
from perdure.workspaces import Budget, Gate

HOSTILE = "[red]\x1b[2J\nx"
OPTIONS = {"owner": "ops", "budget": Budget(tokens=1, cost=2)}


@perdure.workflow
async def member(job: str) -> str:
    me = workspaces.current()
    await me.checkpoint(HOSTILE, tokens=300, cost=0.25)
    if job == "ask":
        return (await me.escalate("Which source?"))["source"]
    return (await me.blocked(HOSTILE)).content


@perdure.workflow
async def lead(jobs: list[str]) -> list[str]:
    me = workspaces.current()
    team = [await me.spawn(member, it, name=it, budget=Budget(tokens=1000)) for it in jobs]
    await me.approval("Go ahead", Gate(3600), {"plan": HOSTILE})
    return await asyncio.gather(*map(me.integrate, team))
