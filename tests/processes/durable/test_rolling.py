"""A long instance continues as new, and all that it waits for carries on."""

import asyncio
import contextlib

import pytest

import perdure
from perdure.journal.events import SignalDelivered
from perdure.processes.durable import driver
from perdure.store import open_store
from tests.processes.cacao import books
from tests.processes.durable.watching import Notes, at, complete, held, instances, task_at
from tests.support import diagrams as d
from tests.support.sites import MovableClock, result_of
from tests.support.stores import Intercepted, histories, until

SPIN = ["start -> and -> spin -> spin", d.catch("spin", d.message("spin"))]


@pytest.fixture(autouse=True)
def _short_journals(monkeypatch):
    monkeypatch.setattr(driver, "INPUTS_PER_JOURNAL", 2)
    monkeypatch.setattr(driver, "_BYTES_PER_INPUT", 10**9)


async def spin(execution):
    before = (await execution.process()).finished.get("spin", 0)
    await execution.signal("spin")

    async def spun():
        return (await execution.process()).finished.get("spin", 0) > before

    await until(spun)


async def roll_over(execution, times=2):
    goal = (await execution.info()).generation + times
    for _ in range(40):
        await spin(execution)
        if (await execution.info()).generation >= goal:
            return
    pytest.fail("It has not rolled over.")


def beside_a_loop(*parts):
    """What leads to `stop` ends the instance."""
    return d.process(*SPIN, *parts, d.end("stop", d.terminate()))


async def count(job):
    return {"n": job.variables["n"] + 1}


async def test_a_timer_keeps_its_time(site, load):
    process = beside_a_loop(
        "and -> early -> ask",
        "and -> late -> stop",
        d.catch("early", d.timer("PT50M")),
        d.catch("late", d.timer("PT1H")),
        d.user("ask"),
    )
    execution = await site.start(load(process))
    await at(execution, "spin", "early", "late")
    site.clock.skip(40 * 60)
    await roll_over(execution)
    await at(execution, "spin", "early", "late")
    site.clock.skip(11 * 60)
    await at(execution, "spin", "ask", "late")
    await roll_over(execution, 1)
    site.clock.skip(10 * 60)
    await result_of(execution)
    assert (await execution.process()).finished["early"] == 1


async def test_a_cycle_ticks_as_often_as_it_says(site, load):
    parts = [
        "start -> wait -> end",
        "tick -> add",
        d.user("wait"),
        d.boundary("tick", "wait", d.timer("R12/PT1H"), interrupting=False),
        d.script("add", "n", "n + 1"),
    ]
    execution = await site.start(load(*parts), {"n": 0})
    await at(execution, "wait")
    for hour in range(1, 13):
        site.clock.skip(3600)

        async def ticked(hour=hour):
            return (await execution.process()).variables["n"] == hour

        await until(ticked)
    site.clock.skip(2 * 3600)
    await complete(site.client, "wait")
    assert await result_of(execution) == {"n": 12}
    assert (await execution.info()).generation >= 2


async def test_a_subscription_and_a_task_stay_the_same_ones(site, load):
    process = beside_a_loop(
        "and -> ask -> and2 -> stop",
        "and -> paid -> and2",
        "and -> alarm -> and2",
        d.user("ask"),
        d.catch("paid", d.message("paid", "id")),
        d.catch("alarm", d.signal("alarm")),
    )
    execution = await site.start(load(process), {"id": 7})
    task = await task_at(site.client, "ask")
    await roll_over(execution)
    assert await site.client.tasks() == [task]
    assert await site.client.publish("paid", {"paid": 1}, correlation=7)
    assert not await site.client.publish("paid", {"paid": 2}, correlation=7)
    assert await site.client.broadcast("alarm") == 1
    await site.client.task(task.id).complete({"ok": True})
    assert await result_of(execution) == {"id": 7, "paid": 1, "ok": True}
    assert await site.client.tasks() == []


