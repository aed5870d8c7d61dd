"""Watching what a queue lets run."""

import asyncio
import contextlib
from collections import Counter

import perdure
from perdure.store.records import QueueInfo
from tests.support.stores import until


class Gauge:
    """How many bodies have been inside `with gauge(...)` at once, in all and for each name."""

    def __init__(self):
        self.now, self.peak = Counter(), Counter()

    @contextlib.contextmanager
    def __call__(self, *names):
        self.now.update(["all", *names])
        self.peak |= self.now
        try:
            yield
        finally:
            self.now.subtract(["all", *names])


def gated_workflow(site, queue, **options):
    @perdure.workflow(queue=queue, **options)
    async def gated(name: str) -> str:
        return await site.gated(name)

    return gated


def gated_step(site, queue, **options):
    @perdure.step(queue=queue, **options)
    async def job(name: str) -> str:
        site.ran.append(name)
        await site.gates[name].wait()
        return name

    return job


def worker(site, *workflows, **options):
    """One more, beside the site's own."""
    return perdure.Runtime(site.store, workflows, **{"clock": site.clock, "drain": 0, **options})


def order(site):
    """What has run, without the repeats that a restart causes."""
    return [*dict.fromkeys(site.ran)]


async def queue_holds(site, delayed=0, waiting=0, running=0, name="q"):
    expected = [QueueInfo(name, delayed, waiting, running)] if delayed + waiting + running else []

    async def reached():
        return await site.client.queues() == expected

    await until(reached)


async def results(executions):
    async with asyncio.timeout(60):
        return await asyncio.gather(*(it.result() for it in executions))


@perdure.workflow
async def probe() -> None:
    pass


async def polled(site, times=3):
    """Return once a worker that has `probe` has looked for work so many times."""
    for _ in range(times):
        await results([await site.client.start(probe.options(delay=0.001))])
