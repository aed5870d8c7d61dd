"""A store with a client and one worker, which can be made to vanish after every journal write."""

import asyncio
import contextlib
import time
from collections import defaultdict

import pytest

import perdure
from perdure.engine import timers
from perdure.journal.events import InvokeStarted
from perdure.store import open_store
from perdure.store.locations import is_postgres
from perdure.store.operations import Leave, Write
from tests.support.stores import Borrowed, Intercepted, assert_verifies, until

HOUR = 3600


class MovableClock(perdure.Clock):
    """The machine's time, plus what a test has skipped."""

    def __init__(self):
        self.skipped = 0
        self.wall_error = 0

    def skip(self, seconds):
        self.skipped += seconds

    def wall(self):
        return time.time() + self.skipped + self.wall_error

    def monotonic(self):
        return time.monotonic() + self.skipped


class Vanished(perdure.StoreError):
    """Raised from `Site.around_write` to stop the worker dead. Another takes its place."""


async def just_write(write):
    return await write()


async def vanish_after(write):
    await write()
    raise Vanished


class Site:
    """Workflows can call the steps `work(name)` and `gated(name)`, which both return the name."""

    def __init__(self, store, around_write=just_write):
        self.store = store
        self.around_write = around_write
        self.clock = MovableClock()
        self.client = perdure.Runtime(store, clock=self.clock)
        self.gates = defaultdict(asyncio.Event)
        self.ran = []
        self._attempts = []
        self._worker = None
        self._kept = None

        @perdure.step
        async def work(name: str) -> str:
            self.ran.append(name)
            self._attempts.append(perdure.current_step())
            return name

        @perdure.step
        async def gated(name: str) -> str:
            await work.fn(name)
            await self.gates[name].wait()
            return name

        self.work, self.gated = work, gated

    async def __aenter__(self):
        await self.client.__aenter__()
        if is_postgres(self.store):  # where a new session takes far longer than a new worker
            self._kept = await open_store(self.store)
        return self

    async def __aexit__(self, kind, *_):
        async with contextlib.AsyncExitStack() as stack:
            if self._kept is not None:
                stack.push_async_callback(self._kept.close)
            try:
                await self.stop()
            finally:
                await self.client.__aexit__()
            if kind is None:
                found = await assert_verifies(self._kept or self.store)
                self._assert_each_run_was_recorded_first(found.values())

    async def serve(self, *workflows, **limits):
        """Replace the worker by one with these workflows."""
        await self.stop()
        self._workflows, self._limits = workflows, limits
        joined = asyncio.Event()
        self._worker = asyncio.create_task(self._keep_serving(joined))
        await until(lambda: joined.is_set() or (self._worker.done() and self._worker.result()))

    async def stop(self):
        worker, self._worker = self._worker, None
        if worker is not None:
            worker.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await worker

    async def restart(self):
        await self.serve(*self._workflows, **self._limits)

    async def start(self, workflow, *args, children=(), **limits):
        await self.serve(workflow, *children, **limits)
        return await self.client.start(workflow, *args)

    async def run(self, workflow, *args, children=()):
        return await result_of(await self.start(workflow, *args, children=children))

    async def finish(self, execution, *names):
        """Let these gated steps end, each once the one before it is committed."""
        for name in names:
            self.gates[name].set()
            await until(lambda name=name: _has_completed(execution, name))

    async def _keep_serving(self, joined):
        while self._worker is asyncio.current_task():
            store = Borrowed(self._kept) if self._kept else await open_store(self.store)
            store = Intercepted(store, self._around_commit)
            limits = perdure.Limits(**self._limits)
            runtime = perdure.Runtime(
                store, self._workflows, drain=0, limits=limits, clock=self.clock
            )
            with contextlib.suppress(Vanished):
                async with runtime:
                    joined.set()
                    await runtime.serve_forever()

    async def _around_commit(self, operations, commit):
        news = next(filter(_is_news, operations), None)
        if news is None:
            return await commit(operations)
        try:
            return await self.around_write(lambda: commit(operations))
        except Vanished:
            await commit([Leave(news.owner)])  # so many deaths would count as a crash loop
            raise

    def _assert_each_run_was_recorded_first(self, histories):
        """The verifier rejects a start after a completion, so no finished step has run again."""
        recorded = {
            (f"{history.entries[0].origin.stream_id}.{event.promise_id}", event.attempt)
            for history in histories
            if history.record.identity.kind == "execution"
            for event in (entry.event for entry in history.entries)
            if isinstance(event, InvokeStarted)
        }
        runs = [(info.idempotency_key, info.attempt) for info in self._attempts]
        assert len(runs) == len(set(runs))
        assert set(runs) <= recorded


def _is_news(operation):
    """A write that only starts steps is not: a worker that died there too would never run one."""
    if not isinstance(operation, Write) or operation.identity.kind != "execution":
        return False
    lines = [line for chunk in operation.chunks for line in chunk.body.splitlines()]
    starts_child = any(isinstance(effect, Write) for effect in operation.effects)
    return starts_child or any(b'"type":"InvokeStarted"' not in line for line in lines)


async def result_of(execution):
    async with asyncio.timeout(30):
        return await execution.result()


async def entries(execution, kind):
    return [entry for entry in await execution.journal() if entry["type"] == kind]


async def recorded(execution, kind, count=1):
    """Wait until the journal has so many entries of this type, and return all of them."""

    async def enough():
        with contextlib.suppress(perdure.NotFound):  # a child that is yet to start
            found = await entries(execution, kind)
            return len(found) >= count and found

    return await until(enough)


async def scheduled(execution):
    """The first argument of each invoke, in the journal's order."""
    found = await entries(execution, "InvokeScheduled")
    return [next(iter(entry["input"].values()), None) for entry in found]


async def completed(execution):
    """The result of each invoke that gave one, in the journal's order."""
    results = [entry["result"] for entry in await entries(execution, "InvokeCompleted")]
    return [result["ok"] for result in results if "ok" in result]


async def _has_completed(execution, name):
    return name in await completed(execution)


@pytest.fixture
def alert_timers(monkeypatch):
    """Make timers notice at once that a test has moved the clock."""
    monkeypatch.setattr(timers, "_LONGEST_NAP_S", 0.01)


@pytest.fixture(params=[just_write, vanish_after], ids=["straight", "restarting"])
async def site(request, store, alert_timers):
    """Runs the test twice: straight through, and with a new worker after every journal write."""
    async with Site(store, request.param) as site:
        yield site


@pytest.fixture
async def calm_site(store, alert_timers):
    """A site whose worker stays until the test replaces it."""
    async with Site(store) as site:
        yield site
