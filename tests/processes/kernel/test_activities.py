"""Variables, loops and ad-hoc sub-processes."""

import pytest

from perdure import BpmnError
from perdure.processes.kernel.state import Ask, Child
from tests.support import diagrams as d

ONE = "start -> a -> after -> end"


def test_inputs_see_each_other_and_stay_inside_their_task(play):
    run = play(ONE, d.task("a", d.mapping({"x": "n + 1", "y": "x * 2"})), given={"n": 1})
    assert run.sees("a") == {"n": 1, "x": 2, "y": 4}
    assert run.do("a", x=9, z=3).sees("after") == {"n": 1, "z": 3}


def test_with_outputs_nothing_else_of_a_result_is_kept(play):
    outputs = d.mapping(outputs={"order.total": "sum"})
    run = play(ONE, d.task("a", outputs), given={"order": {"id": 1}}).do("a", sum=5)
    assert run.variables == {"order": {"id": 1, "total": 5}}


def test_a_write_goes_to_the_nearest_scope_that_has_the_name(play):
    inside = d.sub("s", "start1 -> a -> b", d.mapping({"x": "0"}))
    run = play("start -> s -> after -> end", inside, given={"x": "outer"}).do("a", x=1, y=2)
    assert run.sees("b") == {"x": 1, "y": 2}
    assert run.do("b").sees("after") == {"x": "outer", "y": 2}


def test_a_tasks_flows_see_its_outputs_and_not_its_inputs(play):
    task = d.task("a", d.mapping({"x": "1"}, {"x": "2"}))
    run = play("start -> a -[x = 2]-> new -> end", "a -[default]-> old -> end", task)
    assert run.do("a").active == "new"


def test_a_call_gives_back_only_what_the_child_changed(play):
    flows = ["start -> and -> c -> end", "and -> a -> end"]
    run = play(flows, d.call("c", "other"), given={"x": 1, "y": 1})
    assert [(it.process, it.variables) for it in run.waits(Child)] == [("other", {"x": 1, "y": 1})]
    assert run.do("a", x=2).do("c", x=1, y=3).variables == {"x": 2, "y": 3}


def test_a_person_is_shown_only_the_details_that_can_be_worked_out(play):
    stated = {"camunda:assignee": "${approver}", "camunda:candidateGroups": "${team}"}
    (ask,) = play(ONE, d.user("a", **stated), given={"team": "sales"}).waits(Ask)
    assert ask.question.details == {"groups": "sales"}


@pytest.mark.parametrize(
    ("loop", "passes"),
    [
        (d.repeat("false"), 1),
        (d.repeat("false", test_before=True), 0),
        (d.repeat("true", most=3), 3),
        (d.repeat("true", most=3, test_before=True), 3),
        (d.repeat("loopCounter < 4", most=9), 4),
        (d.repeat(most=2), 2),
        (d.each(0), 0),
        (d.each("[]"), 0),
        (d.each(3), 3),
        (d.each("[1, 2]", sequential=True), 2),
    ],
)
def test_a_loop_makes_so_many_passes(play, loop, passes):
    run = play(ONE, d.task("a", loop)).do_all()
    assert run.log == ["a"] * passes + ["after"]


def test_a_loops_condition_sees_what_the_pass_has_set(play):
    run = play(ONE, d.task("a", d.repeat("more")))
    assert run.do("a", more=True).do("a", more=False).active == "after"


def test_outputs_are_in_the_order_of_the_items_and_nothing_of_a_pass_leaks(play):
    run = play(ONE, d.task("a", d.each('["p", "q", "r"]', output="out")))
    assert run.sees("a", 1) == {"item": "q", "loopCounter": 2}
    run.do("a", nth=2, out="R").do("a", out="P", item="changed").do("a", out="Q")
    assert run.sees("after") == {"results": ["P", "Q", "R"]}


def test_a_sequential_loop_has_one_pass_at_a_time_over_the_list_as_it_was(play):
    run = play(ONE, d.task("a", d.each("xs", sequential=True)), given={"xs": [1, 2]})
    assert run.active == "a"
    assert run.do("a", xs=[]).sees("a")["item"] == 2


