import asyncio
import inspect
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

import perdure
from perdure import Runtime
from perdure.store import open_store
from tests.support.sites import HOUR, MovableClock, entries, result_of
from tests.support.stores import Intercepted, assert_verifies, until


@dataclass
class Order:
    item: str
    tags: frozenset[str] = frozenset()


@perdure.workflow
async def place(order: Order, count: int = 1) -> tuple[Order, int]:
    return order, count


@perdure.workflow
async def wait():
    return await perdure.receive("go")


@perdure.workflow
async def unreadable(order: "Missing"):  # noqa: F821
    pass


@perdure.workflow
async def ambiguous() -> str | bytes:
    return ""


TEA = Order("tea")


@pytest.fixture
async def runtime(store):
    async with Runtime(store, [place, wait]) as runtime:
        yield runtime


@pytest.mark.parametrize("where", [lambda _: ":memory:", str, Path])
@pytest.mark.sqlite
async def test_a_store_is_a_path_or_memory(store, where):
    async with Runtime(where(store), [place]) as runtime:
        execution = await runtime.start(place, TEA, kwargs={"count": 2})
        assert await execution.result() == (TEA, 2)


async def test_a_result_is_decoded_only_by_those_who_know_the_workflow(runtime, store):
    await (await runtime.start(place, TEA, key="a")).result()
    assert await runtime.execution("a").result() == (TEA, 1)
    async with Runtime(store) as client:
        assert await client.execution("a", place).result() == (TEA, 1)
        assert await client.execution("a").result() == [{"item": "tea", "tags": []}, 1]


async def test_the_same_key_and_work_is_the_same_execution(runtime):
    first = await runtime.start(place, Order("tea", frozenset("abcdef")), key="a")
    await first.result()
    for args, kwargs in [
        ((Order("tea", frozenset("fedcba")), 1), {}),
        ((), {"order": {"tags": list("cbafed"), "item": "tea"}}),
    ]:
        again = await runtime.start(place, *args, kwargs=kwargs, key="a")
        assert await again.result() == await first.result()
    assert [info.key async for info in runtime.executions()] == ["a"]


async def test_a_key_keeps_its_execution_over_a_new_version(runtime):
    await (await runtime.start(place, TEA, key="a")).result()
    again = await runtime.start(perdure.workflow(version=2)(place.fn), TEA, key="a")
    assert (await again.info()).version == "1"


async def test_a_key_reused_for_other_work_is_refused(runtime):
    execution = await runtime.start(place, TEA, key="a")
    with pytest.raises(perdure.KeyConflict, match="of 'place', not of 'wait'"):
        await runtime.start(wait, key="a")
    with pytest.raises(perdure.KeyConflict, match=r'with the input .*"tea".*, not .*"rum"'):
        await runtime.start(place, Order("rum"), key="a")
    assert await execution.result() == (TEA, 1)


async def test_racing_starts_of_one_key_make_one_execution(store):
    runs = []

    @perdure.step
    async def effect(number: int) -> int:
        runs.append(number)
        return number

    @perdure.workflow
    async def flow(number: int):
        return await effect(number)

    async def run(runtime, number):
        return await result_of(await runtime.start(flow, number, key="a"))

    async with (
        Runtime(store, [flow]) as one,
        Runtime(store, [flow]) as two,
        Runtime(store) as three,
    ):
        numbers = [1, 2] * 6
        outcomes = await asyncio.gather(
            *map(run, [one, two, three] * 4, numbers), return_exceptions=True
        )
    (winner,) = runs
    for number, outcome in zip(numbers, outcomes, strict=True):
        assert outcome == winner if number == winner else type(outcome) is perdure.KeyConflict
    await assert_verifies(store)


