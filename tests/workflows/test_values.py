"""Values and errors reach the code the same way on the first run and on replay."""

import asyncio
import dataclasses
import enum
import sys
import traceback
from collections import defaultdict
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from typing import Any
from uuid import UUID

import msgspec
import pydantic
import pytest

import perdure
from perdure.journal import values
from tests.support.sites import completed, entries, recorded, result_of


class Colour(enum.Enum):
    RED = "red"


@dataclasses.dataclass
class Line:
    price: Decimal
    colour: Colour


class Parcel(msgspec.Struct):
    id: UUID
    label: bytes


class Customer(pydantic.BaseModel):
    since: datetime


class Unprintable(pydantic.BaseModel):
    def model_dump_json(self, **options):
        raise KeyError("a serializer's own bug")


class Declined(Exception):
    def __init__(self, *, code: int, until: datetime | None = None, log: Any = None):
        super().__init__(f"declined with {code}")
        self.code, self.until, self.log = code, until, log


NOON = datetime(2027, 1, 2, 12, tzinfo=timezone(timedelta(hours=2)))
SAME = object()


@pytest.mark.parametrize(
    ("annotation", "value", "expected"),
    [
        (tuple[int, str], (1, "a"), SAME),
        (Any, (1, "a"), [1, "a"]),
        (dict[str, list[int]], defaultdict(list, a=[1]), {"a": [1]}),
        (dict[int, str], {1: "a"}, SAME),
        (Any, {1: "a"}, {"1": "a"}),
        (Colour, Colour.RED, SAME),
        (datetime, NOON, SAME),
        (list[Line], [Line(Decimal("1.10"), Colour.RED)], SAME),
        (Parcel, Parcel(UUID(int=7), b"\x00\xff"), SAME),
        (Customer, Customer(since=NOON), SAME),
    ],
)
async def test_the_code_gets_the_stored_value_every_time(calm_site, annotation, value, expected):
    seen = []

    @perdure.step
    async def produce() -> annotation:
        return value

    @perdure.workflow
    async def flow():
        seen.append(await produce())
        await perdure.receive("go")

    execution = await calm_site.start(flow)
    await recorded(execution, "InvokeCompleted")
    await calm_site.restart()
    await execution.signal("go")
    await result_of(execution)
    expected = value if expected is SAME else expected
    assert len(seen) >= 2
    for got in seen:
        assert (type(got), got) == (type(expected), expected)
        assert got is not value or annotation is Colour


async def test_every_attempt_gets_its_own_copy_of_the_arguments(site):
    seen = []

    @perdure.step(retry=perdure.Retry(attempts=2, backoff=0))
    async def spoil(items: list[int]):
        seen.append(list(items))
        items.clear()
        raise OSError

    @perdure.workflow
    async def flow(items: list[int]):
        await asyncio.gather(spoil(items), return_exceptions=True)
        return items

    assert await site.run(flow, [1]) == [1]
    assert seen == [[1], [1]]


async def test_every_kind_of_parameter_is_passed(site):
    @perdure.step
    def describe(a: int, /, b: int = 2, *rest: Colour, c: int = 3, **more: Decimal) -> str:
        return repr((a, b, rest, c, more))

    @perdure.workflow
    async def flow():
        return await describe(1), await describe(1, 5, Colour.RED, c=6, d=Decimal(7))

    assert await site.run(flow) == [
        describe.fn(1),
        describe.fn(1, 5, Colour.RED, c=6, d=Decimal(7)),
    ]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (object(), "step 'produce' cannot be stored: it holds a object"),
        (float("nan"), "step 'produce' cannot be stored: JSON has no number nan"),
        ("\ud800", "step 'produce' cannot be stored"),
        ("text", "step 'produce' does not fit its annotation"),
        (Unprintable(), "a serializer's own bug"),
    ],
    ids=["object", "nan", "surrogate", "wrong type", "broken serializer"],
)
async def test_a_result_that_cannot_be_stored_fails_with_no_retry(calm_site, value, message):
    @perdure.step(retry=perdure.Retry(attempts=5, backoff=0))
    async def produce() -> float:
        return value

    @perdure.workflow
    async def flow():
        await produce()

    execution = await calm_site.start(flow)
    with pytest.raises((perdure.BadValue, KeyError), match=message):
        await result_of(execution)
    assert len(await entries(execution, "InvokeStarted")) == 1


