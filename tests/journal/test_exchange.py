import contextlib
import hashlib
import json
import typing
from datetime import UTC, datetime, timedelta

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

import perdure
from perdure import BadValue
from perdure.journal import events
from perdure.journal.exchange import export, verify_lines
from tests.journal.examples import (
    BEGIN,
    END,
    EXAMPLES,
    FULL,
    as_text,
    broken,
    event,
    numbered,
)
from tests.support.stores import histories

examples = pytest.mark.parametrize("example", EXAMPLES.values(), ids=EXAMPLES)

READ_BY_THE_RULES = {
    "InvokeStarted": {"attempt"},
    "InvokeRetrying": {"failed_attempt"},
    "SignalDelivered": {"signal_name", "delivery_id", "payload"},
    "SignalReceived": {"signal_name", "delivery_id", "payload"},
    "ExecutionAwaiting": {"waiting_on", "kind"},
}
JUNK = [None, True, -1, 1.5, 10**30, "", "text", [], [[]], {}, {"add": 1}]


def is_read(line, name):
    always = {"sequence", "type", "promise_id", "join_set_id"}
    return name in always | READ_BY_THE_RULES.get(line["type"], set())


def without(lines, *names):
    return [{name: line[name] for name in line if name not in names} for line in lines]


def is_caught(lines):
    try:
        return bool(broken(lines))
    except BadValue:
        return True


def hashed(lines):
    """The chain as docs/journal.md describes it, with none of perdure's code."""
    stream = lines[0]["id"].rpartition("#")[0]
    envelope = {"sequence", "id", "hlc", "recorded_at", "correlation_id", "causation_id", "hash"}

    def position(promise):
        return int(promise.rpartition(".")[2])

    previous = "0" * 64
    for line in lines:
        fields = {name: value for name, value in line.items() if name not in envelope}
        for name in fields.keys() & {"promise_id", "join_set_id"}:
            fields[name] = position(fields[name])
        if isinstance(fields.get("waiting_on"), list):
            fields["waiting_on"] = [position(promise) for promise in fields["waiting_on"]]
        ms, counter = map(int, line["hlc"].split(":"))
        elapsed = datetime.fromisoformat(line["recorded_at"]) - datetime(1970, 1, 1, tzinfo=UTC)
        owner, _, number = line["causation_id"].rpartition("#")
        cause = int(number) if owner == stream else line["causation_id"]
        recorded_at = elapsed // timedelta(milliseconds=1)
        body = [line["sequence"], ms * 65536 + counter, recorded_at, cause, fields]
        if line["sequence"] == 0:
            body.append({"stream_id": stream, "correlation_id": line["correlation_id"]})
        previous = hashlib.sha256(previous.encode() + msgspec.json.encode(body)).hexdigest()
        yield line | {"hash": previous}


def whole(line):
    """A hash covers every field that its event requires, in their order."""
    fields = msgspec.structs.fields(getattr(events, line["type"]))
    return {"type": line["type"]} | {it.name: None for it in fields if it.required} | line


def stamped(lines):
    return [line | {"hlc": f"1700000000000:{line['sequence']}"} for line in lines]


# Journals that other programs write


@examples
def test_the_examples_verify(example):
    assert broken(numbered(example)) == []


@examples
def test_the_examples_verify_with_stamps(example):
    assert broken(stamped(numbered(example))) == []


@examples
def test_the_examples_verify_with_stamps_and_hashes(example):
    envelope = {"recorded_at": "2023-11-14T22:13:20.000Z", "correlation_id": "root"}
    lines = [
        whole(line) | envelope | {"id": f"root#{line['sequence']}", "causation_id": "root"}
        for line in stamped(numbered(example))
    ]
    lines = list(hashed(lines))
    assert broken(lines) == []
    lines[1]["correlation_id"] = "other"
    assert broken(lines) == [("CHAIN", 1)]


@examples
def test_a_field_that_no_rule_reads_may_be_missing(example):
    lines = [{name: it[name] for name in it if is_read(it, name)} for it in numbered(example)]
    assert broken(lines) == []


@examples
@pytest.mark.parametrize("junk", JUNK, ids=repr)
def test_a_field_that_no_rule_reads_may_hold_anything(example, junk):
    more = ["id", "recorded_at", "correlation_id", "causation_id", "retry_policy", "signals", "x"]
    lines = [
        line | {name: junk for name in [*line, *more] if not is_read(line, name)}
        for line in numbered(example)
    ]
    assert broken(lines) == []


@pytest.mark.parametrize("prefix", ["", "p", "root.0.", "ab12#"])
def test_promise_ids_may_have_any_form(prefix):
    assert verify_lines(as_text(numbered(FULL)).replace("root.", prefix)) == (len(FULL), [])


def test_a_byte_order_mark_blank_lines_and_crlf_are_ignored():
    text = "\ufeff" + as_text(numbered(FULL)).replace("\n", "\r\n\r\n")
    assert verify_lines(text) == (len(FULL), [])


# Journals that perdure writes


def test_the_real_journals_hold_every_event_and_both_forms_of_wait(journals):
    lines = [line for journal in journals.values() for line in journal]
    names = {cls.__name__ for cls in typing.get_args(events.ExecutionEvent)}
    assert len(names) == 20
    assert {line["type"] for line in lines} == names
    assert {type(line["waiting_on"]) for line in lines if "waiting_on" in line} == {list, dict}


@pytest.mark.parametrize(
    "missing",
    [(), ("hash",), ("hash", "hlc"), ("hash", "hlc", "id", "recorded_at", "causation_id")],
    ids=repr,
)
def test_real_journals_verify_after_passing_through_another_json_library(journals, missing):
    for journal in journals.values():
        assert broken(json.loads(json.dumps(without(journal, *missing)))) == []


