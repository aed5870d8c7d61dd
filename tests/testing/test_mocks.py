"""Step mocks replace a body, and nothing else about the step."""

import threading
from dataclasses import dataclass

import pytest

import perdure
from perdure.testing import SkippingClock, mock_step


@dataclass
class Receipt:
    total: int


@perdure.step(retry=perdure.Retry(2, backoff=3600))
async def charge(item: str, quantity: int = 1) -> Receipt:
    return Receipt(-1)


@perdure.step(queue=perdure.Queue("mocked"))
def pack(items: list[str]) -> int:
    return len(items.pop())


@perdure.step(transactional=True)
async def book() -> int:
    return -1


@perdure.workflow
async def checkout() -> Receipt:
    return await charge.options(timeout=5)("tea")


@perdure.workflow
async def packing() -> int:
    return await pack(["tea"])


@perdure.workflow
async def booking() -> int:
    return await book()


async def run(workflow):
    async with perdure.Runtime(":memory:", [workflow], clock=SkippingClock()) as runtime:
        return await (await runtime.start(workflow, key="k")).result()


async def test_a_mock_gives_its_value_through_the_annotation_until_its_block_ends():
    with mock_step(charge, returns={"total": 3}) as mock:
        assert await run(checkout) == Receipt(3)
        with mock_step(charge, returns=None), pytest.raises(perdure.BadValue):
            await run(checkout)
        assert await run(checkout) == Receipt(3)
    assert await run(checkout) == Receipt(-1)
    assert [it.arguments for it in mock.calls] == [{"item": "tea", "quantity": 1}] * 2


@pytest.mark.parametrize("error", [KeyError, KeyError("tea")])
async def test_a_mock_that_raises_is_retried_by_the_steps_policy(error):
    with mock_step(charge, raises=error) as mock, pytest.raises(KeyError):
        await run(checkout)
    first, second = mock.calls
    assert (first.attempt, second.attempt, first.execution_key) == (1, 2, "k")
    assert first.idempotency_key == second.idempotency_key


async def test_a_plain_function_runs_in_a_thread_and_an_async_one_on_the_loop():
    def in_thread(*args, **kwargs):
        return int(threading.current_thread() is not threading.main_thread())

    async def on_loop(items):
        return in_thread()

    with mock_step(charge, lambda **_: Receipt(in_thread())), mock_step(pack, on_loop):
        assert (await run(checkout), await run(packing)) == (Receipt(1), 0)


async def test_a_replacement_may_name_its_parameters_as_it_likes():
    with mock_step(charge, lambda what, count: Receipt(len(what) + count)):
        assert await run(checkout) == Receipt(4)


async def test_with_no_replacement_it_records_the_arguments_as_they_came():
    with mock_step(pack) as mock:
        assert await run(packing) == 3
    assert mock.calls[0].arguments == {"items": ["tea"]}


async def test_a_transactional_step_takes_a_plain_function_too():
    with mock_step(book, lambda: 7):
        assert await run(booking) == 7


async def test_http_can_be_mocked():
    @perdure.workflow
    async def notify() -> str:
        return (await perdure.http("post", "http://127.0.0.1:9/hook", json=[1])).text

    with mock_step(perdure.http, returns=perdure.HttpResponse(200, {}, b"ok")) as mock:
        assert await run(notify) == "ok"
    sent = mock.calls[0].arguments
    assert (sent["method"], sent["url"], sent["text"]) == ("POST", "http://127.0.0.1:9/hook", "[1]")


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        ([checkout], {}, "Only a @step"),
        ([charge, print], {"returns": None}, "only one"),
        ([charge, 3], {}, "returns="),
        ([charge], {"raises": "boom"}, "an exception"),
    ],
)
def test_a_wrong_mock_is_refused(args, options, message):
    with pytest.raises(perdure.UsageError, match=message), mock_step(*args, **options):
        pass