async def test_executions_are_listed_oldest_first_with_how_they_stand(runtime):
    before = datetime.now(UTC) - timedelta(seconds=1)
    done, waiting, cancelled = [
        await runtime.start(place, TEA),
        await runtime.start(wait),
        await runtime.start(wait),
    ]
    await cancelled.cancel("bored")
    await asyncio.gather(done.result(), cancelled.result(), return_exceptions=True)
    found = [info async for info in runtime.executions()]
    assert [(it.key, it.workflow, it.status, it.result, it.cancel_reason) for it in found] == [
        (done.key, "place", "completed", [{"item": "tea", "tags": []}, 1], None),
        (waiting.key, "wait", "blocked", None, None),
        (cancelled.key, "wait", "cancelled", None, "bored"),
    ]
    assert all(before <= info.created_at <= info.updated_at for info in found)


async def test_giving_up_on_a_result_leaves_the_execution_alone(runtime):
    execution = await runtime.start(wait)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(execution.result(), 0.01)
    await execution.signal("go", 1)
    assert await asyncio.gather(execution.result(), execution.result()) == [1, 1]


async def test_leaving_lets_a_step_in_flight_finish_and_starts_no_other(calm_site):
    @perdure.workflow
    async def flow():
        return await calm_site.gated("a"), await calm_site.work("b")

    runtime = Runtime(calm_site.store, [flow], drain=60)
    async with runtime:
        execution = await runtime.start(flow)
        await until(lambda: calm_site.ran)
        asyncio.get_running_loop().call_later(0.02, calm_site.gates["a"].set)
    assert calm_site.ran == ["a"]
    async with runtime:
        assert await execution.result() == ["a", "b"]
    assert calm_site.ran == ["a", "b"]


async def test_leaving_tells_those_who_wait(store):
    async with Runtime(store, [wait]) as runtime:
        waiter = asyncio.create_task((await runtime.start(wait)).result())
        await asyncio.sleep(0)
    with pytest.raises(perdure.UsageError, match="has been closed"):
        await waiter


async def test_a_step_may_use_the_runtime_and_a_workflow_may_not(store):
    @perdure.step
    async def poke():
        await runtime.execution("a").signal("go", "poked")

    @perdure.workflow
    async def flow():
        await poke()
        await runtime.start(wait)

    async with Runtime(store, [flow, wait]) as runtime:
        waiting = await runtime.start(wait, key="a")
        with pytest.raises(perdure.UsageError, match="A workflow cannot use the runtime"):
            await (await runtime.start(flow)).result()
        assert await waiting.result() == "poked"


@pytest.mark.guarantee("CLK-2")
async def test_callers_cannot_supply_a_stamp(store):
    forged = {"hlc": "1:0", "recorded_at": "1970-01-01T00:00:00Z", "timestamp": 0}
    clock = MovableClock()
    clock.skip(24 * HOUR)
    earliest = (time.time() + 23 * HOUR) * 1000

    @perdure.workflow
    async def flow(**fields):
        return fields | await perdure.receive("go")

    async with Runtime(store, [flow], clock=clock) as runtime:
        execution = await runtime.start(flow, kwargs=forged)
        for write in (runtime.start, execution.signal, execution.cancel):
            for name, value in forged.items():
                with pytest.raises(TypeError, match=name):
                    inspect.signature(write).bind_partial(**{name: value})
        await execution.signal("go", forged)
        assert await execution.result() == forged
        for entry in await execution.journal():
            assert int(entry["hlc"].partition(":")[0]) > earliest
            assert datetime.fromisoformat(entry["recorded_at"]).timestamp() * 1000 > earliest


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"store": None}, "must be a path, a URL or ':memory:'"),
        ({"workflows": place}, r"workflows must be a list"),
        ({"workflows": [place.fn]}, r"not a workflow. Declare it with @perdure.workflow"),
        ({"workflows": [perdure.step(place.fn)]}, "<step 'place'> is not a workflow"),
        ({"workflows": [place, perdure.workflow(place.fn)]}, "Two workflows are named 'place'"),
        ({"workflows": [unreadable]}, "'unreadable' cannot be read: name 'Missing' is not defined"),
        ({"workflows": [ambiguous]}, "an annotation that JSON cannot be read back into"),
        ({"lease": 0.01}, "lease must be at least 0.1 seconds"),
        ({"lease": "15"}, "lease must be a number of seconds or a timedelta"),
        ({"drain": -1}, "drain must be between"),
        ({"limits": {"threads": 1}}, "limits must be an instance of perdure.Limits"),
        ({"clock": perdure.Clock}, "clock must be an instance of perdure.Clock"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(perdure.UsageError, match=message):
        Runtime(**{"store": ":memory:", **options})


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        ((place.fn, TEA), {}, "is not a workflow"),
        ((place,), {}, "missing a required argument: 'order'"),
        ((place, TEA, "two"), {}, r"Expected `int`, got `str` - at `\$.count`. It takes \(order"),
        ((place, object()), {}, "The input of workflow 'place' cannot be stored"),
        ((place, TEA), {"kwargs": {"cuont": 1}}, "unexpected keyword argument 'cuont'"),
        ((place, TEA), {"key": ""}, "A key must have 1 to 512 characters"),
        ((place, TEA), {"key": "k" * 513}, "A key must have 1 to 512 characters"),
        ((place, TEA), {"key": 42}, "A key must be a string, not int"),
        ((place, TEA), {"key": "a\0"}, "without control characters"),
        ((place, TEA), {"key": "~late"}, "keeps for children and system streams"),
        ((place, TEA), {"key": "a~0"}, "keeps for children and system streams"),
    ],
)
async def test_a_bad_start_is_explained_and_stores_nothing(runtime, args, options, message):
    with pytest.raises(perdure.UsageError, match=message):
        await runtime.start(*args, **options)
    assert not [info async for info in runtime.executions()]


