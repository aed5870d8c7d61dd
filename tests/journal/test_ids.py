from hashlib import sha256

import pytest

from perdure import BadValue
from perdure.journal import ids


def test_a_root_id_is_the_documented_hash():
    assert ids.root_id("shop@1", "é") == sha256('["shop@1","é",0]'.encode()).hexdigest()


@pytest.mark.guarantee("INV-6")
def test_no_two_executions_share_a_root():
    parts = [("a", "bc", 0), ("ab", "c", 0), ("a", "bc", 1), ("a", 'b","c', 0), ('a","b', "c", 0)]
    assert len({ids.root_id(*it) for it in parts}) == len(parts)


def test_a_child_has_the_id_of_its_promise_and_the_correlation_of_its_root(journals):
    call = next(line for line in journals["varied"] if "child_key" in line)
    first = journals[call["child_key"]][0]
    assert first["id"] == f"{call['promise_id']}#0"
    assert first["correlation_id"] == call["correlation_id"]


@pytest.mark.parametrize(
    ("promise", "position"),
    [("r.1.0", 0), ("r.1.12", 12), ("r.1", None), ("r.1.2.3", None), ("r.1.02", None)],
)
def test_a_position_is_given_only_for_the_executions_own_promises(promise, position):
    assert ids.position_of(promise, "r.1") == position


@pytest.mark.parametrize("key", ["order-42", "a~b", "a b/é#1", "x" * 512])
def test_keys_that_are_accepted(key):
    assert ids.check_key(key) == key


@pytest.mark.parametrize(
    "key", ["", "x" * 513, "a\0", "a\n", "\udcff", "~late", ids.child_key("a", 3), 42], ids=range(8)
)
def test_keys_that_are_refused(key):
    with pytest.raises(BadValue, match="key"):
        ids.check_key(key)
