"""Each kind of event, in each of its positions."""

import pytest

from perdure import BpmnError
from perdure.processes.kernel.state import Receive, Timer
from tests.support import diagrams as d

# For each: its definition, and how a test makes it happen. `setter` is a task beside the rest.
OUTSIDE = {
    "message": (lambda: d.message("m"), lambda run: run.send("m")),
    "signal": (lambda: d.signal("s"), lambda run: run.signal("s")),
    "timer": (lambda: d.timer("R/PT1M"), lambda run: run.skip(60)),
    "conditional": (
        lambda: d.conditional("go"),
        lambda run: run.do("setter", go=False).do("setter", go=True),
    ),
}
BESIDE = ["start -> and -> setter -> setter"]
each_kind = pytest.mark.parametrize("kind", OUTSIDE)


def active(run):
    return run.active.replace("setter", "").split()


@each_kind
def test_an_intermediate_event_passes_its_token_once(play, kind):
    definition, happen = OUTSIDE[kind]
    run = play(BESIDE, "and -> e -> after -> end", d.catch("e", definition()))
    assert active(run) == []
    assert active(happen(run)) == ["after"]
    assert run.waits(Receive | Timer) == []


@each_kind
@pytest.mark.parametrize("interrupting", [True, False])
@pytest.mark.parametrize("position", ["task", "scope", "loop", "event sub-process"])
def test_an_event_on_or_in_an_activity_interrupts_it_or_happens_again(
    play, kind, interrupting, position
):
    definition, happen = OUTSIDE[kind]
    parts = ["e -> handle -> end", d.boundary("e", "work", definition(), interrupting=interrupting)]
    if position == "event sub-process":
        first = d.start("e", definition(), interrupting=interrupting)
        parts = [d.sub("work", "start1 -> inside", d.event_sub("on", "e -> handle", first))]
    elif position != "task":
        inside = d.sub("work", "start1 -> inside")
        parts.append(inside if position == "scope" else d.task("work", d.each(1)))
    run = play(BESIDE, "and -> work -> after -> end", parts)
    (busy,) = active(run)
    if interrupting:
        assert active(happen(run)) == ["handle"]
        assert active(run.do("handle")) == (["after"] if position == "event sub-process" else [])
    else:
        assert active(happen(happen(run))) == ["handle", "handle", busy]
        assert active(run.do(busy, "handle", "handle")) == ["after"]
    assert run.waits(Receive | Timer) == []


def test_a_scope_waits_for_its_event_sub_processes(play):
    on = d.event_sub("on", "e -> handle", d.start("e", d.message("m"), interrupting=False))
    run = play("start -> work -> end", on).send("m", {"n": 1})
    assert not run.do("work").completed
    assert run.sees("handle") == {"n": 1}
    assert run.do("handle").completed


def test_an_interrupting_event_sub_process_ends_the_others_but_not_the_boundary_events(play):
    one = d.event_sub("on1", "e1 -> note", d.start("e1", d.signal("note"), interrupting=False))
    two = d.event_sub("on2", "e2 -> stop", d.start("e2", d.signal("stop")))
    late = d.boundary("late", "s", d.timer("PT1S"))
    run = play("start -> s -> end", "late -> c -> end", d.sub("s", "start1 -> a", one, two), late)
    assert run.signal("note").signal("stop").signal("note").signal("stop").trace == "a note stop"
    assert run.active == "stop"
    assert run.skip(1).active == "c"


def test_an_event_sub_process_can_correlate_on_what_the_start_event_maps(play):
    run = play(
        "start -> a -> end",
        d.start("start", d.message("order"), d.mapping(outputs={"id": "order.id"})),
        d.event_sub("on", "e -> stop", d.start("e", d.message("stop", "id"))),
        at="start",
        payload={"order": {"id": "k"}},
    )
    assert run.variables == {"id": "k"}
    assert run.send("stop", key="k").active == "stop"


@pytest.mark.parametrize(
    ("when", "seconds"),
    [("PT90S", 90), ("2030-03-17T18:46:50+01:00", 10), ("= wait", 5), ("R3/PT2S", 2)],
)
def test_a_timer_is_a_duration_a_date_a_cycle_or_a_number(play, when, seconds):
    run = play("start -> t -> a -> end", d.catch("t", d.timer(when)), given={"wait": 5})
    assert run.skip(seconds - 1).active == ""
    assert run.skip(1).active == "a"


@pytest.mark.parametrize("when", ["2001-01-01T00:00:00Z", "PT0S", "= -5"])
def test_a_time_that_has_passed_comes_at_once(play, when):
    assert play("start -> t -> end", d.catch("t", d.timer(when))).skip(1).completed


