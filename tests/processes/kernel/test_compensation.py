"""Undoing, and transactions."""

import pytest

from perdure import BpmnError
from tests.support import diagrams as d


def undoing(activity=None, wait=None, name="t"):
    return d.throw(name, d.compensate(activity, wait))


def test_what_was_completed_is_undone_latest_first_and_one_at_a_time(play):
    flows = ["start -> and1 -> a -> and2 -> t -> after -> end", "and1 -> b -> and2"]
    run = play(flows, d.undo("a"), d.undo("b"), undoing()).do("b", "a")
    assert run.active == "undo_a"
    assert run.do("undo_a").active == "undo_b"
    assert run.do("undo_b").active == "after"


def test_what_failed_or_is_still_running_is_not_undone(play):
    run = play(
        "start -> and -> a -> b -> end",
        "and -> c -> end",
        "failed -> t -> end",
        d.boundary("failed", "b", d.error()),
        *map(d.undo, "abc"),
        undoing(),
    )
    assert run.do("a").fail("b", BpmnError("E")).do_all().trace == "a c b undo_a"


def test_nothing_is_undone_twice(play):
    throws = [undoing("a", name="t1"), undoing(name="t2"), undoing(name="t3")]
    run = play("start -> a -> b -> t1 -> t2 -> t3 -> end", d.undo("a"), d.undo("b"), throws)
    assert run.do_all().trace == "a b undo_a undo_b"


def test_a_throw_need_not_wait_but_its_scope_does(play):
    run = play("start -> a -> t -> b -> end", d.undo("a"), undoing(wait=False)).do("a")
    assert run.active == "b undo_a"
    assert not run.do("b").completed
    assert run.do("undo_a").completed


def test_compensation_goes_into_completed_sub_processes(play):
    deep = d.sub("s2", "start2 -> c", d.undo("c"))
    inner = d.sub("s", "start1 -> b -> s2", d.undo("b"), deep)
    run = play("start -> a -> s -> e -> t -> end", inner, d.undo("a"), d.undo("e"), undoing())
    assert run.do_all().trace == "a b c e undo_e undo_c undo_b undo_a"


def test_compensation_does_not_leave_its_sub_process(play):
    inner = d.sub("s", "start1 -> b -> t", d.undo("b"), undoing())
    assert play("start -> a -> s -> end", inner, d.undo("a")).do_all().trace == "a b undo_b"


def test_a_handler_on_a_sub_process_stands_for_all_inside_it(play):
    inner = d.sub("s", "start1 -> b", d.undo("b"))
    assert (
        play("start -> s -> t -> end", inner, d.undo("s"), undoing()).do_all().trace == "b undo_s"
    )


def test_an_event_sub_process_chooses_what_to_undo_and_sees_its_scope_as_it_was_left(play):
    first = d.start("e", d.compensate())
    on = d.event_sub("on", "e -> note -> t1", first, undoing("a", name="t1"))
    inner = d.sub("s", "start1 -> a -> b", d.undo("a"), d.undo("b"), on, d.mapping({"own": "0"}))
    run = play("start -> s -> c -> t -> end", inner, undoing())
    run.do("a", own=1, shared=1).do("b").do("c", own=2, shared=2)
    assert run.sees("note") == {"own": 1, "shared": 2}
    assert run.do_all().trace == "a b c note undo_a"


def test_an_error_event_sub_process_can_undo_the_scope_around_it(play):
    on = d.event_sub("on", "e -> t", d.start("e", d.error()), undoing())
    run = play("start -> a -> b -> end", d.undo("a"), d.undo("b"), on)
    assert run.do("a").fail("b", BpmnError("E")).do_all().trace == "a b undo_a"
    assert run.completed


def test_a_sub_process_that_was_interrupted_is_not_undone(play):
    on = d.event_sub("on", "e -> end2", d.start("e", d.error()))
    inner = d.sub("s", "start1 -> a -> b", d.undo("a"), on)
    run = play("start -> s -> t -> end", inner, d.undo("s"), undoing())
    assert run.do("a").fail("b", BpmnError("E")).completed


def test_each_round_of_a_cycle_is_undone_with_its_own_inputs(play):
    flows = ["start -> a -> xor -[n < 3]-> a", "xor -[default]-> t -> end"]
    run = play(flows, d.task("a", d.mapping({"mine": "n"})), d.undo("a"), undoing(), given={"n": 1})
    run.do("a", n=2).do("a", n=3)
    assert [run.sees("undo_a")["mine"], run.do("undo_a").sees("undo_a")["mine"]] == [2, 1]


def test_what_is_inside_each_pass_is_undone_with_that_pass_s_item(play):
    inner = d.sub("s", "start1 -> a", d.undo("a"), d.each('["p", "q"]'))
    run = play("start -> s -> t -> end", inner, undoing()).do("a", nth=1).do("a")
    assert [run.sees("undo_a")["item"], run.do("undo_a").sees("undo_a")["item"]] == ["p", "q"]


def test_a_multi_instance_handler_undoes_a_multi_instance_activity_once(play):
    handler = d.task("undo_a", d.each(2))
    run = play("start -> a -> t -> end", d.task("a", d.each(2)), d.undo("a", handler), undoing())
    assert run.do_all().trace == "a a undo_a undo_a"


def test_a_handler_that_fails_holds_up_the_rest_until_it_is_retried(play):
    run = play("start -> a -> b -> t -> end", d.undo("a"), d.undo("b"), undoing()).do("a", "b")
    assert run.fail("undo_b", OSError()).active == ""
    assert run.retry().do_all().trace == "a b undo_b undo_b undo_a"


def booking(*more):
    inside = [
        "start1 -> and -> a -> b -> xor -[ok]-> end1",
        "xor -[default]-> abort",
        "and -> slow -> end1",
    ]
    undos = [d.undo(it) for it in ("a", "b", "slow")]
    return [
        "start -> tx -> done -> end",
        "cancelled -> apologise -> end",
        "failed -> hazard -> end",
        d.transaction("tx", inside, d.end("abort", d.cancel()), *undos, *more),
        d.boundary("cancelled", "tx", d.cancel()),
        d.boundary("failed", "tx", d.error()),
    ]


def test_a_cancelled_transaction_stops_its_work_and_is_undone_before_it_is_left(play):
    run = play(booking()).do("a", "b")
    assert run.active == "undo_b"
    assert run.do_all().trace == "a slow b undo_b undo_a apologise"
    assert run.completed


def test_a_transaction_that_succeeds_is_not_undone(play):
    assert play(booking(), given={"ok": True}).do_all().trace == "a slow b done"


@pytest.mark.parametrize("done", [["a"], ["a", "b"]], ids=["in its work", "in its undoing"])
def test_an_error_leaves_a_transaction_as_it_is(play, done):
    run = play(booking()).do(*done)
    assert run.fail(run.log[-1], BpmnError("E")).active == "hazard"


def test_cancelling_one_pass_of_a_transaction_undoes_the_others_too(play):
    run = play(booking(d.each(2))).do("a", "a", "b").do_all()
    assert run.trace == "a slow a slow b b undo_a undo_b undo_a apologise"