async def test_a_signal_that_came_early_is_kept(site, load):
    parts = ["and -> ask -> paid -> stop", d.user("ask"), d.catch("paid", d.message("paid"))]
    execution = await site.start(load(beside_a_loop(*parts)))
    await task_at(site.client, "ask")
    await execution.signal("paid", {"paid": 1})
    await roll_over(execution)
    await complete(site.client, "ask")
    assert await result_of(execution) == {"paid": 1}


@pytest.mark.parametrize("standing", [False, True], ids=["catch event", "boundary event"])
@pytest.mark.parametrize("how", ["publish", "signal"])
async def test_a_backlog_of_messages_is_taken_once_and_in_order(site, load, standing, how):
    loop = ["start -> m -> add -> m", d.catch("m", d.message("m"))]
    boundary = d.boundary("m", "ask", d.message("m"), interrupting=False)
    parts = ["start -> ask", "m -> add", d.user("ask"), boundary] if standing else loop
    add = d.element("intermediateThrowEvent", "add", d.mapping(outputs={"all": "append(all, i)"}))
    execution = await site.start(load(*parts, add), {"all": []})
    await at(execution, "ask" if standing else "m")
    await site.stop()
    for i in range(15):
        await (site.client.publish if how == "publish" else execution.signal)("m", {"i": i})
    await site.restart()

    async def all_taken():
        found = (await execution.process()).variables["all"]
        return 14 in found and found

    assert await until(all_taken) == [*range(15)]
    assert (await execution.info()).generation >= 2


def with_a_child(*parts):
    main = beside_a_loop("and -> c -> stop", d.call("c", "child"))
    return main, d.process(*parts, id="child")


async def test_a_child_is_started_once_and_its_result_comes_back(site, load):
    execution = await site.start(load(*with_a_child("start1 -> ask", d.user("ask"))))
    await task_at(site.client, "ask")
    await roll_over(execution, 3)
    await complete(site.client, "ask", execution.key, ok=True)
    assert await result_of(execution) == {"ok": True}
    assert len(await instances(site.client, "child")) == 1


@pytest.mark.parametrize("how", ["cancel", "terminate"])
async def test_a_child_of_an_earlier_journal_stops_with_its_caller(site, load, how):
    execution = await site.start(load(*with_a_child("start1 -> ask", d.user("ask"))))
    child = site.client.execution((await task_at(site.client, "ask")).key)
    await roll_over(execution)
    await getattr(execution, how)()
    for it in (execution, child):
        with pytest.raises(perdure.Cancelled):
            await result_of(it)
    assert await site.client.tasks() == []


async def test_a_cancel_that_overtakes_the_roll_over_still_reaches_the_child(calm_site, load):
    async def cancel_first(operations, commit):
        chunks = [chunk for it in operations for chunk in getattr(it, "chunks", ())]
        if any(b'"continued_as"' in it.body for it in chunks):
            await calm_site.client.execution("k").cancel()
        return await commit(operations)

    store = Intercepted(await open_store(calm_site.store), cancel_first)
    process = load(*with_a_child("start1 -> ask", d.user("ask")))
    async with perdure.Runtime(store, [process]) as runtime:
        execution = await runtime.start(process, key="k")
        child = runtime.execution((await task_at(runtime, "ask")).key)
        with contextlib.suppress(perdure.AlreadyFinished):
            for _ in range(10):
                await execution.signal("spin")
        for it in (execution, child):
            with pytest.raises(perdure.Cancelled):
                await result_of(it)
        assert (await execution.info()).generation == 0


async def test_so_does_one_that_waits_when_a_worker_finds_the_roll_over_due(
    calm_site, load, monkeypatch
):
    monkeypatch.setattr(driver, "INPUTS_PER_JOURNAL", -100)  # each journal ends as it is loaded
    execution = await calm_site.start(load(*with_a_child("start1 -> ask", d.user("ask"))))
    (child,) = await instances(calm_site.client, "child")
    await execution.signal("spin")

    async def is_rolling():
        return (await execution.info()).generation > 2

    await until(is_rolling)
    await calm_site.stop()
    await execution.cancel()
    await calm_site.restart()
    for it in (execution, child):
        with pytest.raises(perdure.Cancelled):
            await result_of(it)


