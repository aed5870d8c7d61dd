"""Finding executions, paging through them, and stopping many at once."""

import asyncio
from datetime import datetime, timedelta

import pytest

import perdure
from tests.runtime.replaying import raised, waits_for
from tests.support.sites import HOUR, result_of


def waiting(name, version=1, signal="go"):
    @perdure.workflow(name=name, version=version)
    async def flow():
        if await perdure.receive(signal) == "fail":
            raise KeyError

    return flow


ORDER, NEWER, ODD = waiting("order"), waiting("order", 2), waiting("order@%_")


@pytest.fixture
async def client(calm_site):
    """Six executions, started an hour apart."""
    site = calm_site
    await site.serve(ORDER, NEWER, ODD, waiting("changed"))
    for key, flow, labels in [
        ("completed", ORDER, {"team": "a", "zone": "eu"}),
        ("failed", NEWER, {"team": "a"}),
        ("blocked", ORDER, {"team": "b", "zone": "eu"}),
        ("odd", ODD, {}),
        ("held", waiting("changed"), {}),
    ]:
        await waits_for(await site.client.start(flow.options(labels=labels), key=key), "go")
        site.clock.skip(HOUR)
    await site.client.start(ORDER.options(delay=HOUR), key="queued")
    await site.serve(ORDER, NEWER, ODD, waiting("changed", signal="other"))
    for key, payload in [("completed", None), ("failed", "fail"), ("held", None)]:
        await site.client.execution(key).signal("go", payload)
    await result_of(site.client.execution("completed"))
    await raised(site.client.execution("failed"), KeyError)
    await raised(site.client.execution("held"), perdure.Held)
    return site.client


async def keys(client, **filters):
    return " ".join([info.key async for info in client.executions(**filters)])


async def test_each_filter_narrows_the_list(client):
    for filters, expected in [
        ({}, "completed failed blocked odd held queued"),
        ({"status": None, "labels": {}}, "completed failed blocked odd held queued"),
        ({"status": "blocked"}, "blocked odd held"),
        ({"status": perdure.Status.RUNNING}, "queued"),
        ({"status": ["failed", "held", "queued"]}, "failed held queued"),
        ({"status": iter(["cancelled"])}, ""),
        ({"workflow": "order"}, "completed failed blocked queued"),
        ({"workflow": "order@%_"}, "odd"),
        ({"workflow": "ord"}, ""),
        ({"workflow": "order", "version": 2}, "failed"),
        ({"labels": {"team": "a"}}, "completed failed"),
        ({"labels": {"team": "a", "zone": "eu"}}, "completed"),
        ({"labels": {"zone": "a"}}, ""),
        ({"labels": {"zone": "eu"}, "status": "blocked", "workflow": "order"}, "blocked"),
    ]:
        assert await keys(client, **filters) == expected, filters


async def test_since_includes_its_moment_and_until_does_not(client):
    moment = (await client.execution("blocked").info()).created_at
    assert await keys(client, until=moment) == "completed failed"
    assert await keys(client, since=moment, until=moment + timedelta(hours=1.5)) == "blocked odd"


@pytest.mark.parametrize("newest_first", [False, True])
async def test_pages_have_no_gaps_or_repeats_while_executions_come_and_go(client, newest_first):
    async def page(after):
        found = client.executions(limit=2, after=after, newest_first=newest_first)
        return [info async for info in found]

    seen = await page(None)
    await client.start(ORDER, key="new")
    await client.prune(0)
    while more := await page(seen[-1].cursor):
        seen += more
    assert " ".join(info.key for info in seen) == (
        "queued held odd blocked"
        if newest_first
        else "completed failed blocked odd held queued new"
    )


async def test_long_lists_are_whole_and_can_be_stopped_whole(store):
    async with perdure.Runtime(store) as client:
        started = await asyncio.gather(*(client.start(ORDER) for _ in range(620)))
        expected = " ".join(it.key for it in started)
        assert await keys(client) == expected
        assert (await keys(client, limit=510, newest_first=True)).split() == expected.split()[
            :109:-1
        ]
        assert " ".join(await client.cancel_all(terminate=True)) == expected
        assert await keys(client, status="cancelled") == expected


async def test_children_are_listed_and_jobs_are_not(calm_site):
    @perdure.step(queue=perdure.Queue("jobs"))
    async def job():
        pass

    @perdure.workflow
    async def child():
        await job()

    @perdure.workflow
    async def parent():
        await child.options(labels={"role": "child"})()

    await calm_site.serve(parent, child)
    await result_of(await calm_site.client.start(parent.options(labels={"a": "b"}), key="k"))
    assert await keys(calm_site.client) == "k k~0"
    assert await keys(calm_site.client, labels={"a": "b"}) == "k"
    assert await keys(calm_site.client, labels={"role": "child"}) == "k~0"


@pytest.mark.parametrize("terminate", [False, True])
async def test_a_bulk_cancel_stops_what_matches_and_is_unfinished(client, terminate):
    stopped = await client.cancel_all("why", terminate=terminate, workflow="order")
    assert stopped == ["blocked", "queued"]
    for key in stopped:
        error = await raised(client.execution(key), perdure.Cancelled)
        assert (isinstance(error, perdure.Terminated), "why" in str(error)) == (terminate, True)
    assert await keys(client, status="blocked") == "odd held"
    assert await client.cancel_all(workflow="order") == []


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ({"state": "failed"}, "no filter 'state'. The filters are status"),
        ({"status": "done"}, "status must be one or more of running"),
        ({"status": []}, "status must be"),
        ({"status": 1}, "status must be"),
        ({"workflow": ""}, "workflow must have"),
        ({"workflow": ORDER}, "workflow must be a string"),
        ({"version": 1}, "Give that workflow's name too"),
        ({"workflow": "order", "version": "%_@1"}, "version must not hold"),
        ({"workflow": "order", "version": ""}, "version must have"),
        ({"since": "yesterday"}, "since"),
        ({"until": datetime(2030, 1, 1)}, "until"),
        ({"labels": ""}, "labels must be a dict"),
        ({"labels": {"team": 1}}, "label 'team' must be a string"),
    ],
)
async def test_a_bad_filter_is_refused_and_stops_nothing(store, filters, message):
    async with perdure.Runtime(store) as client:
        execution = await client.start(ORDER)
        with pytest.raises(perdure.UsageError, match=message):
            await keys(client, **filters)
        with pytest.raises(perdure.UsageError, match=message):
            await client.cancel_all(terminate=True, **filters)
        assert await execution.status() == "running"


@pytest.mark.parametrize(
    "paging", [{"limit": 0}, {"limit": True}, {"after": "key"}, {"after": 1}, {"after": "9" * 30}]
)
async def test_bad_paging_is_refused(store, paging):
    async with perdure.Runtime(store) as client:
        with pytest.raises(perdure.BadValue, match=f"{next(iter(paging))} must be"):
            await keys(client, **paging)


@pytest.mark.parametrize("empty", [{"labels": {}}, {"workflow": None}])
async def test_a_filter_that_is_empty_by_accident_does_not_stop_everything(store, empty):
    async with perdure.Runtime(store) as client:
        with pytest.raises(perdure.UsageError, match="Every filter is empty"):
            await client.cancel_all(**empty)
