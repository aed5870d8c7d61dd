"""The grammar and the operators."""

import pickle

import pytest

from perdure import PerdureError
from perdure.feel import FeelSyntaxError, evaluate

# An expression, and what `string()` makes of its value.
CASES = r"""
1 + 2 * 3 - 4 / 8 => 6.5
-2 ** 2 => 4
2 ** 3 ** 2 => 64
0.1 + 0.2 = 0.3 => true
2 / 3 => 0.6666666666666666666666666666666667
1e30 * 1e10 => 10000000000000000000000000000000000000000
1e-9 => 0.000000001
1 / 0 => null
0 ** -1 => null
10 ** 10 ** 10 ** 10 ** 10 => null
1e99999999999999999999999 => null
1 /* one */ + 1 // two => 2
"a\"\u00e9\U01F40E\ud83d\udc0e\d" => a"é🐎🐎\d
[null and false, null or true, null and true, 1 or false] => [false, true, null, null]
[1 = "1", 1 = null, null = null, true < false, [1] = [1.0]] => [null, false, true, null, true]
if null then 1 else if true then 2 else 3 => 2
5 between 1 and 10 and false => false
[0 between 1 and null, 2 between 1 and null, 3 in [null..2]] => [false, null, false]
1 + 1 instance of number => true
[5 in (< 3, > 4), 5 in (1..5), 5 in ]1..5], 5 in [1..5[] => [true, false, true, false]
[5 in (2 + 3) * 1, 5 in [[1..2], [4..6]], 5 in != 5, 5 in [1, "a"]] => [true, true, false, false]
[5 in (? > 9, odd(?)), 5 in (? > 9), 1 in (null, 1)] => [true, false, true]
[[1..2], ]1..2[, (< 3)] => [[1..2], (1..2), < 3]
{l: [4, 5], r: [1..l[2]]}.r.end => 5
[(1..2].start included, (>= 1).start, (>= 1).end] => [false, 1, null]
[1.."a"] => null
[[1, 2, 3][-1], [1][2], [][1], [][item > 1], 7[1], null[1]] => [3, null, null, [], 7, null]
[{a: 1}, {a: 2}, {b: 3}][a > 1].a => [2]
[{a: 1}, {b: 3}].a => [1, null]
{a: 1, b: a + 1, "c d": {e: b}} => {a: 1, b: 2, "c d": {e: 2}}
{a: 1, a: 2} => null
{a: 5, b: 2, a-b: 9, c: [a-b, a - b]}.c => [9, 3]
{a: 5, b: 2, c: {a-b: 9}, d: a-b}.d => 3
{rock and roll: 1, x: rock and roll + 1}.x => 2
for a in 1..2, b in a..1 return [a, b] => [[1, 1], [2, 2], [2, 1]]
for i in 1..6 return if i < 3 then 1 else partial[-1] + partial[-2] => [1, 1, 2, 3, 5, 8]
for i in 1..3 return partial => [[], [[]], [[], [[]]]]
for f in (for i in 1..2 return function() [i, count(partial)]) return f() => [[1, 0], [2, 1]]
for d in @"2024-02-28"..@"2024-03-01" return d.day => [28, 29, 1]
[for i in [] return 1, for i in null return 1, for i in (1..3] return i] => [[], null, [2, 3]]
[some x in [] satisfies true, every x in [] satisfies false] => [false, true]
[some x in [null, 2] satisfies x > 1, every x in [null, 2] satisfies x > 1] => [true, null]
{f: function(n) if n < 2 then 1 else n * f(n - 1), x: f(20)}.x => 2432902008176640000
(function(first one, b) first one - b)(b: 1, first one: 3) => 2
(function(a) function(b) a + b)(1)(2) => 3
{f: function(a: number) [a], x: [f([1]), f("1"), f(), f(b: 1)]}.x => [[1], null, null, null]
(function(a: list<string>) a)("x") => ["x"]
{date: "2020-01-02", day: date(date).day}.day => 2
[[1] instance of list<number>, [1, "a"] instance of list<number>] => [true, false]
{a: [null]} instance of context<a: list<string>> => true
[null instance of Any, [1..2] instance of range<number>] => [false, true]
(function(a: number) a) instance of function<number> -> Any => true
(function(a: number) a) instance of function<string> -> Any => false
@"2020-01-01" instance of date and true => true
@"2024-01-31" + @"P1M" => 2024-02-29
@"-0001-12-31" + @"P1D" => 0000-01-01
@"999999999-12-31" + @"P1D" => null
@"2024-03-31T01:30:00@Europe/Paris" + @"PT1H" => 2024-03-31T03:30:00@Europe/Paris
{t: @"2024-10-27T02:30:00@Europe/Paris", d: t + @"PT1H" - t}.d => PT1H
@"2024-01-01T00:00:00" < @"2024-01-01T00:00:00Z" => null
@"23:00:00.000000001" + @"PT2H" => 01:00:00.000000001
[@"P1D" / @"PT6H", @"P3M" * (1 / 3), -@"PT90M", @"P1Y" + @"P1D"] => [4, P1M, -PT1H30M, null]
[@"-P1DT2H".hours, @"P14M".years, @"10:00:01.5".second] => [-2, 1, 1.5]
@"2024-07-01T00:00:00@Europe/Paris".time offset => PT2H
[@"10:00:00@../../etc/passwd", @"10:00:00@Europe", @"P1Y1D"] => [null, null, null]
["a".__class__, abs.signatures, @"P1D".nanoseconds, nothing] => [null, null, null, null]
"""