async def test_an_incident_stays_and_so_does_a_childs(site, load):
    async def check(job):
        assert job.variables["fixed"]

    main = beside_a_loop("and -> c -> and2 -> stop", "and -> a -> and2", d.call("c", "child"))
    process = load(main, d.process("start1 -> b", id="child"), handlers={"*": check})
    execution = await site.start(process, {"fixed": False})
    await held(execution, "At b")
    await roll_over(execution)
    assert "At a" in (await held(execution, "At b")).reason
    await execution.release({"fixed": True})
    assert await result_of(execution) == {"fixed": True}


async def test_a_child_that_rolls_over_still_reports_to_its_caller(site, load):
    main = d.process("start1 -> c -> end1", d.call("c", "child"))
    loop = ["start -> count -> xor -[n < 8]-> count", "xor -[n > 8]-> end"]
    execution = await site.start(
        load(main, d.process(*loop, id="child"), handlers={"count": count}), {"n": 0}
    )
    await held(execution, "At xor")
    await execution.release({"n": 9})
    assert await result_of(execution) == {"n": 9}
    (child,) = await instances(site.client, "child")
    assert (await child.info()).generation >= 2


async def test_a_child_that_rolls_over_reports_its_incident_only_once(calm_site, load):
    """A repeat could cross the caller's retry, and hold it for an incident that is over."""
    main = d.process("start1 -> c -> end1", d.call("c", "child"))
    child = d.process(
        *SPIN,
        "and -> xor -[n > 0]-> stop",
        "xor -[n < 0]-> stop",
        d.end("stop", d.terminate()),
        id="child",
    )
    execution = await calm_site.start(load(main, child), {"n": 0})
    await held(execution, "At xor")
    await roll_over(*await instances(calm_site.client, "child"))
    await held(execution, "At xor")
    await execution.release({"n": 1})
    await result_of(execution)
    found = await histories(calm_site.store, "execution")
    callers = [it for key, it in found.items() if key.partition("#")[0] == execution.key]
    heard = [it.event for history in callers for it in history.entries]
    assert sum(type(it) is SignalDelivered and b"At xor" in bytes(it.payload) for it in heard) == 1


async def test_overlapping_jobs_each_run_once_and_do_not_keep_it_from_rolling_over(calm_site, load):
    keys = []

    async def work(job):
        keys.append(perdure.current_step().idempotency_key)
        await asyncio.sleep(0.001 * (len(keys) % 4))
        return {job.element_id: job.variables[job.element_id] + 1}

    loops = [
        [f"and -> {it} -> xor_{it} -[{it} < 30]-> {it}", f"xor_{it} -[default]-> end"]
        for it in "abc"
    ]
    process = load("start -> and", *loops, handlers={"*": work})
    execution = await calm_site.start(process, dict.fromkeys("abc", 0))
    assert await result_of(execution) == dict.fromkeys("abc", 30)
    assert len(keys) == len(set(keys)) == 90
    assert max(len(it.entries) for it in (await histories(calm_site.store)).values()) < 80


async def test_a_long_job_delays_the_roll_over_but_not_the_other_branches(calm_site, load):
    process = beside_a_loop("and -> long -> end", "spin -> short")
    notes = Notes()

    async def long(job):
        await notes(job)
        await calm_site.gates["long"].wait()

    execution = await calm_site.start(load(process, handlers={"long": long, "short": notes}))
    await until(lambda: notes)
    for passes in range(1, 9):
        await spin(execution)

        def has_run(passes=passes):
            calm_site.clock.skip(1)
            return notes.count("short") == passes

        await until(has_run)
    assert (await execution.info()).generation == 0
    calm_site.gates["long"].set()
    await roll_over(execution, 1)
    assert notes.count("long") == 1