def test_a_cardinality_that_is_a_list_is_the_collection(play):
    count, item = d.formal("loopCardinality", "xs"), d.element("inputDataItem", "x", name="x")
    loop = d.element("multiInstanceLoopCharacteristics", None, count, item)
    run = play(ONE, d.task("a", loop), given={"xs": ["p", "q"]})
    assert [run.sees("a", nth)["x"] for nth in (0, 1)] == ["p", "q"]


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize(
    "until", ["out = 2", "numberOfCompletedInstances = 2", "${nrOfCompletedInstances == 2}"]
)
def test_a_completion_condition_ends_the_passes_that_are_left(play, until, sequential):
    loop = d.each("[1, 2, 3]", output="out", until=until, sequential=sequential)
    run = play(ONE, d.task("a", loop)).do("a", out=1).do("a", out=2)
    assert (run.active, run.variables) == ("after", {"results": [1, 2, None]})


def test_loops_nest(play):
    inner = d.task("a", d.each("item", "n", output="n * 10", into="row"))
    outer = d.sub("s", "start1 -> a", inner, d.each("[[1, 2], [], [3]]", output="row"))
    assert play("start -> s -> end", outer).do_all().variables == {"results": [[10, 20], [], [30]]}


def test_an_error_in_one_pass_ends_them_all_and_gives_no_outputs(play):
    failed = d.boundary("failed", "a", d.error())
    run = play(ONE, "failed -> b -> end", d.task("a", d.each("[1, 2, 3]", output="item")), failed)
    run.do("a").fail("a", BpmnError("E"))
    assert (run.active, run.variables) == ("b", {})


def test_each_pass_has_its_own_event_sub_process(play):
    on = d.event_sub("on", "e -> handle", d.start("e", d.message("stop", "item")))
    run = play("start -> s -> end", d.sub("s", "start1 -> a", on, d.each('["p", "q"]')))
    assert run.send("stop", key="q").active == "a handle"
    assert (run.sees("a")["item"], run.sees("handle")["item"]) == ("p", "q")


@pytest.mark.parametrize(("behavior", "times"), [("None", 3), ("One", 1), ("All", 0)])
def test_a_multi_instance_activity_can_signal_as_its_passes_end(play, behavior, times):
    definition = d.signal("done")
    definition.attributes["id"] = "definition"
    reference = {f"{behavior.lower()}BehaviorEventRef": "definition"} if times else {}
    run = play(
        ONE,
        "b -> told -> end",
        d.task("a", d.each(3, behavior=behavior, **reference)),
        d.boundary("b", "a", definition, interrupting=False),
    )
    assert run.do("a", "a", "a").active.split() == ["after"] + ["told"] * times


def test_an_ad_hoc_sub_process_begins_whatever_no_flow_leads_to(play):
    run = play(ONE, d.ad_hoc("a", "p -> q", "r"))
    assert run.active == "p r"
    assert run.do_all().trace == "p r q after"


def test_a_sequential_ad_hoc_sub_process_does_one_thing_at_a_time(play):
    run = play(ONE, d.ad_hoc("a", "p", "q", "r", until="enough", ordering="Sequential"))
    assert run.do("p").active == "q"
    assert run.do("q", enough=True).active == "after"


@pytest.mark.parametrize(("cancels", "left"), [(True, "after"), (False, "r")])
def test_an_ad_hoc_sub_process_that_has_done_enough_begins_nothing_more(play, cancels, left):
    run = play(ONE, d.ad_hoc("a", "p -> q", "r", until="enough", cancelRemainingInstances=cancels))
    assert run.do("p", enough=True).active == left


def test_an_ad_hoc_sub_process_can_be_told_what_to_begin(play):
    chosen = d.element("zeebe:adHoc", activeElementsCollection="= todo")
    run = play(ONE, d.ad_hoc("a", "p", "q", "r", chosen), given={"todo": ["z"]})
    assert "must be a list of some of p, q, r" in run.incidents[0]
    assert run.retry(todo=["r", "p"]).active == "p r"
