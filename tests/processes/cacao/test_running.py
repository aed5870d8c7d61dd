"""Each type of step, and the shapes that real playbooks give them, run for real."""

import asyncio

import pytest

import perdure
from tests.processes.cacao.books import (
    END,
    action,
    branch,
    declare,
    loop,
    parallel,
    playbook,
    step,
    variables,
)
from tests.support.sites import recorded, result_of
from tests.support.stores import until


def count(job):
    return {"__n__": job.variables["__n__"] + 1}


async def test_a_while_loop_counts_each_pass_once_and_then_goes_on(site, desk):
    book = playbook(
        "while",
        variables(n=0),
        **{"while": loop("__n__:value < 3", "count", "after")},
        count=action("passed", out_args=["__n__"]),
        passed=END,
        after=action(),
    )
    execution = await site.start(desk.load(book, {"count": count}), {})
    assert await result_of(execution) == {"__n__": 3}
    assert desk.done == ["count", "count", "count", "after"]
    assert len(await recorded(execution, "InvokeCompleted")) == 4


async def test_a_parallel_step_goes_on_once_after_all_its_branches(calm_site, desk):
    book = playbook(
        "split",
        split=parallel("a", "b", "c", then="after"),
        after=action(),
        **{name: action(f"end-{name}") for name in "abc"},
        **{f"end-{name}": END for name in "abc"},
    )
    gate = asyncio.Event()

    async def slow(job):
        await gate.wait()

    execution = await calm_site.start(desk.load(book, {"b": slow, "c": slow}), {})
    await recorded(execution, "InvokeCompleted")
    await calm_site.restart()
    assert desk.done == ["a"]
    gate.set()
    await result_of(execution)
    assert (sorted(desk.done[:3]), desk.done[3:]) == (["a", "b", "c"], ["after"])


def test_a_step_of_an_unknown_type_is_refused_on_load(desk):
    with pytest.raises(perdure.PerdureError, match="not a type of step"):
        desk.load(playbook("a", a=step("for-each", "end")))


