"""What can go wrong between a process and the store, and with its clock."""

import asyncio
import sqlite3
from dataclasses import dataclass

from perdure import Clock, StoreUnavailable
from perdure.store.port import Hint
from perdure.store.sqlite import SqliteStore, schema
from perdure.store.sqlite.database import MEMORY, Database
from perdure.store.sqlite.locks import NoLocks


@dataclass
class Weather:
    """Chances for each call to the store. Every seed draws its own mix."""

    crash: float = 0.0
    error: float = 0.0
    lost_reply: float = 0.0
    freeze: float = 0.0
    lost_hint: float = 0.0
    latency_s: float = 0.0

    @classmethod
    def draw(cls, random):
        def sometimes(most):
            return random.random() * most if random.random() < 0.6 else 0.0

        return cls(*map(sometimes, (0.03, 0.15, 0.15, 0.02, 1.0, 0.02)))


class Locks(NoLocks):
    """Like file locks, or with `prove_death` off like separate machines."""

    def __init__(self, prove_death):
        self.dead = set()
        self._prove_death = prove_death

    def is_dead(self, node):
        return self._prove_death and node in self.dead


def shared_store(scheduler, locks):
    connection = sqlite3.connect(MEMORY, isolation_level=None)
    schema.create(connection, MEMORY)
    connection.execute("CREATE TABLE bookings (call)")
    return connection, SqliteStore(Database(MEMORY, connection, locks), lambda: scheduler.now)


class DriftingClock(Clock):
    def __init__(self, scheduler, random):
        self.wall_offset = 1_800_000_000 + random.uniform(-0.05, 0.05)
        self._scheduler = scheduler
        self._origin = random.uniform(0, 1e5)
        self._rate = random.uniform(0.98, 1.02)

    def wall(self):
        return self._scheduler.now * self._rate + self.wall_offset - 1000 * self._rate

    def monotonic(self):
        return self._scheduler.now * self._rate + self._origin


class FaultyStore:
    """One process's way to the shared store."""

    def __init__(self, world, process):
        self._world = world
        self._process = process
        self._seen = 0
        self.traits = world.store.traits

    async def commit(self, operations, statements=()):
        world = self._world
        await self._travel(may_crash=True)
        self._maybe_fail(world.weather.error)
        results = await world.commit(operations, self._process, statements)
        await self._travel(may_crash=True)
        self._maybe_fail(world.weather.lost_reply)
        return results

    async def begin(self, idle_ms):
        await self._travel()
        self._maybe_fail(self._world.weather.error)
        return OptimisticTransaction(self, self._world.store)

    async def changed(self):
        world = self._world
        while self._seen == world.commits or world.chance(world.weather.lost_hint):
            self._seen = world.commits
            await world.next_commit()
        self._seen = world.commits
        return Hint()

    async def close(self):
        pass

    def __getattr__(self, query):
        async def read(*arguments):
            await self._travel()
            self._maybe_fail(self._world.weather.error / 2)
            answer = await getattr(self._world.store, query)(*arguments)
            await self._travel()
            return answer

        return read

    async def _travel(self, may_crash=False):
        world, process = self._world, self._process
        if may_crash and world.chance(world.weather.crash):
            process.kill()
        elif world.chance(world.weather.freeze):
            process.freeze()
            await asyncio.sleep(0)
        elif world.weather.latency_s:
            await asyncio.sleep(world.random.random() * world.weather.latency_s)
        if process.dead:
            await asyncio.Future()

    def _maybe_fail(self, chance):
        if self._world.chance(chance) or self._world.scheduler.now < self._world.outage_until:
            raise StoreUnavailable("The simulated store is out of reach.")


class OptimisticTransaction:
    """All processes share one connection, so a transaction is tried out and then done at once."""

    def __init__(self, faulty, store):
        self._faulty, self._store = faulty, store
        self._statements, self._operations = [], []

    async def execute(self, sql, parameters):
        self._statements.append((sql, parameters))
        return []

    async def apply(self, operations):
        self._operations += operations
        trial = await self._store.begin()
        results = await trial.apply(operations)
        await trial.rollback()
        return results

    async def commit(self):
        await self._faulty.commit(self._operations, self._statements)

    async def rollback(self):
        pass
