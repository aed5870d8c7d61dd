"""What PostgreSQL's text, JSON and indexes cannot hold as it is. SQLite shows what is right."""

import asyncio
import contextlib
from datetime import UTC, datetime
from random import Random

import pytest

import perdure
from perdure.journal.ids import LONGEST_NAME
from perdure.store.operations import Departure
from perdure.store.records import Chunk, Hold
from tests.engine import jobs
from tests.store.test_contract import Driver, creation
from tests.support.sites import result_of
from tests.support.stores import assert_verifies, opened, until

NUL = "a\0b\\u0000\\\0"


async def test_nul_comes_back_from_every_payload(store):
    @perdure.step
    async def echo(text: str) -> str:
        return text

    @perdure.step
    async def fail(text: str) -> None:
        raise ValueError(text)

    @perdure.workflow
    async def flow(text: str) -> dict[str, str]:
        with contextlib.suppress(asyncio.CancelledError):
            perdure.set_state("s", await echo(text))
            perdure.emit(await perdure.receive("go"))
            await perdure.receive("never")
        await fail(text)

    async with perdure.Runtime(store) as client, perdure.Runtime(store, [flow]):
        execution = await client.start(flow, NUL)
        await execution.signal("go", {NUL: NUL})
        assert (await anext(execution.output())).value == {NUL: NUL}
        assert await execution.state("s") == NUL
        await execution.cancel(NUL)
        with pytest.raises(ValueError, match="a") as caught:
            await result_of(execution)
        assert caught.value.args == (NUL,)
    await assert_verifies(store)


async def test_a_holds_reason_may_quote_a_nul(store):
    async with opened(store) as it:
        db = Driver(it)
        await db.join("a")
        await db.do(creation("k", owner="a"))
        await db.do(await db.next_write("k", departure=Departure(hold=Hold("incident", NUL))))
        assert (await db.record("k")).hold.reason.replace("\ufffd", "\0") == NUL


@pytest.mark.parametrize("bad", ["a\0", "a\ud800"], ids=["NUL", "half a pair"])
async def test_text_that_is_no_name_finds_nothing_and_stops_nothing(store, bad):
    async def listed(**which):
        return [it async for it in runtime.executions(**which)]

    async with perdure.Runtime(store, jobs.WORKFLOWS) as runtime:
        bystander = await runtime.start(jobs.patient, "", key="a\ufffd")
        for call in (
            lambda: runtime.start(jobs.counting, 1, key=bad),
            lambda: runtime.execution(bad).result(),
            lambda: runtime.execution(bad).journal(0),
            lambda: runtime.execution(bad).state(),
            lambda: anext(runtime.execution(bad).output()),
            lambda: runtime.execution(bad).signal("go"),
            lambda: runtime.execution(bad).cancel(),
            lambda: runtime.execution(bad).terminate(),
            lambda: runtime.execution(bad).release(),
            lambda: bystander.signal(bad),
            lambda: bystander.signal("go", id=bad),
            lambda: bystander.state(bad),
            lambda: runtime.publish(bad),
            lambda: runtime.publish("topic", correlation=bad),
            lambda: runtime.tasks(bad),
            lambda: listed(workflow=bad),
            lambda: listed(workflow="patient", version=bad),
            lambda: listed(labels={"a": bad}),
        ):
            with pytest.raises((perdure.BadValue, perdure.NotFound)):
                await asyncio.wait_for(call(), 10)
        assert await result_of(await runtime.start(jobs.counting, 3)) == 3
        assert (await bystander.journal())[-1]["type"] == "ExecutionAwaiting"


async def test_the_longest_names_fit_everywhere(store):
    random = Random(1)

    def name():
        return "".join(chr(random.randrange(0x20000, 0x2A6D0)) for _ in range(LONGEST_NAME))

    key, signal, state, topic, correlation = (name() for _ in range(5))
    labels, rate = {name(): name()}, perdure.Rate(1000)
    queue = perdure.Queue(name(), 5, partition_concurrency=3, rate=rate, partition_rate=rate)
    placed = {"partition": name(), "dedupe": name()}

    @perdure.step(name=name(), queue=queue)
    async def step() -> int:
        perdure.heartbeat(1)
        return 1

    @perdure.workflow(name=name(), version=name())
    async def child() -> int:
        return await step.options(partition=placed["partition"])()

    @perdure.workflow(name=name(), version=name(), queue=queue)
    async def flow(again: bool) -> int:
        if again:
            perdure.continue_as_new(flow, False)
        perdure.patched(state)
        perdure.set_state(state, await child())
        request = await perdure.receive_request(signal, int)
        request.reply(request.payload)
        return await perdure.subscribe(topic, correlation=correlation)

    @perdure.workflow(name=name(), schedule=perdure.Cron("0 0 1 1 *"))
    async def yearly(when: datetime) -> int:
        return when.year

    async with perdure.Runtime(store, [flow, child, yearly]) as runtime:
        execution = await runtime.start(flow.options(labels=labels, **placed), True, key=key)
        with pytest.raises(perdure.Duplicate):
            await runtime.start(flow.options(**placed), True)
        await runtime.publish(topic, 3, correlation=correlation, id=name())
        assert await execution.ask(signal, 2, id=name()) == 2
        assert (await result_of(execution), await execution.state(state)) == (3, 1)
        found = runtime.executions(labels=labels, workflow=flow.name, version=flow.version)
        assert [it.key async for it in found] == [key]
        with pytest.raises(perdure.AlreadyFinished):
            await execution.signal(signal, id=name())
        await until(runtime.schedules)
        years = (datetime(year, 6, 1, tzinfo=UTC) for year in (2020, 2021))
        (tick,) = await runtime.schedule(yearly.name).backfill(*years)
        assert await result_of(runtime.execution(tick)) == 2021
        await assert_verifies(store)
        await runtime.prune(0)
        assert [it async for it in runtime.executions()] == []


@pytest.mark.postgres
async def test_the_largest_value_comes_back(store):
    text = Random(1).randbytes(512).hex() * (32 * 1024 - 1)

    @perdure.step
    async def large() -> str:
        return text

    @perdure.workflow
    async def flow() -> bool:
        return await large() == await perdure.receive("go")

    async with perdure.Runtime(store, [flow]) as runtime:
        await runtime.start(flow, key="k")
    async with perdure.Runtime(store) as client, perdure.Runtime(store, [flow]):
        await client.execution("k").signal("go", text)
        assert await result_of(client.execution("k")) is True


@pytest.mark.postgres
async def test_one_commit_may_hold_more_than_a_json_document(store):
    body = Random(1).randbytes(1024) * (30 * 1024)
    writes = [creation(f"k{n}") for n in range(9)]
    for write in writes:
        write.chunks = [Chunk(0, body)]
    async with opened(store) as it:
        rows = await it.commit(writes)
        assert (await it.chunk(rows[-1], 0)).body == body
