"""The workspaces that are simulated: a team of workflows, and a team of plain agents."""

import asyncio
import contextlib

import perdure
from perdure import workspaces
from perdure.workspaces import Budget, Gate, Refused
from tests.simulation import workloads

TOKENS, COST = 10, 0.25


@perdure.workflow
async def member(size: int) -> int:
    me, total = workspaces.current(), 0
    for n in range(size):
        total += await workloads.square(n)
        await me.checkpoint(f"{me.id} work {n}", tokens=TOKENS, cost=COST)
        await me.send(f"{me.id} query {n}")
    for n in range(size):
        assert (await me.receive()).content == f"{me.id} query {n} answered"
    return total


@perdure.workflow
async def spendthrift() -> None:
    me = workspaces.current()
    with contextlib.suppress(Refused):
        for n in range(100):
            await me.checkpoint(n, tokens=TOKENS)


@perdure.workflow
async def manager(size: int) -> int:
    """It makes the tree three deep."""
    me = workspaces.current()
    child = await me.spawn(spendthrift, budget=Budget(tokens=TOKENS * size))
    assert (await me.outcome(child)).reason == "budget_exceeded: tokens"
    return await me.salvage(child)


@perdure.workflow
async def lead(size: int) -> int:
    me = workspaces.current()
    team = [await me.spawn(member, size), await me.spawn(manager, size, delegate=True)]
    for _ in range(size):
        query = await me.receive()
        await me.send(f"{query.content} answered", query.sender, in_reply_to=query.id)
    total, salvaged = await asyncio.gather(*map(me.integrate, team))
    assert salvaged == size - 1
    return total


WORKFLOWS = [lead, member, manager, spendthrift]


class Team:
    """What its user does. `ask` repeats a request until some process lives to answer it."""

    def __init__(self, key, random, ask, checker):
        self._key, self._random, self._checker = key, random, checker
        self._size = random.randint(1, 3)
        self._ask = lambda request: ask(lambda runtime: _past_holds(request, runtime))

    async def of_workflows(self):
        key, size = self._key, self._size
        await self._start(lead, size)
        approver = asyncio.create_task(self._approve())
        result = await self._ask(lambda runtime: runtime.workspace(key).result())
        approver.cancel()
        self._checker.require(result == workloads.expected(size), f"outcome: {key} is wrong")
        for n in range(size):
            for content in (f"work {n}", f"query {n}", f"query {n} answered"):
                self._checker.calls[f"{key}~1 {content}"] = True

    async def of_plain_agents(self):
        root = self._key
        await self._start()
        approver = asyncio.create_task(self._approve())
        one, other = [await self._as(root, lambda me: me.create()) for _ in range(2)]
        await asyncio.gather(self._work(one, other), self._work(other, one))
        for child in (one, other):
            await self._as(child, lambda me: _once(me.complete(me.id)))
            await self._as(root, lambda me, child=child: self._integrate(me, child))
        await self._as(root, lambda me: _once(me.complete("done")))
        approver.cancel()
        result = await self._ask(lambda runtime: runtime.workspace(root).result())
        self._checker.require(result == "done", f"outcome: {root} is wrong")

    async def _start(self, *coordinator):
        random = self._random
        options = {
            "budget": Budget(tokens=1000 * TOKENS),
            "gates": {"integration": Gate(random.choice([0.2, 3, None]), "approve")},
            "redelivery": random.choice([0.3, 5]),
        }
        await asyncio.sleep(random.uniform(0, 1))
        await self._ask(lambda it: it.start_workspace(*coordinator, key=self._key, **options))

    async def _approve(self):
        async def approve(runtime):
            for task in await runtime.tasks(self._key):
                with contextlib.suppress(perdure.NotFound):  # its time has run out
                    await runtime.task(task.id).complete()

        while True:
            await asyncio.sleep(self._random.uniform(0.2, 2))
            await self._ask(approve)

    async def _work(self, key, peer):
        rights = [("send", peer)]
        directive = await self._call(self._key, lambda me, it: me.send(it, key, rights=rights))
        await self._as(self._key, lambda me: _once(me.acknowledged(directive)))
        await self._as(key, self._receive)
        for _ in range(self._size):
            await asyncio.sleep(self._random.choice([0, 0.5]) * self._random.random())
            await self._call(key, lambda me, it: me.checkpoint(it, tokens=TOKENS, cost=COST))
            await self._call(key, lambda me, it: me.send(it, peer))
            await self._as(key, self._receive)

    async def _receive(self, me):
        """A process that dies may take an envelope with it, so the trail says when to stop."""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(2):
                    return self._checker.taken.append((await me.receive()).id)
            if (await me.read()).state != "idle":
                return None

    async def _integrate(self, me, child):
        with contextlib.suppress(Refused):  # an earlier try has got through
            work = await me.integrate(child)
            self._checker.require(work == child, f"outcome: {child} gave {work}")
        while (await me.read(child)).state != "closed":
            await asyncio.sleep(0.5)

    async def _call(self, key, call):
        """Each try has a content of its own, as a lost answer leaves its effect unknown."""
        calls = self._checker.calls

        async def attempt(me):
            calls[content := f"call {len(calls)}"] = None
            answer = await call(me, content)
            calls[content] = True
            return answer

        return await self._as(key, attempt)

    async def _as(self, key, act):
        return await self._ask(lambda runtime: act(runtime.workspace(key).agent()))


KINDS = [Team.of_workflows, Team.of_plain_agents]


async def _once(call):
    with contextlib.suppress(Refused):  # an earlier try has got through
        await call


async def _past_holds(request, runtime):
    while True:
        try:
            return await request(runtime)
        except perdure.Held:
            await asyncio.sleep(0.5)
