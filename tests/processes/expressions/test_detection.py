import json

import pytest
from lxml import etree

from perdure.processes.expressions import detect, fault, holds, script, text_or_expression
from perdure.processes.model import Expr
from tests.processes.expressions.helpers import context, run
from tests.support import corpus

TEXTS = {
    "feel": [
        *("= a > 1", "=a >", "a = 1", 'Vacation Approval = "Approved"', "count(items) > 1"),
        *("age between 1 and 5", "n in [1..5]", "items[price > 5]", "if a then 1 else 2"),
        *("some x in items satisfies x > 1", "list contains(items, 1)"),
    ],
    "juel": ["${a}", "#{a", "Dear ${name}", "'${a}' or so"],
    "java": [
        *("!a", "a && b", "a === 1", "true", "a == null", "a and b == true", "items.length > 0"),
        *('test.contains("a")', "Service Level == 'Premium'", "Credit Score > 700"),
        "execution.getVariable('a') == 1",
    ],
    "python": ["approved", "not done", "a == 'x'", "a is None", "True", "3", "len(a) > b.c"],
    "xpath": ["bpmn:getDataObject('a')", "$a > 1", "true()", "a = 'yes'", "getDataObject('a') ="],
    "prose": [
        *("amount is too high", "Is the order approved?", "approved?", "order is approved"),
        *("order not approved", "A non-formal condition", "non-compliant", "yes/no", "> 100"),
        *("amount is > 5", "amount > 1,000", "amount > 100 EUR", "Approved (by manager)", "5 days"),
        *("goods in good condition", "if approved then ship", "in stock", "", "Done. Continue"),
        *("the customer's order", "amount > $1000", "Approved (manager)", "2024-10-10", "OK!"),
    ],
}


@pytest.mark.parametrize(("dialect", "text"), [(d, text) for d in TEXTS for text in TEXTS[d]])
@pytest.mark.parametrize("language", ["", "http://www.w3.org/1999/XPath"])
def test_the_text_shows_its_dialect(dialect, text, language):
    assert detect(f"\n  {text}\n", language) == Expr(text, dialect)


def test_a_declared_language_settles_only_what_the_text_leaves_open():
    feel = "https://www.omg.org/spec/DMN/20191111/FEEL/"
    assert detect("items[1] > 0", feel).dialect == "feel"
    assert detect("items[1] > 0", "JavaScript").dialect == "java"
    assert detect("a == 'b'", feel).dialect == "python"
    assert detect("amount is too high", feel).dialect == "prose"


@pytest.mark.parametrize(
    "text", ["Service Level == 'Top'", 'Service Level = "Top"', "Service Level = 'Top'"]
)
def test_a_name_may_have_spaces(text):
    assert holds(detect(text), {"Service Level": "Top"}, context())
    assert not holds(detect(text), {"Service Level": "Low"}, context())


def test_an_unknown_function_is_named_and_prose_is_called_prose():
    assert "`approves()`" in fault(detect("rules.approves(order)"))
    assert "prose" in fault(detect("amount is too high"))
    assert fault(detect("= no such function(1)")) is None


def test_an_attribute_is_text_unless_it_is_marked():
    dialects = [text_or_expression(it).dialect for it in ("a > 1", " =a", "a-${b}", "")]
    assert dialects == ["json", "feel", "juel", "json"]


@pytest.mark.parametrize(
    ("text", "language", "result"),
    [
        *[(it, "", "") for it in ("SCRIPT_task1", "scripts.Facts", "a dummy script", "", "= 1")],
        *[(it, "", "") for it in ("import time", "a = f(1)", "def f(): pass", "Send it (now)")],
        *[(it, "juel", "r") for it in ("${bean.invoke()}", "${bean.getTotal()}", "${a +}")],
        ("${bean}", "", ""),
        ("a = 1", "ruby", ""),
        ("a = 1", "feel", ""),
        ("Hello ${name}", "freemarker", "r"),
        ("a = new Date()", "javascript", ""),
        ('a = "Hello ${name}"', "groovy", "r"),
        ("for (;;) {}", "javascript", ""),
        ("if (a) { b = 1", "javascript", ""),
        ("work it out", "", "r"),
    ],
)
def test_a_script_that_cannot_be_wholly_run_needs_a_handler(text, language, result):
    assert script(text, language, result) is None


@pytest.mark.parametrize(
    ("text", "language", "result", "expected"),
    [
        ("= n + 1", "", "r", {"r": 8}),
        ("n = 7", "feel", "r", {"r": True}),
        ("n", "", "r", {"r": 7}),
        ("${n + 1}", "", "r", {"r": 8}),
        ("No. ${n}", "juel", "r", {"r": "No. 7"}),
        ("${true}", "", "", {}),
        ("a = True", "mislabelled", "", {"a": True}),
        ("a = true", "", "", {"a": True}),
        ("a = '${n}'", "python", "", {"a": "${n}"}),
        ("a = n", "python", "r", {"a": 7, "r": 7}),
        ("a = 1\na + n", "python", "r", {"a": 1, "r": 8}),
        ("print(n)", "", "", {}),
        ("pass", "", "", {}),
        ("# nothing yet", "python", "", {}),
        ('execution.setVariable("a", 5);', "", "", {"a": 5}),
    ],
)
def test_other_scripts_run(text, language, result, expected):
    assert run(text, language=language, result=result) == expected


def test_every_condition_and_feel_attribute_of_the_engines_own_files_can_be_evaluated():
    texts = set()
    for folder in ("zeebe", "camunda7", "spiff"):
        for path in corpus.require(f"bpmn/{folder}").rglob("*.bpmn"):
            root = etree.parse(path, etree.XMLParser(recover=True))
            texts.update(root.xpath("//@*[starts-with(., '=')]"))
            for element in root.iter("{*}conditionExpression", "{*}condition", "{*}loopCondition"):
                texts.add((element.text or "").strip())
    assert len(texts) > 100
    assert [fault(detect(text)) for text in texts - {""} if fault(detect(text))] == []


def test_every_condition_of_the_real_playbooks_can_be_evaluated():
    index = json.loads(corpus.require("cacao/index.json").read_text())
    texts = {text for entry in index for text in entry["conditions"] if text}
    assert len(texts) > 10
    assert [text for text in texts if fault(Expr(text, "stix"))] == []
