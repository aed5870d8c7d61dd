from datetime import UTC, datetime, timedelta
from uuid import UUID

import pytest

import perdure
from tests.support.sites import HOUR, recorded, result_of


async def test_time_and_chance_are_new_each_call_and_the_same_on_replay(site):
    seen = []

    @perdure.workflow
    async def flow() -> list[tuple[datetime, float, UUID]]:
        draws = [(perdure.now(), perdure.random(), perdure.uuid4())]
        seen.append(draws[0])
        await perdure.receive("go")
        return [*draws, (perdure.now(), perdure.random(), perdure.uuid4())]

    execution = await site.start(flow)
    await recorded(execution, "ExecutionAwaiting")
    site.clock.skip(HOUR)
    await site.restart()
    await execution.signal("go")
    first, second = await result_of(execution)
    assert len(seen) >= 2
    assert set(seen) == {first}
    assert second[0] - first[0] >= timedelta(hours=1)
    assert first[0].tzinfo is UTC
    assert 0 <= first[1] < 1
    assert first[1] != second[1]
    assert first[2].version == 4
    assert first[2] != second[2]


@pytest.mark.parametrize(
    ("operation", "args"),
    [
        (perdure.now, ()),
        (perdure.random, ()),
        (perdure.uuid4, ()),
        (perdure.join_set, ()),
        (perdure.receive, ("ok",)),
        (perdure.http, ("GET", "http://127.0.0.1/")),
    ],
)
def test_operations_work_only_inside_a_workflow(operation, args):
    with pytest.raises(perdure.UsageError, match=rf"{operation.__name__}\(\) works only inside"):
        operation(*args)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (perdure.current_step, "only inside a running @step"),
        (lambda: perdure.receive(""), "A signal's name must have 1 to 512"),
        (lambda: perdure.receive("a\0"), "without control characters"),
        (lambda: perdure.receive(int), "A signal's name must be a string"),
        (lambda: perdure.receive("ok", str | bytes), "JSON cannot be read back"),
        (lambda: perdure.receive("ok", 60), r"a type, not 60.*asyncio\.timeout"),
        (lambda: perdure.receive("ok", timedelta(1)), r"a type, not .*asyncio\.timeout"),
    ],
)
async def test_misuse_inside_a_workflow_is_explained(calm_site, misuse, message):
    @perdure.workflow
    async def flow():
        misuse().close()

    with pytest.raises(perdure.UsageError, match=message):
        await calm_site.run(flow)
