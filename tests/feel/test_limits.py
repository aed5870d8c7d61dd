"""Hostile expressions end soon, with an error of ours."""

import contextlib
import random
import sys

import pytest

from perdure.feel import FeelLimitError, FeelSyntaxError, evaluate
from perdure.feel.builtins import BUILTINS

DOUBLED = "(for i in 1..60 return if i = 1 then [1] else [partial[-1], partial[-1]])[-1]"
DEEP = "(for i in 1..500 return [partial[-1]])[-1]"
WALKS = ["{0}", "{0} = {0}", "string({0})", "flatten({0})", "to json({0})", "union({0})", "{0}.a"]
HOSTILE = {
    "length": ("1" * 100_001, "max_length"),
    "parentheses": ("(" * 5000, "nested"),
    "contexts": ("{a:" * 5000, "nested"),
    "signs": ("-" * 5000, "nested"),
    "tests": ("1 in (" * 5000, "nested"),
    "types": ("1 instance of " + "list<" * 5000, "nested"),
    "recursion": ("{f: function() f(), x: f()}", "max_depth"),
    "callbacks": ("{f: function(a, b) sort([1, 2], f), x: f(1, 2)}", "nested"),
    "loop": ("for i in 1..1e30 return i", "max_steps"),
    "empty loops": ("for i in 1..1e30, j in [] return i", "max_steps"),
    "string": ('{f: function(s) f(s + s), x: f("a")}', "max_s"),
    "list": ("{f: function(l) f(concatenate(l, l)), x: f([1])}", "max_s"),
    "regex repeats": ('matches("a", "((a{999}){999}){999}")', "max_steps"),
    "regex groups": (f'matches("a", "{"(" * 500}")', "nested"),
    "back-references": (f'matches("{"a" * 99}", "(a*)*(a*)*(a*)*\\1\\2\\3b")', "max_steps"),
    "long keys": (f"{{c: {{{'k' * 9000}: 1}}, x: for i in 1..500 return c = c}}.x", "max_steps"),
    "json": (f'from json("{"[" * 5000}")', "nested"),
    **{f"doubled {walk}": (walk.format(DOUBLED), "max_s") for walk in WALKS},
    **{f"deep {walk}": (walk.format(DEEP), "nested") for walk in WALKS},
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_hostile_expression_meets_a_limit(name):
    text, limit = HOSTILE[name]
    with pytest.raises(FeelLimitError, match=limit) as caught:
        evaluate(text, max_steps=30_000)
    assert "Python's stack" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("1 + 1", {"max_length": 4}),
        ("1 + 1", {"max_steps": 2}),
        ('"ab" + "cd"', {"max_size": 3}),
        ("append([1, 2, 3], 4)", {"max_size": 3}),
        ("(function() (function() 1)())()", {"max_depth": 1}),
    ],
)
def test_each_limit_can_be_set(text, limit):
    assert evaluate(text)
    with pytest.raises(FeelLimitError, match=next(iter(limit))):
        evaluate(text, **limit)


def test_long_is_not_deep():
    assert evaluate(" + ".join(["1"] * 10_000)) == 10_000
    assert evaluate("if false then 0 else " * 2000 + "1") == 1
    assert evaluate("{f: function(n) if n = 0 then 0 else 1 + f(n - 1), x: f(900)}.x") == 900
    assert evaluate("(for i in 1..9000 return get or else(partial[-1], 0) + 1)[-1]") == 9000


def test_nested_repeats_do_not_backtrack_without_end():
    assert evaluate('matches(text, "^(a+)+$")', {"text": "a" * 2000 + "!"}) is False


def test_a_caller_with_little_stack_left_gets_a_limit_error():
    def descend(levels):
        return descend(levels - 1) if levels else evaluate("[" * 90 + "]" * 90)

    with pytest.raises(FeelLimitError):
        descend(sys.getrecursionlimit() - 200)


VALUES = r"""
null; true; 0; 1; -1; 2.5; 1e40; 9e6144; -1e-6170; 999999999; ""; "a"; "\ud800"; "(a|\1"; "$1"
"[1..2]"; "P1D"; "Europe/Paris"; "+99:00"; "{}"; []; [1, 2]; ["a", null]; [[1], {a: 1}]; {}; {a: 1}
[1..2]; (< 1); (!= null); [null..1]; abs; (function(a, b) a < b); @"2020-02-29"; @"P1M"; @"-PT1S"
@"-999999999-01-01"; @"999999999-12-31T23:59:59@Asia/Dhaka"; @"0001-01-01T00:00:00+18:00"
@"10:00:00@Europe/Paris"; @"10:00:00"; @"P99999999999999D"; @"P99999999999999999Y"; @"no"; x
"""
FORMS = """
# + #; # - #; # * #; # / #; # ** #; -#; # = #; # < #; # and #; # in #; # in (#, #); #[#]; #(#, #)
[#..#]; [#, #]; {a: #}; # between # and #; for i in #..# return #; some i in # satisfies #
(#).seconds; (#).weekday; (#).time offset; # instance of list<function<date> -> Any>; string(#)
"""


def fuzz(seed, rounds):
    rng = random.Random(seed)
    values, forms = (it.strip().replace("\n", "; ").split("; ") for it in (VALUES, FORMS))
    calls = [
        f"{name}({', '.join('#' * count)})"
        for name, function in BUILTINS.items()
        for count in range(5)
        if function.takes(count)
    ]

    def expression(depth):
        if depth == 0:
            return rng.choice(values)
        first, *rest = rng.choice(rng.choice([forms, calls])).split("#")
        return first + "".join(expression(rng.randrange(depth)) + part for part in rest)

    for _ in range(rounds):
        text = expression(rng.randint(1, 3))
        cut = rng.randrange(len(text))
        damaged = text[:cut] + rng.choice('()[]{}",.:\\`@?\0²') + text[cut + rng.randrange(3) :]
        regex = "".join(rng.choices(r"ab()[]{}|*+?^$\-,12pP.", k=rng.randrange(9)))
        for attempt in (text, damaged, 'replace("ab12", x, x, "ix")'):
            try:
                with contextlib.suppress(FeelSyntaxError, FeelLimitError):
                    str(evaluate(attempt, {"x": regex}, max_steps=2000))
            except Exception as error:
                pytest.fail(f"{attempt!r} with x = {regex!r} raised {error!r}")


@pytest.mark.parametrize("seed", range(3))
def test_nothing_else_is_ever_raised(seed):
    fuzz(seed, 2000)
