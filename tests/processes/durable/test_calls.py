"""Processes that call each other, Python workflows that call them, and cancelling them all."""

import asyncio

import pytest

import perdure
from tests.processes.durable.watching import Notes, at, complete, held, instances, task_at
from tests.support import diagrams as d
from tests.support.sites import result_of, vanish_after
from tests.support.stores import until

CALLER = ["start -> c -> end", d.call("c", "other")]


def sets(**variables):
    return lambda _: variables


@pytest.fixture
def other(tmp_path):
    return d.write(tmp_path, d.process("start -> a -> end", id="other"), name="other.bpmn")


async def test_a_called_file_uses_the_callers_handlers(site, load, other):
    process = load(*CALLER, calls=[other], handlers={"a": sets(by="caller")})
    assert await site.run(process, {"n": 1}) == {"n": 1, "by": "caller"}


@pytest.mark.parametrize("named", [False, True])
async def test_a_called_file_that_is_loaded_too_uses_its_own(site, load, other, named):
    caller = load(*CALLER, calls=[other] if named else [], handlers={"a": sets(by="caller")})
    called = perdure.load(other, handlers={"a": sets(by="itself")})
    assert await site.run(caller, children=[called]) == {"by": "itself"}


async def test_a_worker_will_not_start_what_calls_a_missing_file(store, load):
    process = load(*CALLER)
    async with perdure.Runtime(store, [process]) as runtime:
        with pytest.raises(perdure.InvalidProcess, match="It calls 'other', which no loaded file"):
            await runtime.start(process)


async def test_a_missing_file_is_an_incident_until_a_worker_has_it(calm_site, load, other):
    execution = await calm_site.start(load(*CALLER))
    await held(execution, "No loaded file has the process 'other'")
    await calm_site.serve(load(*CALLER, calls=[other], handlers={"a": sets(ran=True)}))
    await execution.release()
    assert await result_of(execution) == {"ran": True}


def test_two_files_cannot_both_have_the_process_that_is_called(load, other, tmp_path):
    twin = d.write(tmp_path, d.process("start -> end", id="other"), name="twin.bpmn")
    with pytest.raises(perdure.InvalidProcess, match="both have a process 'other'"):
        load(*CALLER, calls=[other, twin])
    assert load(*CALLER, calls=[other, other]).name == "main"


def test_calls_is_a_list(load, other):
    for wrong in (other, str(other), [1]):
        with pytest.raises(perdure.BadValue, match="path"):
            load(*CALLER, calls=wrong)


async def test_each_load_of_one_file_has_its_own_handlers_and_its_own_on_failure(store, tmp_path):
    def fail(job):
        raise KeyError(job.element_id)

    processes = [d.process(f"start_{it} -> {it}_task", id=it) for it in ("one", "two", "three")]
    path = d.write(tmp_path, *processes)
    one = perdure.load(path, "one", {"*": sets(by="one")})
    two = perdure.load(path, "two", {"*": fail}, on_failure="fail")
    three = perdure.load(path, "three", {"*": fail})
    async with perdure.Runtime(store, [one, two, three]) as runtime:
        assert await result_of(await runtime.start(one)) == {"by": "one"}
        with pytest.raises(KeyError, match="two_task"):
            await result_of(await runtime.start(two))
        await held(await runtime.start(three), "three_task")


async def test_two_files_with_one_process_id_keep_their_handlers_apart(site, load):
    loads = {
        name: load("start -> a", file=f"{name}.bpmn", handlers={"a": sets(by=name)})
        for name in ("first", "second")
    }
    await site.serve(*loads.values())
    for name, process in loads.items():
        assert await result_of(await site.client.start(process)) == {"by": name}


async def test_files_of_one_name_in_two_folders_keep_their_handlers_apart(store, tmp_path):
    loads = {}
    for name in ("first", "second"):
        (tmp_path / name).mkdir()
        path = d.write(tmp_path / name, d.process(f"start -> {name}"))
        loads[name] = perdure.load(path, handlers={"*": sets(by=name)})
    async with perdure.Runtime(store, loads.values()) as runtime:
        for name, process in loads.items():
            assert await result_of(await runtime.start(process)) == {"by": name}


