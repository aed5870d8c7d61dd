"""State and output. The site's client is a runtime of its own, with its own connection."""

import asyncio
import sys
from dataclasses import dataclass
from datetime import date

import pytest

import perdure
from tests.support.sites import recorded, result_of
from tests.support.stores import until


@dataclass
class Progress:
    done: int
    due: date


async def read(execution, *args, **options):
    async with asyncio.timeout(30):
        return [output async for output in execution.output(*args, **options)]


async def values(execution, *args, **options):
    return [output.value for output in await read(execution, *args, **options)]


async def test_state_is_the_latest_value_of_each_name_and_needs_no_worker(site):
    @perdure.workflow
    async def flow():
        perdure.set_state("stage", "new")
        perdure.set_state("progress", Progress(1, date(2030, 1, 2)))
        await site.work("a")
        perdure.set_state("stage", "waiting")
        await perdure.receive("go")
        perdure.set_state("stage", "done")

    execution = await site.start(flow)
    await recorded(execution, "ExecutionAwaiting", 2)
    await site.stop()
    progress = {"done": 1, "due": "2030-01-02"}
    assert await execution.state() == {"stage": "waiting", "progress": progress}
    assert await execution.state("progress", Progress) == Progress(1, date(2030, 1, 2))
    assert await execution.state("unset") is None
    with pytest.raises(perdure.BadValue, match="stage"):
        await execution.state("stage", int)
    await site.restart()
    await execution.signal("go")
    await result_of(execution)
    assert await execution.state("stage") == "done"


async def test_a_workflow_s_output_appears_once_and_in_order(site):
    @perdure.workflow
    async def flow():
        for name in "abc":
            perdure.emit(f"before {name}")
            perdure.emit(await site.work(name))

    execution = await site.start(flow)
    found = await read(execution)
    assert [it.value for it in found] == ["before a", "a", "before b", "b", "before c", "c"]
    assert [(it.offset, it.step, it.attempt) for it in found] == [(n, None, None) for n in range(6)]
    assert await values(execution, 4) == ["before c", "c"]
    assert await values(execution, 6) == await values(execution, 1000) == []


async def test_state_and_output_carry_on_over_generations(site):
    @perdure.workflow
    async def flow(n: int):
        perdure.emit(n)
        perdure.set_state(f"seen {n}", True)
        if n < 2:
            perdure.continue_as_new(flow, n + 1)

    execution = await site.start(flow, 0)
    assert [(it.offset, it.value) for it in await read(execution)] == [(0, 0), (1, 1), (2, 2)]
    assert sorted(await execution.state()) == ["seen 0", "seen 1", "seen 2"]


async def test_new_code_may_publish_other_values_without_a_mismatch(calm_site):
    def version(word):
        @perdure.workflow
        async def flow():
            perdure.emit(word)
            perdure.set_state("first", word)
            await perdure.receive("go")
            perdure.emit(word)

        return flow

    execution = await calm_site.start(version("old"))
    await until(execution.state)
    await calm_site.serve(version("new"))
    await execution.signal("go")
    assert await values(execution) == ["old", "new"]
    assert await execution.state() == {"first": "old"}


@pytest.mark.parametrize("kind", ["async", "threaded", "queued", "transactional"])
async def test_a_step_s_output_is_marked_with_its_attempt(site, kind):
    runs = []

    def speak():
        runs.append(perdure.current_step())
        perdure.emit("a")
        perdure.emit("b")
        if len(runs) == 1:
            raise OSError

    async def speak_async():
        speak()

    step = perdure.step(
        retry=perdure.Retry(2, backoff=0),
        queue=perdure.Queue("speech") if kind == "queued" else None,
        transactional=kind == "transactional",
    )(speak if kind == "threaded" else speak_async)

    @perdure.workflow
    async def flow():
        perdure.emit("first")
        await step()
        perdure.emit("last")

    first, *middle, last = await read(await site.start(flow))
    assert (first.value, last.value) == ("first", "last")
    assert runs[0].attempt < runs[1].attempt
    assert [(it.value, it.step, it.attempt) for it in middle] == [
        (value, run.idempotency_key, run.attempt) for run in runs for value in "ab"
    ]


async def test_a_step_s_output_is_readable_while_it_runs_and_again_after_a_restart(calm_site):
    site = calm_site

    @perdure.step
    async def speak():
        perdure.emit("token")
        await site.gates["end"].wait()

    @perdure.workflow
    async def flow():
        await speak()

    execution = await site.start(flow)
    reader = execution.output()
    assert (await anext(reader)).attempt == 1
    assert await values(execution, follow=False) == ["token"]
    await site.restart()
    assert (await anext(reader)).attempt == 2
    site.gates["end"].set()
    assert await anext(reader, None) is None


