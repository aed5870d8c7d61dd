"""What fails holds its execution for a person, or else ends it."""

import pytest

import perdure
from tests.processes.durable.watching import Notes, at, complete, held, instances, task_at
from tests.support import diagrams as d
from tests.support.sites import result_of
from tests.support.stores import histories, until

ONE_TASK = "start -> a -> end"


class Declined(Exception):
    pass


async def charge(job):
    if job.variables["amount"] > 100:
        raise Declined(f"{job.variables['amount']} is too much")
    return {"charged": job.variables["amount"]}


async def refuse(_):
    raise perdure.BpmnError("NO", "not today", {"until": "Monday"})


def calling(*parts):
    """`main` calls `middle`, which calls a process with these parts."""
    return [
        d.process("start1 -> c1 -> end1", d.call("c1", "middle")),
        d.process("start2 -> c2 -> end2", d.call("c2", "last"), id="middle"),
        d.process(*parts, id="last"),
    ]


async def test_an_operator_fixes_a_variable_and_the_task_is_tried_again(site, load):
    notes = Notes()
    process = load("start -> before -> a -> end", handlers={"a": charge, "*": notes})
    execution = await site.start(process, {"amount": 500})
    with pytest.raises(perdure.Held, match="At a: Declined: 500 is too much"):
        await result_of(execution)
    assert (await execution.process()).incidents == [("a", "At a: Declined: 500 is too much")]
    assert await execution.release({"amount": 200})
    await held(execution, "200 is too much")
    assert await execution.release({"amount": 30})
    assert await result_of(execution) == {"amount": 30, "charged": 30}
    assert (notes, (await execution.process()).incidents) == (["before"], [])
    assert not await execution.release()


async def test_a_release_needs_no_worker(calm_site, load):
    execution = await calm_site.start(load(ONE_TASK, handlers={"a": charge}), {"amount": 500})
    await held(execution)
    await calm_site.stop()
    assert await execution.release({"amount": 30})
    await calm_site.restart()
    assert (await result_of(execution))["charged"] == 30


@pytest.mark.parametrize(
    ("parts", "why"),
    [
        (["start -> xor -[n > 1]-> end", "xor -[n < 0]-> end"], "At xor:"),
        (["start -> m -> end", d.script("m", "x", "1", d.each("if n > 1 then [] else n"))], "list"),
        (
            ["start -> t -> end", d.catch("t", d.timer('= if n > 1 then "PT0S" else "soon"'))],
            "soon",
        ),
    ],
    ids=["no way out", "no list", "no time"],
)
async def test_an_expression_that_will_not_do_is_an_incident(site, load, parts, why):
    execution = await site.start(load(*parts), {"n": 0})
    assert why in (await held(execution)).reason
    await execution.release({"n": 2})
    assert await result_of(execution) == {"n": 2}


@pytest.mark.parametrize("key", ["k" * 600, "a\0b"], ids=["long", "NUL"])
async def test_a_correlation_key_that_nobody_could_give_is_an_incident(calm_site, load, key):
    process = load("start -> m -> end", d.catch("m", d.message("paid", "id")))
    execution = await calm_site.start(process, {"id": key})
    assert "correlation" in (await held(execution)).reason
    await calm_site.client.publish("paid", correlation="k")
    await execution.release({"id": "k"})
    assert await result_of(execution) == {"id": "k"}


async def test_the_rest_of_a_held_instance_carries_on(site, load):
    notes = Notes()
    process = load(
        "start -> and -> a -> end",
        "and -> pause -> paid -> ask -> last -> end",
        d.catch("pause", d.timer("PT1H")),
        d.catch("paid", d.message("paid")),
        d.user("ask"),
        handlers={"a": charge, "*": notes},
    )
    execution = await site.start(process, {"amount": 500})
    await held(execution)
    site.clock.skip(3601)
    await at(execution, "a", "paid")
    await site.client.publish("paid")
    await complete(site.client, "ask")
    await at(execution, "a")
    await held(execution, "too much")
    await execution.release({"amount": 1})
    await result_of(execution)
    assert notes == ["last"]


