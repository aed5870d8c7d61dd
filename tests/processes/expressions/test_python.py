"""Python itself is the oracle, on texts of our own."""

import copy
import json

import pytest

from perdure.processes.expressions import ExpressionError, UnsetVariable, fault
from perdure.processes.model import Expr
from tests.processes.expressions.helpers import VARIABLES, holds, run, value

EXPRESSIONS = r"""
n + half * 2 - 1
(n // 2, n % 4, -n % 4, n / 2, 2 ** n, 2 ** -1, +n)
1 < n <= 7 != 8
1 < (0 < n < 9) + 1 < 3
3 < 2 < missing
no and missing
nothing or name
not items
"a" if nothing is None else missing
yes is not False
2 in items and 5 not in items and "Love" in name and "id" in order
name in ("x", "Ada Lovelace")
n in {1, 7}
len(set([1, 1, 2])) == 2 and set(items) == {1, 2, 3}
items[-1], items[1:], name[::-1], order["lines"][1]["price"]
items + [4], items * 2, "ab" * 2
[i * 2 for i in items if i > 1 if i < 9]
[(a, b) for a in items for b in range(a) if b]
[[n for n in items], n]
{k: v for k, v in order.items() if v is True}
sum(line["price"] for line in order["lines"])
any(i > 2 for i in items), all(i > 2 for i in items)
min(items), max(1, n), max([], default=0), abs(-n), round(2.567, 1), round(2.5), pow(2, 3)
sorted(items, reverse=True), sorted(order["lines"], key=lambda line: -line["price"])
max(["a", "ccc", "bb"], key=len)
int(digits) + 1, float(digits), str(n), str(items), bool(""), int(3.9), repr(name)
list(enumerate(zip(items, "abc"))), list(reversed(items)), dict(a=1), dict([("a", 1)])
next((i for i in items if i < 3), None)
isinstance(n, int), isinstance(name, (list, dict))
name.lower(), name.split(), name.replace("a", "_"), name.startswith(("A", "B")), digits.zfill(4)
", ".join(str(i) for i in items), " x ".strip(), name.find("L"), digits.isdigit()
order.get("nope", 1), list(order.keys()), items.index(2), items.count(1)
f"{name!r} has {n:03d} and {half:.2f} {items} {nothing} {n:>{n}}"
"%s is %5.1f%%" % (name, half), "%(id)s" % order, "{} {x:>4} {{}}".format(n, x="y")
"n" in locals(), "missing" not in globals(), locals().get("missing", 3)
"""

SCRIPTS = [
    "a = b = n + 1; c, (d, e) = 1, [2, 3]",
    "n += 1\nn *= 2\ntotal: int = n",
    "if n > 9:\n  size = 'L'\nelif n > 5:\n  size = 'M'\nelse:\n  pass",
    "t = 0\nfor i in range(9):\n  if i == 2: continue\n  if i == 5: break\n  t += i",
    "while n > 0:\n  n -= 2",
    "items.append(4)\nitems.sort(reverse=True)\nlast = items.pop()\nitems.extend(items)",
    "order['lines'][0]['price'] += 1\norder.update({'a': 1}, b=2)\ndel order['note']",
    "for line in order['lines']:\n  line['taxed'] = line['price'] * 2",
    "other = order\nother['id'] = 'B'",
    "groups = {}\nfor i in items:\n  groups.setdefault(i % 2, []).append(i)",
    "squares = [n * n for n in items]",
    "items[1] = True",
]


def as_json(found):
    return json.dumps(found, sort_keys=True)


@pytest.mark.parametrize("text", EXPRESSIONS.strip().splitlines())
def test_an_expression_has_the_value_that_python_gives_it(text):
    assert as_json(value(text, "python")) == as_json(eval(text, dict(VARIABLES)))


@pytest.mark.parametrize("text", SCRIPTS)
def test_a_script_sets_what_python_would_and_leaves_its_input_alone(text):
    expected, given = copy.deepcopy(VARIABLES), copy.deepcopy(VARIABLES)
    exec(text, expected)
    expected = {name: it for name, it in expected.items() if not name.startswith("__")}
    assert as_json(VARIABLES | run(text, given)) == as_json(expected)
    assert as_json(given) == as_json(VARIABLES)


def test_a_script_gives_back_only_what_it_changed():
    assert run("print(order)\nitems.append(len(order))") == {"items": [3, 1, 2, 4]}


def test_variables_that_share_a_value_are_changed_apart_as_they_would_be_after_a_restart():
    shared = [1]
    assert run("a.append(len(b))", {"a": shared, "b": shared}) == {"a": [1, 1]}


def test_a_deleted_variable_becomes_null_and_a_deleted_temporary_is_gone():
    assert run("t = 1\nu = t\ndel t, n") == {"u": 1, "n": None}
    with pytest.raises(UnsetVariable):
        run("del n\nm = n")


def test_a_key_can_be_read_and_set_as_an_attribute():
    assert value("order.lines[0].price", "python") == 5
    assert run("a.b = 2", {"a": {"b": 1}}) == {"a": {"b": 2}}


def test_an_indented_script_runs():
    assert run("\n    a = 1\n    if a:\n      b = 2\n  ") == {"a": 1, "b": 2}


def test_a_condition_goes_by_truthiness():
    assert [holds(it, "python") for it in ("items", "nothing", "''")] == [True, False, False]


@pytest.mark.parametrize(
    "text",
    [
        *("__import__('os')", "eval('1')", "getattr(n, 'real')", "open('f')", "(lambda: 1)()"),
        *("n.__class__.mro()", "name.encode()", "b'x'", "(x := 1)", "dict(key=lambda x: x)"),
    ],
)
def test_what_is_not_listed_is_a_fault(text):
    assert "does not run" in fault(Expr(text, "python"))


@pytest.mark.parametrize(
    "text",
    [
        *("name.__class__", "order.__class__", "'{0.__class__}'.format(n)", "f'{n.real}'"),
        *("items.upper()", "str(locals)", "items[5]", "n + name", "1 / 0", "(-8) ** half"),
    ],
)
def test_an_operation_without_a_value_is_an_error_that_quotes_the_expression(text):
    with pytest.raises(ExpressionError) as caught:
        value(text, "python")
    assert f"`{text}`" in str(caught.value)
