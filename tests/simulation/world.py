"""One run: workers, users and faults for a while, then calm until all work is done."""

import asyncio
import contextlib
import hashlib
import logging
from collections import Counter
from random import Random

import msgspec

import perdure
from perdure.store.operations import Join, Refusal
from tests.simulation import faults, teams, workloads
from tests.simulation.checker import Checker
from tests.simulation.scheduler import Scheduler

STORM_S = 6
CALM_S = 600
CLOCK_STEP_S = 45


class SimulationFailure(AssertionError):
    def __init__(self, seed, violations):
        super().__init__(
            f"seed {seed}: {violations[0]}\nReplay it with: make simulate FIRST={seed} SEEDS=1"
        )
        self.violations = violations


class Process:
    def __init__(self, world, workflows):
        self.world = world
        self.loop = world.scheduler.new_loop()
        self.clock = faults.DriftingClock(world.scheduler, world.random)
        self.dead = self.serving = False
        self.node_id = None
        self._stop = asyncio.Event()
        self._runtime = perdure.Runtime(
            faults.FaultyStore(world, self),
            workflows,
            lease=world.lease_s,
            drain=world.random.choice([0, 0.1, 2]),
            limits=world.limits,
            clock=self.clock,
            entropy=Random(world.random.getrandbits(64)),
        )
        self._tasks = [self.loop.create_task(self._live())]
        self._tasks[0].add_done_callback(lambda task: task.cancelled() or task.result())

    async def _live(self):
        workloads.process.set(self)
        async with self._runtime:
            self.serving = True
            await self._stop.wait()
            self.serving = False
        self._die()

    def stop(self):
        self.world.faults["drain"] += 1
        self._stop.set()

    def kill(self):
        self.world.faults["crash"] += 1
        self._die()

    def freeze(self):
        self.world.faults["freeze"] += 1
        until = self.loop.time() + self.world.random.uniform(0, 2.5) * self.world.lease_s
        self.loop.frozen_until = max(self.loop.frozen_until, until)

    def step_clock(self):
        self.world.faults["clock step"] += 1
        self.clock.wall_offset += self.world.random.uniform(-CLOCK_STEP_S, CLOCK_STEP_S)

    def _die(self):
        self.dead, self.serving = True, False
        self.loop.frozen_until = float("inf")
        self.world.locks.dead.add(self.node_id)

    async def attempt(self, request):
        """Run `request(runtime)` in this process. Gives its task, or None if that never ends."""

        async def run():
            return await request(self._runtime)

        task = self.loop.create_task(run())
        self._tasks.append(task)
        task.add_done_callback(lambda task: task.cancelled() or task.exception())
        pause = 0.005
        while not task.done() and not self.dead:
            await asyncio.sleep(pause := min(2 * pause, 0.5))
        closed = task.done() and type(task.exception()) is perdure.UsageError
        return task if task.done() and not closed else None


