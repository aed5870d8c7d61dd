import json
import random
import re

import pytest

import perdure.feel
from perdure.processes import expressions
from perdure.processes.expressions import (
    Context,
    ExpressionError,
    UnsetVariable,
    constant,
    detect,
    evaluate,
    names,
    variable,
)
from perdure.processes.model import Expr, Script
from tests.processes.expressions import test_java, test_python, test_xpath_and_stix
from tests.processes.expressions.helpers import NOON, VARIABLES, context, holds, run, value


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("= 0.1 + 0.2", 0.3),
        ("= half * 4", 2),
        ("= order.lines.price", [5, 20]),
        ("= order.nope.deeper", None),
        ("= missing", None),
        ('= {at: now() + duration("PT1H")}', {"at": "2023-11-15T13:00:00Z"}),
        ('= [date("2024-02-29"), duration("P1DT2H")]', ["2024-02-29", "P1DT2H"]),
    ],
)
def test_feel_gives_json(text, expected):
    assert repr(value(text, "feel")) == repr(expected)


def test_feel_finds_irregular_names_in_the_variables_of_each_evaluation():
    assert value("= a-b", "feel", {"a": 3, "b": 1}) == 2
    assert value("= a-b", "feel", {"a-b": 5}) == 5
    assert value("= a.x-y", "feel", {"a": {"x-y": 6}}) == 6


def test_in_feel_null_is_false_and_a_number_is_no_condition():
    assert holds("= missing > 1", "feel") is False
    with pytest.raises(ExpressionError, match="It gives 7"):
        holds("= n", "feel")


def test_feel_tells_zones_apart_inside_lists_and_reads_a_type_before_an_equals_sign():
    assert perdure.feel.evaluate('is([{a: @"10:00:00Z"}], [{a: @"11:00:00+01:00"}])') is False
    assert perdure.feel.evaluate('is([{a: @"10:00:00Z"}, 1], [{a: @"10:00:00Z"}, 1])') is True
    assert perdure.feel.evaluate("[[1]] instance of list<list<number>>=true") is True


def test_the_time_is_asked_for_once_and_only_when_needed():
    asked = []
    clock = Context(lambda: asked.append(1) or NOON)
    evaluate(detect("= 1 + n"), VARIABLES, clock)
    assert asked == []
    assert evaluate(detect("= [now(), today()]"), {}, clock)[1] == "2023-11-15"
    assert asked == [1]


@pytest.mark.parametrize("name", ["a", "a b", "if", "true", 'it\'s `"x"`', "a.b", "ª", "", "1\n"])
def test_a_variable_may_have_any_name(name):
    assert evaluate(variable(name), {name: [1]}, context()) == [1]
    assert names(variable(name)) == (name,)
    with pytest.raises(UnsetVariable):
        evaluate(variable(name), {}, context())


def test_a_constant_is_its_value():
    assert evaluate(constant({"é": ["${a}", None]}), {}, context()) == {"é": ["${a}", None]}


@pytest.mark.parametrize(
    "expr", [*map(detect, ["${gone}", "!gone", "gone", "$gone"]), Expr("gone:value = 1", "stix")]
)
def test_an_unset_variable_is_named(expr):
    with pytest.raises(UnsetVariable, match="`gone` is not set"):
        expressions.holds(expr, {}, context())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("= for x in b return {k: x, m: k + count(a)}", ("b", "a")),
        ("${b.c[a] + execution.getVariable('d')}", ("b", "a", "d")),
        ("[x + a for x in b] + [b]", ("b", "a")),
        ("getDataObject('a b') = $c", ("a b", "c")),
        ("${broken", ()),
    ],
)
def test_names_are_the_variables_that_are_read(text, expected):
    assert names(detect(text)) == expected


class Watched(list):
    passes = 0

    def __iter__(self):
        self.passes += 1
        return super().__iter__()


@pytest.mark.parametrize("text", ["= items[i]", "${items[i - 1]}", "items[i - 1] + 0"])
def test_a_large_list_is_not_walked_for_each_item_and_the_cost_ignores_caches(text):
    items, shared, apart = Watched(range(1, 1001)), context(), 0
    for i in range(1, 51):
        assert evaluate(detect(text), {"items": items, "i": i}, shared) == i
    assert items.passes <= 1
    for i in range(1, 51):
        evaluate(detect(text), {"items": items, "i": i}, fresh := context())
        apart += fresh.spent
    assert shared.spent == apart > 0


DOUBLED = "a = [1]\nfor i in range(80):\n  a = [a, a]\nb = [1]\nfor i in range(80):\n  b = [b, b]\n"


