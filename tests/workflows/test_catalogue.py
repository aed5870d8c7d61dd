"""What can be declared on a queue, and which of it a worker takes on."""

import functools
import types
from datetime import timedelta

import pytest

import perdure
from perdure import Cron, Queue, Rate
from perdure.workflows.catalogue import Catalogue
from tests.support.sites import result_of


def queued(name="job", queue=None, answer=None):
    @perdure.step(name=name, queue=queue or Queue(name))
    async def job():
        return answer

    return job


def calling(step, name="flow", **options):
    @perdure.workflow(name=name, **options)
    async def flow():
        return await step()

    return flow


def steps_of(*workflows, queues=None):
    served = Catalogue(workflows, queues).served.values()
    return {it.name for it in served if it.noun == "step"}


a_global = queued("global")
never_named = queued("never named")
package = types.ModuleType("package")
package.tasks = types.ModuleType("package.tasks")
package.tasks.send, package.tasks.unused = queued("module"), queued("unused")
package.tasks.package = package
TABLE = {"kind": [(queued("table"),)]}
a_partial = functools.partial(queued("partial"))
behind_a_helper, behind_a_method, behind_a_decorator = map(queued, ["helper", "method", "wrapper"])


async def helper(step=queued("default")):  # noqa: B008
    await behind_a_helper()
    await helper()


class Base:
    of_the_class = queued("class")

    async def send(self):
        await behind_a_method()


class Mailer(Base):
    def __init__(self):
        self.of_the_object = queued("object")


def audited(fn):
    @functools.wraps(fn)
    async def wrapper():
        await behind_a_decorator()
        return await fn()

    return wrapper


def test_a_worker_finds_the_queued_steps_that_its_workflows_name():
    enclosed, mailer = queued("closure"), Mailer()

    @perdure.workflow
    @audited
    async def flow():
        async def nested():
            await a_global()

        await mailer.send(mailer.of_the_object, Mailer.of_the_class)
        return enclosed, package.tasks.send, TABLE, a_partial, helper, nested

    assert steps_of(flow) == {
        *("global", "closure", "module", "table", "partial", "helper", "default"),
        *("method", "object", "class", "wrapper"),
    }


class Lazy:
    def __getattribute__(self, name):
        raise AssertionError(name)

    @property
    def __dict__(self):
        raise AssertionError


lazy = types.ModuleType("lazy")
lazy.settings = Lazy()


def test_looking_runs_none_of_a_lazy_objects_code():
    @perdure.workflow
    async def flow():
        return lazy.settings.anything, not_yet_assigned

    assert steps_of(flow) == set()
    not_yet_assigned = None


def test_one_step_brings_the_other_steps_of_its_queue_but_no_workflows():
    queue = Queue("q")
    flow = calling(queued("named", queue))
    queued("beside", queue)
    calling(None, "neighbour", queue=queue)
    assert {*Catalogue([flow], None).served} == {"flow@1", "~step:named", "~step:beside"}
    assert {*Catalogue([], [queue]).served} == {"neighbour@1", "~step:named", "~step:beside"}
    assert {*Catalogue([flow], []).served} == {"flow@1"}


def test_the_options_of_a_named_call_do_not_become_the_steps_own():
    job = queued()
    assert Catalogue([calling(job.options(timeout=5))], None).served[job.route] is job


async def test_of_two_steps_from_one_factory_the_one_that_is_named_runs(calm_site):
    queue = Queue("q")
    first, second = queued("job", queue, "first"), queued("job", queue, "second")
    assert await calm_site.run(calling(first)) == "first"
    with pytest.raises(perdure.UsageError, match="Two queued steps are named 'job'"):
        Catalogue([calling(first), calling(second, "other")], None)


def hiding(step, beside=None):
    hidden = {step}

    @perdure.workflow
    async def flow():
        return [await it() for it in (*hidden, *hidden, beside) if it]

    return flow


async def test_a_step_that_is_found_late_runs_with_one_warning(calm_site, caplog):
    assert await calm_site.run(hiding(queued(answer=1))) == [1, 1]
    assert caplog.text.count("found the step 'job' only when it was called") == 1


async def test_a_late_step_that_conflicts_holds_its_caller_and_not_the_worker(calm_site):
    known = queued("known", Queue("q", 1))
    other = calling(known, "other")
    execution = await calm_site.start(hiding(queued("late", Queue("q", 2))), children=[other])
    with pytest.raises(perdure.Held, match="Two queues are named 'q'"):
        await result_of(execution)
    await execution.release()
    with pytest.raises(perdure.Held, match="Two queues are named 'q'"):
        await result_of(execution)
    await result_of(await calm_site.client.start(other))