@pytest.mark.parametrize("key", ["nobody", "", "~late", "a\0", "\ud800"])
async def test_an_unknown_key_is_not_found_whatever_is_asked(runtime, key):
    it = runtime.execution(key)
    for ask in (it.result, it.status, it.info, it.journal, it.cancel, it.release):
        with pytest.raises(perdure.NotFound, match="No execution has the key"):
            await ask()
    with pytest.raises(perdure.NotFound, match="No execution has the key"):
        await it.signal("go")


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda _, it: it.signal(""), "A signal's name must have 1 to 512"),
        (lambda _, it: it.signal("go\0"), "without control characters"),
        (lambda _, it: it.signal("go", object()), "The payload of signal 'go' cannot be stored"),
        (lambda _, it: it.cancel(None), "The reason must be a string"),
        (lambda runtime, it: runtime.execution(it), "A key must be a string, not Execution"),
        (lambda runtime, it: runtime.execution(it.key, "wait"), "'wait' is not a workflow"),
        (lambda runtime, _: runtime.__aenter__(), "already open"),
        (lambda _, it: asyncio.to_thread(asyncio.run, it.status()), "only on the event loop that"),
        (lambda *_: Runtime(":memory:").start(wait), "not open. Use it inside `async with"),
    ],
)
async def test_misuse_is_explained_and_does_no_harm(runtime, misuse, message):
    execution = await runtime.start(wait)
    with pytest.raises(perdure.UsageError, match=message):
        await misuse(runtime, execution)
    await execution.signal("go", 1)
    assert await execution.result() == 1
    assert len(await entries(execution, "SignalDelivered")) == 1


@pytest.mark.parametrize(
    ("name", "message"),
    [("notes.txt", "is not a perdure store"), ("", "is a directory"), ("a/b.db", "create the dir")],
)
async def test_a_path_that_is_no_store_is_explained_and_left_alone(tmp_path, name, message):
    notes = tmp_path / "notes.txt"
    notes.write_text("my notes")
    with pytest.raises(perdure.StoreError, match=message):
        await Runtime(tmp_path / name).__aenter__()
    assert notes.read_text() == "my notes"


async def test_signal_with_start_never_reaches_another_workflow_that_won_the_key(store):
    @perdure.workflow
    async def rival() -> None:
        pass

    async def lose_the_race(operations, commit):
        await other.start(rival, key="k")
        return await commit(operations)

    mine, late = perdure.workflow(name="mine")(rival.fn), await open_store(store)
    async with Runtime(store) as other, Runtime(Intercepted(late, lose_the_race)) as client:
        with pytest.raises(perdure.KeyConflict):
            await client.signal_with_start(mine, key="k", signal="s")
        assert (await late.inbox("k", 1)).messages == []
