"""A worker that a test can stop, crash and cut off, under a clock that moves only when told."""

import asyncio
import contextlib

import pytest

import perdure
from perdure.journal.system import RecoveryCompleted
from perdure.store import open_store
from perdure.store.operations import Post, Write
from perdure.testing import SkippingClock
from tests.support.stores import (
    Intercepted,
    assert_verifies,
    given_up,
    lease_for,
    system_events,
    until,
)

ABSENCES = ["resident", "evicted", "stopped", "crashed"]
NO_EVICTION = perdure.Limits(idle_seconds=10**9)
ROOT = "team"


class Rig:
    def __init__(self, store):
        self.store = store
        self.clock = SkippingClock(grace=None)
        self.lose = lambda message: False
        """Which envelopes go missing on their way."""
        self.refusals = 0
        """How many of the next commits fail."""
        self.runtime = None
        self._dead = False
        self._calls = []

    async def start(self, doomed=False):
        """Only a worker that is `doomed` has a lease short enough to be crashed."""
        self._dead = False
        store = Intercepted(await open_store(self.store), self._commit)
        lease = lease_for(self.store) if doomed else 3600
        options = {"clock": self.clock, "drain": 0, "lease": lease, "limits": NO_EVICTION}
        runtime = perdure.Runtime(store, workspaces=True, **options)
        self.runtime = await runtime.__aenter__()
        await self.skip(0)

    async def _commit(self, operations, commit):
        if self._dead:
            raise perdure.StoreError("The machine is gone.")
        if self.refusals:
            self.refusals -= 1
            raise perdure.StoreUnavailable("The disk is full.")
        for write in operations:
            if isinstance(write, Write):
                write.effects = [it for it in write.effects if not self._is_lost(it)]
        return await commit(operations)

    def _is_lost(self, effect):
        is_envelope = isinstance(effect, Post) and b'"Delivery"' in effect.message.body
        return is_envelope and self.lose(effect.message)

    async def stop(self):
        for call in self._calls:
            call.cancel()
        await asyncio.gather(*self._calls, return_exceptions=True)
        runtime, self.runtime = self.runtime, None
        if runtime is not None:
            await runtime.__aexit__(None, None, None)

    async def crash(self):
        await self.skip(0)
        await self.die()

    async def die(self):
        """Without waiting for anything to settle."""
        self._dead = True
        await self.stop()
        await given_up(self.store)

    async def evict(self):
        await self.skip(0)
        residents = self.runtime._open.node.residents

        def all_have_left():
            residents.make_room(1000)  # which passes over one that is still committing
            return not any(key.startswith(ROOT) for key in residents.streams)

        await until(all_have_left)

    async def skip(self, seconds):
        await self.clock.skip(seconds)

    async def away(self, how, seconds):
        """Let time pass in one of the `ABSENCES`."""
        await self.skip(0)
        if how != "resident":
            await {"evicted": self.evict, "stopped": self.stop, "crashed": self.crash}[how]()
        await self.skip(seconds)
        if self.runtime is None:
            await self.start()

    async def recover(self):
        """Start again, and give the account of that recovery."""
        earlier = len(await system_events(self.store, RecoveryCompleted))
        await self.start()

        async def accounts():
            return (await system_events(self.store, RecoveryCompleted))[earlier:]

        return (await until(accounts))[0]

    async def post(self, message):
        await self.runtime._open.submit(Post(message))
        self.runtime._open.node.nudge()

    def client(self):
        return perdure.Runtime(self.store, clock=self.clock)

    async def root(self, **options):
        return (await self.runtime.start_workspace(key=ROOT, **options)).agent()

    async def child(self, parent=ROOT, **options):
        """One that is active, with an empty inbox."""
        key = await self.agent(parent).create(**options)
        await self.agent(parent).send("go", key)
        await self.agent(key).receive()
        await self.skip(0)
        return key

    async def pending(self, call):
        """Make a call that has to wait."""
        self._calls.append(task := asyncio.ensure_future(call))
        await asyncio.sleep(0.02)
        await self.skip(0)
        return task

    def agent(self, key=ROOT):
        return self.runtime.workspace(key).agent()

    async def info(self, key=ROOT):
        await self.skip(0)
        return await self.runtime.workspace(key).info()

    async def state(self, key=ROOT):
        info = await self.info(key)
        return (info.state, info.reason) if info.state == "failed" else info.state

    async def entries(self, key, event_type=None):
        await self.skip(0)
        trail = await self.runtime.workspace(key).trail()
        own = [it for it in trail.entries if it.workspace == key]
        return [it for it in own if event_type in (None, it.event_type)]

    async def heard(self, signal, key=ROOT):
        """The bodies of the signals of one type that it has been given."""
        found = await self.entries(key, "signal_delivered")
        return [it.body for it in found if it.body["type"] == signal]


@contextlib.asynccontextmanager
async def rigged(store, doomed=False):
    rig = Rig(store)
    with rig.clock.paused():
        await rig.start(doomed)
        try:
            yield rig
        finally:
            await rig.stop()


@pytest.fixture(name="rig")
async def rig_fixture(request, store):
    how = getattr(request.node, "callspec", None) and request.node.callspec.params.get("how")
    async with rigged(store, doomed=how == "crashed") as rig:
        yield rig
    await assert_verifies(store)
