"""What a handler may be, what it is given, and what it may give back."""

import asyncio
import functools
import itertools
import threading
from datetime import UTC, datetime
from decimal import Decimal

import pytest

import perdure
from perdure.testing import mock_step
from tests.processes.durable.watching import Notes, complete, held
from tests.support import diagrams as d
from tests.support.sites import entries, recorded, result_of
from tests.support.stores import sql, until

ONE_TASK = "start -> a -> end"


def plain(job, by=1):
    return {"n": job.variables["n"] + by}


async def coroutine(job, by=1):
    return plain(job, by)


class Object:
    async def __call__(self, job):
        return plain(job)

    def method(self, job):
        return plain(job)


SHAPES = {
    "def": plain,
    "async def": coroutine,
    "lambda that gives a coroutine": lambda job: coroutine(job),
    "partial": functools.partial(plain, by=1),
    "async partial": functools.partial(coroutine, by=1),
    "object": Object(),
    "method": Object().method,
    "step": perdure.step(plain),
    "async step": perdure.step(coroutine),
}


@pytest.mark.parametrize("shape", SHAPES)
async def test_a_handler_can_be_any_function(calm_site, load, shape):
    assert await calm_site.run(load(ONE_TASK, handlers={"a": SHAPES[shape]}), {"n": 1}) == {"n": 2}


async def test_a_plain_handler_runs_in_a_thread_and_knows_its_step(calm_site, load):
    def where(_):
        main = threading.current_thread() is threading.main_thread()
        return {"main": main, "key": perdure.current_step().execution_key}

    execution = await calm_site.start(load(ONE_TASK, handlers={"a": where}))
    assert await result_of(execution) == {"main": False, "key": execution.key}


async def test_an_id_comes_before_a_type_and_that_before_the_star(calm_site, load):
    process = load(
        "start -> a -> b -> c -> s -> ask -> end",
        d.task("a", type="mail"),
        d.task("b", type="mail"),
        d.script("s", "s", '"its script"'),
        d.user("ask"),
        handlers={
            key: lambda job, key=key: {job.element_id: key} for key in ["*", "mail", "a", "ask"]
        },
    )
    expected = {"a": "a", "b": "mail", "c": "*", "s": "its script", "ask": "ask"}
    assert await calm_site.run(process) == expected


async def test_a_job_describes_its_task(calm_site, load):
    jobs, header = [], d.element("zeebe:header", key="to", value="ops")
    parts = [d.element("zeebe:taskHeaders", None, header), d.mapping({"twice": "2 * n"})]
    task = d.task("a", *parts, type="mail", name="Tell them")
    await calm_site.run(load(ONE_TASK, task, handlers={"mail": jobs.append}), {"n": 2})
    assert jobs == [perdure.Job("a", "Tell them", "mail", {"n": 2, "twice": 4}, {"to": "ops"})]


@pytest.mark.parametrize(
    "read",
    [
        lambda it: it["list"],
        lambda it: it.get("list"),
        lambda it: {**it}["list"],
        lambda it: dict(it)["list"],
        lambda it: (it | {})["list"],
        lambda it: ({} | it)["list"],
        lambda it: next(iter(it.values())),
        lambda it: it.pop("list"),
    ],
)
async def test_what_a_handler_does_to_its_variables_stays_with_it(calm_site, load, read):
    process = load(ONE_TASK, handlers={"a": lambda job: read(job.variables)[0].append(2)})
    assert await calm_site.run(process, {"list": [[1]]}) == {"list": [[1]]}


async def test_a_handler_can_return_the_variables_that_it_has_changed(calm_site, load):
    def change(job):
        job.variables["list"].append(2)
        return job.variables

    result = await calm_site.run(load(ONE_TASK, handlers={"a": change}), {"list": [1], "n": 0})
    assert result == {"list": [1, 2], "n": 0}


