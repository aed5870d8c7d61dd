"""What is refused, what only gets a warning, and where each is said to be."""

import msgspec
import pytest

from tests.processes.cacao.books import (
    AGENT,
    action,
    branch,
    declare,
    errors,
    line_of,
    loop,
    parallel,
    playbook,
    reading,
    step,
    variables,
)

KNOWN = variables(n=1)


def test_a_sound_playbook_has_no_problems():
    found = reading(playbook("a", KNOWN, a=branch("[__n__:value = 1]", "b"), b=action()))
    assert (found.problems, found.nodes, found.flows) == ([], 4, 0)
    assert found.drawing


@pytest.mark.parametrize(
    ("faulty", "text", "words"),
    [
        (action("ends"), '"ends"', "Did you mean `end`?"),
        (parallel("end", "gone"), "next_steps", "`gone`, which is not in `workflow`"),
        (step("single", "end"), '"single"', "not a type of step"),
        (action(on_failure="end"), "on_failure", "cannot be combined with `on_failure`"),
        (action() | {"on_success": "end"}, "on_success", "cannot be combined with `on_success`"),
        (step("end", "end"), '"on_completion": "end"', "An end step cannot"),
        (action(timeout="soon"), "timeout", "milliseconds"),
        (action(delay=-1), "delay", "milliseconds"),
        (action(out_args=[1]), "out_args", "list of texts"),
        (action(step_variables=["__x__"]), "step_variables", "must be an object"),
        (step("playbook-action", "end"), '"a": {', "`playbook_id`"),
        (parallel(), '"a": {', "no branches"),
        (loop("__n__:value = 1", None), '"a": {', "`on_true`"),
        (branch("__n__:value = 1", ["end", "start"]), "on_true", "several steps"),
        (step("switch-condition", "end", switch="__n__:value"), '"a": {', "no `cases`"),
    ],
)
def test_a_faulty_step_is_an_error_on_its_line(faulty, text, words):
    book = playbook("a", KNOWN, a=faulty)
    (error,) = errors(reading(book))
    assert (error.element, error.line, error.process) == ("a", line_of(book, text), book["id"])
    assert words in error.message
    assert not error.guessable


@pytest.mark.parametrize(
    "unclear",
    [
        branch(None, "end"),
        branch("Is the host infected?", "end"),
        loop("__n__:value <", "end"),
        step("switch-condition", "end", cases={"1": "end"}),
        step("switch-condition", "end", switch="how bad is it", cases={"1": "end"}),
    ],
)
def test_a_missing_or_faulty_condition_is_an_error_that_a_dry_run_can_pass(unclear):
    found = reading(playbook("a", a=unclear))
    assert [(it.element, it.guessable) for it in errors(found)] == [("a", True)]
    assert found.processes


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ({"revoked": True}, "revoked"),
        ({"spec_version": "1.1"}, "Convert it"),
        ({"workflow_start": "gone"}, "`gone`"),
        ({"workflow": {}}, "no steps"),
    ],
)
def test_a_faulty_playbook_is_an_error(header, words):
    (error,) = errors(reading(playbook("end", header)))
    assert words in error.message


