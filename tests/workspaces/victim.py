"""`python -m tests.workspaces.victim STORE SCENE [N]` plays a scene, and gets SIGKILL in it."""

import asyncio
import itertools
import os
import signal
import sys

import perdure
from perdure import workspaces
from perdure.store import open_store
from perdure.workspaces import Budget
from tests.support.stores import Intercepted, lease_for, until
from tests.support.victims import kill_at_each_moment, with_moments
from tests.workspaces.rig import NO_EVICTION
from tests.workspaces.team import hire, lead_of

HOUR = 3600


@perdure.workflow
async def writer(topic: str) -> str:
    me = workspaces.current()
    await me.checkpoint("draft", tokens=10)
    await me.send(topic)
    return topic + (await me.receive()).content


@perdure.workflow
async def editor(topics: list[str]) -> list[str]:
    me = workspaces.current()
    team = [await me.spawn(writer, it, timeout=HOUR) for it in topics]
    for _ in team:
        await me.send("!", (await me.receive()).sender)
    return [await me.integrate(it) for it in team]


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def worker(store, location):
    return perdure.Runtime(store, [editor, writer], lease=lease_for(location), limits=NO_EVICTION)


async def edit(location, moment=lambda: None):
    async with worker(await with_moments(location, moment), location) as runtime:
        root = await runtime.start_workspace(editor, ["a", "b"], key="team", redelivery=HOUR)
        return await root.result()


async def in_flight(location):
    """An envelope and a signal have been recorded and sent, and neither has been read."""
    async with worker(location, location) as runtime:
        lead = await lead_of(runtime, redelivery=HOUR)
        child = await hire(runtime, lead, timeout=10 * HOUR, budget=Budget(tokens=100))
        await child.checkpoint("half", tokens=50)

        async def has_heard():
            return (await runtime.workspace("team").info()).usage.tokens

        await until(has_heard)
        runtime._open.node.accepting = False  # so it reads no more mail
        runtime._open.node.residents.fetch_mail = lambda _: asyncio.sleep(0)
        await lead.send("in flight", child.id)
        await child.signal("blocked", "in flight")
        die()


async def recovering(location, commits):
    count = itertools.count(1)

    async def around(operations, commit):
        results = await commit(operations)
        if next(count) == int(commits):
            die()
        return results

    async with worker(Intercepted(await open_store(location), around), location) as runtime:
        await runtime.workspace("team").agent().acknowledged("none")
    die()


async def degraded(location):
    """Writes fail and come back, and then they fail until it dies."""
    refusals = 0

    async def around(operations, commit):
        nonlocal refusals
        if refusals:
            refusals -= 1
            raise perdure.StoreUnavailable("The disk is full.")
        return await commit(operations)

    async with worker(Intercepted(await open_store(location), around), location) as runtime:
        child = await hire(runtime, await lead_of(runtime, redelivery=HOUR))
        refusals = 6
        await child.checkpoint("stalled")
        await child.checkpoint("resumed")
        refusals = 1000
        waiting = asyncio.ensure_future(child.checkpoint("never recorded"))
        await until(lambda: refusals <= 994)
        if not waiting.done():
            die()


def main(location, scene, *more):
    if scene == "edit":
        kill_at_each_moment(lambda n, it: asyncio.run(edit(location.format(n), it)), int(*more))
    else:
        asyncio.run(globals()[scene](location, *more))


if __name__ == "__main__":
    main(*sys.argv[1:])
