import pytest

from perdure.processes.expressions import ExpressionError, fault
from perdure.processes.model import Expr
from tests.processes.expressions.helpers import holds, run, value

BOTH = [
    ("1 + 2 * 3 - -1", 8),
    ("n / 2", 3.5),
    ("6 div 3", 2),
    ("-n % 4", -3),
    ("n mod 4 eq 3 and not no", True),
    ("n gt 9 or n le 7 && !yes", False),
    ("no && missing", False),
    ("n > 9 ? 'L' : n > 5 ? 'M' : 'S'", "M"),
    ("digits == 42 && digits > 5 && yes == 'true'", True),
    ("digits > '5'", False),
    ("name == 3 || nothing > 0 || yes == 1", False),
    ("nothing == null && order.nope == null && order.nope.deeper == null", True),
    ("empty nothing && empty '' && !empty items", True),
    ("order.lines[1]['price']", 20),
    ("items[9]", None),
    ("name.contains('Love') && items.contains(2) && order.containsKey('id')", True),
    ("items.size() + name.length() + items.length", 18),
    ("name.toUpperCase().substring(0, 3).equals('ADA')", True),
    ("digits.equals(42)", False),
    ("name.equalsIgnoreCase('ada lovelace') && name.startsWith('A')", True),
    (r"digits.matches('\\d+|x') && !name.matches('Ada')", True),
    ("'a, b,,'.split(', ?')", ["a", "b"]),
    ("order.getId()", "A-1"),
    ("order.isPaid()", True),
    ("nothing?.trim()", None),
    ("[n, 'x', {'k': yes}, {}]", [7, "x", {"k": True}, {}]),
    ("execution.getVariable('n') + 1", 8),
    ("execution.getVariable('missing') == null && !execution.hasVariable('missing')", True),
    ("order.prop('lines').elements().get(0).prop('price').numberValue()", 5),
    ("""S('{"a": "b"}').prop('a').stringValue()""", "b"),
    ("order.hasProp('note') && order.prop('note').isNull()", True),
    ("dateTime().plusDays(2).minusHours(1).toDate()", "2023-11-17T11:00:00Z"),
    ("Math.max(n, Integer.parseInt(digits))", 42),
]


@pytest.mark.parametrize(("text", "expected"), BOTH)
def test_an_expression_means_the_same_bare_and_in_braces(text, expected):
    for found in (value(text, "java"), value(f"${{{text}}}", "juel")):
        assert repr(found) == repr(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("${digits + 1}", 43),
        ("${nothing + 1}", 1),
        ("${'TRUE' && !nothing}", True),
        ("${name += '!'}", "Ada Lovelace!"),
        (" #{items}\n", [3, 1, 2]),
        ("${n}${n}", "77"),
        ("Dear ${yes ? '}' : ''}, it's #{nothing}${items} ${no}", "Dear }, it's [3,1,2] false"),
        (r"\${n} is ${n}", "${n} is 7"),
        ("http://host/${n}//a/*", "http://host/7//a/*"),
    ],
)
def test_juel_coerces_as_el_does_and_fills_in_templates(text, expected):
    assert value(text, "juel") == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("digits + 1", "421"),
        ("digits === 42", False),
        ("n !== 7.0", False),
        ("nothing || name", "Ada Lovelace"),
        ("nothing ?: 10L", 10),
        ("no ?? 1", False),
        ("nothing ?? 1", 1),
        ("2 in items", True),
    ],
)
def test_bare_text_follows_javascript_and_groovy(text, expected):
    assert repr(value(text, "java")) == repr(expected)


@pytest.mark.parametrize("text", ["${n}", "${nothing}", "${'true'}", "${n && yes}", "${name + 1}"])
def test_juel_has_no_truthiness(text):
    with pytest.raises(ExpressionError, match="needs"):
        holds(text, "juel")


def test_a_script_sets_variables_but_keeps_what_it_declares():
    text = """
        var text = execution.getVariableTyped("order").getValueSerialized(); // JSON
        let count = S(text).prop("lines").elements().size()
        count++
        if (count > 5) execution.setVariable("size", "L");
        else if (count > 2) { execution.setVariable("size", "M") } else { size = "S" }
        n += count;
    """
    assert run(text, language="javascript") == {"size": "M", "n": 10}


def test_the_last_value_of_a_script_is_its_result():
    assert run("def twice = n * 2\nreturn twice + 1;", language="groovy", result="r") == {"r": 15}
    assert run("${execution.setVariable('a', n)}") == {"a": 7}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("${a >}", "Expected a value at character 6"),
        ("${a", "or `}`"),
        ("${a = 1}", "found `=`"),
        ("${bean.check(a)}", "does not run `check()`"),
        ("${a.size(1)}", "1 argument"),
    ],
)
def test_a_fault_names_its_cause(text, cause):
    assert cause in fault(Expr(text, "juel"))
