import pytest

from perdure.processes.expressions import ExpressionError, fault, names
from perdure.processes.model import Expr
from tests.processes.expressions.helpers import holds, value


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("bpmn:getDataObject('name') = 'Ada Lovelace'", True),
        ("not(getDataInput('no')) and true()", True),
        ("bpmn:getProcessProperty('process', 'n') div 2", 3.5),
        ("$digits = 42 and $digits > '5' and $digits != '42.0'", True),
        ("$no = 'false' and $yes = true() and $name = true()", True),
        ("$name > 1 or $name = 1 or $nothing = ''", False),
        ("$items = 2 and $items != 2", True),
        ("$order/lines/price > 10", True),
        ("$order/ns:lines[1]/@price", 5),
        ("getDataObject('order')/id/text()", "A-1"),
        ("sum($order/lines/price) + count($items) - -1", 29),
        ("$order/nope/deeper = 1", False),
        ("contains($name, 'Love') and starts-with($order.id, 'A')", True),
        ("concat(substring($name, 1, 3), '''s ', $n mod 4)", "Ada's 3"),
        ("string-length(substring-after($name, ' '))", 8),
    ],
)
def test_xpath(text, expected):
    assert repr(value(text, "xpath")) == repr(expected)


@pytest.mark.parametrize("text", ["$a[b = 1]", "$a//b", "document('x')", "$a ="])
def test_xpath_beyond_simple_paths_is_a_fault(text):
    assert fault(Expr(text, "xpath"))


PLAYBOOK = {
    "__count__": "10",
    "__limit__": 9,
    "__flag__": "true",
    "__off__": False,
    "__host__": "it's.example.org",
    "__ip__": "10.1.2.3",
    "__net__": "10.0.0.0/8",
    "__seen__": "2024-01-01T01:00:00+02:00",
    "__file__": {"hashes": {"SHA-256": "ab"}, "parts": [{"size": 1}, {"size": 9}]},
    "__json__": '{"tags": ["a", "b"]}',
    "__list__": ["x", 10],
    "__some-name__": "01",
}
TRUE = r"""
[__count__:value > 9 AND __count__:value = '10.0']
__count__ > __limit__:value
__count__:value != '__limit__:value'
__flag__:value == true and __off__:value = 'False'
__flag__
NOT __off__:value
[__off__:value = true] OR ([__flag__ = true] AND [__limit__ <> 1])
__flag__ = true OR __off__ = true AND __off__ = true
[__host__:value = 'it\'s.example.org']
__host__:value LIKE '%.example.or_'
__host__:value NOT LIKE 'it.s%'
__host__:value MATCHES '^\\w+.s\\.'
__count__:value IN (1, '10')
__count__:value NOT IN ('a', 'b')
__count__ IN __list__
__ip__:value ISSUBSET '10.0.0.0/8' AND __net__:value ISSUPERSET __ip__:value
__ip__:value NOT ISSUBSET '::/0'
__ip__:value IN 10.0.0.0/8
__ip__:value = 10.1.2.3
__host__:value IN example
__seen__:value < t'2024-01-01T00:00:00Z'
[__file__:value.hashes.'SHA-256' = 'ab']
[__file__:parts[*].size > 5 AND __file__:value.parts[0].size = 1]
__json__:value.tags[*] = 'b'
[EXISTS __file__:value.hashes] AND NOT EXISTS __missing__:value
__some-name__:value >= -1.5
"""
FALSE = """
__count__:value < 9
__flag__:value != true
__limit__:value = true
__host__:value > '5'
__host__:value LIKE 'example'
__host__:value ISSUBSET '10.0.0.0/8'
__ip__:value IN 10.2.0.0/16
__file__:value.nope != 1
__file__:value.nope NOT IN (1)
EXISTS __file__:value.parts[2]
"""


@pytest.mark.parametrize("text", TRUE.strip().splitlines())
def test_a_pattern_holds(text):
    assert holds(text, "stix", PLAYBOOK) is True


@pytest.mark.parametrize("text", FALSE.strip().splitlines())
def test_a_pattern_does_not_hold(text):
    assert holds(text, "stix", PLAYBOOK) is False


def test_a_variable_alone_has_its_value_but_is_no_condition_unless_boolean():
    assert value("__count__:value", "stix", PLAYBOOK) == "10"
    with pytest.raises(ExpressionError, match="true or false"):
        holds("__count__:value", "stix", PLAYBOOK)


def test_names_keep_their_underscores():
    assert names(Expr("[__a__:value.b = __c__]", "stix")) == ("__a__", "__c__")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[__a__:value = 1", "`]`"),
        ("__a__:value =", "a value"),
        ("the host is infected", "a variable"),
        ("[__a__ = 1] FOLLOWEDBY [__b__ = 1]", "does not run FOLLOWEDBY"),
        (" ", "empty"),
    ],
)
def test_a_broken_pattern_is_explained(text, cause):
    assert cause in fault(Expr(text, "stix"))
