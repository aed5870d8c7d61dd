import asyncio
import inspect
import logging

import pytest

import perdure
from tests.support.sites import HOUR, recorded, result_of
from tests.support.stores import until


@pytest.fixture
def records(caplog):
    caplog.set_level(logging.INFO, "perdure.workflow")
    return lambda: [record for record in caplog.records if record.name == "perdure.workflow"]


def said(records):
    return [record.getMessage() for record in records()]


async def test_each_line_is_said_once_over_restarts(site, records):
    async def branch(name):
        perdure.logger.info("got %s", await site.gated(name))

    @perdure.workflow
    async def flow():
        perdure.logger.info("begin")
        await asyncio.gather(branch("a"), branch("b"))
        perdure.logger.warning("end")

    execution = await site.start(flow)
    await site.finish(execution, "a")  # the journal now ends with an input that led to a line
    await site.restart()
    await site.finish(execution, "b")
    await result_of(execution)
    assert said(records) == ["begin", "got a", "got b", "end"]


async def test_an_eviction_neither_repeats_a_line_nor_says_one_early(calm_site, records):
    unwound = []

    @perdure.workflow
    async def flow():
        perdure.logger.info("begin")
        try:
            await perdure.receive("go")
        finally:
            unwound.append(perdure.is_replaying())
            perdure.logger.info("finally")

    execution = await calm_site.start(flow, idle_seconds=1)
    await recorded(execution, "ExecutionAwaiting")
    calm_site.clock.skip(2)
    await until(lambda: unwound)
    assert said(records) == ["begin"]
    await execution.signal("go")
    await result_of(execution)
    assert (said(records), unwound) == (["begin", "finally"], [True, False])


async def test_what_fell_due_during_downtime_is_news(calm_site, records):
    seen = []

    @perdure.workflow
    async def flow():
        seen.append(perdure.is_replaying())
        await asyncio.sleep(HOUR)
        seen.append(perdure.is_replaying())
        perdure.logger.info("awake")

    execution = await calm_site.start(flow)
    await recorded(execution, "TimerScheduled")
    await calm_site.stop()
    calm_site.clock.skip(2 * HOUR)
    await calm_site.restart()
    await result_of(execution)
    assert (seen, said(records)) == ([False, True, False], ["awake"])


async def test_records_name_the_caller_s_line_and_the_execution(calm_site, records):
    lines = []

    def say(**options):
        lines.append(inspect.currentframe().f_lineno + 1)
        perdure.logger.info("hello", **options)
        assert not perdure.is_replaying()

    async def say_async():
        say()

    threaded, on_loop = perdure.step(lambda: say()), perdure.step(say_async)

    @perdure.workflow
    async def flow():
        say(extra={"order": 7})
        await threaded()
        await on_loop()

    execution = await calm_site.start(flow)
    await result_of(execution)
    say()
    found = records()
    assert [(it.pathname, it.lineno) for it in found] == [(__file__, line) for line in lines]
    assert [it.execution_key for it in found] == [execution.key] * 3 + [None]
    assert found[0].order == 7
