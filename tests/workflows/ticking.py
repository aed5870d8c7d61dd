"""Schedules in tests, whose clock starts just after a known midnight."""

import time
from datetime import UTC, datetime

import perdure
from tests.support.stores import until

MIDNIGHT = datetime(2040, 1, 1, tzinfo=UTC)


def at_midnight(site):
    site.clock.skip(MIDNIGHT.timestamp() + 1 - time.time())
    return site


def scheduled(expression="@hourly", *, waits=False, queue=None, version=1, **options):
    """With `waits`, each run lasts until it gets the signal `end`."""

    @perdure.workflow(schedule=perdure.Cron(expression, **options), queue=queue, version=version)
    async def report(when) -> str:
        if waits:
            await perdure.receive("end")
        return when.isoformat()

    return report


def run_of(site, tick):
    return site.client.execution(f"report@2040-01-01T{tick}:00Z")


async def started(site, **filters):
    """The hour and minute of each tick that has an execution."""
    found = site.client.executions(labels={"schedule": "report"}, **filters)
    return [it.key[-9:-4] async for it in found]


async def caught_up(site):
    """Wait until every tick so far has been dealt with, and give those that were started."""

    async def ahead():
        now = site.clock.wall()
        return (await site.client.schedule("report").info()).next_tick.timestamp() > now

    await until(ahead)
    return await started(site)


async def after(site, seconds):
    site.clock.skip(seconds)
    return await caught_up(site)
