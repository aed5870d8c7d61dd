"""Pruning removes finished streams, and leaves a store that still verifies."""

import asyncio
import contextlib

import pytest

import perdure
from perdure.runtime import upkeep
from tests.runtime.replaying import waits_for
from tests.runtime.tampering import erase, tamper
from tests.support.sites import HOUR, MovableClock
from tests.support.stores import opened, sql, until


@perdure.step(queue=perdure.Queue("jobs"))
async def job(text: str) -> None:
    perdure.heartbeat(text)


@perdure.workflow
async def brief(text: str = "") -> str:
    return text


@perdure.workflow
async def rich(generations: int) -> None:
    """It leaves a row in every table that an execution can."""
    perdure.set_state(f"state {generations}", generations)
    perdure.emit(generations)
    await asyncio.gather(job("a"), brief.options(labels={"role": "child"})())
    if generations:
        perdure.continue_as_new(rich, generations - 1)
    (await perdure.receive_request("end")).reply()
    perdure.emit("end")


@perdure.workflow
async def patient(steps: int = 0) -> None:
    for _ in range(steps):
        perdure.now()
    await perdure.receive("go")


WORKFLOWS = [brief, rich, patient]


@pytest.fixture
def clock():
    return MovableClock()


@pytest.fixture
async def runtime(store, clock):
    async with perdure.Runtime(store, WORKFLOWS, clock=clock) as runtime:
        yield runtime


async def finish(runtime, key, text=""):
    await (await runtime.start(brief, text, key=key)).result()


async def keys(runtime):
    return [info.key async for info in runtime.executions()]


async def digest(store):
    async with opened(store) as it:
        return [verdict.head async for verdict in upkeep.verify_store(it) if verdict.head]


async def problems(store, noted=()):
    async with opened(store) as it:
        verdicts = [verdict async for verdict in upkeep.verify_store(it, noted)]
    return [(verdict.key, problem.rule) for verdict in verdicts for problem in verdict.problems]


async def test_age_counts_from_the_end_and_unfinished_work_stays(runtime, clock):
    await finish(runtime, "old")
    slow = await runtime.start(patient, key="slow")
    await runtime.start(patient, key="unfinished")
    clock.skip(3 * HOUR)
    await slow.signal("go")
    await slow.result()
    for dry_run, left in [(True, ["old"]), (False, [])]:
        report = await runtime.prune(HOUR, dry_run=dry_run)
        assert (report.streams, report.entries, report.damaged) == (1, 2, [])
        assert await keys(runtime) == [*left, "slow", "unfinished"]
    assert (await runtime.prune(HOUR)).streams == 0
    with pytest.raises(perdure.NotFound):
        await runtime.execution("old").result()


async def test_nothing_of_an_execution_is_left_in_any_table(runtime, store):
    execution = await runtime.start(rich.options(labels={"a": "b"}), 2)
    await execution.signal("unheard", id="once")
    await execution.ask("end")
    await execution.result()
    assert (await runtime.prune(0)).streams == 9
    assert sql(store, "SELECT DISTINCT kind FROM perdure_streams") == [("system",)]
    for table in ("notes", "labels", "inbox", "queued", "lanes"):
        assert sql(store, f"SELECT * FROM perdure_{table}") == []
    assert await problems(store) == []


async def test_state_and_offsets_outlive_the_generations_that_made_them(runtime, store):
    execution = await waits_for(await runtime.start(rich, 2, key="k"), "end")
    await runtime.prune(0)
    with pytest.raises(perdure.NotFound, match="has been pruned"):
        await execution.journal(1)
    assert await execution.state() == {"state 2": 2, "state 1": 1, "state 0": 0}
    again = await runtime.start(rich, 2, key="k")
    await again.ask("end")
    assert [(it.offset, it.value) async for it in again.output()] == [(2, 0), (3, "end")]
    assert await problems(store) == []


async def test_offsets_go_on_when_all_that_emitted_has_been_pruned(store):
    @perdure.workflow
    async def flow(first: bool):
        if not first:
            await perdure.receive("go")
        perdure.emit("a")
        perdure.emit("b")
        return first and perdure.continue_as_new(flow, False)

    async with perdure.Runtime(store, [flow]) as runtime:
        execution = await waits_for(await runtime.start(flow, True), "go")
        await runtime.prune(0)
        await execution.signal("go")
        assert [(it.offset, it.value) async for it in execution.output(2)] == [(2, "a"), (3, "b")]


async def test_a_parent_replays_after_its_children_and_jobs_are_pruned(store):
    async with perdure.Runtime(store, WORKFLOWS) as runtime:
        await waits_for(await runtime.start(rich, 0, key="k"), "end")
        assert (await runtime.prune(0)).streams == 2
    async with perdure.Runtime(store, WORKFLOWS) as runtime:
        await runtime.execution("k").ask("end")
        await runtime.execution("k").result()