@pytest.mark.parametrize("sequential", [False, True])
async def test_a_multi_instance_call_keeps_each_output_in_its_place(calm_site, load, sequential):
    call = d.call("c", "child", d.each("numbers", output="twice", sequential=sequential))
    child = d.process("start1 -> s", d.script("s", "twice", "2 * item"), id="child")
    process = load(d.process("start -> c -> end", call), child)
    execution = await calm_site.start(process, {"numbers": [*range(20)]})
    assert (await result_of(execution))["results"] == [*range(0, 40, 2)]
    assert (await execution.info()).generation >= 1
    assert len(await instances(calm_site.client, "child")) == 20


async def test_what_was_done_in_earlier_journals_can_be_compensated(site, load):
    notes = Notes()
    parts = ["start -> a -> count -> xor -[n < 8]-> count", "xor -[default]-> back", d.undo("a")]
    process = load(*parts, d.end("back", d.compensate()), handlers={"count": count, "*": notes})
    execution = await site.start(process, {"n": 0})
    await result_of(execution)
    assert (notes, (await execution.info()).generation >= 2) == (["a", "undo_a"], True)


async def test_a_playbooks_loop_rolls_over_and_stays_pinned(calm_site, tmp_path):
    desk = books.Desk(tmp_path)
    steps = {"while": books.loop("__n__:value < 20", "count"), "passed": books.END}
    book = books.playbook("while", books.variables(n=0), count=books.action("passed"), **steps)

    async def add(job):
        if job.variables["__n__"] == 9:
            await calm_site.gates["edited"].wait()
        return {"__n__": job.variables["__n__"] + 1}

    execution = await calm_site.start(desk.load(book, {"count": add}))
    await until(lambda: len(desk.done) == 9)
    await calm_site.serve(desk.load(books.playbook("count", count=books.action()), {"count": add}))
    calm_site.gates["edited"].set()
    assert await result_of(execution) == {"__n__": 20}
    assert (len(desk.done), (await execution.info()).generation >= 4) == (20, True)


@pytest.mark.parametrize("slow", [d.task("slow"), d.call("slow", "child")], ids=["job", "child"])
@pytest.mark.parametrize("branches", [1, 2])
@pytest.mark.usefixtures("alert_timers")
async def test_a_loop_of_slow_work_rolls_over_too(store, load, monkeypatch, slow, branches):
    monkeypatch.setattr(driver, "INPUTS_PER_JOURNAL", 20)
    monkeypatch.setattr(driver, "_SHARE_OF_AGE", 0.25)  # as much as it is of a real journal's
    clock, running = MovableClock(), asyncio.Queue()

    async def work(_):
        running.put_nowait(done := asyncio.Event())
        await done.wait()

    main = d.process("start -> and", *["and -> slow"] * branches, "slow -> slow", slow)
    child = d.process("start1 -> inner", id="child")
    handlers = {"inner": work} if slow.tag == "callActivity" else {"*": work}
    process = load(main, child, handlers=handlers)
    async with perdure.Runtime(store, [process], clock=clock, lease=10**6, drain=0) as runtime:
        execution = await runtime.start(process)
        for _ in range(45):
            done = await running.get()
            await asyncio.sleep(0.01)
            clock.skip(60)
            await asyncio.sleep(0.02)
            done.set()
        assert (await execution.info()).generation >= 1


@pytest.mark.parametrize("has_child", [False, True])
async def test_it_can_be_forked_unless_it_has_an_earlier_child(calm_site, load, has_child):
    alone = [beside_a_loop("and -> ask -> stop", d.user("ask"))]
    parts = with_a_child("start1 -> ask", d.user("ask")) if has_child else alone
    execution = await calm_site.start(load(*parts))
    await task_at(calm_site.client, "ask")
    await roll_over(execution)
    await at(execution, "spin", "c" if has_child else "ask")
    await execution.cancel()
    with pytest.raises(perdure.Cancelled):
        await result_of(execution)
    if has_child:
        with pytest.raises(perdure.UsageError, match="child"):
            await execution.fork()
    else:
        fork = await execution.fork()
        await complete(calm_site.client, "ask", fork.key, n=1)
        assert await result_of(fork) == {"n": 1}