async def test_an_abandoned_attempt_emits_nothing_more(calm_site):
    ended = asyncio.Event()

    @perdure.step(timeout=0.01)
    async def linger():
        try:
            await asyncio.Event().wait()
        finally:
            perdure.emit("late")
            ended.set()

    @perdure.workflow
    async def flow():
        with pytest.raises(perdure.StepTimeout):
            await linger()
        await perdure.receive("go")

    execution = await calm_site.start(flow)
    await ended.wait()
    await execution.signal("go")
    assert await values(execution) == []


async def test_output_longer_than_a_page_is_read_whole_and_typed(calm_site):
    @perdure.step
    def count():
        for n in range(2500):
            perdure.emit(Progress(n, date.min))

    @perdure.workflow
    async def flow():
        await count()

    execution = await calm_site.start(flow)
    await result_of(execution)
    found = await values(execution, type=Progress, follow=False)
    assert found == [Progress(n, date.min) for n in range(2500)]


@pytest.mark.parametrize("end", ["cancel", "terminate", "fail"])
async def test_a_reader_stops_however_the_execution_ends(site, end):
    @perdure.workflow
    async def flow():
        perdure.emit("hello")
        await perdure.receive("fail")
        raise KeyError

    execution = await site.start(flow)
    reader = execution.output()
    assert (await anext(reader)).value == "hello"
    rest = asyncio.ensure_future(anext(reader, None))
    await (execution.signal("fail") if end == "fail" else getattr(execution, end)())
    assert await asyncio.wait_for(rest, 30) is None


async def test_a_reader_gets_what_there_is_and_then_hears_of_a_hold(calm_site):
    @perdure.workflow
    async def flow():
        perdure.emit("hello")
        while True:
            await calm_site.work("a")

    execution = await calm_site.start(flow, journal_entries=30)
    reader = execution.output()
    assert (await anext(reader)).value == "hello"
    with pytest.raises(perdure.Held, match="limit"):
        await anext(reader)
    assert await values(execution, follow=False) == ["hello"]


async def test_closing_the_runtime_ends_a_reader_s_wait(store):
    @perdure.workflow
    async def flow():
        perdure.emit(1)
        await perdure.receive("never")

    async with perdure.Runtime(store, [flow]) as runtime:
        reader = (await runtime.start(flow)).output()
        await anext(reader)
        waiting = asyncio.ensure_future(anext(reader))
    with pytest.raises(perdure.UsageError):
        await asyncio.wait_for(waiting, 30)


READER = """
import asyncio, sys, perdure

async def main():
    async with perdure.Runtime(sys.argv[1]) as client:
        async for output in client.execution(sys.argv[2]).output(1):
            print(output.value, flush=True)

asyncio.run(main())
"""


async def test_another_process_follows_the_output_as_it_comes(calm_site, store):
    @perdure.workflow
    async def echo():
        perdure.emit("skipped")
        while word := await perdure.receive("say"):
            perdure.emit(word)

    execution = await calm_site.start(echo)
    reader = await asyncio.create_subprocess_exec(
        sys.executable, "-c", READER, store, execution.key, stdout=asyncio.subprocess.PIPE
    )
    for word in ("one", "two"):
        await execution.signal("say", word)
        assert await reader.stdout.readline() == f"{word}\n".encode()
    await execution.signal("say", None)
    assert (await reader.stdout.read(), await reader.wait()) == (b"", 0)


async def test_misuse_is_refused_with_the_reason(calm_site):
    @perdure.step
    async def not_here():
        perdure.set_state("a", 1)

    @perdure.workflow
    async def flow():
        with pytest.raises(perdure.UsageError, match="set_state"):
            await not_here()
        with pytest.raises(perdure.BadValue, match="name"):
            perdure.set_state("", 1)
        with pytest.raises(perdure.BadValue, match="The state 'a' cannot be stored"):
            perdure.set_state("a", object())
        with pytest.raises(perdure.BadValue, match="The output cannot be stored"):
            perdure.emit(object())

    execution = await calm_site.start(flow)
    await result_of(execution)
    assert (await execution.state(), await values(execution)) == ({}, [])
    with pytest.raises(perdure.UsageError, match="only inside"):
        perdure.emit(1)
    for offset in (-1, "0", True, 2**63):
        with pytest.raises(perdure.BadValue, match="offset"):
            await read(execution, offset)
    missing = calm_site.client.execution("missing")
    for call in (missing.state, lambda: read(missing)):
        with pytest.raises(perdure.NotFound):
            await call()
