import pytest

from perdure.errors import BpmnError, InvalidProcess
from perdure.processes import dry_run
from perdure.processes.itinerary import VISITS_KEPT
from tests.processes.bpmn.files import chain, flow, formal, process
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
    walk_file,
)
from tests.support import corpus

ERROR = '<error id="E" errorCode="NO"/>'
RAISES = '<errorEventDefinition errorRef="E"/>'


def test_each_wait_is_described_and_answered_at_once(tmp_path):
    found = walk(
        tmp_path,
        chain(
            '<serviceTask id="charge"/>',
            '<userTask id="approve"/>',
            f'<intermediateCatchEvent id="rest">{timer("P30D")}</intermediateCatchEvent>',
            '<receiveTask id="paid" messageRef="M"/>',
            script("count", "n = n + 1"),
        ),
        beside=['<message id="M" name="Payment"/>'],
        variables={"n": 1},
    )
    assert deeds(found) == [
        "would call a handler for 'serviceTask'",
        "would wait for a person",
        "would wait for the timer P30D",
        "would wait for the message 'Payment'",
        "sets n to 2",
    ]
    assert (found.result, found.guesses) == ({"n": 2}, 0)


def test_a_handler_takes_the_place_of_a_script(tmp_path):
    found = walk(tmp_path, chain(script("count", "n = 1")), handled=["count"])
    assert (deeds(found), found.result) == (["would call its handler"], {})


def test_elements_go_by_their_label_or_else_their_kind(tmp_path):
    found = walk(tmp_path, chain('<task id="a" name="Pack&#10; it"/>', '<parallelGateway id="g"/>'))
    assert [it.name for it in found.visits] == ["Start", "Pack it", "Gateway", "End"]


def test_calls_and_sub_processes_are_walked_one_level_in(tmp_path):
    inner = chain('<callActivity id="call" calledElement="q"/>', start="s1", end="e1")
    found = walk(
        tmp_path,
        chain(f'<subProcess id="sub">{inner}</subProcess>'),
        beside=[process(chain(script("set", "x = 1"), start="s2", end="e2"), name="q")],
    )
    assert route(found) == "start sub s1 call s2 set e2 e1 end"
    assert [it.depth for it in found.visits] == [0, 0, 1, 1, 2, 2, 2, 1, 0]
    assert found.result == {"x": 1}


@pytest.mark.parametrize(("called", "why"), [("p", "deep enough"), ("q", "not in these files")])
def test_a_call_that_cannot_be_followed_is_passed_over(tmp_path, called, why):
    found = walk(tmp_path, chain(f'<callActivity id="call" calledElement="{called}"/>'))
    assert why in deeds(found)[-1]
    assert found.result == {}


def test_an_error_of_a_called_process_reaches_its_boundary_event(tmp_path):
    failing = f'<startEvent id="s"/><endEvent id="e">{RAISES}</endEvent>{path("s e")}'
    found = walk(
        tmp_path,
        chain('<callActivity id="call" calledElement="q"/>', '<task id="ship"/>'),
        f'<boundaryEvent id="caught" attachedToRef="call">{RAISES}</boundaryEvent>',
        '<task id="refund"/>' + path("caught refund end"),
        beside=[process(failing, name="q"), ERROR],
    )
    assert route(found).endswith("refund end")
    assert found.passed_by == ["ship"]


def test_an_uncaught_error_ends_it_as_it_would_a_real_run(tmp_path):
    parts = START, f'<endEvent id="end">{RAISES}</endEvent>', path("start end")
    held = walk(tmp_path, *parts, beside=[ERROR])
    failed = walk(tmp_path, *parts, beside=[ERROR], on_failure="fail")
    assert "Nothing catches the error NO" in held.obstacle
    assert isinstance(failed.error, BpmnError)
    assert held.result is failed.result is None


def test_a_script_that_fails_on_real_values_stops_it(tmp_path):
    found = walk(tmp_path, chain(script("share", "y = 1 / x")), variables={"x": 0})
    assert "Cannot evaluate `y = 1 / x`" in found.obstacle


