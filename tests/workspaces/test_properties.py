"""Random calls on a small tree: each is answered, nothing is held, and every trail verifies."""

import asyncio
import random

import pytest

import perdure
from perdure.workspaces import Budget, Clash, Gate, Refused, Role, WorkspaceFailed
from tests.support.stores import until
from tests.workspaces.team import hire, lead_of

CALLS = 250
GATES = ("workspace_abort", "envelope_delivery", "integration", "conflict_resolution")


def some_options(pick):
    return {
        "role": pick(["worker"] * 4 + ["observer", Role("shy", remove=["signal:started"])]),
        "delegate": pick([True, False]),
        "owner": pick([None, "ops", "lab"]),
        "group": pick([None, "g"]),
        "budget": pick([None, Budget(tokens=20)]),
        "gates": {pick(GATES): Gate(pick([None, 0.01]), pick(["approve", "coordinator"]))},
    }


def some_call(pick, runtime, id, ids):
    """Mostly one that makes sense: a workspace's own, or its parent's about it."""
    other, person = pick(ids), runtime.workspace(id)
    me = person.agent()
    above = runtime.workspace(pick([id.rpartition("~")[0] or id] * 4 + ["team", other])).agent()
    rights = pick([[], [(pick(["send", "send_once"]), other)]])
    priority = pick(["normal", "urgent", "blocking"])
    anyones = [
        lambda: me.create(**some_options(pick)),
        lambda: above.create(**some_options(pick)),
        lambda: above.send(1, id, rights=rights, priority=priority),
        lambda: me.send(2, pick([None, other]), rights=rights),
        lambda: person.inject(3, priority=priority),
        lambda: me.receive(),
        lambda: me.next_signal(),
        lambda: me.read(other),
        lambda: me.signal(pick(["ready", "started", "blocked"]), "why"),
        lambda: me.checkpoint(4, tokens=pick([0, 9]), final=pick([True, False]), resources=["r"]),
        lambda: me.approval("Go?", Gate(None)),
        lambda: me.escalate("Help?"),
        lambda: above.integrate(id, conflicts=pick([[], [Clash("constraint_breach", "")]])),
        lambda: above.resolve(id, how=pick(["coordinator_resolve", "escalate", "agent_rework"])),
        lambda: above.salvage(id),
        lambda: above.resume(id),
        lambda: above.grant_sight(id, other),
        lambda: above.raise_budget(id, Budget(tokens=40)),
        lambda: person.transfer(pick(["ops", "lab"])),
    ]
    drastic = [
        *[lambda: me.complete(5)] * 3,
        lambda: me.signal("failed", "why"),
        lambda: pick([above.abort, above.suspend, above.migrate, above.reject])(id),
        lambda: above.wind_down(id, pick([0.01, 60])),
        lambda: above.revoke_rights(id, other),
        lambda: above.abort_group("g"),
    ]
    return pick(anyones * 2 + (drastic if id != "team" else []))()


async def answer_a_task(pick, runtime):
    if tasks := await runtime.tasks():
        task = runtime.task(pick(tasks).id)
        variables = pick([None, {}, {"content": 6}, {"delegate": True}])
        await (task.reject() if variables is None else task.complete(variables))


@pytest.mark.parametrize("seed", range(3))
async def test_random_calls(runtime, seed):
    pick = random.Random(seed).choice
    lead = await lead_of(runtime, budget=Budget(tokens=10_000), redelivery=0.1)
    delegate = await hire(runtime, lead, delegate=True)
    ids = [lead.id, delegate.id, (await hire(runtime, delegate)).id]
    calls = []

    async def attempt(call):
        try:
            result = await call
        except (Refused, WorkspaceFailed, perdure.NotFound):
            return False
        if isinstance(result, str) and result.startswith("team~") and "#" not in result:
            ids.append(result)
            calls.append(asyncio.ensure_future(attempt(runtime.workspace(result).inject(0))))
        return True

    for n in range(CALLS):
        call = some_call(pick, runtime, pick([*ids[-6:], lead.id]), ids)
        calls.append(asyncio.ensure_future(attempt(call)))
        if n % 8 == 0:
            await attempt(answer_a_task(pick, runtime))
        if n % 3 == 0:
            await runtime.workspace("team").set_priority("normal")  # takes one commit
    await runtime.workspace("team").abort()

    async def all_ended():
        return all([it.state in ("closed", "failed") async for it in runtime.workspaces()])

    await until(all_ended)
    await until(lambda: all(it.done() for it in calls))
    assert {it.result() for it in calls} == {True, False}
    assert await runtime.tasks() == []