async def test_an_oversized_result_is_refused_while_other_work_goes_on(calm_site):
    @perdure.step(retry=perdure.Retry(attempts=5, backoff=0))
    async def produce(size: int) -> str:
        return "x" * size

    @perdure.workflow
    async def flow(size: int):
        return await produce(size)

    large = await calm_site.start(flow, values.LARGEST_PAYLOAD)
    small = await calm_site.client.start(flow, 1)
    with pytest.raises(perdure.BadValue, match=r"'produce' is 33,554,434 bytes.* 33,554,432"):
        await result_of(large)
    assert await result_of(small) == "x"
    assert len(await entries(large, "InvokeStarted")) == 1


@pytest.mark.parametrize(
    ("result", "message"), [(object(), "cannot be stored"), ("text", "does not fit")]
)
async def test_a_bad_result_fails_the_workflow(calm_site, result, message):
    @perdure.workflow
    async def flow() -> int:
        return result

    with pytest.raises(perdure.BadValue, match=f"The result of workflow 'flow' {message}"):
        await calm_site.run(flow)


async def test_nul_survives_in_inputs_results_signals_and_errors(site):
    @perdure.step
    async def fail(text: str):
        raise ValueError(text)

    @perdure.workflow
    async def flow(text: str):
        await fail(await site.work(text) + await perdure.receive("more"))

    execution = await site.start(flow, "a\0")
    await execution.signal("more", "b\0")
    with pytest.raises(ValueError) as caught:
        await result_of(execution)
    assert str(caught.value) == "a\0b\0"


async def test_an_awkward_exception_is_stored_as_plain_data(site, tmp_path):
    @perdure.step
    def charge():
        with (tmp_path / "log").open("w") as log:
            raise Declined(code=51, until=NOON, log=log)

    @perdure.workflow
    async def flow():
        await charge()

    execution = await site.start(flow)
    with pytest.raises(Declined, match="declined with 51") as caught:
        await result_of(execution)
    assert (caught.value.code, caught.value.until.astimezone(UTC)) == (51, NOON)
    stored = (await entries(execution, "ExecutionFailed"))[0]["error"]
    assert stored["attributes"] == {"code": 51, "until": NOON.isoformat()}


async def test_a_client_without_the_class_can_read_the_failure(calm_site):
    @perdure.workflow
    async def flow():
        raise type("Gone", (BaseException,), {"__module__": "not.installed"})("out of reach")

    execution = await calm_site.start(flow)
    with pytest.raises(perdure.PerdureError, match="out of reach") as caught:
        await result_of(execution)
    assert type(caught.value).__name__ == "Gone"
    assert [str(it.error) async for it in calm_site.client.executions()] == ["Gone: out of reach"]
    assert "not" not in sys.modules


@pytest.mark.parametrize("chained", [True, False])
async def test_nothing_of_a_live_exception_reaches_the_workflow(site, chained):
    raised, contexts = [], []

    @perdure.step
    async def charge():
        raised.append(Declined(code=51))
        raise raised[-1] from (ConnectionError("reset") if chained else None)

    @perdure.workflow
    async def flow():
        try:
            await charge()
        except Declined as error:
            contexts.extend([error, error.__context__])
            await site.work(f"{error} because of {error.__cause__!r}")
            await site.work(traceback.format_exc())
        await perdure.receive("go")

    execution = await site.start(flow)
    await recorded(execution, "InvokeCompleted", 3)
    await site.restart()
    await execution.signal("go")
    await result_of(execution)
    cause = "ConnectionError('reset')" if chained else "None"
    assert (await completed(execution))[0] == f"declined with 51 because of {cause}"
    assert not any(error in raised for error in contexts)


@pytest.mark.parametrize("cause", [None, OSError("reset")])
async def test_a_failed_execution_shows_where_its_step_raised(site, cause):
    def deep_inside():
        raise Declined(code=51) from cause

    @perdure.step
    def charge():
        deep_inside()

    @perdure.workflow
    async def flow():
        await asyncio.gather(charge())

    with pytest.raises(Declined) as caught:
        await site.run(flow)
    (note,) = caught.value.__notes__
    assert "in deep_inside" in note
    assert "in flow" in note