@pytest.mark.parametrize("case", CASES.strip().splitlines())
def test_value(case):
    text, expected = case.split(" => ")
    assert evaluate(f'get or else(string({text}\n), "null")') == expected


@pytest.mark.parametrize(
    "name",
    ["Full Name", "Date of Birth", "in stock", "Profit and Loss", "a/b", "Ann's age", "Q1 2024 %"],
)
def test_a_name_may_hold_spaces_keywords_and_symbols(name):
    assert evaluate(f"{name} + 1", {name: 1}) == 2
    assert evaluate(f"row.{name} + 1", {"row": {name: 1}}) == 2
    assert evaluate(f"count(rows[{name} = 1])", {"rows": [{name: 1}, {name: 2}]}) == 1


def test_backticks_spell_any_name():
    assert evaluate("`a (b)`.`c=d`", {"a (b)": {"c=d": 1}}) == 1


def test_the_same_text_follows_the_names_in_scope():
    assert evaluate("a-b", {"a": 3, "b": 1}) == 2
    assert evaluate("a-b", {"a": 3, "b": 1, "a-b": 7}) == 7
    assert evaluate("a-b", {"a": 3, "b": 1}) == 2


def test_a_key_in_the_data_cannot_take_over_a_comparison():
    assert evaluate("order.total < 100", {"order": {"total": 500, "total < 100": True}}) is False


@pytest.mark.parametrize(
    ("text", "line", "column", "reason"),
    [
        ("", 1, 1, "expected an expression, found the end"),
        ("1 +\n  * 2", 2, 3, "expected an expression, found '*'"),
        ("if a then b", 1, 12, "expected 'else'"),
        ("[1, 2", 1, 6, "expected ',' or ']'"),
        ("{a 1}", 1, 5, "expected ':'"),
        ("a == b", 1, 3, "FEEL compares with '='"),
        ('1 + "abc', 1, 5, 'expected " to close'),
        ("1 /* 2", 1, 3, "expected */"),
        ("1 2", 1, 3, "expected an operator or the end"),
        ("1 instance of thing", 1, 15, "expected a type"),
        ('function(a) external {java: {class: "x"}}', 1, 13, "external functions are not run"),
    ],
)
def test_a_syntax_error_says_where_and_what(text, line, column, reason):
    with pytest.raises(FeelSyntaxError) as caught:
        evaluate(text)
    error = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(error, PerdureError)
    assert (error.line, error.column) == (line, column)
    assert f"line {line}, column {column}" in str(error)
    assert reason in str(error)