@pytest.mark.parametrize(("cycle", "times"), [("R3/PT1M", 3), ("R/PT1M", 1)])
def test_only_a_counted_cycle_makes_up_for_downtime(play, cycle, times):
    tick = d.boundary("tick", "a", d.timer(cycle), interrupting=False)
    run = play("start -> a -> end", "tick -> b -> end", tick).skip(3600, downtime=True)
    assert len(run.work("b")) == times


def test_a_condition_that_holds_on_entry_fires_before_any_work_begins(play):
    on = d.boundary("on", "a", d.conditional("go"))
    assert play("start -> a -> end", "on -> b -> end", on, given={"go": True}).trace == "b"


def test_a_condition_fires_again_only_after_it_was_false(play):
    on = d.boundary("on", "a", d.conditional("n > 0"), interrupting=False)
    run = play(BESIDE, "and -> a -> end", "on -> b -> end", on)
    for n in (1, 2, 0, 3):
        run.do("setter", n=n)
    assert len(run.work("b")) == 2


@pytest.mark.parametrize("condition", ["order total > 5", "${größe > 5}", "box.size > 5"])
def test_a_condition_notices_a_variable_however_it_is_named(play, condition):
    run = play(BESIDE, "and -> e -> after -> end", d.catch("e", d.conditional(condition)))
    run.do("setter", **{"order total": 9, "größe": 9, "box": {"size": 9}})
    assert active(run) == ["after"]


def test_a_start_by_hand_takes_the_conditional_start_that_holds(play):
    starts = [d.start("low", d.conditional("n < 5")), d.start("high", d.conditional("n > 5"))]
    run = play("low -> a -> end", "high -> b -> end", starts, given={"n": 5})
    assert run.incidents == ["At main: The condition of no start event holds for this input."]
    assert run.retry(n=6).active == "b"


def test_a_trigger_starts_only_its_own_start_event(play):
    by_message = d.start("sent", d.message("m"))
    run = play("start -> a -> end", "sent -> b -> end", by_message, at="sent", payload=3)
    assert (run.active, run.variables) == ("b", {"m": 3})


def test_a_receive_task_that_starts_a_process_has_its_message_already(play):
    first = d.receive("r", "m", d.mapping(outputs={"got": "x"}), instantiate=True)
    assert play("r -> a", first, at="r", payload={"x": 1}).sees("a") == {"got": 1}


def both(make, *arguments, **more):
    return make("e", *arguments, d.message("one"), d.signal("two"), **more)


def test_a_multiple_event_needs_any_one_trigger(play):
    run = play("start -> e -> a -> end", both(d.catch)).signal("two")
    assert (run.active, run.waits(Receive)) == ("a", [])


def test_a_parallel_multiple_event_needs_all_and_keeps_each_payload(play):
    run = play("start -> e -> a -> end", both(d.catch, parallelMultiple=True))
    assert run.signal("two", {"y": 2}).signal("two").active == ""
    assert run.send("one", {"x": 1}).sees("a") == {"x": 1, "y": 2}


def test_a_parallel_multiple_start_waits_for_the_rest(play):
    run = play("e -> a -> end", both(d.start, parallelMultiple=True), at="e", payload={"x": 1})
    assert [it.name for it in run.open_waits.values()] == ["two"]
    assert run.signal("two", {"y": 2}).sees("a") == {"x": 1, "y": 2}


def test_a_parallel_multiple_boundary_event_needs_all_each_time(play):
    on = both(d.boundary, "a", parallelMultiple=True, interrupting=False)
    run = play("start -> a -> end", "e -> b -> end", on)
    assert run.send("one").signal("two").signal("two").active == "a b"
    assert run.send("one").active == "a b b"


@pytest.mark.parametrize("order", [1, -1])
def test_a_signal_reaches_a_branch_that_is_still_on_its_way_to_the_catch(play, order):
    paths = ["and -> t -> end", "and -> xor1 -> xor2 -> c -> a -> end"][::order]
    run = play("start -> and", paths, d.throw("t", d.signal("s")), d.catch("c", d.signal("s")))
    assert run.active == "a"
    assert [(it.name, it.broadcast) for it in run.published] == [("s", True)]


def test_a_message_end_event_sends_its_inputs_under_its_key(play):
    end = d.end("end", d.message("done", "id"), d.mapping({"sum": "1 + 1"}))
    run = play("start -> end", end, given={"id": 4})
    assert [(it.name, it.payload, it.correlation) for it in run.published] == [
        ("done", {"sum": 2}, "4")
    ]
    assert run.completed


def test_a_link_carries_the_token_over(play):
    ends = [d.throw("out", d.link("x")), d.catch("in", d.link("x"))]
    assert play("start -> out", "in -> a -> end", ends).active == "a"


