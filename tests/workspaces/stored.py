"""A tree that is under way in `stored-1.sql`. Never change what the workflows do.

`python -m tests.workspaces.stored` prints such a store as SQL. Keep the old ones when you add one:
they are what a user has after an upgrade.
"""

import asyncio
import contextlib
import sqlite3
import tempfile
from datetime import UTC, datetime

import perdure
from perdure import workspaces
from perdure.testing import SkippingClock
from perdure.workspaces import Budget, Gate

BEGAN = datetime(2026, 1, 1, tzinfo=UTC)
HOUR = 3600


@perdure.workflow(name="stored.member")
async def member(job: str) -> object:
    me = workspaces.current()
    await me.checkpoint(f"half of {job}", tokens=10, cost=0.25)
    if job == "ask":
        return await me.escalate("Which way?")
    return (await me.receive()).content


@perdure.workflow(name="stored.lead")
async def lead() -> list[object]:
    me = workspaces.current()
    asking = await me.spawn(member, "ask", budget=Budget(tokens=50))
    listening = await me.spawn(member, "listen", liveness=HOUR)
    late = await me.spawn(member, "dawdle", timeout=2 * HOUR)
    await me.approval("Go on?", Gate(HOUR, "approve"))
    done = [await me.integrate(it) for it in (asking, listening)]
    return [*done, (await me.outcome(late)).reason, await me.salvage(late)]


async def begin(path):
    clock = SkippingClock(BEGAN, grace=None)
    async with perdure.Runtime(path, [lead, member], clock=clock) as runtime:
        await runtime.start_workspace(lead, key="team", budget=Budget(tokens=100))
        await clock.skip(60)
    async with perdure.Runtime(path, clock=clock) as client:
        (task,) = await client.tasks("team~1")
        await client.task(task.id).complete({"way": "left"})  # no worker has read this


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        asyncio.run(begin(f"{directory}/store.db"))
        with contextlib.closing(sqlite3.connect(f"{directory}/store.db")) as db:
            for pragma in ("application_id", "user_version"):
                print(f"PRAGMA {pragma} = {db.execute(f'PRAGMA {pragma}').fetchone()[0]};")
            print(*db.iterdump(), sep="\n")
