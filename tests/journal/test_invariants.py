import contextlib
import shutil
import sqlite3
import sys

import pytest

import perdure
from perdure.journal import waits
from perdure.journal.exchange import verify_lines
from tests.journal.examples import (
    BEGIN,
    END,
    RESUMED,
    as_text,
    awaiting,
    broken,
    completed,
    created,
    delivered,
    event,
    numbered,
    received,
    retrying,
    scheduled,
    started,
    submitted,
    taken,
)
from tests.support.stores import histories

guarantee = pytest.mark.guarantee

A, B, SET, OTHER = "root.0", "root.1", "root.2", "root.3"
CANCEL = event("CancelRequested", reason="")
CANCELLED = event("ExecutionCancelled", reason="")
TIMER = event("TimerScheduled", promise_id=A)
FIRED = event("TimerFired", promise_id=A)
RUNNING = [scheduled(A), started(A)]
DONE = [*RUNNING, completed(A)]
MEMBER = [created(SET), *DONE, submitted(SET, A)]


def tried(times, **fields):
    attempts = [it for n in range(1, times + 1) for it in (started(A, n), retrying(A, n))]
    return [scheduled(A, **fields), *attempts]


def breach(rules, *events, marks):
    return pytest.param(rules.split(), [BEGIN, *events], marks=marks, id=rules)


@pytest.mark.parametrize(
    ("rules", "events"),
    [
        breach("S-1", delivered(), END | {"sequence": 1}, marks=guarantee("S-1")),
        breach("S-1", END | {"sequence": 2}, marks=guarantee("S-1")),
        breach("S-2", BEGIN, marks=guarantee("S-2")),
        breach("S-3 S-4", END, event("ExecutionFailed"), marks=guarantee("S-3")),
        breach("S-4", END, delivered(), marks=guarantee("S-4")),
        breach("S-4", CANCEL, CANCELLED, CANCEL, marks=guarantee("S-4")),
        breach("S-5", CANCELLED, marks=guarantee("S-5")),
        breach("SE-1", scheduled(B), started(A), marks=guarantee("SE-1")),
        breach("SE-1", TIMER, started(A), marks=guarantee("SE-1")),
        breach("SE-2", scheduled(A), completed(A), marks=guarantee("SE-2")),
        breach("SE-3", scheduled(A), retrying(A), marks=guarantee("SE-3")),
        breach("SE-3", *RUNNING, retrying(A, 2), marks=guarantee("SE-3")),
        breach("SE-4", *DONE, started(A, 2), marks=guarantee("SE-4")),
        breach("SE-4", *DONE, retrying(A), marks=guarantee("SE-4")),
        breach("SE-4", *DONE, completed(A), marks=guarantee("SE-4")),
        breach("SE-5", *tried(4), marks=guarantee("SE-5")),
        breach("SE-5", *tried(1, retry_policy={"attempts": 1}), marks=guarantee("SE-5")),
        breach(
            "SE-5",
            *tried(6, retry_policy={"attempts": 6, "backoff": "1s"}),
            marks=guarantee("SE-5"),
        ),
        breach("CF-1", scheduled(A), FIRED, marks=guarantee("CF-1")),
        breach("CF-1", TIMER, FIRED, FIRED, marks=guarantee("CF-1")),
        breach("CF-2", delivered(1), received(A, 2), marks=guarantee("CF-2")),
        breach("CF-2", delivered(name="other"), received(A), marks=guarantee("CF-2")),
        breach("CF-2", delivered(), received(A, payload="no"), marks=guarantee("CF-2")),
        breach("CF-3", delivered(), received(A), received(B), marks=guarantee("CF-3")),
        breach("CF-3", delivered(), delivered(), marks=guarantee("CF-3")),
        breach("CF-4", awaiting("Signal"), marks=guarantee("CF-4")),
        breach("CF-4", awaiting("Signal", A, B), marks=guarantee("CF-4")),
        breach("CF-4", awaiting("Signal", A, promise_id=B), marks=guarantee("CF-4")),
        breach("JS-1", *MEMBER, scheduled(B), submitted(OTHER, B), marks=guarantee("JS-1")),
        breach("JS-2", *MEMBER, taken(SET, A), submitted(SET, B), marks=guarantee("JS-2")),
        breach(
            "JS-3", created(SET), *DONE, submitted(SET, B), taken(SET, A), marks=guarantee("JS-3")
        ),
        breach(
            "JS-4",
            created(SET),
            *RUNNING,
            submitted(SET, A),
            taken(SET, A),
            marks=guarantee("JS-4"),
        ),
        breach(
            "JS-5",
            *(*MEMBER, submitted(SET, B), taken(SET, A), taken(SET, A)),
            marks=guarantee("JS-5"),
        ),
        breach("JS-5 JS-6", *MEMBER, taken(SET, A), taken(SET, A), marks=guarantee("JS-6")),
        breach("JS-7", *MEMBER, created(OTHER), submitted(OTHER, A), marks=guarantee("JS-7")),
        breach("INV-4", RESUMED, marks=guarantee("INV-4")),
        breach("INV-4", *RUNNING, awaiting("Single", A), RESUMED, marks=guarantee("INV-4")),
        breach("INV-4", *DONE, awaiting("All", A, B), RESUMED, marks=guarantee("INV-4")),
        breach("INV-4", *DONE, awaiting("Any", B), RESUMED, marks=guarantee("INV-4")),
        breach("INV-4", awaiting("Signal", A), delivered(), RESUMED, marks=guarantee("INV-4")),
        breach("INV-4", CANCEL, *RUNNING, awaiting("Single", A), marks=guarantee("INV-4")),
        breach("INV-6", scheduled(A), scheduled(A), marks=guarantee("INV-6")),
        breach("INV-6", TIMER, created(A), marks=guarantee("INV-6")),
        breach(
            "INV-6",
            *(event("TimeRecorded", promise_id=A), delivered(), received(A)),
            marks=guarantee("INV-6"),
        ),
    ],
)
def test_the_last_entry_breaks_these_rules_and_no_other(rules, events):
    lines = numbered(events)
    assert broken(lines[:-1]) == []
    assert broken(lines) == [(rule, lines[-1]["sequence"]) for rule in rules]


