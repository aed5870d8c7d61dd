import asyncio
from dataclasses import dataclass

import pytest

import perdure
from perdure.store import open_store
from perdure.store.operations import Enrol
from tests.support.sites import result_of
from tests.support.stores import Intercepted, sql, until


@dataclass
class Order:
    count: int


def fulfilling(**options):
    @perdure.workflow(**options)
    async def fulfil(order: Order, edition: object = options.get("version", 1)):
        return [order.count, edition]

    return fulfil


async def started(runtime, store):
    """The executions, oldest first, once no start is owed."""
    owed = "SELECT 1 FROM perdure_inbox WHERE recipient LIKE '~starter:%'"
    await until(lambda: not sql(store, owed))
    return [runtime.execution(it.key) async for it in runtime.executions()]


async def results(site):
    return [await result_of(it) for it in await started(site.client, site.store)]


async def test_each_message_and_broadcast_starts_one_execution_with_its_payload_decoded(site):
    await site.serve(fulfilling(on=["order", "rush"]))
    for count in (1, 2):
        assert await site.client.publish("order", Order(count), id="same")
    assert await site.client.broadcast("order", Order(3)) == 1
    assert await site.client.publish("rush", Order(4), correlation="any")
    assert await results(site) == [[1, 1], [3, 1], [4, 1]]
    assert len([it async for it in site.client.executions(labels={"on": "rush"})]) == 1


async def test_a_workflow_without_parameters_ignores_the_payload(calm_site):
    @perdure.workflow(on="bell")
    async def wake():
        return "up"

    await calm_site.serve(wake)
    await calm_site.client.broadcast("bell", {"loud": True})
    assert await results(calm_site) == ["up"]


async def test_its_queue_limits_what_messages_start(calm_site):
    @perdure.workflow(on="order", queue=perdure.Queue("one", concurrency=1))
    async def fulfil(name: str):
        return await calm_site.gated(name)

    await calm_site.serve(fulfil)
    for name in "ab":
        await calm_site.client.publish("order", name)
    await started(calm_site.client, calm_site.store)
    await until(lambda: calm_site.ran)
    assert [(it.waiting, it.running) for it in await calm_site.client.queues()] == [(1, 1)]
    for name in "ab":
        calm_site.gates[name].set()
    assert await results(calm_site) == ["a", "b"]


async def test_its_timeout_applies(calm_site):
    @perdure.workflow(on="order", timeout=0.01)
    async def fulfil():
        await perdure.receive("never")

    await calm_site.serve(fulfil)
    await calm_site.client.publish("order")
    with pytest.raises(perdure.TimedOut):
        await results(calm_site)


async def test_a_new_version_takes_over_even_the_messages_that_wait(calm_site):
    await calm_site.serve(fulfilling(on="order"))
    await calm_site.stop()
    await calm_site.client.publish("order", Order(1))
    await calm_site.serve(fulfilling(on="order", version=2), fulfilling())
    await calm_site.client.publish("order", Order(2))
    assert await results(calm_site) == [[1, 2], [2, 2]]


@pytest.mark.parametrize("version", [1, 2])
async def test_taking_on_away_ends_the_starts_and_gives_messages_back(calm_site, version):
    @perdure.workflow
    async def listener():
        return await perdure.subscribe("order")

    await calm_site.serve(fulfilling(on="order"))
    await calm_site.stop()
    await calm_site.client.publish("order", Order(1))
    await calm_site.serve(fulfilling(version=version), listener)
    assert not await calm_site.client.publish("order", Order(2))
    assert await results(calm_site) == []
    assert await result_of(await calm_site.client.start(listener)) == {"count": 1}


async def test_a_payload_that_does_not_fit_waits_as_a_dead_letter_for_code_that_does(calm_site):
    client, queue = calm_site.client, perdure.Queue("one", concurrency=1)
    first = fulfilling(on="order", queue=queue)
    await calm_site.serve(first)
    for count in ("many", 2):
        await client.publish("order", {"count": count})
    assert await results(calm_site) == [[2, 1]]
    (letter,) = [it async for it in client.dead_letters()]
    assert (letter.stage, letter.by, letter.body) == ("start", "fulfil", b'{"count":"many"}')
    assert "count" in letter.reason

    @perdure.workflow(on="order", name="fulfil", version=2)
    async def lenient(given: dict):
        return given

    await calm_site.serve(lenient, fulfilling())
    await client.replay_dead_letter(letter.id)
    assert await results(calm_site) == [[2, 1], {"count": "many"}]
    assert [it async for it in client.dead_letters()] == []


async def test_a_worker_enrols_in_one_commit_and_only_what_starts_on_topics(store):
    enrolments = []

    async def count(operations, commit):
        enrolments.append(sum(isinstance(it, Enrol) for it in operations))
        return await commit(operations)

    workflows = [fulfilling(name=f"w{n}", on="order" if n < 5 else None) for n in range(20)]
    async with perdure.Runtime(Intercepted(await open_store(store), count), workflows):
        assert [it for it in enrolments if it] == [5]


async def test_several_workers_start_one_execution_for_each_message(store):
    workflows = [fulfilling(on="order")]
    async with perdure.Runtime(store, workflows) as one, perdure.Runtime(store, workflows) as two:
        await asyncio.gather(*((one, two)[n % 2].publish("order", Order(n)) for n in range(20)))
        counts = [(await result_of(it))[0] for it in await started(one, store)]
    assert sorted(counts) == [*range(20)]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"on": 7}, "must be a string"),
        ({"on": ["~tap"]}, "keeps for its own"),
        ({"on": "fleet.>"}, "no pattern"),
        ({"on": "order", "schedule": perdure.Cron("@daily")}, "both a tick's time and a payload"),
    ],
)
def test_bad_options_are_refused(options, complaint):
    with pytest.raises(perdure.PerdureError, match=complaint):
        fulfilling(**options)


def test_a_second_parameter_needs_a_default():
    async def fulfil(order, customer): ...

    with pytest.raises(perdure.UsageError, match="only the payload"):
        perdure.workflow(on="order")(fulfil)


def test_only_one_version_may_start_on_topics():
    with pytest.raises(perdure.UsageError, match="Two versions of 'fulfil' start on topics"):
        perdure.Runtime(":memory:", [fulfilling(on="a"), fulfilling(on="b", version=2)])
