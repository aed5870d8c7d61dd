"""`Execution.process()` and `svg()`."""

import pytest
from lxml import etree

import perdure
from tests.processes.cacao import books
from tests.processes.durable.watching import Notes, at, complete, held
from tests.support import diagrams as d
from tests.support.sites import result_of


async def marks(execution):
    """The state of each element of the picture that has one."""
    found = etree.fromstring((await execution.svg()).encode()).iterfind(".//*[@data-element-id]")
    return {it.get("data-element-id"): it.get("class") for it in found if it.get("class")}


async def test_an_instance_shows_what_is_finished_active_and_failed(site, load):
    process = load(
        "start -> a -> and -> ask -> end",
        "and -> broken",
        d.user("ask", d.each(2)),
        handlers={"a": lambda _: {"n": 1}, "broken": lambda _: 1 / 0},
    )
    execution = await site.start(process, {"given": True})
    await held(execution)
    info = await execution.process()
    assert (info.process, info.file) == ("main", "test.bpmn")
    assert info.variables == {"given": True, "n": 1}
    flows = ["start-a", "a-and", "and-ask", "and-broken"]
    assert info.finished == dict.fromkeys(["start", "a", "and", *flows], 1)
    assert info.active == {"ask": 2, "broken": 1}
    assert info.incidents == [("broken", "At broken: ZeroDivisionError: division by zero")]
    marked = dict.fromkeys(info.finished, "finished") | {"ask": "active", "broken": "failed"}
    assert await marks(execution) == marked


async def test_a_playbook_is_shown_in_its_own_steps(calm_site, tmp_path):
    book = books.playbook(
        "a", a=books.action("b", delay=1, timeout=10**7), b=books.action(timeout=10**7)
    )
    process = perdure.load(books.Desk(tmp_path).save(book), handlers={"a": Notes()})
    execution = await calm_site.start(process)
    await at(execution, "b")
    assert (await execution.process()).finished["a"] == 1
    marked = await marks(execution)
    assert (marked["a"], marked["b"], "end" in marked) == ("finished", "active", False)
    await complete(calm_site.client, "b")
    await result_of(execution)
    finished = (await execution.process()).finished
    assert {it: finished[it] for it in book["workflow"]} == dict.fromkeys(book["workflow"], 1)


async def test_looking_runs_no_handler_and_writes_nothing(calm_site, load):
    notes = Notes()
    process = load("start -> a -> ask -> b", d.user("ask"), handlers={"*": notes})
    execution = await calm_site.start(process)
    await at(execution, "ask")
    await calm_site.stop()
    await complete(calm_site.client, "ask")
    before = await execution.journal()
    assert (await execution.process()).active == {"ask": 1}
    assert (await execution.journal(), notes) == (before, ["a"])


async def test_a_task_that_a_handler_took_over_is_shown_without_that_handler(calm_site, load):
    execution = await calm_site.start(
        load("start -> ask", d.user("ask"), handlers={"ask": Notes()})
    )
    await result_of(execution)
    assert (await execution.process()).finished["ask"] == 1


@pytest.mark.parametrize("look", ["process", "svg"])
async def test_only_a_process_can_be_looked_into(calm_site, look):
    @perdure.workflow
    async def plain():
        pass

    with pytest.raises(perdure.UsageError, match="not of a BPMN process"):
        await getattr(await calm_site.start(plain), look)()
    with pytest.raises(perdure.NotFound):
        await getattr(calm_site.client.execution("nobody"), look)()
