import asyncio
import json

import pytest

import perdure
from perdure.testing import SkippingClock
from tests.support import diagrams as d
from tests.support.sites import recorded, result_of
from tests.support.stores import sql, until
from tests.workflows.topical import left_over

WORKFLOWS, PROCESSES = "fleet.workflow.completed", "fleet.runbook.completed"


@perdure.workflow(on=[WORKFLOWS, PROCESSES])
async def audit(news: dict, again: bool = True) -> dict:
    if again:  # the next generation must keep quiet too
        perdure.continue_as_new(audit, news, False)
    return news


@perdure.workflow
async def job(how: str):
    if how == "fail":
        raise ValueError("no luck")
    if how == "wait":
        await perdure.receive("never")
    if how == "delegate":
        await job("return")
    if how == "continue":
        perdure.continue_as_new(job, "return")


async def heard(site):
    """All that `audit` has been told, once nothing is under way."""
    busy = """
        SELECT 1 FROM perdure_inbox WHERE recipient LIKE '~starter:%'
        UNION ALL SELECT 1 FROM perdure_streams WHERE kind = 'execution' AND NOT closed
    """
    await until(lambda: not sql(site.store, busy))
    found = site.client.executions(workflow="audit")
    return [await result_of(site.client.execution(it.key)) async for it in found]


@pytest.mark.parametrize(
    ("how", "status", "error"),
    [
        ("delegate", "completed", None),
        ("continue", "completed", None),
        ("fail", "failed", "ValueError: no luck"),
    ],
)
async def test_only_the_last_ending_of_the_top_execution_is_announced(site, how, status, error):
    await site.serve(job, audit)
    await site.client.start(job, how, key="k")
    assert await heard(site) == [{"workflow": "job", "key": "k", "status": status, "error": error}]


@pytest.mark.parametrize(
    ("verb", "status", "served"),
    [("cancel", "cancelled", True), *(("terminate", "terminated", it) for it in (True, False))],
)
async def test_an_execution_that_is_stopped_says_so(calm_site, verb, status, served):
    execution = await calm_site.start(job, "wait", children=[audit])
    await recorded(execution, "ExecutionAwaiting")
    if not served:
        await calm_site.stop()
    await getattr(execution, verb)("too late")
    if not served:
        await calm_site.restart()
    (news,) = await heard(calm_site)
    assert (news["key"], news["status"], news["error"]) == (execution.key, status, "too late")


async def test_a_process_tells_its_name_format_and_steps(calm_site, tmp_path):
    process = d.process(["s -> mark"], d.start("s"), d.script("mark", "x", 1), id="main")
    steps = {
        "start--1": {"type": "start", "on_completion": "end--1"},
        "end--1": {"type": "end"},
    }
    playbook = {"type": "playbook", "spec_version": "cacao-2.0", "id": "playbook--1"}
    playbook |= {"name": "Drill", "workflow_start": "start--1", "workflow": steps}
    (tmp_path / "drill.json").write_text(json.dumps(playbook))
    loads = [perdure.load(d.write(tmp_path, process)), perdure.load(tmp_path / "drill.json")]
    await calm_site.serve(*loads, audit)
    for key, load in zip("ab", loads, strict=True):
        await result_of(await calm_site.client.start(load, key=key))
    done = {"steps": 2, "status": "completed", "error": None}
    assert await heard(calm_site) == [
        {"runbook": "main", "name": "main", "format": "bpmn", "key": "a", **done},
        {"runbook": "playbook--1", "name": "Drill", "format": "cacao", "key": "b", **done},
    ]


async def test_a_subscriber_hears_it_before_time_is_skipped(store):
    @perdure.workflow
    async def watcher():
        async with asyncio.timeout(60):
            return await perdure.subscribe(WORKFLOWS)

    @perdure.workflow
    async def sleeper():
        await asyncio.sleep(30)

    async with perdure.Runtime(store, [sleeper, watcher], clock=SkippingClock()) as runtime:
        watching = await runtime.start(watcher)
        await runtime.start(sleeper, key="k")
        assert (await result_of(watching))["key"] == "k"


async def test_with_no_listener_nothing_is_left_and_the_journal_is_the_same(calm_site):
    journals = []
    for children in ([], [audit]):
        execution = await calm_site.start(job, "return", children=children)
        await result_of(execution)
        journals.append([it["type"] for it in await execution.journal()])
        assert left_over(calm_site.store) == []
    assert journals == [["ExecutionStarted", "ExecutionCompleted"]] * 2
    assert [it["key"] for it in await heard(calm_site)] == [execution.key]


@pytest.mark.sqlite
async def test_a_codec_covers_the_error(store):
    codec = perdure.Encryption({"key": bytes(32)})
    async with perdure.Runtime(store, [audit], codec=codec):
        pass
    async with perdure.Runtime(store, [job], codec=codec) as runtime:
        with pytest.raises(ValueError):
            await result_of(await runtime.start(job, "fail"))
    ((body,),) = sql(store, "SELECT body FROM perdure_inbox")
    assert b"no luck" not in body
