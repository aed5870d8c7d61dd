import asyncio

import pytest

import perdure
from tests.support import diagrams as d
from tests.support.sites import HOUR, result_of
from tests.support.stores import stored_bytes, until
from tests.workflows.topical import left_over

REVIEW = ["start -> review -> end", d.user("review", name="Check <it>")]


@pytest.fixture
def load(tmp_path):
    return lambda *parts, others=(), **options: perdure.load(
        d.write(tmp_path, d.process(*parts), *others), **options
    )


async def open_tasks(runtime, count=1, key=None):
    async def enough():
        tasks = await runtime.tasks(key)
        return len(tasks) == count and tasks

    return await until(enough)


async def test_a_task_is_listed_and_answered_without_a_worker(site, load):
    execution = await site.start(load(REVIEW), {"n": 1})
    [info] = await open_tasks(site.client)
    await site.stop()
    about = (info.key, info.workflow, info.element, info.kind, info.title)
    assert about == (execution.key, "main", "review", "user", "Check <it>")
    task = site.client.task(info.id)
    assert await task.info() == info
    await task.complete({"ok": True})
    assert await site.client.tasks() == []
    await site.restart()
    assert await result_of(execution) == {"n": 1, "ok": True}
    assert left_over(site.store) == []


async def test_only_the_first_answer_counts(site, load):
    execution = await site.start(load(REVIEW))
    task = site.client.task((await open_tasks(site.client))[0].id)
    answers = [task.complete({"by": n}) for n in range(5)]
    outcomes = await asyncio.gather(*answers, return_exceptions=True)
    assert sum(isinstance(it, perdure.NotFound) for it in outcomes) == 4
    assert await result_of(execution) == {"by": outcomes.index(None)}
    for late in (task.info, task.complete, task.reject):
        with pytest.raises(perdure.NotFound, match="answered or withdrawn"):
            await late()


@pytest.mark.parametrize(("reason", "said"), [("too dear", "it: too dear"), ("", r"it\.")])
async def test_a_rejection_is_an_incident_and_a_release_asks_anew(site, load, reason, said):
    execution = await site.start(load(REVIEW))
    [first] = await open_tasks(site.client)
    await site.client.task(first.id).reject(reason)
    with pytest.raises(perdure.Held, match=f"A person rejected {said}"):
        await result_of(execution)
    await execution.release()
    [second] = await open_tasks(site.client)
    assert second.id != first.id
    await site.client.task(second.id).complete()
    assert await result_of(execution) == {}


async def test_a_rejection_with_a_code_throws_that_error(site, load):
    on = d.boundary("no", "review", d.error("NO"))
    execution = await site.start(load(REVIEW, "no -> note", on, d.script("note", "caught", "true")))
    await site.client.task((await open_tasks(site.client))[0].id).reject(code="NO")
    assert await result_of(execution) == {"caught": True}


@pytest.mark.parametrize("how", ["timer", "cancel", "terminate", "signal"])
async def test_a_task_is_withdrawn_when_nothing_waits_for_it(site, load, how):
    late = d.boundary("late", "review", d.timer("PT1H"))
    execution = await site.start(load(REVIEW, "late -> end", late))
    [info] = await open_tasks(site.client)
    if how == "timer":
        site.clock.skip(HOUR)
    else:
        await getattr(execution, how)("review")
    await asyncio.gather(result_of(execution), return_exceptions=True)
    assert await site.client.tasks() == []
    with pytest.raises(perdure.NotFound):
        await site.client.task(info.id).complete()


@pytest.mark.parametrize(("waited", "result"), [(0, {"ok": True}), (2 * HOUR, {})])
async def test_after_downtime_an_answer_counts_if_it_came_in_time(site, load, waited, result):
    late = d.boundary("late", "review", d.timer("PT1H"))
    execution = await site.start(load(REVIEW, "late -> end", late))
    [info] = await open_tasks(site.client)
    await site.stop()
    site.clock.skip(waited)
    await site.client.task(info.id).complete({"ok": True})
    site.clock.skip(2 * HOUR)
    await site.restart()
    assert await result_of(execution) == result
    assert left_over(site.store) == []


async def test_each_item_has_its_own_task(site, load):
    each = d.user("review", d.each(3))
    execution = await site.start(load("start -> review -> end", each))
    for n, info in enumerate(await open_tasks(site.client, 3)):
        await site.client.task(info.id).complete({f"v{n}": n})
    assert await result_of(execution) == {"v0": 0, "v1": 1, "v2": 2}


async def test_a_key_selects_its_own_tasks_and_its_childrens(calm_site, load):
    child = d.process("start1 -> inner", d.user("inner"), id="child")
    process = load(REVIEW, "start -> call -> end", d.call("call", "child"), others=[child])
    await calm_site.serve(process)
    keys = ["a", "a1", "a~b", "%", "a~1x"]
    for key in keys:
        await calm_site.client.start(process, key=key)
    await open_tasks(calm_site.client, 2 * len(keys))
    for key in keys:
        assert [it.element for it in await calm_site.client.tasks(key)] == ["review", "inner"]
    assert await calm_site.client.tasks("b") == []


async def test_a_fork_has_a_task_of_its_own(calm_site, load):
    parts = [*REVIEW, "start -> work -> end", d.task("work")]
    source = await calm_site.start(load(parts, handlers={"work": lambda job: None}))
    await open_tasks(calm_site.client)
    fork = await source.fork(step="work")
    tasks = await open_tasks(calm_site.client, 2)
    for info in tasks:
        await calm_site.client.task(info.id).complete({"for": info.key})
    assert [(await result_of(it))["for"] for it in (source, fork)] == [source.key, fork.key]


async def test_a_codec_covers_the_question_and_the_answer(store, load, tmp_path):
    process = load("start -> review", d.user("review", name="Title"))
    codec = perdure.Encryption({"key": bytes(32)})
    async with perdure.Runtime(store, [process], codec=codec) as runtime:
        execution = await runtime.start(process, {"given": "secret one"})
        [info] = await open_tasks(runtime)
        assert info.title == "Title"
        async with perdure.Runtime(store) as stranger:
            with pytest.raises(perdure.CodecError):
                await stranger.tasks()
        await runtime.task(info.id).complete({"said": "secret two"})
        assert (await result_of(execution))["said"] == "secret two"
    assert b"secret" not in stored_bytes(store)


async def test_a_bad_answer_is_refused_and_leaves_the_task_open(calm_site, load):
    await calm_site.start(load(REVIEW))
    client = calm_site.client
    [info] = await open_tasks(client)
    task = client.task(info.id)
    for bad, why in [
        (lambda: task.complete([1]), "dict of names"),
        (lambda: task.complete({1: 2}), "dict of names"),
        (lambda: task.complete({"a": object()}), "answer to task"),
        (lambda: task.reject(None), "must be strings"),
        (lambda: task.reject(code=7), "must be strings"),
        (lambda: task.reject("\ud800"), "answer to task"),
        (lambda: client.task(7), "must be a string"),
        (lambda: client.tasks(""), "1 to 512"),
        (lambda: client.publish("~task", correlation=info.id), "keeps for its own"),
    ]:
        with pytest.raises(perdure.BadValue, match=why):
            await bad()
    assert await client.tasks() == [info]