def test_a_deadlock_names_what_the_join_lacks(tmp_path):
    found = walk(
        tmp_path,
        START + END + many("task", "a b") + '<exclusiveGateway id="g"/><parallelGateway id="j"/>',
        path("start g a j end") + path("g b j"),
    )
    assert found.obstacle == "At j: On this path it would wait for ever for a token from b."


def test_a_task_that_needs_two_tokens_says_so(tmp_path):
    assert "needs 2 tokens" in walk(tmp_path, chain('<task id="a" startQuantity="2"/>')).obstacle


@pytest.mark.parametrize("body", ['<task id="b"/>', script("b", "n = n + 1")])
def test_a_loop_with_no_way_out_is_named(tmp_path, body):
    found = walk(tmp_path, START, '<task id="a"/>', body, path("start a b a"), variables={"n": 0})
    assert found.obstacle == "At a: On this path it would go round for ever."


def test_a_loop_that_multiplies_its_tokens_ends(tmp_path):
    found = walk(tmp_path, START, END, many("task", "a b"), path("start a a b a") + path("b end"))
    assert "go round for ever" in found.obstacle


def test_a_boundary_event_ends_what_nothing_else_would(tmp_path):
    inner = '<startEvent id="s"/>' + many("task", "a b") + path("s a b a")
    found = walk(
        tmp_path,
        chain(f'<subProcess id="poll">{inner}</subProcess>'),
        f'<boundaryEvent id="late" attachedToRef="poll">{timer("PT1H")}</boundaryEvent>',
        flow("late", "end"),
    )
    assert route(found).endswith("late end")
    assert guesses(found) == ["it happens, as nothing else would end this"]


def repeated(times):
    loop = formal("loopCardinality", times)
    loop = f"<multiInstanceLoopCharacteristics>{loop}</multiInstanceLoopCharacteristics>"
    return chain(f'<userTask id="a">{loop}</userTask>')


def test_only_the_first_visits_to_an_element_are_kept(tmp_path):
    found = walk(tmp_path, repeated(25))
    assert (route(found).split().count("a"), found.left_out) == (VISITS_KEPT, 25 - VISITS_KEPT)


def test_its_work_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(dry_run, "MOST_WORK", 100)
    assert "as far as a dry run goes" in walk(tmp_path, repeated(200)).obstacle


def test_a_step_is_one_visit_with_its_delay_and_its_time_out(tmp_path):
    book = books.playbook(
        "if",
        books.variables(n=7),
        **{"if": books.branch("__n__:value > 5", "act", then="end")},
        act=books.action("done", delay=2000, timeout=5000),
        done=books.END,
    )
    found = walk_book(tmp_path, book)
    assert route(found) == "start if act done end"
    assert deeds(found) == ["would wait for the timer PT2.000S", "would ask a person: Do it"]


def test_a_command_tells_of_the_variables_that_it_lacks(tmp_path):
    command = {"type": "bash", "command": "echo __a__:value __b__:value __main__"}
    book = books.playbook("act", act=books.action(commands=[command]))
    found = walk_book(tmp_path, book, variables={"__a__": "x"})
    assert guesses(found) == ["`__b__` gets set before this, or it would fail"]


@pytest.mark.parametrize(
    ("part", "pattern", "refused", "stopped"),
    [("bpmn", "*.bpmn", 1, 6), ("cacao", "*/*.json", 1, 0)],
)
def test_real_files_walk_to_an_end_unless_they_deadlock(part, pattern, refused, stopped):
    walks, refusals = [], []
    for file in corpus.require(part).rglob(pattern):
        try:
            walks += [] if "schemas" in file.parts else [walk_file(file)]
        except InvalidProcess:
            refusals.append(file.name)
    obstacles = [it.obstacle for it in walks if it.result is None]
    assert walks
    assert len(refusals) == refused, refusals
    assert len(obstacles) == stopped, obstacles
    assert all("would wait for ever" in it for it in obstacles)
