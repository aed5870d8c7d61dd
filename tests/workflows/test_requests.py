import asyncio
from dataclasses import dataclass
from decimal import Decimal

import pytest

import perdure
from tests.support.sites import entries, recorded, result_of


@dataclass
class Quote:
    price: Decimal


class SoldOut(Exception):
    pass


@perdure.workflow
async def counter(total: int = 0) -> int:
    while True:
        request = await perdure.receive_request("add", int)
        total += request.payload
        request.reply(total)
        if not request.payload:
            return total


async def ask(execution, *args, **options):
    async with asyncio.timeout(30):
        return await execution.ask(*args, **options)


async def test_a_reply_may_follow_steps_and_both_ends_are_typed(site):
    @perdure.workflow
    async def flow():
        request = await perdure.receive_request("double", Quote)
        await site.work("a")
        await site.work("b")
        request.reply(Quote(request.payload.price * 2))
        await perdure.receive("never")

    execution = await site.start(flow)
    reply = await ask(execution, "double", Quote(Decimal("1.10")), type=Quote)
    assert (reply, site.ran) == (Quote(Decimal("2.20")), ["a", "b"])


async def test_each_of_many_callers_gets_its_own_reply_in_any_order(site):
    @perdure.workflow
    async def flow():
        requests = [await perdure.receive_request("square", int) for _ in range(8)]
        for request in reversed(requests):
            request.reply(request.payload**2)

    execution = await site.start(flow)
    replies = await asyncio.gather(*(ask(execution, "square", n) for n in range(8)))
    assert replies == [n**2 for n in range(8)]


async def test_fail_raises_in_the_caller_and_the_workflow_goes_on(site):
    @perdure.workflow
    async def flow():
        (await perdure.receive_request("buy")).fail(SoldOut("no tea"))
        (await perdure.receive_request("buy")).reply()

    execution = await site.start(flow)
    with pytest.raises(SoldOut, match="no tea"):
        await ask(execution, "buy")
    assert await ask(execution, "buy") is None


async def test_a_payload_that_does_not_fit_is_the_caller_s_error(site):
    execution = await site.start(counter)
    with pytest.raises(perdure.BadValue, match="add"):
        await ask(execution, "add", "three")
    with pytest.raises(perdure.BadValue, match="cannot be stored"):
        await ask(execution, "add", object())
    with pytest.raises(perdure.BadValue, match="The reply to 'add'"):
        await ask(execution, "add", 1, type=Quote)
    assert await ask(execution, "add", 3) == 4


async def test_asking_again_with_an_id_gives_the_first_answer_even_after_the_end(site):
    execution = await site.start(counter)
    assert await asyncio.gather(*(ask(execution, "add", 5, id="x") for _ in range(3))) == [5] * 3
    assert await ask(execution, "add", 0) == 5
    await result_of(execution)
    assert await ask(execution, "add", 99, id="x") == 5
    with pytest.raises(perdure.AlreadyFinished):
        await ask(execution, "add", 1, id="y")


async def test_a_caller_that_gave_up_collects_the_reply_by_its_id_after_a_restart(site):
    @perdure.workflow
    async def flow():
        request = await perdure.receive_request("slow")
        request.reply(await site.gated("a"))

    execution = await site.start(flow)
    first = asyncio.create_task(execution.ask("slow", id="x"))
    await recorded(execution, "InvokeStarted")
    first.cancel()
    await site.restart()
    site.gates["a"].set()
    assert await ask(execution, "slow", id="x") == "a"
    assert len(await entries(execution, "SignalDelivered")) == 1


@pytest.mark.parametrize("received", [True, False])
async def test_a_request_that_is_never_answered_raises_at_the_end(site, received):
    @perdure.workflow
    async def flow():
        if received:
            await perdure.receive_request("hello")
        await perdure.receive("end")

    execution = await site.start(flow)
    asking = asyncio.create_task(ask(execution, "hello"))
    await recorded(execution, "SignalDelivered")
    await execution.signal("end")
    with pytest.raises(perdure.AlreadyFinished, match="without a reply to 'hello'"):
        await asking


async def test_unreceived_requests_are_answered_by_a_later_generation(site):
    @perdure.workflow
    async def flow(generation: int):
        if not generation:
            await perdure.receive("go")
        (await perdure.receive_request("which")).reply(generation)
        perdure.continue_as_new(flow, generation + 1)

    execution = await site.start(flow, 0)
    asking = asyncio.gather(*(ask(execution, "which", id=name) for name in "abc"))
    await recorded(execution, "SignalDelivered", 3)
    await execution.signal("go")
    assert await asking == [0, 1, 2]
    assert await ask(execution, "which", id="a") == 0


async def test_a_received_request_fails_if_the_workflow_continues_as_new_without_a_reply(site):
    @perdure.workflow
    async def flow():
        await perdure.receive_request("hello")
        perdure.continue_as_new(flow)

    with pytest.raises(perdure.AlreadyFinished, match="continued as new without a reply"):
        await ask(await site.start(flow), "hello")


async def test_a_plain_signal_is_a_request_that_nobody_waits_for(site):
    execution = await site.start(counter)
    for payload in (2, "does not fit", 0):
        await execution.signal("add", payload)
    assert await result_of(execution) == 2


async def test_a_hold_reaches_the_caller_and_the_request_is_kept(calm_site):
    @perdure.workflow
    async def flow():
        for _ in range(10):
            await calm_site.work("a")
        (await perdure.receive_request("hello")).reply("at last")

    execution = await calm_site.start(flow, journal_entries=20)
    with pytest.raises(perdure.Held):
        await ask(execution, "hello", id="x")
    await calm_site.serve(flow)
    await execution.release()
    assert await result_of(execution) is None
    assert await ask(execution, "hello", id="x") == "at last"


async def test_a_request_takes_one_sound_answer_from_its_own_workflow(calm_site):
    leaked = []

    @perdure.step
    async def meddle():
        leaked[-1].reply("from a step")

    @perdure.workflow
    async def flow():
        leaked.append(request := await perdure.receive_request("hello"))
        with pytest.raises(perdure.UsageError, match="not a step"):
            await meddle()
        with pytest.raises(perdure.BadValue, match="cannot be stored"):
            request.reply(object())
        with pytest.raises(perdure.BadValue, match="takes an exception"):
            request.fail("no")
        request.reply("first")
        with pytest.raises(perdure.UsageError, match="answered already"):
            request.reply("second")

    execution = await calm_site.start(flow)
    assert await ask(execution, "hello") == "first"
    await result_of(execution)
