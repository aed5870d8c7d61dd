"""A stage that fails waits for an operator, and is safe to take again."""

import pytest
from msgspec.structs import replace

from perdure import ProcessError
from perdure.processes.jobs import Question, Reply
from perdure.processes.kernel.state import Ask
from tests.processes.kernel.hosts import model
from tests.support import diagrams as d

ONE = "start -> a -> after -> end"
UNSET = "${x}"


def beside(definition):
    on = d.boundary("first", "a", d.timer("PT1H")), d.boundary("second", "a", definition)
    return [ONE, "first -> end", "second -> end", *on]


def inside(definition):
    on = d.event_sub("on", "e -> end1", d.start("e", definition))
    return ["start -> s -> after -> end", d.sub("s", "start1 -> a", on)]


def joining():
    gateway = d.complex_gateway("g", "${activationCount >= x}")
    return ["start -> and -> a -> g -> after -> end", "and -> g", gateway]


# The parts, where it fails, a value of x that mends it, and all the work that is ever done.
FAULTS = {
    "boundary timer": (lambda: beside(d.timer("= x")), "a", "PT1H", "a after"),
    "boundary key": (lambda: beside(d.message("m", "x")), "a", "k", "a after"),
    "listener key": (lambda: inside(d.message("m", "x")), "s", "k", "a after"),
    "retries": (lambda: [ONE, d.task("a", retries="= x")], "a", 2, "a after"),
    "called process": (lambda: [ONE, d.call("a", UNSET)], "a", "other", "a after"),
    "collection": (lambda: [ONE, d.task("a", d.each("x"))], "a", [1, 2], "a a after"),
    "completion": (lambda: [ONE, d.task("a", d.each(1, until=UNSET))], "a", True, "a after"),
    "item's output": (lambda: [ONE, d.task("a", d.each("[1]", output=UNSET))], "a", 1, "a after"),
    "loop": (lambda: [ONE, d.task("a", d.repeat(UNSET))], "a", False, "a after"),
    "activation": (joining, "g", 2, "a after"),
    "no way out": (lambda: ["start -> a -[x]-> after", "a -[false]-> b"], "a", True, "a after"),
    "ad hoc": (lambda: [ONE, d.ad_hoc("a", "p", until=UNSET)], "p", True, "p after"),
    "thrown name": (lambda: [ONE, d.throw("a", d.signal("= x"))], "a", "s", "after"),
}  # fmt: skip


@pytest.mark.parametrize("fault", FAULTS)
def test_a_retry_takes_just_the_stage_that_failed(play, fault):
    parts, where, mended, trace = FAULTS[fault]
    run = play(parts()).do_all()
    (reason,) = run.incidents
    assert reason.startswith(f"At {where}: ")
    assert run.retry().incidents == [reason]
    assert run.retry(x=mended).do_all().completed
    assert run.trace == trace


def parameter(kind, name, value):
    stated = d.element(f"camunda:{kind}Parameter", None, value, name=name)
    return d.element("extensionElements", None, d.element("camunda:inputOutput", None, stated))


def test_a_task_whose_output_fails_is_not_done_again_and_keeps_its_result(play):
    task = d.user("a", parameter("output", "y", "${n + x}"))
    run = play(ONE, task).do("a", n=1)
    assert run.variables == {}
    assert run.retry(x=2).sees("after")["y"] == 3
    assert run.trace == "a after"


def test_a_retry_works_the_inputs_out_again(play):
    run = play(ONE, d.task("a", d.mapping({"y": "x * 2"})), given={"x": 1}).fail("a", OSError())
    assert run.retry(x=5).sees("a") == {"x": 5, "y": 10}


def test_what_an_operator_sets_comes_before_an_input_of_that_name(play):
    run = play(ONE, d.task("a", d.mapping({"y": "1", "z": "y + 1"}))).fail("a", OSError())
    assert run.retry(y=7).sees("a") == {"y": 7, "z": 8}
    run = play(ONE, d.user("a", parameter("input", "y", UNSET)))
    assert run.retry(y=7).waits(Ask)[0].question.details == {"inputs": {"y": 7}}


def test_an_incident_holds_up_only_its_own_token(play):
    run = play(ONE, d.task("a", d.each("[1, 2, 3]", output="item"))).fail("a", OSError(), nth=1)
    assert run.do_all().trace == "a a a"
    assert run.retry(item=9).do("a").variables == {"results": [1, 9, 3]}


def test_a_boundary_event_ends_an_incident_and_a_retry_does_not_set_its_timer_anew(play):
    run = play(beside(d.signal("s"))).skip(3000).fail("a", OSError()).retry().fail("a", OSError())
    assert run.skip(600).completed
    assert run.incidents == []


def test_a_retry_sends_nothing_twice(play):
    run = play("start -> end", d.end("end", d.error("E"), d.message("m"), d.signal("s")))
    assert len(run.retry().incidents) == 1
    assert [it.name for it in run.published] == ["m", "s"]


def test_an_instance_that_is_to_fail_gives_the_handlers_own_exception(play):
    error = OSError("full")
    assert play(ONE, fails=True).fail("a", error).kernel.run.error is error
    failed = play(ONE, d.task("a", d.each("x")), fails=True).kernel.run.error
    assert isinstance(failed, ProcessError)
    assert str(failed).startswith("At a: Its collection, `= x`, is null")


def test_nothing_changes_a_constant(play):
    run = play(replace(model(ONE), constants=("k",)), given={"k": 1}).do("a", k=2, other=2)
    assert run.incidents == ["At a: k is a constant, so nothing may change it."]
    assert run.retry(k=3).variables == {"k": 1}


def progress(run):
    return run.kernel.state.tokens[run.work("a")[0].token].progress


def asked(run, onward, once):
    run.complete(run.work("a")[0], Reply(question=Question("approval", once=once), progress=onward))
    return run.do("a")


@pytest.mark.parametrize(("once", "back_at"), [(True, "before"), (False, "approved")])
def test_an_answer_can_cover_just_one_try(play, once, back_at):
    run = play(ONE)
    run.complete(run.work("a")[0], Reply(progress="before"))
    assert progress(asked(run, "approved", once)) == "approved"
    assert progress(run.fail("a", OSError()).retry()) == back_at


def test_a_retry_never_goes_back_to_an_earlier_approval(play):
    run = asked(asked(play(ONE), "first", True), "second", True)
    assert progress(run.fail("a", OSError()).retry()) is None


def test_a_retry_does_not_go_back_past_a_try_that_succeeded(play):
    run = asked(play(ONE), "approved", True)
    run.complete(run.work("a")[0], Reply(progress="next"))
    assert progress(run.fail("a", OSError()).retry()) == "next"