def nested():
    """Each event leads to a task that is named for what it catches."""
    inner = d.sub(
        "s",
        "start1 -> a -> end1",
        "b1 -> own -> end1",
        d.boundary("b1", "a", d.error("A")),
        d.event_sub("on", "e -> listener", d.start("e", d.error("B"))),
    )
    around = [d.boundary("b2", "s", d.error()), d.boundary("b3", "s", d.error("C"))]
    around.append(d.boundary("b4", "s", d.error("B")))
    flows = ["b2 -> any -> end", "b3 -> coded -> end", "b4 -> outer -> end"]
    return ["start -> s -> end", *flows, inner, *around]


@pytest.mark.parametrize(
    ("code", "caught"), [("A", "own"), ("B", "listener"), ("C", "coded"), ("D", "any")]
)
def test_the_nearest_event_catches_an_error_and_one_with_its_code_comes_first(play, code, caught):
    run = play(nested()).fail("a", BpmnError(code, variables={"why": 1}))
    assert (run.active, run.variables) == (caught, {"why": 1})


def test_an_event_sub_process_does_not_catch_its_own_error(play):
    assert (
        play(nested()).fail("a", BpmnError("B")).fail("listener", BpmnError("B")).active == "outer"
    )


def test_an_exception_is_no_error_that_an_event_catches(play):
    assert play(nested()).fail("a", OSError("full")).incidents == ["At a: OSError: full"]


def test_an_error_end_event_gives_its_code_and_message_and_counts_as_finished(play):
    catching = d.error()
    catching.attributes |= {"camunda:errorCodeVariable": "c", "camunda:errorMessageVariable": "m"}
    end = d.end("end1", d.error("E", **{"camunda:errorMessage": "No ${what}"}))
    run = play(
        "start -> s -> end",
        "b -> a -> end",
        d.sub("s", "start1 -> end1", end),
        d.boundary("b", "s", catching),
        given={"what": "stock"},
    )
    assert run.sees("a") == {"what": "stock", "c": "E", "m": "No stock"}
    assert run.kernel.state.passed["end1"] == 1


def test_an_uncaught_error_is_an_incident_unless_a_caller_waits(play):
    parts = ["start -> end", d.end("end", d.error("E"))]
    assert play(parts).incidents == ["At end: Nothing catches the error E."]
    assert play(parts).kernel.run.error is None
    assert play(parts, called=True).kernel.run.error.code == "E"


@pytest.mark.parametrize(("interrupting", "left"), [(True, "handle"), (False, "a handle")])
def test_an_escalation_lets_its_thrower_go_on_unless_it_interrupts(play, interrupting, left):
    run = play(
        "start -> s -> end",
        "b -> handle -> end",
        d.sub("s", "start1 -> t -> a", d.throw("t", d.escalation("E"))),
        d.boundary("b", "s", d.escalation("E"), interrupting=interrupting),
    )
    assert run.active == left
    assert sorted(run.log) == left.split()


def test_an_uncaught_escalation_goes_to_the_caller_or_nowhere(play):
    parts = ["start -> t -> a -> end", d.throw("t", d.escalation("E"))]
    assert (play(parts).active, play(parts).escalations) == ("a", [])
    assert play(parts, called=True).escalations == ["E"]


@pytest.mark.parametrize(("code", "goes_on"), [("mild", True), ("other", False)])
def test_a_called_process_stops_at_an_escalation_that_will_interrupt_its_call(play, code, goes_on):
    mild = d.boundary("b1", "c", d.escalation("mild"), interrupting=False)
    on = [mild, d.boundary("b2", "c", d.escalation()), "b1 -> end", "b2 -> end"]
    (call,) = play("start -> c -> end", d.call("c", "middle"), on).work()
    middle = play("start -> c -> end", d.call("c", "last"), called=True, stopped_by=call.stopped_by)
    parts = ["start -> t -> a -> end", d.throw("t", d.escalation(code))]
    last = play(parts, called=True, stopped_by=middle.work()[0].stopped_by)
    assert (last.escalations, last.log) == ([code], ["a"] * goes_on)


def stopping(name, *more):
    flows = ["start1 -> and -> a -> end1", "and -> b -> stop"]
    return d.sub(name, flows, d.end("stop", d.terminate()), *more)


def test_terminate_ends_only_its_own_scope(play):
    run = play("start -> and0 -> s -> after -> end", "and0 -> beside -> end", stopping("s"))
    assert run.do("b").active == "after beside"


def test_terminate_ends_only_one_pass_of_a_loop(play):
    assert play("start -> s -> end", stopping("s", d.each(2))).do("b").active == "a b"
    assert play("start -> s -> end", stopping("s", d.repeat(most=2))).do("b", "b").completed


def test_terminate_ends_a_process_with_all_that_waits_in_it(play):
    run = play(
        "start -> and1 -> a -> stop",
        "and1 -> and2 -> end",
        "and1 -> b -> and2",
        d.end("stop", d.terminate()),
        d.event_sub("on", "e -> c", d.start("e", d.timer("R/PT1S"), interrupting=False)),
    )
    assert run.skip(2).fail("b", OSError()).do("a").completed
    assert run.incidents == []