async def test_a_boundary_timer_ends_an_incident(site, load):
    parts = [ONE_TASK, "late -> ask", d.boundary("late", "a", d.timer("PT1H")), d.user("ask")]
    execution = await site.start(load(*parts, handlers={"a": charge}), {"amount": 500})
    await held(execution)
    site.clock.skip(3601)
    await task_at(site.client, "ask")
    assert (await execution.info()).hold is None


async def test_one_release_retries_every_incident(calm_site, load):
    task = d.task("a", d.each("[1, 2, 3, 4, 5]", output="charged"))
    execution = await calm_site.start(load(ONE_TASK, task, handlers={"a": charge}), {"amount": 500})
    assert (await held(execution, "And 2 more.")).reason.count("too much") == 3
    await execution.release({"amount": 1})
    assert (await result_of(execution))["results"] == [1] * 5


@pytest.mark.parametrize("released", ["main", "middle", "last"])
async def test_an_incident_holds_its_callers_and_any_of_them_releases_it(site, load, released):
    execution = await site.start(load(*calling(ONE_TASK), handlers={"a": charge}), {"amount": 500})
    (last,) = await instances(site.client, "last")
    assert f"In {last.key!r}: At a: Declined" in (await held(execution)).reason
    (it,) = await instances(site.client, released)
    await held(it)
    await it.release({"amount": 30})
    await until(lambda: _finished(execution))
    assert await result_of(execution) == {"amount": 30, "charged": 30}


async def _finished(execution):
    return (await execution.status()).finished


async def test_a_retry_that_fails_alike_holds_the_callers_again(site, load):
    tries = []

    async def fail(job):
        tries.append(job)
        raise Declined("no")

    execution = await site.start(load(*calling(ONE_TASK), handlers={"a": fail}))
    await held(execution)
    await execution.release()
    await until(lambda: len(tries) == 2)
    await held(execution, "Declined: no")


async def test_a_retry_that_fails_at_once_holds_the_callers_again(site, load):
    parts = ["start -> xor -[n > 1]-> end", "xor -[n < 0]-> end"]
    execution = await site.start(load(*calling(*parts)), {"n": 0})
    await held(execution)
    await execution.release({"n": 1})
    await held(execution, "At xor")
    await execution.release({"n": 2})
    await until(lambda: _finished(execution))


async def test_a_person_can_reject_a_task_or_throw_an_error(site, load):
    parts = [d.user("a"), d.boundary("caught", "a", d.error("NO")), "caught -> end"]
    execution = await site.start(load(ONE_TASK, *parts))
    first = await task_at(site.client, "a")
    await site.client.task(first.id).reject("wrong desk")
    await held(execution, "A person rejected it: wrong desk")
    await execution.release()
    second = await task_at(site.client, "a")
    with pytest.raises(perdure.NotFound):
        await site.client.task(first.id).complete({})
    await site.client.task(second.id).reject("never", code="NO")
    await result_of(execution)
    assert (await execution.process()).finished["caught"] == 1


async def test_with_a_codec_the_reason_for_a_hold_quotes_no_value(store, load):
    process = load(*calling(ONE_TASK), handlers={"a": charge})
    codec = perdure.Encryption({"key": bytes(32)})
    async with perdure.Runtime(store, [process], codec=codec) as runtime:
        execution = await runtime.start(process, {"amount": 987654321})
        assert "987654321" not in (await held(execution)).reason
        (last,) = await instances(runtime, "last")
        assert "987654321" in (await last.process()).incidents[0][1]
    assert "987654321" not in str(await histories(store))


@pytest.mark.parametrize("nested", [False, True])
async def test_an_instance_that_is_to_fail_raises_what_its_handler_raised(site, load, nested):
    parts = calling(ONE_TASK) if nested else [ONE_TASK]
    process = load(*parts, handlers={"a": charge}, on_failure="fail")
    execution = await site.start(process, {"amount": 500})
    with pytest.raises(Declined, match="500 is too much"):
        await result_of(execution)
    assert await execution.status() == "failed"
    info = await execution.process()
    assert (info.active, [it for it, _ in info.incidents]) == ({}, ["c1" if nested else "a"])