async def test_a_late_step_with_the_name_of_another_holds_its_caller(calm_site):
    with pytest.raises(perdure.Held, match="Two queued steps are named 'job'"):
        await calm_site.run(hiding(queued("job", Queue("a")), beside=queued("job", Queue("b"))))


def test_names_that_workers_could_confuse_are_refused():
    queue = Queue("q", 1)
    flow = calling(queued("job", queue))
    with pytest.raises(perdure.UsageError, match="already has a step 'job'"):
        perdure.step(name="job", queue=queue)(lambda: None)
    with pytest.raises(perdure.UsageError, match="Two queued steps are named 'job'"):
        Catalogue([flow, calling(queued("job"), "other")], None)
    with pytest.raises(perdure.UsageError, match="Two queues are named 'q'"):
        Catalogue([flow, calling(queued("more", Queue("q", 2)), "other")], None)
    assert steps_of(flow, calling(queued("more", Queue("q", 1)), "other")) == {"job", "more"}


@pytest.mark.parametrize(
    ("queues", "message"),
    [
        (Queue("q"), "queues must be a list"),
        ("q", "queues must be a list"),
        (["q"], "queues must hold perdure.Queue objects"),
        ([Queue("q")], "Nothing is declared on the queue 'q'"),
    ],
)
def test_a_bad_choice_of_queues_is_refused(queues, message):
    with pytest.raises(perdure.UsageError, match=message):
        perdure.Runtime(":memory:", queues=queues)


@pytest.mark.parametrize("value", [0, -1, 1.0, True, "2", 1_000_001])
@pytest.mark.parametrize("option", ["concurrency", "worker_concurrency", "partition_concurrency"])
def test_a_bad_limit_is_refused_by_name(option, value):
    with pytest.raises(perdure.BadValue, match=f"^{option} must be a whole number"):
        Queue("q", **{option: value})


@pytest.mark.parametrize(
    ("field", "declare"),
    [
        ("A queue's name", lambda: Queue("")),
        ("A queue's name", lambda: Queue("two\nlines")),
        ("A queue's name", lambda: Queue(None)),
        ("worker_concurrency", lambda: Queue("q", 1, worker_concurrency=2)),
        ("partition_concurrency", lambda: Queue("q", 1, partition_concurrency=2)),
        ("rate", lambda: Queue("q", rate=5)),
        ("partition_rate", lambda: Queue("q", partition_rate=(5, 1))),
        ("starts", lambda: Rate(0)),
        ("starts", lambda: Rate(0.5)),
        ("per", lambda: Rate(1, per=timedelta())),
        ("per", lambda: Rate(1, per="1s")),
        ("queue", lambda: calling(None, queue="q")),
        ("schedule", lambda: calling(None, schedule="@daily")),
        ("heartbeat_timeout", lambda: perdure.step(heartbeat_timeout=0)(lambda: None)),
        ("priority", lambda: queued().options(priority=2**31)),
        ("priority", lambda: queued().options(priority=True)),
        ("partition", lambda: queued().options(partition=7)),
        ("partition", lambda: queued().options(partition="")),
        ("delay", lambda: queued().options(delay=-1)),
        ("dedupe", lambda: queued().options(dedupe="x" * 513)),
    ],
)
def test_a_bad_option_is_refused_by_name(field, declare):
    with pytest.raises(perdure.BadValue, match=f"^{field} must"):
        declare()


def test_the_options_of_a_call_need_a_queue_except_a_workflows_delay():
    step, flow = perdure.step(name="plain")(lambda: None), calling(None)
    for definition, option in [(step, "delay"), (step, "priority"), (flow, "dedupe")]:
        with pytest.raises(perdure.UsageError, match=f"^{option} needs a queue"):
            definition.options(**{option: 1})
    with pytest.raises(perdure.UsageError, match="has no option 'queue'"):
        flow.options(queue=Queue("q"))


def test_a_schedule_that_could_not_start_its_workflow_is_refused():
    scheduled = perdure.workflow(schedule=Cron("@daily"))

    async def needs_more(when, city): ...

    async def wants_a_number(when: int): ...

    with pytest.raises(perdure.UsageError, match="Any other needs a default"):
        scheduled(needs_more)
    with pytest.raises(perdure.BadValue, match="'when' gets the tick's time"):
        Catalogue([scheduled(wants_a_number)], None)
    with pytest.raises(perdure.UsageError, match="Two versions of 'flow' have a schedule"):
        Catalogue([calling(None, version=it, schedule=Cron("@daily")) for it in (1, 2)], None)