async def test_values_are_read_back_as_json(site, load):
    given = {"price": Decimal("1.10"), "when": datetime(2030, 1, 2, tzinfo=UTC), "pair": (1, 2)}
    stored = {"price": "1.10", "when": "2030-01-02T00:00:00Z", "pair": [1, 2]}
    seen = []
    handlers = {"a": lambda _: given, "b": lambda job: seen.append({**job.variables})}
    assert await site.run(load("start -> a -> b", handlers=handlers)) == stored
    assert seen == [stored]


@pytest.mark.parametrize(
    ("returned", "why"),
    [
        ("done", "returns a dict of variables to set, or None. This one gave 'done'"),
        (False, "This one gave False"),
        ({1: 2}, "This one gave {1: 2}"),
        ({"it": object()}, "object"),
        ({"it": float("nan")}, "nan"),
        ({"it": "x" * 2**25}, "limit"),
    ],
    ids=["text", "false", "number as a name", "no JSON", "nan", "too large"],
)
async def test_a_bad_result_is_an_incident_that_says_why(calm_site, load, returned, why):
    execution = await calm_site.start(load(ONE_TASK, handlers={"a": lambda _: returned}))
    hold = await held(execution)
    assert (hold.kind, hold.reason[:5]) == ("incident", "At a:")
    assert why in hold.reason


@pytest.mark.parametrize("variables", [{"it": object()}, ["a"], "text"])
async def test_an_instance_starts_only_with_a_dict_of_json(store, load, variables):
    async with perdure.Runtime(store) as client:
        with pytest.raises(perdure.BadValue, match="process 'main'"):
            await client.start(load("start -> end"), variables)
        assert [it async for it in client.executions()] == []


@perdure.workflow
async def a_workflow(job: dict) -> None:
    pass


@perdure.step(queue=perdure.Queue("handlers"))
async def a_queued_step(job: dict) -> None:
    pass


@pytest.mark.parametrize(
    "handlers",
    [
        [plain],
        {"a": "plain"},
        {1: plain},
        {"a": a_workflow},
        {"a": a_queued_step},
        {"a": lambda: None},
        {"a": lambda job, more: None},
    ],
)
def test_what_is_no_handler_is_refused_on_load(load, handlers):
    with pytest.raises(perdure.UsageError, match="must be a"):
        load(ONE_TASK, handlers=handlers)


async def test_a_worker_will_not_start_what_it_has_no_handler_for(store, load):
    main = d.process("start -> a -> c -> end", d.call("c", "child"))
    process = load(main, d.process("start1 -> b", id="child"), handlers={"a": plain})
    async with perdure.Runtime(store, [process]) as runtime:
        with pytest.raises(perdure.InvalidProcess, match=r"test.bpmn, line \d+, b: It has no"):
            await runtime.start(process)
        assert [it async for it in runtime.executions()] == []


def failing(times, error=ConnectionError):
    attempts = itertools.count(1)

    async def handle(_):
        if (attempt := next(attempts)) <= times:
            raise error("down")
        return {"attempt": attempt}

    return handle


def camunda(cycle):
    cycle = d.element("camunda:failedJobRetryTimeCycle", None, cycle)
    extensions = d.element("extensionElements", None, cycle)
    return d.element("serviceTask", "a", extensions, **{"camunda:topic": "a"})


@pytest.mark.parametrize(
    ("task", "pause_s"), [(d.task("a", retries=3), 1), (camunda("R3/PT5M"), 300)]
)
@pytest.mark.parametrize("failures", [2, 3])
async def test_a_task_has_the_attempts_that_its_file_gives(site, load, task, pause_s, failures):
    execution = await site.start(load(ONE_TASK, task, handlers={"a": failing(failures)}))
    for count in (1, 2):
        await recorded(execution, "InvokeRetrying", count)
        site.clock.skip(pause_s)
    if failures == 2:
        assert await result_of(execution) == {"attempt": 3}
    else:
        await held(execution, "ConnectionError: down")
    assert len(await entries(execution, "InvokeRetrying")) == 2
    (scheduled,) = await entries(execution, "InvokeScheduled")
    assert pause_s * 1000 in scheduled["retry_policy"].values()