async def test_a_python_workflow_awaits_a_process_and_catches_its_error(site, load):
    parts = ["start -> xor -[n > 0]-> a", "xor -[default]-> no", d.end("no", d.error("NO"))]
    process = load(*parts, handlers={"a": sets(ran=True)}, on_failure="fail")

    @perdure.workflow
    async def parent():
        try:
            await process({"n": 0})
        except perdure.BpmnError as error:
            return error.code, await process({"n": 1})

    assert await site.run(parent, children=[process]) == ["NO", {"n": 1, "ran": True}]


@pytest.mark.parametrize("interrupting", [True, False])
async def test_a_child_goes_on_after_an_escalation_unless_that_interrupts(site, load, interrupting):
    notes = Notes()
    heard = d.boundary("heard", "c", d.escalation("LATE"), interrupting=interrupting)
    child = d.process("start1 -> up -> more", d.throw("up", d.escalation("LATE")), id="other")
    main = d.process(*CALLER, heard, "heard -> react")
    await site.run(load(main, child, handlers={"*": notes}))
    # The two run side by side, so a restart for one may cut the other off, which then runs again.
    may_repeat = site.around_write is vanish_after and not interrupting
    ran = set(notes) if may_repeat else notes
    assert sorted(ran) == (["react"] if interrupting else ["more", "react"])


async def test_a_boundary_event_cancels_the_child(site, load):
    main = d.process(*CALLER, d.boundary("stop", "c", d.message("stop")), "stop -> end")
    execution = await site.start(load(main, d.process("start1 -> ask", d.user("ask"), id="other")))
    task = await task_at(site.client, "ask")
    await execution.signal("stop")
    await result_of(execution)
    assert (await site.client.execution(task.key).status(), await site.client.tasks()) == (
        "cancelled",
        [],
    )


@pytest.mark.parametrize("how", ["cancel", "terminate"])
async def test_a_child_that_an_operator_stops_is_an_incident_of_its_call(site, load, how):
    child = d.process("start1 -> ask", d.user("ask"), id="other")
    execution = await site.start(load(d.process(*CALLER), child))
    task = await task_at(site.client, "ask")
    await getattr(site.client.execution(task.key), how)("a mistake")
    assert (await held(execution, "a mistake")).reason.startswith("At c:")
    await execution.release()
    await complete(site.client, "ask", ok=True)
    assert await result_of(execution) == {"ok": True}


@pytest.mark.parametrize("how", ["cancel", "terminate"])
async def test_cancelling_ends_all_that_an_instance_waits_for(site, load, how):
    notes = Notes()

    async def hang(job):
        await notes(job)
        await asyncio.Event().wait()

    main = d.process(
        "start -> done -> and -> hang",
        *(f"and -> {it}" for it in ("c", "ask", "paid", "pause", "broken")),
        d.undo("done"),
        d.call("c", "other"),
        d.user("ask"),
        d.catch("paid", d.message("paid")),
        d.catch("pause", d.timer("PT1H")),
    )
    child = d.process("start1 -> inner", d.user("inner"), id="other")
    process = load(main, child, handlers={"hang": hang, "broken": lambda _: 1 / 0, "*": notes})
    execution = await site.start(process)
    await task_at(site.client, "inner")
    await until(lambda: "hang" in notes)
    assert await getattr(execution, how)("enough")
    for it in (execution, *await instances(site.client, "other")):
        with pytest.raises(perdure.Cancelled, match="enough"):
            await result_of(it)
    assert (await site.client.tasks(), await site.client.publish("paid")) == ([], False)
    assert set(notes) == {"done", "hang"}
    assert (await execution.process()).active == {}


async def test_a_held_instance_can_be_cancelled(site, load):
    execution = await site.start(load("start -> a", handlers={"a": lambda _: 1 / 0}))
    await held(execution)
    await execution.cancel()
    with pytest.raises(perdure.Cancelled):
        await result_of(execution)


async def test_a_fork_has_its_own_task(calm_site, load):
    notes = Notes()
    process = load("start -> a -> ask -> b", d.user("ask"), handlers={"*": notes})
    execution = await calm_site.start(process)
    await at(execution, "ask")
    await execution.cancel()
    with pytest.raises(perdure.Cancelled):
        await result_of(execution)
    fork = await execution.fork()
    await complete(calm_site.client, "ask", fork.key, ok=True)
    assert (await result_of(fork), notes) == ({"ok": True}, ["a", "b"])
