"""Splitting and joining."""

import pytest

from perdure import BpmnError
from tests.support import diagrams as d


@pytest.mark.parametrize(
    ("kind", "x", "taken"),
    [
        ("exclusive", 9, "a"),
        ("exclusive", 3, "b"),
        ("exclusive", 0, "c"),
        ("inclusive", 9, "a b"),
        ("inclusive", 3, "b"),
        ("inclusive", 0, "c"),
        ("complex", 9, "a b"),
        ("complex", 0, "c"),
    ],
)
def test_a_split_takes_what_its_conditions_allow(play, kind, x, taken):
    flows = ["start -> g -[default]-> c -> end", "g -[x > 5]-> a -> end", "g -[x > 1]-> b -> end"]
    assert play(flows, d.element(f"{kind}Gateway", "g"), given={"x": x}).active == taken


@pytest.mark.parametrize(("x", "taken"), [(1, "a always"), (0, "always otherwise")])
def test_an_activitys_plain_flow_does_not_keep_its_default_flow_from_being_taken(play, x, taken):
    flows = ["start -> t -[x = 1]-> a -> end", "t -[default]-> otherwise -> end"]
    assert play(flows, "t -> always -> end").do("t", x=x).active == taken


def test_a_parallel_join_takes_one_token_from_each_flow_and_keeps_the_rest(play):
    run = play(
        "start -> and1 -> a -> and2 -> after -> end",
        "and1 -> a",
        "and1 -> b -> and2",
        "and1 -> b",
    )
    assert run.do("a", "a").active == "b b"
    assert run.do("b").active == "after b"
    assert run.do("b").active == "after after"
    assert run.do_all().completed


def test_a_parallel_join_after_a_choice_waits_for_good(play):
    run = play("start -> xor -[true]-> a -> and -> c -> end", "xor -[default]-> b -> and").do_all()
    assert (run.trace, run.completed, run.incidents) == ("a", False, [])


OR = ["start -> or1 -[a]-> a -> or2 -> after -> end", "or1 -[b]-> b -> or2"]


def test_an_inclusive_join_waits_for_just_the_branches_that_were_taken(play):
    assert play(OR, given={"a": True}).do("a").active == "after"
    run = play(OR, given={"a": True, "b": True})
    assert run.do("b").active == "a"
    assert run.do("a").active == "after"


def test_an_inclusive_join_fires_when_the_last_token_turns_away(play):
    run = play(
        "start -> and -> a -> or -> after -> end",
        "and -> b -> xor -[go]-> or",
        "xor -[default]-> elsewhere -> end",
    )
    assert run.do("a").active == "b"
    assert run.do("b").active == "after elsewhere"


def test_an_inclusive_join_waits_for_a_token_that_could_come_by_a_boundary_event(play):
    run = play(
        "start -> and -> a -> or -> after -> end",
        "and -> b -> end",
        "failed -> or",
        d.boundary("failed", "b", d.error()),
    )
    assert run.do("a").active == "b"
    assert run.fail("b", BpmnError("E")).do_all().trace == "a b after"


def test_an_inclusive_join_waits_for_a_token_with_an_incident(play):
    run = play(OR, given={"a": True, "b": True}).fail("b", OSError()).do("a")
    assert run.active == ""
    assert run.retry().do("b").active == "after"


def test_an_inclusive_join_does_not_wait_for_a_token_that_could_also_come_by_a_filled_flow(play):
    run = play(
        "start -> and -> a -> xor2 -> or -> after -> end",
        "and -> slow -> xor1 -[left]-> xor2",
        "xor1 -[default]-> or",
    )
    assert run.do("a").active == "after slow"


def test_an_inclusive_join_in_a_loop_fires_once_for_each_round(play):
    run = play(
        "start -> xor1 -> or1 -[a]-> a -> or2 -> after -> xor2 -[again]-> xor1",
        "or1 -[b]-> b -> or2",
        "xor2 -[default]-> end",
        given={"a": True, "b": True},
    )
    assert run.do("a").active == "b"
    assert run.do("b").do("after", again=True, a=False).active == "b"
    assert run.do("b").do("after", a=True).do("b").active == "a"
    assert run.do("a").do("after", again=False).completed


