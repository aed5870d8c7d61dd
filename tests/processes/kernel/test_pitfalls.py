"""Where process engines are known to go wrong, tried through the public API and across restarts."""

import asyncio

import pytest

import perdure
from tests.support import diagrams as d
from tests.support.sites import recorded, result_of
from tests.support.stores import histories, until


def loaded(folder, *processes, **handlers):
    return perdure.load(d.write(folder, *processes), "main", handlers)


async def at(execution, *elements):
    """Wait until tokens are at just these elements."""

    async def there():
        return sorted((await execution.process()).active) == sorted(elements)

    await until(there)


async def complete(site, execution, element, **variables):
    async def listed():
        return [it for it in await site.client.tasks(execution.key) if it.element == element]

    (task,) = await until(listed)
    await site.client.task(task.id).complete(variables)


async def test_a_cycle_of_ten_thousand_passes_keeps_its_journals_short(calm_site, tmp_path):
    halfway = asyncio.Event()

    async def count(job):
        if job.variables["n"] == 5000:
            halfway.set()
        return {"n": job.variables["n"] + 1}

    flows = ["start -> count -> xor -[n < 10000]-> count", "xor -[default]-> end"]
    execution = await calm_site.start(loaded(tmp_path, d.process(flows), count=count), {"n": 0})
    await halfway.wait()
    await calm_site.restart()
    assert await execution.result() == {"n": 10_000}
    assert (await execution.process()).finished["count"] == 10_000
    journals = [it.entries for it in (await histories(calm_site.store, "execution")).values()]
    assert max(map(len, journals)) < 3000
    assert max(len(it[0].event.input) for it in journals) < 1000


async def test_an_inclusive_join_fires_once_when_a_branch_leaves_by_an_error(site, tmp_path):
    async def b(_):
        await site.gates["b"].wait()
        raise perdure.BpmnError("E")

    process = d.process(
        "start -> or1 -> a -> or2 -> after -> end",
        "or1 -> b -> or2",
        "failed -> end",
        d.user("a"),
        d.user("after"),
        d.boundary("failed", "b", d.error("E")),
    )
    execution = await site.start(loaded(tmp_path, process, b=b))
    await complete(site, execution, "a")
    await at(execution, "b", "or2")
    site.gates["b"].set()
    await complete(site, execution, "after")
    await result_of(execution)
    assert (await execution.process()).finished["or2"] == 1


@pytest.mark.parametrize(("seconds", "payment"), [(30, "early"), (90, "late")])
async def test_an_early_message_is_taken_once_and_only_within_its_time_to_live(
    site, tmp_path, seconds, payment
):
    process = d.process(
        "start -> a -> paid -> again -> end",
        d.user("a"),
        d.catch("paid", d.message("paid", "id"), d.mapping(outputs={"first": "payment"})),
        d.catch("again", d.message("paid", "id")),
    )
    execution = await site.start(loaded(tmp_path, process), {"id": "k"})
    assert not await site.client.publish("paid", {"payment": "early"}, correlation="k", ttl=60)
    await site.restart()
    site.clock.skip(seconds)
    await complete(site, execution, "a")
    if payment == "late":
        await at(execution, "paid")
        await site.client.publish("paid", {"payment": "late"}, correlation="k")
    await at(execution, "again")
    await site.client.publish("paid", {"payment": "last"}, correlation="k")
    assert await result_of(execution) == {"id": "k", "first": payment, "payment": "last"}


async def test_a_task_that_is_entered_again_has_a_fresh_boundary_timer(site, tmp_path):
    process = d.process(
        "start -> and -> a -> a",
        "and -> mark -> marked -> end",
        "late -> stop",
        d.user("a"),
        d.user("marked"),
        d.catch("mark", d.timer("PT15M")),
        d.boundary("late", "a", d.timer("PT10M")),
        d.end("stop", d.terminate()),
    )
    execution = await site.start(loaded(tmp_path, process))
    await recorded(execution, "TimerScheduled", 2)
    site.clock.skip(9 * 60)
    await complete(site, execution, "a")
    await recorded(execution, "TimerScheduled", 3)
    await site.restart()
    site.clock.skip(7 * 60)
    await at(execution, "a", "marked")  # a later timer has fired, so the old one would have
    site.clock.skip(3 * 60)
    await result_of(execution)
    assert (await execution.process()).finished["late"] == 1


async def test_children_that_end_in_any_order_each_fill_their_own_slot(site, tmp_path):
    async def double(job):
        await site.gates[job.variables["item"]].wait()
        return {"result": 2 * job.variables["item"]}

    call = d.call("c", "child", d.each("numbers", output="result"))
    processes = [d.process("start -> c -> end", call), d.process("start1 -> double", id="child")]
    execution = await site.start(
        loaded(tmp_path, *processes, double=double), {"numbers": [1, 2, 3]}
    )
    for left, item in [(3, 3), (2, 1), (1, 2)]:

        async def so_many_are_left(left=left):
            return (await execution.process()).active == {"c": left}

        await until(so_many_are_left)
        site.gates[item].set()
    assert await result_of(execution) == {"numbers": [1, 2, 3], "results": [2, 4, 6]}
