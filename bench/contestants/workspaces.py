"""Envelopes around a ring of workspaces, and the recovery of live ones after a kill."""

import asyncio
import json
import subprocess
import sys
import time

import perdure
from bench import workloads
from perdure import workspaces
from perdure.journal.system import RecoveryCompleted
from perdure.runtime import inspection
from perdure.store import open_store

RING = 100
LAPS = 20
TEAM = 100
ROOMY = perdure.Limits(resident=20_000, idle_seconds=3600)


async def pass_on(me: workspaces.Agent, neighbour: str, laps: int) -> None:
    """A channel keeps its order, so the last acknowledgement stands for all."""
    for lap in range(laps):
        envelope = await me.send(lap, neighbour)
        if (received := (await me.receive()).content) != lap:
            raise AssertionError(f"lap {lap} brought {received!r}")
    await me.acknowledged(envelope)


@perdure.workflow
async def member(laps: int) -> None:
    me = workspaces.current()
    await me.send("ready")
    await pass_on(me, (await me.receive()).content, laps)


async def introduce(root: workspaces.Agent, ring: list[str]) -> None:
    pairs = zip(ring, ring[1:] + ring[:1], strict=True)
    await asyncio.gather(*(root.send(to, key, rights=[("send", to)]) for key, to in pairs))


async def of_plain_agents(runtime: perdure.Runtime, laps: int) -> float:
    root = (await runtime.start_workspace()).agent()
    ring = await asyncio.gather(*(root.create() for _ in range(RING)))
    await introduce(root, ring)
    agents = [runtime.workspace(key).agent() for key in ring]
    neighbours = [(await agent.receive()).content for agent in agents]
    work = (pass_on(agent, to, laps) for agent, to in zip(agents, neighbours, strict=True))
    return RING * laps / await workloads.timed(asyncio.gather(*work))


async def of_workflows(runtime: perdure.Runtime, laps: int) -> float:
    root = (await runtime.start_workspace()).agent()
    ring = await asyncio.gather(*(root.spawn(member, laps) for _ in range(RING)))
    for _ in ring:
        await root.receive()
    work = asyncio.gather(introduce(root, ring), *map(root.integrate, ring))
    return RING * laps / await workloads.timed(work)


async def envelopes(path: str) -> dict[str, float]:
    async with perdure.Runtime(path, workflows=[member]) as runtime:
        await of_plain_agents(runtime, 2)  # warm up
        return {
            "envelopes": await of_plain_agents(runtime, LAPS),
            "between workflows": await of_workflows(runtime, LAPS // 4),
        }


async def live_until_killed(path: str, count: int) -> None:
    """Each is active, with an unread directive, a budget and a time-out."""
    async with perdure.Runtime(path, workspaces=True, limits=ROOMY) as runtime:

        async def hire(root: workspaces.Agent) -> None:
            key = await root.create(budget=workspaces.Budget(tokens=1000), timeout=3600)
            await root.acknowledged(await root.send("work", key))

        for _ in range(count // TEAM):
            root = (await runtime.start_workspace()).agent()
            await root.signal("started")
            await asyncio.gather(*(hire(root) for _ in range(TEAM - 1)))
        print("live", flush=True)
        await asyncio.Future()


async def recovery(path: str, count: int) -> float:
    """Milliseconds from opening the store to the entry that says that all are back."""
    command = [sys.executable, "-m", __spec__.name, path, str(count)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as worker:
        if not worker.stdout.readline():
            raise AssertionError("the worker ended before it was killed")
        worker.kill()
    store, began = await open_store(path), time.time() * 1000
    async with perdure.Runtime(path, workspaces=True, limits=ROOMY):
        while not (entries := await recoveries(store))[1:]:
            await asyncio.sleep(0.5)
    await store.close()
    if (recovered := entries[1].event.workspaces_recovered) != count:
        raise AssertionError(f"{recovered} of {count} workspaces were recovered")
    return entries[1].recorded_at - began


async def recoveries(store) -> list:
    return [
        entry
        async for record in inspection.records(store, "system")
        for entry in (await inspection.history_of(store, record)).entries
        if isinstance(entry.event, RecoveryCompleted)
    ]


def main(directory: str) -> dict[str, float]:
    figures = asyncio.run(envelopes(f"{directory}/ring.db"))
    few = [asyncio.run(recovery(f"{directory}/few-{n}.db", 1000)) for n in range(2)]
    many = asyncio.run(recovery(f"{directory}/many.db", 10_000))
    return figures | {"1,000 ms": sum(few) / len(few), "10,000 ms": many}


if __name__ == "__main__":
    if len(sys.argv) == 3:
        asyncio.run(live_until_killed(sys.argv[1], int(sys.argv[2])))
    else:
        print(json.dumps(main(sys.argv[1])))
