"""The built-in functions."""

import random
import re
from pathlib import Path

import pytest

from perdure.feel import evaluate
from perdure.feel.builtins import BUILTINS

CASES = r"""
[abs(), abs(1, 2), abs(m: 1), abs(n: 1, n: 2), abs("1"), abs([-1])] => [null, null, null, null, null, 1]
[number("1 000,5", " ", ","), number("12"), number("1_0"), number("NaN")] => [1000.5, 12, null, null]
[range("[-1..2)"), range("[2..1]"), range("[a..b]"), range("[1..")] => [[-1..2), null, null, null]
[all(), all([]), any(false, null), and([true]), or(false, true)] => [null, true, null, true, true]
[is(1, 1.0), is(@"10:00:00Z", @"11:00:00+01:00"), is(null, null)] => [true, false, true]
[is defined(x), get or else(x, 1), assert(1, false), fromAi(2, "b")] => [false, 1, null, 2]
[decimal(2.5, 0), decimal(1250, -2), floor(-1.51, 1), ceiling(1.01)] => [2, 1200, -1.6, 2]
[round up(1.01, 1), round half down(1.5, 0), decimal(1, 1e9)] => [1.1, 1, null]
[modulo(-12, 5), modulo(1e100, 7), odd(-3), even(1e50)] => [3, 4, true, true]
[sqrt(16), log(1), exp(0), log(0), exp(1e9)] => [4, 0, 1, null, null]
[sum(1, 2), mean([1, 2]), median(3, 1, 2, 4), product(2, 3), sum([])] => [3, 1.5, 2.5, 6, null]
[stddev(1, 2, 3), mode(2, 1, 2, 1, 3), mean([]), median([])] => [1, [1, 2], null, null]
[min("b", "a"), max([@"P1D", @"PT1H"]), min(1, "a"), max([])] => ["a", P1D, null, null]
[substring("a🐎c", 2, 1), substring("abc", -2), substring("abc", 0)] => ["🐎", "bc", null]
[trim(" a "), is blank(" "), to base64("é"), from base64("w6k=")] => ["a", true, "w6k=", "é"]
[starts with("ab", "a"), ends with("ab", "a"), string length("")] => [true, false, 0]
[string join(["a", null, "b"], "-", "<", ">"), string join([1])] => ["<a-b>", null]
[split("a, b,", ",\s*"), extract("a1 b22", "\d+")] => [["a", "b", ""], ["1", "22"]]
[replace("ab", "(a)(b)", "$2\$$12"), replace("a", "a", "$")] => ["b$a2", null]
[replace("a.b", ".", "$", "q"), matches("A\nb", "^a.B$", "is")] => ["a$b", true]
[matches("e", "[a-z-[aeiou]]"), matches("É", "\p{Lu}"), matches("a", "(")] => [false, true, null]
[matches("a\nb", "^b", "m"), matches("ab", "a b", "x"), matches("a", "a", "z")] => [true, true, null]
[matches("abab", "^(ab)\1$"), matches("a cat", "\bcat\b")] => [true, true]
[sublist([1, 2, 3], -2, 1), remove([1, 2], 3), insert before([1], 1, 0)] => [[2], null, [0, 1]]
[append([1], 2, [3]), concatenate([1], [2]), reverse([1, 2])] => [[1, 2, [3]], [1, 2], [2, 1]]
[union([1, 1.0], [true, 2]), distinct values([{a: 1}, {a: 1}])] => [[1, true, 2], [{a: 1}]]
[duplicate values([1, 2, 1, 1]), index of([1, 2, 1], 1)] => [[1], [1, 3]]
[flatten([[1, [2]], 3]), partition([1, 2, 3], 2)] => [[1, 2, 3], [[1, 2], [3]]]
[count([]), is empty([]), list contains([null], null)] => [0, true, true]
[sort([2, 3, 1]), sort([2, 3, 1], function(a, b) a > b)] => [[1, 2, 3], [3, 2, 1]]
[sort([2, 1], before), sort([2, "a"], function(a, b) a < b)] => [[1, 2], null]
list replace([1, 5], function(item, newItem) item < newItem, 3) => [3, 5]
[get value({a: {b: 1}}, ["a", "b"]), get entries({a: 1})] => [1, [{key: "a", value: 1}]]
[put({}, "a", 1), context put({a: {}}, ["a", "b"], 2)] => [{a: 1}, {a: {b: 2}}]
[context merge({a: 1}, {a: 2}), context([{key: "a"}])] => [{a: 2}, null]
to json({a: [1.50, null, "é\n"], b: @"P1D"}) => {"a":[1.5,null,"é\n"],"b":"P1D"}
[from json("{\"a\": [0.1]}"), from json("NaN"), from json("{")] => [{a: [0.1]}, null, null]
[date(2023, 2, 29), time(1, 2, 3.5, @"-PT1H"), time(@"2020-01-01")] => [null, 01:02:03.5-01:00, 00:00:00Z]
date and time(@"2020-07-01T12:00:00Z", "Europe/Berlin") => 2020-07-01T14:00:00@Europe/Berlin
date and time("2020-07-01T14:00:00+02:00[Europe/Berlin]") => 2020-07-01T14:00:00@Europe/Berlin
[day of week(@"-0400-01-01"), week of year(@"2021-01-03")] => ["Saturday", 53]
[last day of month(@"2100-02-01"), day of year(@"2024-12-31")] => [2100-02-28, 366]
[cycle(3, @"PT1H"), cycle(@"P1M"), cycle(1.5, @"P1D")] => ["R3/PT1H", "R/P1M", null]
years and months duration(@"2020-01-31", @"2021-03-30") => P1Y1M
[before(1, (1..2]), before(1, [1..2]), after([2..3], [1..2)), before(1, "a")] => [true, false, true, null]
[meets([1..2], [2..3]), meets([1..2), [2..3]), met by([2..3], [1..2])] => [true, false, true]
[overlaps([1..2], [2..3]), overlaps([1..2], (2..3]), overlaps(< 2, > 1)] => [true, false, true]
[overlaps before([1..5], (1..5]), overlaps before([1..5], [1..5])] => [true, false]
[overlaps after((1..5], [1..5]), overlaps after([1..5), [1..5])] => [true, false]
[finishes(2, [1..2]), finishes(2, [1..2)), finished by([1..3], (1..3])] => [true, false, true]
[includes([1..3], (1..3)), includes((1..3], 1), during(point: 2, range: [1..3])] => [true, false, true]
[starts(1, [1..2]), starts((1..2], [1..3]), started by([1..3], [1..2))] => [true, false, true]
[coincides(1, 1), coincides([1..2], [1..2)), coincides(1, [1..1])] => [true, false, null]
[before(range: [1..2), point: 2), before(point: 2, range: [1..2)), after(range: [3..4], point: 2)] => [true, false, true]
[during(range: [1..3], point: 2), substring(length: 1, start position: 2, string: "abc")] => [true, "b"]
[range("(..2]"), range(" ] .. 2)"), range("[-1..)"), range("(\"a\"..[")] => [<= 2, < 2, >= -1, > "a"]
[range("(..)"), range("[..2]"), range("[1..]"), range("(..true]"), range("(null..2]")] => [null, null, null, null, null]
[substring("abc", 4), substring("abc", -4), substring("abc", 3, 9), substring("abc", -3)] => [null, null, "c", "abc"]
[time("T23:59:00"), time("TT23:59:00"), date and time("2020-01-01TT23:59:00")] => [23:59:00, null, null]
[append(list: [1], items: 2), append(list: [1], item: 2), concatenate(lists: [1])] => [[1, 2], [1, 2], [1]]
to json(@"2024-07-01T08:00:00@Europe/Paris") => "2024-07-01T08:00:00+02:00[Europe/Paris]"
date and time(from json(to json(@"1900-01-01T08:00:00@Europe/Paris"))) => 1900-01-01T08:00:00@Europe/Paris
"""  # noqa: E501


@pytest.mark.parametrize("case", CASES.strip().splitlines())
def test_value(case):
    text, expected = case.split(" => ")
    assert evaluate(f"string({text})") == expected


def test_regular_expressions_agree_with_pythons():
    rng = random.Random(0)

    def pattern(depth):
        atoms = ["a", "b", ".", "[ab]", "[^a]"]
        if depth:
            atoms += [f"(c{pattern(depth - 1)})", f"(?:a|b{pattern(depth - 1)})"]
        quantifiers = ["", "", "*", "+", "?", "*?", "+?", "{2}", "{1,2}", "{0,2}?", "{1,}"]
        return "".join(rng.choice(atoms) + rng.choice(quantifiers) for _ in range(2))

    for _ in range(500):
        regex, text = f"([abc]{pattern(2)})", "".join(rng.choices("abc", k=12))
        found = evaluate('replace(text, regex, "<$1>")', {"text": text, "regex": regex})
        assert found == re.sub(regex, r"<\1>", text), (regex, text)


def test_the_manual_names_every_built_in():
    manual = (Path(__file__).parents[2] / "docs" / "feel.md").read_text(encoding="utf-8")
    assert [name for name in BUILTINS if f"`{name}`" not in manual] == []