async def test_a_steps_own_retry_comes_before_the_files(calm_site, load):
    step = perdure.step(retry=perdure.Retry(5, backoff=0))(failing(4))
    process = load(ONE_TASK, d.task("a", retries=2), handlers={"a": step})
    assert await calm_site.run(process) == {"attempt": 5}


@pytest.mark.parametrize("retry", [None, perdure.Retry(5, backoff=0, give_up_on=KeyError)])
async def test_a_bpmn_error_is_never_retried(calm_site, load, retry):
    step = perdure.step(retry=retry)(failing(1, perdure.BpmnError))
    parts = [d.task("a", retries=3), d.boundary("caught", "a", d.error("down")), "caught -> end"]
    execution = await calm_site.start(load(ONE_TASK, *parts, handlers={"a": step}))
    assert await result_of(execution) == {}
    assert (await execution.process()).finished["caught"] == 1


async def test_a_steps_timeout_applies(calm_site, load):
    @perdure.step(timeout=0.01)
    async def hang(job: perdure.Job) -> None:
        await asyncio.Event().wait()

    await held(await calm_site.start(load(ONE_TASK, handlers={"a": hang})), "past its timeout")


async def test_a_handler_that_its_task_no_longer_needs_is_cancelled(calm_site, load):
    ended = []

    async def hang(_):
        ended.append(False)
        try:
            await asyncio.Event().wait()
        finally:
            ended.append(True)

    parts = ["stop -> ask", d.boundary("stop", "a", d.message("stop")), d.user("ask")]
    execution = await calm_site.start(load(ONE_TASK, *parts, handlers={"a": hang}))
    await until(lambda: ended)
    await execution.signal("stop")
    await until(lambda: ended == [False, True])
    await complete(calm_site.client, "ask")
    await result_of(execution)


async def test_a_journal_does_not_repeat_the_variables_for_each_task(calm_site, load):
    process = load("start -> a -> b -> c", handlers={"*": Notes()})
    execution = await calm_site.start(process, {"large": "needle"})
    await result_of(execution)
    having = [it["type"] for it in await execution.journal() if "needle" in str(it)]
    assert having == ["ExecutionStarted", "ExecutionCompleted"]


async def test_a_transactional_handlers_sql_commits_only_with_its_result(site, load):
    @perdure.step(transactional=True)
    async def book(job: perdure.Job) -> dict:
        sql = perdure.current_transaction()
        await sql.execute("CREATE TABLE IF NOT EXISTS booked (amount integer)")
        await sql.execute("INSERT INTO booked VALUES (?)", [job.variables["amount"]])
        assert job.variables["amount"] < 100
        return {"booked": True}

    execution = await site.start(load(ONE_TASK, handlers={"a": book}), {"amount": 500})
    await held(execution, "AssertionError")
    await execution.release({"amount": 5})
    await result_of(execution)
    assert sql(site.store, "SELECT amount FROM booked") == [(5,)]


async def test_a_handler_that_is_a_step_can_be_mocked(calm_site, load):
    step = perdure.step(coroutine)
    process = load(ONE_TASK, handlers={"a": step})
    with mock_step(step, returns={"n": "mocked"}) as mock:
        assert await calm_site.run(process, {"n": 1}) == {"n": "mocked"}
    assert [it.arguments["job"].element_id for it in mock.calls] == ["a"]


async def test_a_step_may_return_what_its_annotation_names(calm_site, load):
    @perdure.step
    def typed(job: perdure.Job) -> dict[str, Decimal]:
        return {"price": Decimal("1.5")}

    assert await calm_site.run(load(ONE_TASK, handlers={"a": typed})) == {"price": "1.5"}
