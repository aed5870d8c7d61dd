"""Messages, signals and timers that start instances or find them."""

import asyncio

import pytest

import perdure
from tests.processes.durable.watching import at, complete, instances, task_at
from tests.support import diagrams as d
from tests.support.sites import result_of

PAYMENT = ["start -> paid -> end", d.catch("paid", d.message("paid", "id"))]


async def test_a_message_starts_one_instance_even_if_no_worker_is_up(site, load):
    await site.serve(load("start -> end", d.start("start", d.message("order"))))
    await site.stop()
    for n in (1, 1, 2):
        await site.client.publish("order", {"n": n}, id=str(n))
    await site.restart()
    started = await instances(site.client, "main", 2)
    assert [await result_of(it) for it in started] == [{"n": 1}, {"n": 2}]


async def test_a_message_waits_for_the_first_worker_that_can_start_on_it(site, load):
    assert not await site.client.publish("order", [1, 2])
    await site.serve(load("start -> end", d.start("start", d.message("order"))))
    (started,) = await instances(site.client, "main")
    assert await result_of(started) == {"order": [1, 2]}


async def test_several_loads_of_one_file_start_one_instance(calm_site, load):
    parts = [
        d.process(f"{it}_start -> {it}_task", d.start(f"{it}_start", d.signal("go")), id=it)
        for it in ("one", "two")
    ]
    await calm_site.serve(
        *(
            load(*parts, process=it, handlers={"*": lambda _, it=it: {"by": it}})
            for it in ("one", "two")
        )
    )
    assert await calm_site.client.broadcast("go") == 2
    for name in ("one", "two"):
        (started,) = await instances(calm_site.client, name)
        assert await result_of(started) == {"by": name}


async def test_a_waiting_instance_comes_before_a_new_one(site, load):
    parts = [*PAYMENT, d.start("start", d.message("paid"))]
    await site.serve(load(*parts))
    await site.client.publish("paid", {"id": "k", "n": 1}, correlation="k")
    (first,) = await instances(site.client, "main")
    await at(first, "paid")
    await site.client.publish("paid", {"n": 2}, correlation="k")
    assert await result_of(first) == {"id": "k", "n": 2}
    assert len(await instances(site.client, "main")) == 1


async def test_a_timer_starts_an_instance_for_each_tick(calm_site, load):
    await calm_site.serve(load("start -> end", d.start("start", d.timer("R2/PT1H"))))
    for count in (1, 2):
        calm_site.clock.skip(3601)
        started = await instances(calm_site.client, "main", count)
        assert [await result_of(it) for it in started] == [{}] * count


async def test_each_message_finds_the_instance_with_its_key(site, load):
    await site.serve(process := load(*PAYMENT))
    await site.client.publish("paid", {"early": "c"}, correlation="c")
    started = {id: await site.client.start(process, {"id": id}) for id in ("a", 7, "c")}
    for id in (7, "a"):
        await at(started[id], "paid")
        assert await site.client.publish("paid", {"for": id}, correlation=str(id))
    assert [await result_of(it) for it in started.values()] == [
        {"id": "a", "for": "a"},
        {"id": 7, "for": 7},
        {"id": "c", "early": "c"},
    ]


async def test_each_item_of_a_loop_has_its_own_key(site, load):
    task = d.receive("r", "paid", d.each("ids", output="sum"), key="item")
    execution = await site.start(load("start -> r -> end", task), {"ids": [1, 2, 3]})
    for id in (3, 1, 2):
        await site.client.publish("paid", {"sum": 10 * id}, correlation=id)
    assert (await result_of(execution))["results"] == [10, 20, 30]


@pytest.mark.parametrize("how", ["publish", "signal"])
async def test_the_message_that_loses_a_race_is_left_for_later(site, load, how):
    catches = [d.catch(it, d.message(it[0])) for it in ("a", "b", "a_later", "b_later")]
    flows = ["start -> ask -> race -> a -> b_later", "race -> b -> a_later"]
    execution = await site.start(load(*flows, d.user("ask"), *catches))
    for name in "ba":
        await (site.client.publish if how == "publish" else execution.signal)(name, {name: 1})
    await complete(site.client, "ask")
    assert await result_of(execution) == {"a": 1, "b": 1}


async def test_a_signal_reaches_each_event_of_each_instance_once(site, load):
    catches = [d.catch(it, d.signal("alarm")) for it in ("x", "y", "again")]
    process = load("start -> and -> x -> again", "and -> y", *catches)
    await site.serve(process)
    started = [await site.client.start(process) for _ in range(2)]
    for it in started:
        await at(it, "x", "y")
    await site.client.broadcast("alarm")
    for it in started:
        await at(it, "again")


async def test_a_thrown_signal_reaches_its_own_instance_once_and_the_others(site, load):
    parts = [
        "start -> xor -[sends]-> and -> up",
        "xor -[default]-> first -> second",
        "and -> first",
        d.throw("up", d.signal("alarm")),
        *(d.catch(it, d.signal("alarm")) for it in ("first", "second")),
    ]
    other = await site.start(process := load(*parts), {"sends": False})
    await at(other, "first")
    thrower = await site.client.start(process, {"sends": True})
    await at(other, "second")
    await at(thrower, "second")


async def test_a_process_and_a_python_workflow_talk_to_each_other(site, load):
    process = load(
        "start -> ask -> answered -> end",
        d.element("intermediateThrowEvent", "ask", d.message("question"), d.mapping({"to": "id"})),
        d.catch("answered", d.message("answer", "id")),
    )

    @perdure.workflow
    async def oracle():
        question = await perdure.subscribe("question")
        perdure.publish("answer", {"answer": 42}, correlation=question["to"])
        return question

    asking = await site.start(process, {"id": "k", "private": 1}, children=[oracle])
    assert await result_of(await site.client.start(oracle)) == {"to": "k"}
    assert await result_of(asking) == {"id": "k", "private": 1, "answer": 42}


async def test_two_pools_keep_each_conversation_apart(site, load):
    buyer = d.process(
        "start -> order -> reply -> end",
        d.throw("order", d.message("order")),
        d.catch("reply", d.message("reply")),
    )
    seller = d.process(
        "ordered -> pack -> answer",
        d.start("ordered", d.message("order")),
        d.user("pack"),
        d.element("endEvent", "answer", d.message("reply"), d.mapping({"packed": "n"})),
        id="seller",
    )
    await site.serve(process := load(buyer, seller))
    buyers = []
    for n in range(3):
        buyers.append(await site.client.start(process, {"n": n}))
        sellers = await instances(site.client, "seller", n + 1)
    for it in reversed(sellers):
        await complete(site.client, "pack", it.key)
        await result_of(it)
    results = await asyncio.gather(*map(result_of, buyers))
    assert results == [{"n": n, "packed": n} for n in range(3)]


async def test_a_signal_under_a_tasks_id_completes_it_even_in_advance(site, load):
    process = load("start -> first -> second", d.user("first"), d.user("second"))
    execution = await site.start(process)
    await task_at(site.client, "first")
    await execution.signal("second", {"b": 2})
    await execution.signal("first", {"a": 1})
    assert (await result_of(execution), await site.client.tasks()) == ({"a": 1, "b": 2}, [])