def test_the_documented_recipe_gives_the_real_hashes(journals):
    for journal in journals.values():
        assert list(hashed(journal)) == journal


def edits(value):
    """Each value that differs from this one in one place."""
    if isinstance(value, dict):
        yield value | {"added": 1}
        for name, item in value.items():
            yield {other: value[other] for other in value if other != name}
            yield from (value | {name: edited} for edited in edits(item))
    elif isinstance(value, list):
        yield [*value, 0]
        for index, item in enumerate(value):
            yield from ([*value[:index], edited, *value[index + 1 :]] for edited in edits(item))
    elif isinstance(value, str):
        yield from (value + "0", "")[: 1 + bool(value)]
    elif isinstance(value, int | float):
        yield from (2 * value + 1, value == 1 if type(value) is int else 1)
    else:
        yield 0


@pytest.mark.parametrize("key", ["varied", "failing", "waiting"])
def test_any_edit_of_any_field_is_caught(journals, key):
    journal = journals[key]
    for index, line in enumerate(journal):
        for edited in edits(line):
            if "hash" in edited:
                assert is_caught([*journal[:index], edited]), (line, edited)


def test_an_edit_of_a_compact_wait_is_caught(journals):
    journal = journals["wide"]
    index = next(n for n, line in enumerate(journal) if isinstance(line.get("waiting_on"), dict))
    for change in edits(journal[index]["waiting_on"]):
        assert is_caught([*journal[:index], journal[index] | {"waiting_on": change}]), change


def test_an_edit_without_its_hash_is_caught_by_the_next_line(journals):
    first, *rest = journals["failing"]
    assert broken([*without([first | {"input": 1}], "hash"), *rest]) == [("CHAIN", 1)]


def test_a_dropped_a_repeated_a_swapped_and_a_foreign_line_are_caught(journals):
    journal, foreign = journals["varied"], journals["wide"]
    for n in range(len(journal) - 1):
        before, (this, following), after = journal[:n], journal[n : n + 2], journal[n + 2 :]
        for middle in ([], [this, this], [foreign[n]]):
            assert "CHAIN" in dict(broken([*before, *middle, following, *after]))
        assert "CHAIN" in dict(broken([*before, following, this, *after]))


async def test_system_streams_verify_when_they_are_read_merged(store):
    @perdure.workflow
    async def nothing() -> None: ...

    for key in ("first", "second"):
        async with perdure.Runtime(store, [nothing]) as runtime:
            execution = await runtime.start(nothing, key=key)
            await execution.result()
            with pytest.raises(perdure.AlreadyFinished):
                await execution.signal("late", {"n": 1.5})
    streams = (await histories(store, "system")).values()
    lines = [json.loads(msgspec.json.encode(it)) for s in streams for it in export(s.entries)]
    lines.sort(key=lambda line: [int(part) for part in line["hlc"].split(":")])
    assert len({line["correlation_id"] for line in lines}) > 1
    assert broken(lines) == []
    assert is_caught([*lines[:-1], lines[-1] | {"causation_id": "other"}])


# Files that are no journals


@pytest.mark.parametrize(
    ("line", "why"),
    [
        ("{oops", "malformed"),
        ("[]", "object"),
        ('"\udcff"', "surrogates"),
        ('{"a":' + "[" * 100_000, "recursion"),
        ('{"sequence": 1}', "no 'type'"),
        ('{"type": "ExecutionResumed"}', "no 'sequence'"),
        ('{"sequence": true, "type": "ExecutionResumed"}', "'sequence' is wrong"),
        ('{"sequence": 1, "type": "Nap"}', "no event type 'Nap'"),
        ('{"sequence": 1, "type": "late_arrival"}', "system stream"),
        ('{"sequence": 1, "type": "TimerFired"}', "no 'promise_id'"),
        ('{"sequence": 1, "type": "ExecutionResumed", "hlc": "noon"}', "'hlc' is wrong"),
        ('{"sequence": 1, "type": "ExecutionAwaiting", "waiting_on": []}', "no 'kind'"),
    ],
    ids=range(12),
)
def test_an_unreadable_line_is_named(line, why):
    with pytest.raises(BadValue, match=f"^Line 3 is not a journal entry: .*{why}"):
        verify_lines(as_text(numbered([BEGIN])) + "\n" + line)


def test_a_few_bytes_cannot_ask_for_a_huge_wait():
    wait = event("ExecutionAwaiting", kind="All", waiting_on={"add": [[0, 5_000_000]], "drop": []})
    with pytest.raises(BadValue, match="waits on"):
        broken(numbered([BEGIN, wait]))


def test_nesting_near_the_limit_of_the_parser_is_no_crash():
    for depth in range(850, 1000):
        line = as_text(numbered([BEGIN, END | {"hash": "0", "result": "HERE"}]))
        with contextlib.suppress(BadValue):
            verify_lines(line.replace('"HERE"', "[" * depth + "]" * depth))


EXTREME = ["9999-12-31T23:59:59-23:00", "0001-01-01T00:00:00+23:00", "9" * 15 + ":0", 10**4300 - 1]


@pytest.mark.parametrize("junk", JUNK + EXTREME, ids=range(len(JUNK + EXTREME)))
def test_no_value_in_any_field_is_a_crash(journals, junk):
    samples = {line["type"]: line for journal in journals.values() for line in journal}
    for line in samples.values():
        for name in line:
            assert is_caught([line | {name: junk}, line])


@given(st.lists(st.sampled_from(numbered(FULL)), max_size=12))
def test_any_order_of_entries_is_judged_and_only_a_beginning_passes(lines):
    assert (broken(lines) == []) == (lines != [] and lines == numbered(FULL)[: len(lines)])