YES, NO = "__n__:value = 0", "__n__:value = 9"
AGAIN = "__n__:value < 2"
SHAPES = {
    "an if goes on after its branch": (
        {"s": branch(YES, "a", "b", "z"), "a": action(), "b": action()},
        "a z",
    ),
    "an if with no else goes on": ({"s": branch(NO, "a", then="z"), "a": action()}, "z"),
    "an if with no successor is a fork": ({"s": branch(NO, "a", "z"), "a": action()}, "z"),
    "a branch runs into the successor": (
        {"s": branch(YES, "a", "z", "z"), "a": action("z")},
        "a z",
    ),
    "a branch is the successor": ({"s": branch(NO, "a", "z", "z"), "a": action("z")}, "z"),
    "nested ifs share a successor": (
        {"s": branch(YES, "t", then="z"), "t": branch(YES, "a", then="z"), "a": action("z")},
        "a z",
    ),
    "a branch goes back to its if": (
        {"s": branch(AGAIN, "count", then="z"), "count": action("s")},
        "count count z",
    ),
    "a branch goes back to before its if": (
        {"s": action("count"), "count": action("t"), "t": branch(AGAIN, "s", then="z")},
        "s count s count z",
    ),
    "a body goes back to its while": (
        {"s": loop(AGAIN, "count", "z"), "count": action("s")},
        "count count z",
    ),
    "a body runs into the successor": (
        {"s": loop(AGAIN, "count", "z"), "count": action("z")},
        "count count z",
    ),
    "a while may never run its body": ({"s": loop(NO, "a", "z"), "a": action()}, "z"),
    "two blocks share a step": (
        {"s": branch(YES, "count", then="t"), "t": loop(AGAIN, "count", "z"), "count": action()},
        "count count z",
    ),
    "parallel branches run into the successor": (
        {"s": parallel("a", "b", then="z"), "a": action("z"), "b": action("z")},
        "a+b z",
    ),
    "parallel branches meet with no successor": (
        {
            "s": parallel("a", "t", "u"),
            "a": action("c"),
            "c": action("z"),
            "t": branch(YES, "b", "z"),
            "u": branch(NO, "b", "z"),
            "b": action("z"),
        },
        "a+b+c z",
    ),
    "a branch that ends elsewhere is not waited for": (
        {"s": parallel("a", "t"), "a": action("z"), "t": branch(NO, "z", "end")},
        "a z",
    ),
    "nested parallel branches meet": (
        {"s": parallel("a", "t"), "t": parallel("b", "c"), **dict.fromkeys("abc", action("z"))},
        "a+b+c z",
    ),
    "two ways lead into a parallel step": (
        {"s": branch(YES, "t", "a"), "a": action("t"), "t": parallel("b", "c")}
        | dict.fromkeys("bc", action("z")),
        "b+c z",
    ),
    "parallel branches meet in a loop": (
        {
            "s": parallel("a", "b"),
            "a": action("count"),
            "b": action("count"),
            "count": action("t"),
            "t": branch(AGAIN, "s", "z"),
        },
        "a+b count a+b count z",
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
async def test_each_step_runs_as_often_as_its_author_meant(calm_site, desk, shape):
    steps, expected = SHAPES[shape]
    book = playbook("s", variables(n=0), **steps, z=action())
    await calm_site.run(desk.load(book, {"count": count} if "count" in steps else {}), {})
    done = iter(desk.done)
    stages = ["+".join(sorted(next(done) for _ in it.split("+"))) for it in expected.split()]
    assert [*stages, *done] == expected.split()


@pytest.mark.parametrize(
    ("value", "ran"),
    [(1, "a"), ("1", "a"), ("it's a \\", "b"), (True, "c"), ("default", "d"), (2, "d")],
)
async def test_a_switch_picks_the_case_of_its_value(calm_site, desk, value, ran):
    cases = {"default": "d", "1": "a", "it's a \\": "b", "true": "c"}
    pick = step("switch-condition", "z", switch="__x__:value", cases=cases)
    book = playbook("pick", pick=pick, **dict.fromkeys("abcdz", action()))
    await calm_site.run(desk.load(book), {"__x__": value})
    assert desk.done == [ran, "z"]


async def test_a_switch_with_no_case_for_its_value_goes_on(calm_site, desk):
    pick = step("switch-condition", "z", switch="__x__", cases={"1": "a"})
    book = playbook("pick", pick=pick, a=action(), z=action())
    await calm_site.run(desk.load(book), {"__x__": 2})
    assert desk.done == ["z"]


async def test_declared_values_have_their_types_and_yield_to_the_input(calm_site, desk):
    header = variables(
        n=5,
        flag=True,
        text="5",
        given=1,
        ratio={"type": "float", "value": "0.5"},
        table={"type": "dictionary", "value": '{"a": [1]}'},
        blank={"type": "integer", "value": ""},
        fixed={"type": "string", "value": "file", "constant": True},
        passed={"type": "string", "value": "", "constant": True, "external": True},
    )
    given = {"__given__": 2, "__fixed__": "input", "__passed__": "input"}
    assert await calm_site.run(desk.load(playbook("end", header)), given) == {
        "__n__": 5,
        "__flag__": True,
        "__text__": "5",
        "__given__": 2,
        "__ratio__": 0.5,
        "__table__": {"a": [1]},
        "__fixed__": "file",
        "__passed__": "input",
    }


async def test_a_constant_cannot_be_changed(calm_site, desk):
    header = variables(n={"type": "integer", "value": "1", "constant": True})
    with pytest.raises(perdure.Held, match="__n__ is a constant"):
        await calm_site.run(desk.load(playbook("a", header, a=action()), {"a": count}), {})


async def test_an_external_variable_that_is_not_given_fails_where_it_is_used(calm_site, desk):
    header = variables(n={"type": "integer", "external": True})
    book = playbook("a", header, a=action("test"), test=branch(YES, "end"))
    with pytest.raises(perdure.Held, match=r"At test.*__n__"):
        await calm_site.run(desk.load(book), {})
    assert desk.done == ["a"]


async def test_step_variables_stay_inside_and_out_args_choose_what_leaves(calm_site, desk):
    book = playbook(
        "a",
        variables(n=1),
        a=action("b", step_variables=declare(n=10, kept=0), out_args=["__kept__", "__unset__"]),
        b=action(step_variables=declare(own=1)),
    )
    handlers = {
        "a": lambda job: {"__kept__": job.variables["__n__"], "__n__": 2, "__dropped__": 1},
        "b": {"__own__": 2, "__any__": 3},
    }
    result = await calm_site.run(desk.load(book, handlers), {})
    assert result == {"__n__": 1, "__kept__": 10, "__any__": 3}


async def test_a_whiles_own_variables_seed_its_condition(site, desk):
    book = playbook(
        "repeat",
        repeat=loop("__n__:value != '3'", "count", step_variables=declare(n=0, inner=1)),
        count=action(step_variables=declare(n={"type": "integer"}), out_args=["__n__"]),
    )
    assert await site.run(desk.load(book, {"count": count}), {"__n__": 3}) == {"__n__": 3}
    assert desk.done == ["count"] * 3


async def test_a_called_playbook_gets_in_args_and_gives_out_args(site, desk):
    inner = playbook("look", {"id": "inner"}, look=action())
    call = step(
        "playbook-action", "end", playbook_id="inner", in_args=["__n__"], out_args=["__seen__"]
    )
    handlers = {"look": lambda job: {"__seen__": sorted(job.variables), "__n__": 0, "__more__": 1}}
    outer = playbook("call", variables(n=1, private=2), call=call)
    workflow = desk.load(outer, handlers, calls=[desk.save(inner, "inner.json")])
    assert await site.run(workflow, {}) == {"__n__": 1, "__private__": 2, "__seen__": ["__n__"]}


async def test_a_handler_can_stand_in_for_a_called_playbook(calm_site, desk):
    book = playbook("call", call=step("playbook-action", "end", playbook_id="elsewhere"))
    assert await calm_site.run(desk.load(book, {"call": {"__n__": 1}}), {}) == {"__n__": 1}


async def test_a_delay_comes_first_and_is_no_part_of_the_timeout(site, desk):
    book = playbook("a", a=action(delay=7_200_000, timeout=3_600_000))
    execution = await site.start(desk.load(book), {})
    await recorded(execution, "TimerScheduled")
    assert desk.done == []
    site.clock.skip(7200)
    await result_of(execution)
    assert desk.done == ["a"]


async def test_a_message_trigger_starts_the_playbook(calm_site, desk):
    book = playbook("a", a=action())
    book["workflow"]["start"]["step_extensions"] = {
        "trigger": {"kind": "message", "subject": "alert"}
    }
    seen = []
    await calm_site.serve(desk.load(book, {"a": lambda job: seen.append(job.variables)}))
    await calm_site.client.publish("alert", {"__host__": "db-1"})
    await until(lambda: seen)
    assert seen == [{"__host__": "db-1"}]


async def test_a_timer_trigger_starts_the_playbook(calm_site, desk):
    book = playbook("a", a=action())
    trigger = {"kind": "timer", "schedule": "R/PT1H"}
    book["workflow"]["start"]["step_extensions"] = {"trigger": trigger}
    await calm_site.serve(desk.load(book))
    await until(lambda: desk.done or calm_site.clock.skip(60))


async def test_a_called_playbook_may_have_a_constant_of_the_same_name(site, desk):
    def header(team):
        return variables(team={"type": "string", "value": team, "constant": True})

    inner = playbook("look", header("red") | {"id": "inner"}, look=action())
    call = step("playbook-action", "end", playbook_id="inner")
    handlers = {"look": lambda job: {"__seen__": job.variables["__team__"]}}
    outer = playbook("call", header("blue"), call=call)
    workflow = desk.load(outer, handlers, calls=[desk.save(inner, "inner.json")])
    assert await site.run(workflow, {}) == {"__team__": "blue", "__seen__": "red"}


@pytest.mark.parametrize(("kind", "ran"), [("string", "b"), ("float", "a")])
async def test_a_switch_on_a_string_compares_text(calm_site, desk, kind, ran):
    pick = step("switch-condition", "end", switch="__x__:value", cases={"1.1": "a", "1.10": "b"})
    header = variables(x={"type": kind, "value": "1.10"})
    await calm_site.run(desk.load(playbook("pick", header, pick=pick, a=action(), b=action())), {})
    assert desk.done == [ran]