@pytest.mark.parametrize(
    "text",
    [
        *("x = 'a' * 10**9", "x = [0] * 10**9", "x = 9 ** 9 ** 9", "x = 1e308 * 10", "x = 1e999"),
        *("x = list(range(10**12))", "x = sum(range(10**12))", "x = max(range(10**12))"),
        *("x = range(10**12)", "x = 'a' in range(10**12)", "x = all(range(1, 10**12))"),
        *("x = f'{1:999999999}'", "x = '%999999999d' % 1", "x = '%*d' % (10**9, 1)"),
        *("x = 'a'.zfill(10**9)", "x = ('a' * 9999).replace('a', 'b' * 9999)", "x = float('nan')"),
        *("x = int('9' * 99999)", "x = ('a' * 9999).join('b' * 9999)", "x = '\\ud800'"),
        *("while True: pass", "while True: n *= n", "while True: name += name"),
        *("items.append(items)", "for i in items: items.append(i)"),
        "x = ('a' * 900000).rfind('a' * 9999 + 'b' + 'a' * 9999)",
        "x = {i * (2**61 - 1): 1 for i in range(99999)}",
        *[DOUBLED + it for it in ("", "a == b", "str(a)", "a in [b]", "sorted([a, b])", "f'{a}'")],
    ],
)
def test_a_script_cannot_take_unbounded_time_or_memory(text):
    with pytest.raises(ExpressionError):
        run(text)


@pytest.mark.parametrize(
    ("text", "dialect"),
    [
        *[
            ("(" * 5000 + "1" + ")" * 5000, it)
            for it in ("python", "java", "xpath", "stix", "feel")
        ],
        *[("1" + " + 1" * 20_000, it) for it in ("python", "java", "xpath")],
        *[("-" * 50_000 + "1", it) for it in ("python", "java", "xpath")],
        *[("1" + " " * 100_000 + "+ 1", it) for it in ("python", "java", "xpath", "feel")],
        ("a" + ".b" * 20_000, "java"),
        ("if (a) " * 5000 + "b", "java"),
        ("${" + "a ? b : " * 5000 + "c}", "juel"),
        ("${" + "9" * 5000 + "}", "juel"),
        (r"${long.matches('(a*)*(a*)*\\2b')}", "juel"),
        ("${S(deep)}", "juel"),
        ("__a__ MATCHES '(a|a?)+(a+)+b'", "stix"),
        ("$wide = $other", "xpath"),
        ("= 10 ** 4000", "feel"),
        ("= for i in 1..10000000 return i", "feel"),
    ],
    ids=lambda it: it[:20],
)
def test_nor_can_an_expression(text, dialect):
    variables = {"long": "a" * 9999, "__a__": "a" * 500_000, "deep": "[" * 9999}
    with pytest.raises(ExpressionError) as caught:
        value(text, dialect, variables | {"wide": [1] * 9999, "other": [2] * 9999})
    assert not isinstance(caught.value, UnsetVariable)
    assert len(str(caught.value)) < 400
    assert "max_" not in str(caught.value)


def test_a_long_chain_of_alternatives_is_not_nesting():
    assert holds(" || ".join(f"n == {i}" for i in range(500, 0, -1)), "java")


def mutants(seed, count):
    """Working expressions, with tokens swapped for those of others in the same dialect."""
    samples = {
        "python": [*test_python.EXPRESSIONS.strip().splitlines(), *test_python.SCRIPTS],
        "java": [text for text, _ in test_java.BOTH],
        "juel": [f"${{{text}}}" for text, _ in test_java.BOTH],
        "stix": test_xpath_and_stix.TRUE.strip().splitlines(),
        "xpath": ["sum($order/lines[1]/price) > count($items)", "substring($name, $n) = $yes"],
        "feel": ["sum(for i in items return i * n) > order.lines[1].price", "string(now())"],
    }
    tokens = {
        dialect: [re.findall(r"\w+|'[^']*'|\s+|.", text) for text in texts]
        for dialect, texts in samples.items()
    }
    chance = random.Random(seed)
    for _ in range(count):
        dialect = chance.choice(list(tokens))
        parts = list(chance.choice(tokens[dialect]))
        for _ in range(chance.randint(1, 2)):
            donor = chance.choice([*tokens[dialect], *[list(VARIABLES)] * 9, [""]])
            parts[chance.randrange(len(parts))] = chance.choice(donor)
        yield Expr("".join(parts), dialect)


def test_mangled_text_gives_json_or_an_expression_error_and_changes_no_variable():
    variables = VARIABLES | test_xpath_and_stix.PLAYBOOK
    before, worked = json.dumps(variables), 0
    for expr in mutants(seed=1, count=2500):
        detect(expr.text)
        expressions.script(expr.text)
        try:
            found = expressions.run(Script(expr, "result"), variables, context())
        except ExpressionError:
            continue
        worked += 1
        assert json.loads(json.dumps(found, allow_nan=False)) == found, expr
    assert worked > 250
    assert json.dumps(variables) == before