@guarantee("S-2")
def test_a_journal_must_have_a_beginning():
    assert broken([]) == [("S-2", None)]
    assert broken(numbered([END])) == [("S-2", 0)]


@pytest.mark.parametrize(
    "events",
    [
        pytest.param([*RUNNING, started(A, 2), completed(A, 2)], id="a crash is no retry"),
        pytest.param([awaiting("Signal", B), CANCEL, *DONE, CANCELLED], id="clean-up runs steps"),
        pytest.param([CANCEL, CANCEL, END], id="a cancel may be caught"),
        pytest.param([delivered(), delivered(name="other")], id="deliveries count by name"),
        pytest.param([TIMER, awaiting("Any", A, B), FIRED, RESUMED], id="a timer ends a wait"),
    ],
)
def test_what_the_rules_allow(events):
    assert broken(numbered([BEGIN, *events])) == []


def fan_out(width):
    """A join set whose members are taken one by one, each after a wait on all that are left."""
    yield from (BEGIN, created(f"root.{width}"))
    for n in range(width):
        yield from (scheduled(f"root.{n}"), submitted(f"root.{width}", f"root.{n}"))
    for n in range(width):
        change = (
            {"add": [], "drop": [[n - 1, n - 1]]} if n else {"add": [[0, width - 1]], "drop": []}
        )
        yield event("ExecutionAwaiting", kind="Any", waiting_on=change)
        yield from (started(f"root.{n}"), completed(f"root.{n}"), RESUMED)
        yield taken(f"root.{width}", f"root.{n}")


def work_to_verify(text, monkeypatch):
    """Lines of Python that run, plus the members that a wait's bulk operations go through."""
    work = 0

    def count_line(frame, kind, arg):
        nonlocal work
        work += 1
        return count_line

    class CountedSet(set):
        pass

    def counted(name):
        def operation(self, *others):
            nonlocal work
            work += sum(map(len, others)) if name.startswith("__i") and others else len(self)
            return getattr(set, name)(self, *others)

        return operation

    for name in ("iter", "sub", "and", "or", "le", "ge", "ior", "isub"):
        setattr(CountedSet, f"__{name}__", counted(f"__{name}__"))
    monkeypatch.setattr(waits, "set", CountedSet, raising=False)
    previous = sys.gettrace()
    sys.settrace(count_line)
    try:
        _, problems = verify_lines(text)
    finally:
        sys.settrace(previous)
    assert problems == []
    return work


def test_the_work_of_verifying_grows_linearly(monkeypatch):
    texts = [as_text(numbered(fan_out(width))) for width in (50, 500)]
    verify_lines(texts[0])  # fills the caches
    small, large = (work_to_verify(text, monkeypatch) for text in texts)
    assert 9 * small < large < 10.1 * small


async def problems_after(statement, real_store, store):
    shutil.copy(real_store[0], store)
    with contextlib.closing(sqlite3.connect(store)) as db, db:
        db.executescript(statement)
    found = await histories(store)
    return {key: [it.rule for it in found[key].problems] for key in found if found[key].problems}


async def assert_gives_no_result(store, key):
    async with perdure.Runtime(store) as runtime:
        with pytest.raises(perdure.StoreDamaged):
            await runtime.execution(key).result()


async def test_an_untouched_store_has_no_problems(real_store, store):
    assert await problems_after("SELECT 1", real_store, store) == {}


@guarantee("INV-4")
@pytest.mark.parametrize("change", ["status = 'completed'", "status = 'running'", "closed = 0"])
async def test_a_stored_status_that_the_journal_does_not_give(change, real_store, store):
    edit = f"UPDATE perdure_streams SET {change} WHERE key = 'failing'"
    assert await problems_after(edit, real_store, store) == {"failing": ["INV-4"]}


@guarantee("INV-6")
async def test_a_whole_journal_copied_under_another_key(real_store, store):
    edit = """
        CREATE TEMP TABLE original AS SELECT * FROM perdure_streams WHERE key = 'wide';
        INSERT INTO perdure_chunks (stream, sequence, body)
        SELECT 1000, sequence, body FROM perdure_chunks WHERE stream = (SELECT id FROM original);
        UPDATE original SET id = 1000, key = 'copy';
        INSERT INTO perdure_streams SELECT * FROM original;
    """
    assert await problems_after(edit, real_store, store) == {"copy": ["INV-6"]}
    await assert_gives_no_result(store, "copy")


async def test_an_edited_value_breaks_the_chain(real_store, store):
    edit = "UPDATE perdure_chunks SET body = CAST(replace(body, 'enough', 'plenty') AS BLOB)"
    problems = await problems_after(edit, real_store, store)
    assert {key: set(rules) for key, rules in problems.items()} == {"waiting": {"CHAIN"}}
    await assert_gives_no_result(store, "waiting")


async def test_a_lost_tail_does_not_match_the_head(real_store, store):
    edit = """
        DELETE FROM perdure_chunks WHERE id = (
            SELECT max(c.id) FROM perdure_chunks c JOIN perdure_streams s ON s.id = stream
            WHERE key = 'wide'
        )
    """
    assert await problems_after(edit, real_store, store) == {"wide": ["HEAD"]}
    await assert_gives_no_result(store, "wide")