async def test_a_key_starts_from_nothing_when_it_is_used_again(runtime, store):
    for generations in (1, 0):
        execution = await runtime.start(rich, generations, key="k")
        await execution.ask("end", id="same")
        await execution.result()
        assert len(await execution.state()) == generations + 1
        assert [it.offset async for it in execution.output()] == [*range(generations + 2)]
        noted = await digest(store)
        await runtime.prune(0)
    await finish(runtime, "k")
    assert await problems(store, noted) == []


async def test_an_earlier_digest_excuses_what_was_pruned_but_not_what_was_deleted(runtime, store):
    await finish(runtime, "pruned")
    grown = await waits_for(await runtime.start(patient, key="grown"), "go")
    await waits_for(await runtime.start(patient, key="deleted"), "go")
    noted = await digest(store)
    await grown.signal("go")
    await grown.result()
    await runtime.prune(0)
    assert await problems(store, noted) == []
    await runtime.__aexit__()
    erase(store, "deleted")
    assert await problems(store, noted) == [("deleted", "DIGEST")]


async def test_pruning_a_key_once_does_not_excuse_its_next_use(runtime, store):
    first = await runtime.start(patient, 20, key="k")
    await first.signal("go")
    await first.result()
    await runtime.prune(0)
    await finish(runtime, "k")
    noted = await digest(store)
    await runtime.__aexit__()
    erase(store, "k")
    assert await problems(store, noted) == [("k", "DIGEST")]


async def test_a_key_may_be_pruned_and_used_again_in_the_middle_of_a_verification(runtime, store):
    await finish(runtime, "k", "first")
    noted, found = await digest(store), []
    async with opened(store) as it:
        async for verdict in upkeep.verify_store(it, noted):
            if not found:
                await runtime.prune(0)
                await finish(runtime, "k", "second")
            found.append(verdict)
    assert [verdict.problems for verdict in found if verdict.problems] == []


async def test_what_does_not_verify_is_kept_with_its_later_generations(runtime, store):
    execution = await runtime.start(rich, 2, key="k")
    await execution.ask("end")
    await execution.result()
    await runtime.__aexit__()
    tamper(store, "k", generation=1)
    async with perdure.Runtime(store) as client:
        assert (await client.prune(0)).damaged == ["k"]
    assert sql(store, "SELECT generation FROM perdure_streams WHERE key = 'k' ORDER BY 1") == [
        (1,),
        (2,),
    ]
    assert {*await problems(store)} == {("k", "CHAIN")}


async def test_pruning_goes_on_beside_work_listings_and_verification(runtime, store):
    async def work(worker):
        for number in range(25):
            with contextlib.suppress(perdure.NotFound):
                assert await (await runtime.start(brief, "a", key=f"{worker} {number}")).result()

    async def meanwhile(action):
        while not working.done():
            await action()
            await asyncio.sleep(0)

    async def verify():
        assert await problems(store, await digest(store)) == []

    async def read():
        async for info in client.executions():
            with contextlib.suppress(perdure.NotFound):
                assert await client.execution(info.key).result() == "a"

    async with perdure.Runtime(store) as client:
        working = asyncio.gather(*map(work, "abc"))
        actions = [verify, read, lambda: client.prune(0), lambda: runtime.prune(0)]
        await asyncio.gather(working, *map(meanwhile, actions))
        await client.prune(0)
        assert await keys(client) == []


@pytest.mark.sqlite
async def test_the_space_is_used_again(runtime, store):
    pages = []
    for _ in range(4):
        await asyncio.gather(*(finish(runtime, str(it), "x" * 5000) for it in range(220)))
        assert (await runtime.prune(0)).streams == 220
        pages += sql(store, "PRAGMA page_count")[0]
    assert pages[-1] < 1.2 * pages[0]


async def test_a_worker_with_a_retention_prunes_by_itself(store, clock, monkeypatch):
    async def only_the_new_one_is_left():
        return await keys(runtime) == ["new"]

    monkeypatch.setattr("perdure.runtime.retention._LONGEST_REST_S", 0.01)
    async with perdure.Runtime(store, WORKFLOWS, retention=HOUR, clock=clock) as runtime:
        await finish(runtime, "old")
        clock.skip(2 * HOUR)
        await finish(runtime, "new")
        await until(only_the_new_one_is_left)


async def test_a_bad_age_is_refused_and_so_is_retention_in_a_client(runtime, store):
    with pytest.raises(perdure.BadValue, match="older_than"):
        await runtime.prune(-1)
    with pytest.raises(perdure.BadValue, match="retention"):
        perdure.Runtime(store, WORKFLOWS, retention="30d")
    with pytest.raises(perdure.UsageError, match="call prune"):
        perdure.Runtime(store, retention=HOUR)