@pytest.mark.parametrize("nested", [False, True])
async def test_an_uncaught_error_fails_an_instance_as_a_bpmn_error(site, load, nested):
    parts = calling(ONE_TASK) if nested else [ONE_TASK]
    with pytest.raises(perdure.BpmnError) as raised:
        await site.run(load(*parts, handlers={"a": refuse}, on_failure="fail"))
    error = raised.value
    assert (error.code, error.message, error.variables) == ("NO", "not today", {"until": "Monday"})


async def test_any_other_fault_fails_an_instance_as_a_process_error(calm_site, load):
    process = load("start -> xor -[false]-> end", "xor -[false]-> end1", on_failure="fail")
    with pytest.raises(perdure.ProcessError, match="At xor"):
        await calm_site.run(process)


async def test_an_instance_that_fails_leaves_nothing_open(site, load):
    main = d.process(
        "start -> and -> ask -> a",
        "and -> c",
        "and -> paid",
        d.user("ask"),
        d.call("c", "child"),
        d.catch("paid", d.message("paid")),
    )
    child = d.process("start1 -> other", d.user("other"), id="child")
    execution = await site.start(load(main, child, handlers={"a": refuse}, on_failure="fail"))
    other = await task_at(site.client, "other")
    await complete(site.client, "ask")
    with pytest.raises(perdure.BpmnError):
        await result_of(execution)
    assert await site.client.execution(other.key).status() == "cancelled"
    assert (await site.client.tasks(), await site.client.publish("paid")) == ([], False)


@pytest.mark.parametrize("variables", [{"it": object()}, ["a list"], {"it": "x" * 70_000}])
async def test_an_error_whose_variables_cannot_be_stored_is_an_incident(calm_site, load, variables):
    def throw(_):
        raise perdure.BpmnError("NO", "", variables)

    parts = [ONE_TASK, d.boundary("caught", "a", d.error("NO")), "caught -> end"]
    hold = await held(await calm_site.start(load(*parts, handlers={"a": throw})))
    assert hold.kind == "incident"
    assert "variables" in hold.reason


async def test_a_called_process_cannot_lose_the_variables_of_its_error(calm_site, load):
    caught = [d.boundary("caught", "c", d.error("NO")), "caught -> end"]
    main = d.process("start -> c -> end", d.call("c", "child"), *caught)
    fail = d.element("endEvent", "fail", d.error("NO"), d.mapping({"why": "text"}))
    process = load(main, d.process("start1 -> fail", fail, id="child"))
    assert (await calm_site.run(process, {"text": "x"}))["why"] == "x"
    await held(await calm_site.start(process, {"text": "x" * 70_000}), "past the limit of 65,536")


async def test_a_release_that_came_too_late_does_not_touch_the_next_incident(calm_site, load):
    late = [d.boundary("late", "a", d.timer("PT1H")), "late -> b"]
    process = load(ONE_TASK, *late, handlers={"*": charge})
    execution = await calm_site.start(process, {"amount": 500})
    await held(execution)
    await calm_site.stop()
    calm_site.clock.skip(3601)
    await execution.release({"amount": 30})
    await calm_site.restart()
    await held(execution, "At b: Declined: 500")


def test_on_failure_has_two_values(load):
    with pytest.raises(perdure.BadValue, match="'hold' or 'fail'"):
        load("start -> end", on_failure="ignore")


async def test_a_process_that_calls_itself_for_ever_stops_and_can_be_cancelled(calm_site, load):
    execution = await calm_site.start(load("start -> c -> end", d.call("c", "main")))
    reason = (await held(execution, "nest at most 200 deep")).reason
    assert len(reason) < 2000
    await execution.cancel()
    await until(lambda: _finished(execution))
    assert {it.status async for it in calm_site.client.executions()} == {"cancelled"}