class World:
    def __init__(self, seed):
        self.seed = seed
        self.random = random = Random(seed)
        self.scheduler = Scheduler(random)
        self.locks = faults.Locks(prove_death=random.random() < 0.5)
        self._connection, self.store = faults.shared_store(self.scheduler, self.locks)
        self.checker = Checker(self._connection)
        self.weather = faults.Weather.draw(random)
        self.lease_s = random.choice([0.5, 1, 2])
        self.limits = perdure.Limits(
            resident=random.choice([2, 100]), idle_seconds=random.choice([0.01, 5])
        )
        self.outage_until = 0.0
        self.commits = 0
        self.faults = Counter()
        self.trace = hashlib.sha256()
        self.ticking = random.random() < 0.25
        self._listeners = []
        served = [*workloads.WORKFLOWS, workloads.order] + [workloads.tick] * self.ticking
        self.teams = [it for it in teams.KINDS if random.random() < 0.15]
        served += teams.WORKFLOWS
        self._roles = [served] * random.randint(1, 3) + [[]]
        self._processes = [Process(self, role) for role in self._roles]

    def chance(self, probability):
        return probability > 0 and self.random.random() < probability

    # The store, as the processes reach it

    async def commit(self, operations, process, statements):
        for operation in operations:
            if isinstance(operation, Join):
                process.node_id = operation.node
        before = self.checker.authorities(operations)
        transaction = await self.store.begin()
        for statement in statements:
            await transaction.execute(*statement)
        results = await transaction.apply(operations)
        if statements and isinstance(results[0], Refusal):
            await transaction.rollback()
            raise perdure.StoreUnavailable("Another process got in since the trial.")
        await transaction.commit()
        self.checker.committed(operations, results, before)
        self.commits += 1
        self.trace.update(msgspec.json.encode((self.scheduler.now, operations, results)))
        listeners, self._listeners = self._listeners, []
        for listener in listeners:
            if not listener.done():
                listener.set_result(None)
        return results

    async def next_commit(self):
        self._listeners.append(asyncio.get_running_loop().create_future())
        await self._listeners[-1]

    # The run

    def run(self):
        errors = _Errors(self.scheduler.errors)
        logger = logging.getLogger("perdure")
        logger.addHandler(errors)
        story = self.scheduler.new_loop().create_task(self._story())
        violations = self.checker.violations
        try:
            while not (story.done() or violations or self.scheduler.errors):
                self.scheduler.step()
            violations += [f"error: {error}" for error in self.scheduler.errors]
            if violations:
                raise SimulationFailure(self.seed, list(violations))
            story.result()
        finally:
            self.scheduler.close()
            self._connection.close()
            logger.removeHandler(errors)
        return self

    async def _story(self):
        supervisor = asyncio.create_task(self._restart_the_dead())
        jobs = [self._user(f"job-{n}") for n in range(self.random.randint(2, 6))]
        for n, run in enumerate(self.teams):
            jobs.append(run(teams.Team(f"team-{n}", self.random, self._ask, self.checker)))
        users = asyncio.gather(*jobs)
        await self._storm()
        self.weather = faults.Weather(latency_s=self.weather.latency_s)
        deadline = self.scheduler.now + CALM_S
        if self.ticking:
            while not await self.store.schedules():
                await asyncio.sleep(0.5)
            await self._ask(lambda runtime: runtime.schedule("tick").pause())
        while (unfinished := self.checker.unfinished()) or not users.done():
            if self.scheduler.now > deadline:
                self.checker.require(False, f"liveness: {unfinished or 'a caller'} never finished")
                return
            if users.done():
                users.result()
            for key, hold in unfinished:
                self.checker.require(hold in (None, "crash-loop"), f"liveness: {key} is {hold}")
                if hold is not None:
                    await self._ask(lambda runtime, key=key: runtime.execution(key).release())
            await asyncio.sleep(0.5)
        supervisor.cancel()
        users.result()
        await self.checker.audit(self.store)

    async def _storm(self):
        random, end = self.random, self.scheduler.now + STORM_S
        kinds = [Process.kill, Process.stop, Process.freeze, Process.step_clock, self._outage]
        kinds = random.sample(kinds, random.randint(1, len(kinds)))
        while self.scheduler.now < end:
            await asyncio.sleep(random.expovariate(1.5))
            random.choice(kinds)(random.choice(self._processes))

    def _outage(self, _):
        self.faults["outage"] += 1
        self.outage_until = self.scheduler.now + self.random.uniform(0, 2) * self.lease_s

    async def _restart_the_dead(self):
        while True:
            await asyncio.sleep(self.random.uniform(0.05, 0.6))
            for index, process in enumerate(self._processes):
                if process.dead:
                    self._processes[index] = Process(self, self._roles[index])

    async def _ask(self, request):
        """Try `request` through one living process after another, until one answers."""
        while True:
            serving = [process for process in self._processes if process.serving]
            if serving and (task := await self.random.choice(serving).attempt(request)):
                return task.result()
            await asyncio.sleep(0.1)

    async def _user(self, key):
        random, checker = self.random, self.checker
        workflow, size = random.choice(workloads.WORKFLOWS), random.randint(1, 4)
        await asyncio.sleep(random.uniform(0, STORM_S / 2))
        await self._ask(lambda runtime: runtime.start(workflow, size, key=key))
        checker.outcomes[key] = set()

        async def signal(runtime):
            payload = len(checker.signals)  # new each time, as a lost answer leaves it unknown
            checker.signals[payload] = None
            try:
                await runtime.execution(key).signal("go", payload)
                checker.signals[payload] = True
            except perdure.AlreadyFinished:
                checker.signals[payload] = False

        def signal_once(payload):
            async def send(runtime):
                with contextlib.suppress(perdure.AlreadyFinished):
                    await runtime.execution(key).signal("go", payload, id=payload)
                    checker.signals[payload] = True

            return send

        def publish_once(topic, payload):
            async def publish(runtime):
                await runtime.publish(topic, payload, id=payload)
                checker.published.add(payload)

            return publish

        async def terminate(runtime):
            if await runtime.execution(key).terminate("simulated"):
                checker.cancels.add(key)

        async def cancel(runtime):
            if await runtime.execution(key).cancel("simulated"):
                checker.cancels.add(key)

        async def observe(runtime):
            while True:
                try:
                    result = await runtime.execution(key).result()
                except perdure.Held:
                    await asyncio.sleep(0.5)
                except perdure.Cancelled:
                    return checker.outcomes[key].add("cancelled")
                else:
                    checker.require(result == workloads.expected(size), f"outcome: {key} is wrong")
                    return checker.outcomes[key].add("completed")

        observers = asyncio.gather(self._ask(observe), self._ask(observe))
        requests = [signal] * (size if workflow is workloads.listener else random.randint(0, 1))
        if workflow is workloads.relay:
            requests = [signal_once(f"{key}/{n}") for n in range(size)] * 2
        elif workflow is workloads.reader:
            requests += [publish_once(workloads.NEWS, f"news {key}/{n}") for n in range(size)] * 2
            requests += [publish_once(workloads.ORDERS, f"order {key}")] * random.randint(0, 2)
        requests += [cancel] * random.choice([0, 0, 0, 1, 2]) + [terminate] * self.chance(0.15)
        for request in random.sample(requests, len(requests)):
            await asyncio.sleep(random.choice([0.05, 1.5]) * random.random())
            await self._ask(request)
        await observers
        if workflow is workloads.relay and checker.outcomes[key] == {"completed"}:
            emitted = await self._ask(lambda runtime: _output_of(runtime.execution(key)))
            checker.require(emitted == [*range(size)], f"outcome: {key} emitted {emitted}")


async def _output_of(execution):
    return [item.value async for item in execution.output() if item.step is None]


class _Errors(logging.Handler):
    def __init__(self, errors):
        super().__init__(logging.ERROR)
        self._errors = errors

    def emit(self, record):
        self._errors.append(self.format(record))


def simulate(seed):
    return World(seed).run()
