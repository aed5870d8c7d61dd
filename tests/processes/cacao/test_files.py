"""Any bytes give a reading, and a fault in the JSON is put on its line."""

import base64
import copy
import json

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from perdure.processes.cacao import read
from perdure.processes.problems import LARGEST_FILE
from tests.processes.cacao.books import (
    action,
    branch,
    declare,
    encoded,
    errors,
    line_of,
    loop,
    parallel,
    playbook,
    reading,
    step,
    variables,
)

BOOK = playbook("a", a=action(name="Überprüfen"))
TEXT = json.dumps(BOOK, indent=2, ensure_ascii=False)


def only_error(data):
    (error,) = errors(read(data, "book.json"))
    return error


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends_change_nothing(encoding, newline):
    assert read(TEXT.replace("\n", newline).encode(encoding), "book.json") == reading(BOOK)


def test_a_legacy_code_page_is_refused_at_its_first_odd_byte():
    error = only_error(TEXT.encode("cp1252"))
    assert error.line == line_of(BOOK, "berpr")
    assert "Save the file as UTF-8" in error.message


@pytest.mark.parametrize(
    ("data", "line", "words"),
    [
        (b" \n", None, "empty"),
        (b'{\n"a": 1\n"b": 2}', 3, "not JSON"),
        (b'{\n"a": "open', 2, "unterminated"),
        (b'{\n"a": NaN}', 2, "NaN is not JSON"),
        (b'{\n\n"a": 1e999}', 3, "too large"),
        (b'{"a": ' + b"9" * 5000 + b"}", 1, "too large"),
        (b'{\n"a": "\\ud800"}', 2, "half of a character"),
        (b"[" * 1_000_000, 1, "more than 64 deep"),
        (b" " * (LARGEST_FILE + 1), None, "16 MiB"),
        (b'{"type": "indicator"}', 1, "no CACAO playbook"),
        (b"7", 1, "no CACAO playbook"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_a_playbook_is_refused_with_the_cause(data, line, words):
    error = only_error(data)
    assert error.line == line
    assert words in error.message


def test_brackets_and_escapes_inside_text_do_not_move_lines():
    book = playbook("a", a=action(name='[{"\\' * 100 + "\U0001f40e", delay=-1))
    assert only_error(encoded(book)).line == line_of(book, "delay")


def test_a_repeated_key_is_an_error_if_it_leaves_the_meaning_open():
    def repeating(pair):
        old = '"on_completion": "end"'
        return read(TEXT.replace(old, f"{pair},\n{old}").encode(), "book.json").problems

    line = line_of(BOOK, '"on_completion": "end"')
    (problem,) = repeating('"on_completion": "start"')
    assert (problem.severity, problem.element, problem.line) == ("error", "a", line + 1)
    assert f"already on line {line}" in problem.message
    for harmless in ('"on_completion": "end"', '"name": "Other"'):
        assert [it.severity for it in repeating(harmless)] == ["warning"]


def test_playbooks_are_found_in_a_stix_bundle():
    def packed(data):
        return base64.b64encode(data).decode()

    second, third = {**BOOK, "id": "second"}, playbook("nowhere", {"id": "third"})
    objects = [
        {"type": "x-oca-playbook", "playbook_bin": packed(b"<definitions/>")},
        BOOK,
        {"type": "x-oca-playbook", "playbook_bin": packed(encoded(second))},
        {
            "type": "course-of-action",
            "extensions": {"x": {"playbook_base64": packed(encoded(third))}},
        },
    ]
    bundle = {"type": "bundle", "objects": objects}
    found = reading(bundle)
    assert [it.id for it in found.processes] == [BOOK["id"], "second", "third"]
    assert found.nodes == 8
    (error,) = errors(found)
    assert (error.process, error.line) == ("third", line_of(bundle, "playbook_base64"))


def test_two_playbooks_of_one_id_are_refused():
    assert "Another playbook" in only_error(encoded([BOOK, BOOK])).message


RICH = playbook(
    "split",
    {"workflow_exception": "a", "valid_until": "2999-01-01T00:00:00Z", **variables(n=1)},
    split=parallel("test", "repeat", "pick", then="call", timeout=5),
    test=branch("__n__:value > 1", "a", "end", delay=5),
    repeat=loop("__n__:value < 3", "a", step_variables=declare(n=0)),
    pick=step("switch-condition", None, switch="__n__:value", cases={"1": "a", "default": "end"}),
    call=step("playbook-action", "end", playbook_id="other", in_args=["__n__"]),
    a=action(on_success="end", on_failure="end", out_args=["__n__"]),
)
RICH["workflow"]["start"]["step_extensions"] = {"trigger": {"kind": "timer", "schedule": "PT1H"}}
RICH["signatures"] = [
    {"algorithm": "RS256", "hash_algorithm": "sha-256", "value": "x", "public_cert_chain": ["x"]}
]


def paths(value, path=()):
    items = value.items() if isinstance(value, dict) else enumerate(value)
    for key, part in items:
        yield (*path, key)
        if isinstance(part, dict | list):
            yield from paths(part, (*path, key))


ODD = [None, True, -1, 0.5, 10**30, "", "é\0", [], [[]], [{}], {}, {"": []}, *RICH["workflow"]]


@given(st.lists(st.tuples(st.sampled_from(list(paths(RICH))), st.sampled_from(ODD)), max_size=6))
def test_no_value_in_any_place_makes_the_reader_raise_or_leave_a_loose_end(changes):
    book = copy.deepcopy(RICH)
    for path, value in sorted(changes, key=lambda change: -len(change[0])):
        holder = book
        for key in path[:-1]:
            holder = holder[key]
        holder[path[-1]] = value
    found = reading(book)
    assert found.processes or errors(found)
    for process in found.processes:
        assert msgspec.json.decode(msgspec.json.encode(process), type=type(process)) == process
        for node in (process.root, *process.nodes.values()):
            named = (*node.entries, *node.boundaries, *(flow.target for flow in node.flows))
            assert set(named) <= set(process.nodes)
