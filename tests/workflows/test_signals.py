import asyncio
import contextlib
from dataclasses import dataclass

import msgspec
import pytest

import perdure
from perdure.journal.system import LateArrival
from perdure.runtime.upkeep import reindex
from perdure.store.postgres import PostgresStore
from perdure.store.sqlite import SqliteStore
from tests.support.sites import HOUR, MovableClock, entries, recorded, result_of
from tests.support.stores import opened, system_events, until


@dataclass
class Approval:
    by: str


async def test_signals_are_kept_until_received_and_come_oldest_first_for_each_name(site):
    @perdure.workflow
    async def flow():
        return [await perdure.receive(name) for name in "baab"]

    execution = await site.client.start(flow)
    for name, payload in [("a", 1), ("a", 2), ("b", 3)]:
        await execution.signal(name, payload)
    await site.serve(flow)
    await recorded(execution, "SignalReceived", 3)
    await execution.signal("b")
    assert await result_of(execution) == [3, 1, 2, None]
    received = await entries(execution, "SignalReceived")
    assert [entry["delivery_id"] for entry in received] == [1, 1, 2, 2]


async def test_each_signal_goes_to_one_receiver_the_longest_waiting_first(site):
    @perdure.workflow
    async def flow():
        return await asyncio.gather(*(perdure.receive("job") for _ in range(3)))

    execution = await site.start(flow)
    for number in range(3):
        await execution.signal("job", number)
    assert await result_of(execution) == [0, 1, 2]


async def test_a_wait_that_timed_out_takes_no_signal(site):
    @perdure.workflow
    async def flow():
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(perdure.receive("ok"), HOUR)
        return await perdure.receive("ok")

    execution = await site.start(flow)
    await recorded(execution, "TimerScheduled")
    site.clock.skip(HOUR + 1)
    await execution.signal("ok", "second wait")
    assert await result_of(execution) == "second wait"


async def test_a_payload_is_decoded_and_one_that_does_not_fit_is_used_up(site):
    @perdure.workflow
    async def flow() -> tuple[str, Approval]:
        try:
            await perdure.receive("ok", Approval)
        except perdure.BadValue as error:
            return str(error), Approval((await perdure.receive("ok", Approval)).by)

    execution = await site.start(flow)
    await execution.signal("ok", {"by": 1})
    await execution.signal("ok", Approval("Ada"))
    message, approval = await result_of(execution)
    assert message.startswith("The payload of signal 'ok' does not fit")
    assert approval == Approval("Ada")


@pytest.mark.parametrize("first", ["result", "signal"])
async def test_results_and_signals_share_one_order(site, first):
    @perdure.workflow
    async def flow():
        busy = True

        async def handle():
            await perdure.receive("poke")
            return await site.work("ignored" if busy else "acted")

        handler = asyncio.create_task(handle())
        await site.gated("job")
        busy = False
        await perdure.receive("end")
        return await handler

    execution = await site.start(flow)
    if first == "result":
        await site.finish(execution, "job")
    await execution.signal("poke")
    await recorded(execution, "SignalReceived")
    await site.finish(execution, "job")
    await site.restart()
    await execution.signal("end")
    assert await result_of(execution) == ("acted" if first == "result" else "ignored")


async def test_a_backlog_of_signals_all_counts_before_a_later_deadline(calm_site):
    @perdure.workflow
    async def flow():
        received = []
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(HOUR):
                while True:
                    received.append(await perdure.receive("vote"))
        return received

    execution = await calm_site.start(flow)
    await recorded(execution, "TimerScheduled")
    await calm_site.stop()
    await asyncio.gather(*(execution.signal("vote", number) for number in range(1200)))
    calm_site.clock.skip(2 * HOUR)
    await calm_site.restart()
    assert len(await result_of(execution)) == 1200


async def test_a_signal_after_the_end_is_refused_and_kept_in_the_system_stream(calm_site):
    @perdure.workflow
    async def flow():
        pass

    execution = await calm_site.start(flow)
    await result_of(execution)
    journal = await execution.journal()
    with pytest.raises(perdure.AlreadyFinished, match="cannot receive 'ok'"):
        await execution.signal("ok", 7)
    (late,) = await until(lambda: system_events(calm_site.store, LateArrival))
    assert late.key == execution.key
    assert msgspec.json.decode(late.message) == {"type": "Signal", "name": "ok", "payload": 7}
    assert await execution.journal() == journal


@pytest.mark.parametrize("owner", ["deaf", "draining"])
async def test_a_deadline_does_not_overtake_a_signal_that_is_still_unread(
    store, owner, monkeypatch
):
    for kind in (SqliteStore, PostgresStore):
        monkeypatch.setattr(kind, "traits", kind.traits._replace(poll_s=HOUR))
        monkeypatch.setattr(kind, "changed", lambda _: asyncio.Future())
    clock, step_may_end = MovableClock(), asyncio.Event()

    @perdure.step
    async def slow() -> None:
        await step_may_end.wait()

    @perdure.workflow
    async def flow() -> str:
        running = asyncio.ensure_future(slow())
        answer = await asyncio.wait_for(perdure.receive("ok"), HOUR)
        await running
        return answer

    async with perdure.Runtime(store, clock=clock) as client:
        worker = await perdure.Runtime(store, [flow], clock=clock, drain=HOUR).__aenter__()
        execution = await worker.start(flow, key="k")
        engine, leaving = worker._engine(), worker.__aexit__()
        await until(lambda: engine.node.at_rest and engine.committer.at_rest)
        if owner == "draining":
            leaving = asyncio.create_task(leaving)
        await client.execution("k").signal("ok", "in time")
        clock.skip(2 * HOUR)
        engine.timers.ring()
        step_may_end.set()
        if owner == "deaf":
            await result_of(execution)
        await leaving
    async with perdure.Runtime(store, [flow], clock=clock) as successor:
        assert await result_of(successor.execution("k")) == "in time"


async def test_late_arrivals_roll_over_so_that_retention_can_remove_them(calm_site):
    @perdure.workflow
    async def flow():
        pass

    execution = await calm_site.start(flow)
    await result_of(execution)
    for number in range(5):
        with pytest.raises(perdure.AlreadyFinished):
            await execution.signal("ok", f"{number}" * 600_000)

    async def kept():
        return [msgspec.json.decode(it.message)["payload"][0] for it in await late()]

    async def late():
        return await system_events(calm_site.store, LateArrival)

    async def all_in():
        return len(await late()) == 5

    await until(all_in)
    async with opened(calm_site.store) as store:
        assert (await reindex(store)).corrected == []
    assert await kept() == [*"01234"]
    await calm_site.client.prune(0)
    assert await kept() == ["4"]
