"""Long steps that show they are alive, and resume from where they were."""

import asyncio
import threading
from dataclasses import dataclass

import pytest

import perdure
from perdure import Queue, Retry
from tests.support.sites import HOUR, recorded, result_of
from tests.support.stores import opened, until


@dataclass
class Progress:
    done: int


@pytest.fixture(params=[False, True], ids=["direct", "queued"])
def queue(request):
    return Queue("q") if request.param else None


def calling(step):
    @perdure.workflow
    async def flow():
        return await step()

    return flow


@pytest.mark.parametrize("threaded", [False, True], ids=["async", "thread"])
async def test_a_retry_resumes_from_the_last_detail(calm_site, queue, threaded):
    def body() -> list[int]:
        first = (perdure.last_heartbeat(Progress) or Progress(0)).done
        if perdure.current_step().attempt == 2:
            raise OSError("before any heartbeat")
        for done in range(first + 1, first + 101):
            perdure.heartbeat(Progress(done))
        perdure.heartbeat()
        if done < 300:
            raise OSError("part of the way")
        return [first, perdure.current_step().attempt]

    async def on_the_loop() -> list[int]:
        return body()

    step = perdure.step(queue=queue, retry=Retry(4, backoff=0))(body if threaded else on_the_loop)
    assert await calm_site.run(calling(step)) == [200, 4]


async def test_an_attempt_after_a_crash_resumes_and_another_call_starts_afresh(calm_site, queue):
    site, found = calm_site, []

    @perdure.step(queue=queue)
    async def copy() -> None:
        found.append(perdure.last_heartbeat())
        perdure.heartbeat({"offset": 7})
        if len(found) in (1, 3):
            await asyncio.Event().wait()

    @perdure.workflow
    async def flow() -> None:
        await copy()
        await copy()

    execution = await site.start(flow)
    async with opened(site.store) as store:
        for count in (1, 2):

            async def stored(count=count):
                return len(await store.notes(execution.key, "heartbeat", None, 0)) == count

            await until(stored)
            await site.restart()
    await result_of(execution)
    assert found == [None, {"offset": 7}, None, {"offset": 7}]


async def test_heartbeats_keep_an_attempt_alive_and_silence_ends_it(calm_site, queue):
    site = calm_site

    @perdure.step(queue=queue, heartbeat_timeout=HOUR, retry=Retry(2, backoff=0))
    async def crawl() -> int:
        if (last := perdure.last_heartbeat(int)) is not None:
            return last
        for page in range(4):
            site.clock.skip(HOUR / 2)
            await asyncio.sleep(0.02)  # lets the timers see it
            perdure.heartbeat(page)
        site.clock.skip(HOUR)
        return await asyncio.Future()

    execution = await site.start(calling(crawl))
    assert await result_of(execution) == 3
    (retrying,) = await recorded(execution, "InvokeRetrying")
    assert "sent no heartbeat for 3600 s" in str(retrying)


async def test_heartbeats_do_not_extend_the_timeout(calm_site, queue):
    @perdure.step(queue=queue, heartbeat_timeout=HOUR, timeout=2 * HOUR)
    async def endless() -> None:
        while True:
            calm_site.clock.skip(HOUR / 2)
            perdure.heartbeat()
            await asyncio.sleep(0.002)

    execution = await calm_site.start(calling(endless))
    with pytest.raises(perdure.StepTimeout, match="past its timeout"):
        await result_of(execution)


@pytest.mark.parametrize("how", ["cancel", "terminate", "timeout", "worker leaves"])
async def test_a_thread_learns_at_its_next_heartbeat_that_nobody_waits(calm_site, queue, how):
    site, began, stopped = calm_site, threading.Event(), threading.Event()

    @perdure.step(queue=queue, timeout=HOUR)
    def grind() -> None:
        began.set()
        try:
            while not stopped.wait(0.002):
                perdure.heartbeat("going")
        except asyncio.CancelledError:
            stopped.set()
            raise

    execution = await site.start(calling(grind))
    await until(began.is_set)
    if how == "timeout":
        site.clock.skip(HOUR)
    else:
        await (site.stop() if how == "worker leaves" else getattr(execution, how)())
    await until(stopped.is_set)


async def test_a_detail_must_be_storable_and_fit_its_type(calm_site):
    @perdure.step(retry=Retry(2, backoff=0))
    async def careless() -> None:
        perdure.last_heartbeat(int)
        perdure.heartbeat("text")
        perdure.heartbeat(object())

    execution = await calm_site.start(calling(careless))
    with pytest.raises(perdure.BadValue, match="The last heartbeat"):
        await result_of(execution)
    assert "A heartbeat's detail" in str(await recorded(execution, "InvokeRetrying"))


@pytest.mark.parametrize("call", [perdure.heartbeat, perdure.last_heartbeat])
async def test_they_work_only_in_a_step(calm_site, call):
    @perdure.workflow
    async def flow() -> None:
        call()

    with pytest.raises(perdure.UsageError, match="only inside a running @step"):
        call()
    execution = await calm_site.start(flow)
    with pytest.raises(perdure.UsageError, match="only inside a running @step"):
        await result_of(execution)
