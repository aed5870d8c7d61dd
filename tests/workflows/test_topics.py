import asyncio
import contextlib
import json
from dataclasses import dataclass

import pytest

import perdure
from perdure.testing import assert_replays
from tests.support.sites import HOUR, entries, result_of
from tests.support.stores import stored_bytes, until
from tests.workflows.topical import left_over, subscribed

CODEC = perdure.Encryption({"key": bytes(32)})


@dataclass
class Payment:
    amount: int


@perdure.workflow
async def listener(correlation: str | int | None = None):
    return await perdure.subscribe("news", correlation=correlation)


@perdure.workflow
async def impatient():
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(HOUR / 4):
            return await perdure.subscribe("news")
    return "gave up"


@perdure.workflow
async def crier(word: str) -> None:
    perdure.publish("news", word)
    perdure.broadcast("bell", word)


async def listening(site, workflow=listener, *args):
    """Start it, and wait until the store has its subscription."""
    execution = await site.client.start(workflow, *args)
    await subscribed(site.store, execution.key)
    return execution


async def test_a_message_finds_its_subscriber_by_correlation_and_is_decoded(site):
    @perdure.workflow
    async def checkout(order: str) -> int:
        return (await perdure.subscribe("news", Payment, correlation=order)).amount

    await site.serve(checkout, listener)
    anyone, first, second = [
        await listening(site, *it) for it in [(listener,), (checkout, "16"), (checkout, "17")]
    ]
    for amount, order in [(2, 17), (1, "16"), (3, 17)]:
        assert await site.client.publish("news", Payment(amount), correlation=order) is True
    assert [await result_of(it) for it in (first, second, anyone)] == [1, 2, {"amount": 3}]
    assert left_over(site.store) == []


@pytest.mark.parametrize(("late", "got"), [(30, "early"), (61, "later")])
async def test_an_early_message_waits_for_its_ttl_over_a_restart(site, late, got):
    await site.serve(listener)
    assert await site.client.publish("news", "early", ttl=60) is False
    await site.client.publish("news", "later")
    await site.restart()
    site.clock.skip(late)
    assert await result_of(await site.client.start(listener)) == got


async def test_an_id_counts_once_for_a_topic_until_a_day_has_passed(site):
    @perdure.workflow
    async def three() -> list[str]:
        return [await perdure.subscribe("news") for _ in range(3)]

    execution = await site.start(three)
    for topic, word in [("other", "elsewhere"), ("news", "first"), ("news", "repeat")]:
        await site.client.publish(topic, word, id="hook")
    await site.client.publish("news", "second", id="another")
    await until(lambda: has(execution, "SignalReceived", 2))
    site.clock.skip(25 * HOUR)
    await site.client.publish("news", "third", id="hook")
    assert await result_of(execution) == ["first", "second", "third"]


async def has(execution, kind, count):
    return len(await entries(execution, kind)) >= count


async def test_a_workflow_publishes_exactly_once_and_in_order(site):
    @perdure.workflow
    async def sender() -> None:
        for word in "abc":
            perdure.publish("news", word)
            perdure.publish("news", word.upper())
            await site.work(word)

    @perdure.workflow
    async def receiver() -> str:
        return "".join([await perdure.subscribe("news") for _ in range(6)])

    execution = await site.start(receiver, children=[sender])
    await result_of(await site.client.start(sender))
    assert await result_of(execution) == "aAbBcC"
    assert left_over(site.store) == []


async def test_a_broadcast_reaches_those_who_wait_now_but_not_its_sender(site):
    @perdure.workflow
    async def echo() -> str:
        waiting = asyncio.create_task(perdure.subscribe("news"))
        await site.work("subscribed")
        perdure.broadcast("news", "mine")
        return await waiting

    await site.serve(listener, echo)
    assert await site.client.broadcast("news", "unheard") == 0
    others = [await listening(site), await listening(site)]
    sender = await site.client.start(echo)
    assert [await result_of(it) for it in others] == ["mine", "mine"]
    assert await site.client.broadcast("news", "theirs") == 1
    assert await result_of(sender) == "theirs"


@pytest.mark.parametrize("how", ["time-out", "cancel", "terminate"])
async def test_a_message_that_comes_as_its_subscriber_stops_goes_to_the_next(site, how):
    await site.serve(impatient, listener)
    first, second = await listening(site, impatient), await listening(site)
    await site.stop()
    if how == "time-out":
        site.clock.skip(HOUR / 2)
    elif how == "cancel":
        await first.cancel()
    assert await site.client.publish("news", "once")
    if how == "terminate":
        await first.terminate()
    await site.restart()
    assert await result_of(second) == "once"
    with contextlib.suppress(perdure.Cancelled):
        assert await result_of(first) == "gave up"
    assert left_over(site.store) == []


async def test_a_message_from_before_the_time_out_wins_after_downtime(site):
    await site.serve(impatient)
    execution = await listening(site, impatient)
    await site.stop()
    await site.client.publish("news", "in time")
    site.clock.skip(2 * HOUR)
    await site.restart()
    assert await result_of(execution) == "in time"


@pytest.mark.parametrize("continues", [False, True])
async def test_the_loser_of_a_race_is_kept_for_the_next_subscription(site, continues):
    @perdure.workflow
    async def racer(again: bool = False) -> str:
        if again:
            return await perdure.subscribe("news")
        racers = [perdure.subscribe("news"), perdure.receive("stop")]
        await asyncio.wait(map(asyncio.create_task, racers), return_when=asyncio.FIRST_COMPLETED)
        if continues:
            perdure.continue_as_new(racer, True)
        return "stopped"

    await site.serve(racer, listener)
    execution = await listening(site, racer)
    await site.stop()
    await execution.signal("stop")
    assert await site.client.publish("news", "kept")
    await site.restart()
    if not continues:
        assert await result_of(execution) == "stopped"
        execution = await site.client.start(listener)
    assert await result_of(execution) == "kept"
    assert left_over(site.store) == []


