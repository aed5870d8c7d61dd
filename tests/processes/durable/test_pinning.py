"""An instance follows the model that it began with, whatever becomes of the file."""

import pytest

import perdure
from tests.cli.shell import Shell
from tests.processes.cacao import books
from tests.processes.durable.watching import Notes, at, complete, held, instances, task_at
from tests.support import diagrams as d
from tests.support.sites import result_of
from tests.support.stores import histories, replaced, sql

OLD = ["start -> first -> wait -> old -> end", d.user("wait")]
NEW = ["start -> new -> end"]


async def test_an_edit_changes_only_new_instances(site, load):
    notes = Notes()
    earlier = await site.start(load(*OLD, handlers={"*": notes}))
    await at(earlier, "wait")
    await site.run(load(*NEW, handlers={"*": notes}))
    await complete(site.client, "wait")
    await result_of(earlier)
    assert notes == ["first", "new", "old"]


async def test_an_edited_playbook_changes_only_new_instances(site, tmp_path):
    desk = books.Desk(tmp_path)
    old = books.playbook("wait", wait=books.action("old"), old=books.action())
    notes = Notes()
    earlier = await site.start(perdure.load(desk.save(old), handlers={"old": notes}))
    await at(earlier, "wait")
    new = desk.save(books.playbook("new", new=books.action()))
    await site.run(perdure.load(new, handlers={"old": notes, "new": notes}))
    await complete(site.client, "wait")
    await result_of(earlier)
    assert notes == ["new", "old"]


async def test_an_instance_can_be_shown_with_no_file_and_no_worker(calm_site, load, tmp_path):
    execution = await calm_site.start(load(*OLD, handlers={"*": Notes()}))
    await at(execution, "wait")
    await calm_site.stop()
    (tmp_path / "test.bpmn").unlink()
    assert (await execution.process()).active == {"wait": 1}
    assert '"old"' in await execution.svg()


@pytest.mark.parametrize("edit", ["changed", "deleted"])
async def test_a_called_file_is_pinned_with_its_caller(site, load, tmp_path, edit):
    def version(task):
        other = d.write(tmp_path, d.process(f"start -> {task}", id="other"), name="other.bpmn")
        parts = ["start -> wait -> c -> end", d.user("wait"), d.call("c", "other")]
        return load(*parts, calls=[other], handlers={"*": notes})

    notes = Notes()
    execution = await site.start(version("old"))
    await at(execution, "wait")
    await site.serve(version("new") if edit == "changed" else load(*NEW, handlers={"*": notes}))
    await complete(site.client, "wait")
    await result_of(execution)
    assert notes == ["old"]


async def test_a_handler_that_an_old_instance_needs_can_be_brought_back(calm_site, load):
    notes = Notes()
    execution = await calm_site.start(load(*OLD, handlers={"first": notes, "old": notes}))
    await at(execution, "wait")
    await calm_site.serve(load(*NEW, handlers={"new": notes}))
    await complete(calm_site.client, "wait")
    await held(execution, "At old: This worker has no handler for it. Give one under 'old' or '*'")
    await calm_site.serve(load(*NEW, handlers={"new": notes, "old": notes}))
    await execution.release()
    await result_of(execution)
    assert notes == ["first", "old"]


@pytest.mark.parametrize("then", [False, True], ids=["taken away", "added"])
async def test_a_change_to_what_handlers_replace_does_not_upset_replay(calm_site, load, then):
    parts = ["start -> ask -> wait -> end", d.user("ask"), d.user("wait")]
    execution = await calm_site.start(load(*parts, handlers={} if then else {"ask": Notes()}))
    if then:
        await complete(calm_site.client, "ask")
    await at(execution, "wait")
    await calm_site.serve(load(*parts, handlers={"ask": Notes()} if then else {}))
    await complete(calm_site.client, "wait")
    assert await result_of(execution) == {}


async def test_the_same_key_gives_the_instance_of_the_earlier_file(calm_site, load):
    old, notes = load(*OLD, handlers={"*": Notes()}), Notes()
    await calm_site.serve(old)
    await at(await calm_site.client.start(old, {}, key="k"), "wait")
    await calm_site.serve(new := load(*NEW, handlers={"*": notes}))
    again = await calm_site.client.start(new, {}, key="k")
    await complete(calm_site.client, "wait")
    await result_of(again)
    assert notes == ["old"]


async def test_a_message_starts_the_file_that_was_served_last(calm_site, load):
    def version(name):
        start = d.start("start", d.message("go"))
        return load("start -> s", start, d.script("s", "version", f'"{name}"'))

    await calm_site.serve(version("old"))
    await calm_site.serve(version("new"))
    await calm_site.client.publish("go")
    (started,) = await instances(calm_site.client, "main")
    assert await result_of(started) == {"version": "new"}


DAMAGE = {
    "edited": "UPDATE perdure_sources SET body = {edited}",
    "deleted": "DELETE FROM perdure_sources",
}


@pytest.fixture(params=DAMAGE)
async def damaged(request, store, load):
    """The store has the instance `k` at its user task, and a fault in what that is pinned to."""
    process = load(*OLD, handlers={"*": Notes()})
    async with perdure.Runtime(store, [process]) as runtime:
        await runtime.start(process, key="k")
        await task_at(runtime, "wait")
    damage = DAMAGE[request.param].format(edited=replaced(store, "body", "old", "odd"))
    assert len(sql(store, f"{damage} RETURNING digest")) == 1


@pytest.mark.usefixtures("damaged")
async def test_a_damaged_model_holds_its_instance_until_the_file_is_loaded_again(store, load):
    notes, before = Notes(), (await histories(store))["k"].entries
    new = load(*NEW, handlers={"*": notes})
    async with perdure.Runtime(store, [new]) as runtime:
        execution = runtime.execution("k")
        await complete(runtime, "wait")
        hold = await held(execution, "is missing or has been changed")
        assert hold.kind == "damaged"
        with pytest.raises(perdure.StoreDamaged, match="missing or has been changed"):
            await execution.process()
        await result_of(await runtime.start(new))
    assert (await histories(store))["k"].entries == before

    async with perdure.Runtime(store, [load(*OLD, handlers={"*": notes})]) as runtime:
        await runtime.execution("k").release()
        await result_of(runtime.execution("k"))
    assert notes == ["new", "old"]


@pytest.mark.usefixtures("damaged")
def test_verify_reports_a_damaged_model(store, tmp_path):
    with Shell(tmp_path) as shell:
        for words in ([], ["k"]):
            problem = shell.object("verify", *words, "--store", store, code=3)
            assert (problem["key"], problem["rule"]) == ("k", "SOURCE")
