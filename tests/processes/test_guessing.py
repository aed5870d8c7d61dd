import pytest

from perdure.processes.guessing import MOST_PASSES
from tests.processes.bpmn.files import chain, extensions, flow, formal
from tests.processes.cacao import books
from tests.processes.walking import (
    END,
    START,
    deeds,
    guesses,
    many,
    path,
    route,
    script,
    timer,
    walk,
    walk_book,
)


def split(to_a, to_b, before='<task id="t"/>', kind="exclusiveGateway"):
    return (
        START + END + before + many("task", "a b") + f'<{kind} id="g"/>',
        path("start t g") + flow("g", "a", to_a) + flow("g", "b", to_b),
        path("a end") + path("b end"),
    )


def rework(again, done, body='<userTask id="t"/>'):
    return (
        START + END + body + '<exclusiveGateway id="g"/>' + path("start t g"),
        flow("g", "t", again) + flow("g", "end", done),
    )


@pytest.mark.parametrize(("x", "way"), [(9, "a"), (1, "b"), (None, "b")])
def test_a_condition_that_can_be_evaluated_is_no_guess(tmp_path, x, way):
    found = walk(tmp_path, *split("= x = 9", "= x != 9"), variables={"x": x})
    assert (route(found), found.guesses) == (f"start t g {way} end", 0)


@pytest.mark.parametrize(
    ("to_a", "to_b", "why"),
    [
        ("= x > 5", "= x <= 5", "`x` is not set"),
        ("${x > 5}", "${x <= 5}", "`x` is not set"),
        ("the order is a big one", "it is a small one", "`the order is a big one` is no expr"),
        (None, None, "no condition decides"),
    ],
)
def test_a_guess_says_why_it_was_needed(tmp_path, to_a, to_b, why):
    (guess,) = guesses(walk(tmp_path, *split(to_a, to_b)))
    assert guess.startswith(f"it takes the flow to a, as {why}")


def test_a_condition_that_is_known_to_be_false_is_never_guessed(tmp_path):
    found = walk(tmp_path, *split("= x > 5", "= y > 5"), variables={"x": 1})
    assert route(found) == "start t g b end"


def test_a_gateway_with_no_way_out_is_passed_only_if_a_task_could_have_changed_that(tmp_path):
    def after(task):
        return walk(tmp_path, *split("= x = 1", "= x = 2", task), variables={"x": 0})

    assert "No condition holds" in after(script("t", "y = 1")).obstacle
    assert guesses(after('<userTask id="t"/>')) == [
        "it takes the flow to a, though no condition holds yet"
    ]


def test_an_inclusive_gateway_takes_every_doubtful_flow(tmp_path):
    found = walk(tmp_path, *split("= x", "= y", kind="inclusiveGateway"))
    assert (found.passed_by, found.guesses) == ([], 2)


def test_it_prefers_a_good_end_and_then_the_longer_way(tmp_path):
    found = walk(
        tmp_path,
        START + END + many("task", "a b c d e") + '<exclusiveGateway id="g"/>',
        '<endEvent id="bad"><errorEventDefinition errorRef="E"/></endEvent>',
        path("start g a b c bad") + path("g end") + path("g d e end"),
        beside=['<error id="E" errorCode="NO"/>'],
    )
    assert route(found) == "start g d e end"


def test_a_doubtful_loop_is_gone_round_once(tmp_path):
    assert route(walk(tmp_path, *rework("= not(ok)", "= ok"))) == "start t g t g end"


def test_a_loop_whose_variables_stand_still_is_left(tmp_path):
    found = walk(tmp_path, *rework("= not(ok)", "= ok"), variables={"ok": False})
    assert guesses(found) == ["it takes the flow to end, to get out of the loop"]


@pytest.mark.parametrize(("goal", "n", "guessed"), [(70, 70, 0), (10**9, MOST_PASSES + 1, 1)])
def test_a_counting_loop_runs_its_course_up_to_a_limit(tmp_path, goal, n, guessed):
    parts = rework(f"= n < {goal}", f"= n >= {goal}", script("t", "n = n + 1"))
    found = walk(tmp_path, *parts, variables={"n": 0})
    assert (found.result, found.guesses) == ({"n": n}, guessed)


@pytest.mark.parametrize(
    ("variables", "passes", "guess"),
    [({}, 1, "it makes one pass"), ({"__dirty__": True}, 2, "it ends, though")],
)
def test_a_while_step_ends(tmp_path, variables, passes, guess):
    book = books.playbook(
        "while",
        **{"while": books.loop("__dirty__:value = true", "scan")},
        scan=books.action("done"),
        done=books.END,
    )
    found = walk_book(tmp_path, book, variables=variables)
    assert route(found) == f"start while {'scan done ' * passes}end"
    assert guesses(found)[0].startswith(guess)


@pytest.mark.parametrize(("variables", "items", "guessed"), [({}, 1, 1), ({"xs": [1, 2, 3]}, 3, 0)])
def test_an_unknown_collection_has_one_item(tmp_path, variables, items, guessed):
    over = extensions('<zeebe:loopCharacteristics inputCollection="= xs" inputElement="x"/>')
    loop = f"<multiInstanceLoopCharacteristics>{over}</multiInstanceLoopCharacteristics>"
    found = walk(tmp_path, chain(f'<userTask id="a">{loop}</userTask>'), variables=variables)
    assert (len(deeds(found)), found.guesses) == (items, guessed)


def test_a_script_that_lacks_a_variable_sets_nothing(tmp_path):
    found = walk(tmp_path, chain(script("a", "y = x + 1")))
    assert (found.result, guesses(found)) == ({}, ["its script sets nothing, as `x` is not set"])


def test_a_timer_with_no_time_is_a_guess_only_if_it_fires(tmp_path):
    found = walk(
        tmp_path,
        chain(f'<intermediateCatchEvent id="rest">{timer("= wait")}</intermediateCatchEvent>'),
        '<userTask id="a"/>' + path("start a end"),
        f'<boundaryEvent id="late" attachedToRef="a">{timer("two days")}</boundaryEvent>',
        flow("late", "end"),
    )
    assert guesses(found) == ["its time comes, though `wait` is not set"]


def test_a_race_in_a_loop_tries_each_event(tmp_path):
    found = walk(
        tmp_path,
        START + END + '<eventBasedGateway id="g"/><receiveTask id="paid" messageRef="M"/>',
        f'<intermediateCatchEvent id="week">{timer("P7D")}</intermediateCatchEvent>',
        path("start g week g paid end"),
        beside=['<message id="M" name="Payment"/>'],
    )
    assert route(found) == "start g week g paid end"


def test_a_conditional_event_is_awaited_like_any_other(tmp_path):
    low = formal("condition", "= stock < 5")
    low = f"<conditionalEventDefinition>{low}</conditionalEventDefinition>"
    found = walk(
        tmp_path, chain(f'<intermediateCatchEvent id="low">{low}</intermediateCatchEvent>')
    )
    assert (deeds(found), found.result) == (["would wait until `= stock < 5`"], {})