@pytest.mark.parametrize(
    ("header", "steps", "words"),
    [
        ({"created_by": None}, {}, "lacks `created_by`"),
        ({"spec_version": "2.0"}, {}, "is read as `cacao-2.0`"),
        ({"workflow_start": None}, {}, "no `workflow_start`"),
        ({"workflow_exception": "gone"}, {}, "nothing handles a failure"),
        ({"workflow_exception": "end"}, {}, "as if it had succeeded"),
        ({"valid_until": "2001-01-01T00:00:00.000Z"}, {}, "expired at 2001"),
        ({"valid_from": "2999-01-01T00:00:00.000Z"}, {}, "not valid until 2999"),
        ({"valid_from": "Monday"}, {}, "not a time"),
        ({"playbook_variables": {"n": {"type": "string"}}}, {}, "Name it `__n__`"),
        (variables(n={"type": "integer", "value": "1.5"}), {}, "not a whole number"),
        ({"agent_definitions": {AGENT: {"type": "robot"}}}, {}, "as its id says"),
        ({}, {"a": action(None)}, "Nothing follows it"),
        ({}, {"a": action("a")}, "No path leads from here to an end"),
        ({}, {"b": action()}, "never runs"),
        ({}, {"a": action(time_out=5)}, "Did you mean `timeout`?"),
        ({}, {"a": action(on_true="end")}, "ignores `on_true`"),
        ({}, {"a": branch("__typo__:value = 1", "end")}, "`__typo__` is not declared"),
        (
            variables(n={"type": "string", "value": "x", "constant": True}),
            {"a": action(out_args=["__n__"])},
            "is a constant",
        ),
    ],
)
def test_what_is_amiss_but_clear_is_a_warning(header, steps, words):
    found = reading(playbook("a", header, **{"a": action(), **steps}))
    assert errors(found) == []
    assert found.processes
    assert any(words in it.message for it in found.problems), found.problems


def test_unknown_properties_and_extensions_change_nothing():
    extension = {"extension-definition--1": {"type": "anything"}}
    found = reading(playbook("a", {"x_vendor": 1}, a=action(x_tag=[1], step_extensions=extension)))
    assert found.problems == []


@pytest.mark.parametrize("trigger", [{"kind": "timer", "schedule": "often"}, {"kind": "webhook"}])
def test_a_trigger_that_could_never_come_is_an_error(trigger):
    book = playbook("end")
    book["workflow"]["start"]["step_extensions"] = {"trigger": trigger}
    assert [it.element for it in errors(reading(book))] == ["start"]


def test_a_long_playbook_is_read_without_recursion():
    steps = {f"s{n}": action(f"s{n + 1}") for n in range(2000)}
    assert reading(playbook("s0", **steps, s2000=action())).problems == []


def test_blocks_may_not_nest_without_bound():
    steps = {f"s{n}": loop("__n__:value = 1", f"s{n + 1}") for n in range(60)}
    (error,) = errors(reading(playbook("s0", KNOWN, **steps, s60=action())))
    assert "more than 50 deep" in error.message


def test_shared_steps_may_not_multiply_without_bound():
    steps = {}
    for n in range(40):
        steps[f"s{n}"] = parallel(f"left{n}", f"right{n}")
        steps[f"left{n}"] = steps[f"right{n}"] = loop("__n__:value = 1", f"s{n + 1}")
    (error,) = errors(reading(playbook("s0", KNOWN, **steps, s40=action())))
    assert "share steps" in error.message


def test_no_credential_is_left_in_the_model_the_drawing_or_the_problems():
    def target(login):
        return {"type": "http-api", "address": {"url": ["http://127.0.0.1/"]}} | login

    header = {
        "authentication_info_definitions": {
            "plain": {"type": "http-basic", "user_id": "me", "password": "hush-1"},
            "named": {"type": "oauth2", "token": "__token__:value"},
        },
        "target_definitions": {
            "one": target({"authentication_info": "plain"}),
            "two": target({"authentication_info": "named"}),
        },
        **variables(token="hush-2"),
    }
    get = {"type": "http-api", "command": "GET / HTTP/1.1"}
    book = playbook(
        "a",
        header,
        a=action("b", commands=[get], targets=["one", "two"]),
        b=action(
            commands=[get | {"headers": {"Authorization": ["Bearer __key__:value"]}}],
            targets=["one"],
            step_variables=declare(key="hush-3"),
        ),
    )
    found = reading(book)
    assert "hush" not in msgspec.json.encode([found.processes, found.drawing]).decode()
    assert "hush" not in str(found.problems)
    assert {"hush-1", "hush-2", "hush-3"} <= set(found.secrets.values())