def test_an_inclusive_gateway_can_be_where_a_loop_comes_back(play):
    run = play("start -> or -> a -> xor -[again]-> or", "xor -[default]-> end")
    assert run.do("a", again=True).do("a", again=False).completed


def test_an_inclusive_join_waits_for_a_join_before_it(play):
    run = play(
        "start -> and -> a -> or2 -> after -> end",
        "and -> b -> or1 -> or2",
        "and -> c -> or1",
    )
    assert run.do("a", "b").active == "c"
    assert run.do("c").active == "after"


def test_joins_in_different_passes_of_a_sub_process_keep_apart(play):
    inside = ["start1 -> and -> a -> or -> after -> end1", "and -> b -> or"]
    run = play("start -> s -> end", d.sub("s", inside, d.each(2)))
    assert run.do("a").do("b", nth=1).active == "a b"


def two_of_three(*more):
    branches = [f"and -> {name} -> g" for name in "abc"]
    return [*branches, d.complex_gateway("g", "activationCount >= 2"), *more]


def test_a_complex_join_fires_once_and_swallows_the_latecomer(play):
    run = play(two_of_three("start -> and", "g -> after -> end"))
    assert run.do("c").active == "a b"
    assert run.do("a").active == "after b"
    assert not run.do("after").completed
    assert run.do("b").completed


def test_a_complex_join_holds_the_next_round_until_it_has_reset(play):
    again = ["g -> after -> xor2 -[again]-> xor1", "xor2 -[default]-> end"]
    run = play(two_of_three("start -> xor1 -> and", *again))
    run.do("a", "b").do("after", again=True).do("a", "b")
    assert run.active == "c c"
    assert run.do("c").active == "after c"
    assert run.do("c").do("after", again=False).completed


def test_a_complex_join_resets_when_the_latecomer_can_no_longer_come(play):
    failed = d.boundary("failed", "c", d.error())
    run = play(two_of_three("start -> and", "g -> end", "failed -> end", failed))
    assert run.do("a", "b").fail("c", BpmnError("E")).completed


def test_a_flow_can_ask_to_be_taken_when_a_complex_join_resets(play):
    flows = ["g -[waitingForStart]-> early -> end", "g -[not(waitingForStart)]-> late -> end"]
    run = play(two_of_three("start -> and", *flows))
    assert run.do("a", "b").active == "c early"
    assert run.do("c").active == "early late"


RACE = [
    "start -> race -> paid -> ship -> end",
    "race -> late -> remind -> end",
    "race -> stop -> end",
]


def racers():
    paid, stop = d.receive("paid", "paid", key="id"), d.catch("stop", d.signal("stop"))
    return [paid, stop, d.catch("late", d.timer("PT1H"))]


def test_the_first_event_wins_a_race_and_the_others_are_no_longer_awaited(play):
    run = play(RACE, racers(), given={"id": 7}).skip(3599).send("paid", {"sum": 5}, key="7")
    assert run.skip(10).signal("stop").active == "ship"
    assert run.sees("ship")["sum"] == 5
    run = play(RACE, racers(), given={"id": 7}).skip(3600)
    assert [it.node for it in run.open_waits.values()] == ["remind"]


@pytest.mark.parametrize(("kind", "ends"), [("Exclusive", True), ("Parallel", False)])
def test_a_race_can_start_a_process(play, kind, ends):
    run = play(
        "race -> one -> a -> end",
        "race -> two -> b -> end",
        d.element("eventBasedGateway", "race", instantiate=True, eventGatewayType=kind),
        d.catch("one", d.message("one", "id")),
        d.catch("two", d.message("two", "id")),
        at="two",
        payload={"id": "k"},
    )
    assert run.do("b").completed == ends
    assert ends or run.send("one", key="k").do("a").completed


def test_an_activity_takes_and_gives_its_quantities_of_tokens(play):
    run = play(
        "start -> a -> b -> c -> end",
        d.task("a", completionQuantity=5),
        d.task("c", startQuantity=2),
    )
    assert run.do_all().trace == "a b b b b b c c"
    assert not run.completed