async def test_a_consumer_that_continues_as_new_misses_no_message(site):
    @perdure.workflow
    async def consumer(seen: list[int]) -> list[int]:
        if len(seen) < 8:
            perdure.continue_as_new(consumer, [*seen, await perdure.subscribe("news")])
        return seen

    execution = await site.start(consumer, [])
    for number in range(8):
        await site.client.publish("news", number)
    assert await result_of(execution) == [*range(8)]


@pytest.mark.parametrize("ending", ["release", "terminate"])
async def test_a_subscriber_that_is_held_on_its_message_keeps_it_only_if_it_goes_on(site, ending):
    @perdure.workflow
    async def wordy() -> str:
        word = await perdure.subscribe("news")
        for _ in range(20):
            perdure.now()
        return word

    await site.serve(wordy, listener, journal_entries=20)
    held, other = await listening(site, wordy), await listening(site)
    await site.client.publish("news", "first")
    with pytest.raises(perdure.Held):
        await result_of(held)
    await site.serve(wordy, listener)
    await getattr(held, ending)()
    if ending == "release":
        assert await result_of(held) == "first"
        await site.client.publish("news", "second")
    assert await result_of(other) == {"release": "second", "terminate": "first"}[ending]
    assert left_over(site.store) == []


async def test_a_fork_subscribes_anew_and_repeats_no_earlier_publication(site):
    @perdure.workflow
    async def asker() -> str:
        perdure.publish("question")
        answer = asyncio.create_task(perdure.subscribe("news"))
        await site.work("one")
        await site.work("two")
        return await answer

    await site.serve(asker)
    source = await listening(site, asker)
    await until(lambda: has(source, "InvokeCompleted", 4))
    await site.client.publish("news", "for the source")
    assert await result_of(source) == "for the source"
    await site.client.publish("news", "expired", ttl=60)
    site.clock.skip(61)
    fork = await source.fork(step="work")
    await subscribed(site.store, fork.key)
    await site.client.publish("news", "for the fork")
    assert await result_of(fork) == "for the fork"
    assert left_over(site.store) == ["question"]


async def test_replay_checks_the_topic(calm_site, tmp_path):
    @perdure.workflow(name="listener")
    async def changed(correlation: str | None = None):
        return await perdure.subscribe("gossip")

    await calm_site.serve(listener, crier)
    for execution in [await listening(calm_site), await calm_site.client.start(crier, "hi")]:
        await result_of(execution)
        lines = map(json.dumps, await execution.journal())
        (tmp_path / f"{execution.key}.jsonl").write_text("\n".join(lines))
    assert_replays([listener, crier], tmp_path)
    with pytest.raises(AssertionError, match=r"subscribes to 'news'.* subscribes to 'gossip'"):
        assert_replays([changed, crier], tmp_path)


async def test_a_codec_leaves_no_payload_in_the_clear(store):
    async with perdure.Runtime(store, [listener, crier], codec=CODEC) as runtime:
        await runtime.publish("unheard", "secret one")
        await runtime.publish("news", "secret two", correlation="A-17")
        assert await result_of(await runtime.start(listener, "A-17")) == "secret two"
        await result_of(await runtime.start(crier, "secret three"))
        stored = stored_bytes(store)
    assert b"unheard" in stored
    assert b"secret" not in stored


async def test_pruning_spares_messages_and_subscriptions_that_wait(calm_site):
    await calm_site.serve(listener, crier)
    waiting = await listening(calm_site, listener, "x")
    for word in ("first", "second"):  # the same key, and so the same ids, both times
        await result_of(await calm_site.client.start(crier, word, key="crier"))
        assert (await calm_site.client.prune(0)).streams == 1
    await calm_site.client.publish("news", "third", correlation="x")
    executions = [waiting, await calm_site.client.start(listener)]
    assert [await result_of(it) for it in executions] == ["third", "first"]
    assert await result_of(await calm_site.client.start(listener)) == "second"


BAD = [
    ({"topic": ""}, "1 to 512 characters"),
    ({"topic": 7}, "must be a string"),
    ({"topic": "~task"}, "keeps for its own"),
    ({"correlation": True}, "text or a whole number"),
    ({"correlation": 1.5}, "text or a whole number"),
    ({"correlation": ""}, "1 to 512 characters"),
    ({"correlation": 10**5000}, "512 characters"),
    ({"correlation": "a\0b"}, "control characters"),
    ({"payload": object()}, "payload for topic 'news'"),
    ({"ttl": -1}, "ttl"),
    ({"ttl": None}, "ttl"),
    ({"ttl": float("inf")}, "ttl"),
]


@pytest.mark.parametrize(("bad", "why"), BAD, ids=range(len(BAD)))
async def test_bad_arguments_are_refused_on_a_runtime_and_in_a_workflow(store, bad, why):
    @perdure.workflow
    async def careless() -> None:
        perdure.publish(**{"topic": "news"} | bad)

    async with perdure.Runtime(store, [careless]) as runtime:
        with pytest.raises(perdure.BadValue, match=why):
            await runtime.publish(**{"topic": "news"} | bad)
        with pytest.raises(perdure.BadValue, match=why):
            await result_of(await runtime.start(careless))
    assert left_over(store) == []


@pytest.mark.parametrize("call", [perdure.publish, perdure.broadcast, perdure.subscribe])
def test_the_calls_for_workflows_say_so_elsewhere(call):
    with pytest.raises(perdure.UsageError, match="workflow"):
        call("news")
