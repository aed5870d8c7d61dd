"""betsy's processes, and diagrams of our own for what it tests in files that the corpus lacks.

Every case also runs with a crash just before, and just after, each commit. On PostgreSQL,
every fifth of betsy's files runs undisturbed and with a crash just after its middle commit.
"""

import re

import pytest

from perdure.testing import scratch
from perdure.testing.faults import Fuse
from tests.conformance import betsy
from tests.support import corpus
from tests.support import diagrams as d
from tests.support.schemas import empty
from tests.support.stores import Borrowed, opened

GROUPS = ["activities", "basics", "cfpatterns", "data", "errors", "events", "gateways"]


@pytest.mark.parametrize("group", GROUPS)
async def test_betsys_cases_give_their_traces_whenever_the_worker_dies(group):
    folder = corpus.require(betsy.PART)
    files = {name: it for name, it in betsy.entries(folder).items() if f"/{group}/" in name}
    assert files
    for name, entry in files.items():
        assert await betsy.misses(folder / name, entry, crashing=True) == []


@pytest.mark.postgres
async def test_a_sample_of_betsys_cases_give_their_traces_on_postgres(store, monkeypatch):
    folder = corpus.require(betsy.PART)
    files = sorted(betsy.entries(folder).items())[::5]
    assert files
    async with opened(store) as kept:

        async def emptied(_):
            empty(store)
            return Borrowed(kept)

        monkeypatch.setattr(scratch, "open_store", emptied)
        for name, entry in files:
            deployment = betsy.Deployment(folder / name, entry)
            for case in entry["cases"]:
                counted = Fuse()
                assert await deployment.trace(case, counted) in betsy.accepted(case), name
                fuse = Fuse((counted.commits + 1) // 2, landed=True)
                assert await deployment.trace(case, fuse) in betsy.accepted(case), name


SCRIPTS = {f"t{n}": f"SCRIPT_task{n}" for n in range(1, 5)} | {
    "mark": "CREATE_MARKER_FILE",
    "count": "INCREMENT_INTEGER_VARIABLE_AND_LOG",
    "stamp1": "CREATE_TIMESTAMP_LOG_1",
    "stamp2": "CREATE_TIMESTAMP_LOG_2",
    "nothing": "CREATE_LOG_FILE",
}
A, B = '${test.contains("a")}', '${test.contains("b")}'


def case(expected, test="", **more):
    """Each digit of `expected` is a task, M the marker, I an increment and E an error."""
    others = {"M": "MARKER_exists", "I": "INCREMENT_correct", "E": "ERROR"}
    tokens = [others.get(it, f"SCRIPT_task{it}") for it in expected]
    return {"inputs": {"test": test, "integerVariable": 0}, "expected": tokens, **more}


def entry(*cases):
    return {"process_id": "main", "scripts": SCRIPTS, "cases": cases}


def other(*parts):
    return d.process(*parts, id="other")


def around(inside, event, tag="subProcess", interrupting=None):
    """Task 3 follows the sub-process, and task 4 its boundary event."""
    return d.process(
        "start -> s -> t3 -> end",
        "b -> t4 -> end",
        d.sub("s", *inside, tag=tag),
        d.boundary("b", "s", event, interrupting=interrupting),
    )


def within(inside, event, interrupting=None):
    """Task 3 follows the sub-process, and task 4 is in its event sub-process."""
    on = d.event_sub("on", "e -> t4 -> end2", d.start("e", event, interrupting=interrupting))
    return d.process("start -> s -> t3 -> end", d.sub("s", *inside, on))


def throwing(event):
    return ["start1 -> t1 -> t -> t2 -> end1", d.throw("t", event)]


def ending(event):
    return ["start1 -> t1 -> end1", d.end("end1", event)]


def waiting(duration):
    return ["start1 -> wait -> t1 -> end1", d.catch("wait", d.timer(duration))]


def looping(activity):
    return d.process(f"start -> {activity.attributes['id']} -> t2 -> end", activity)


def calling(event, *child, interrupting=None):
    on = d.boundary("b", "c", event, interrupting=interrupting)
    flows = ["start -> c -> t3 -> end", "b -> t4 -> end"]
    return [d.process(flows, d.call("c", "other"), on), other(*child)]


def gateways(split, join):
    ways = (f"-[{A}]->", f"-[{B}]->") if split != "and" else ("->", "->")
    first = f"start -> {split}1 {ways[0]} t1 -> {join}2 -> t3 -> end"
    return d.process(first, f"{split}1 {ways[1]} t2 -> {join}2")


def sending(event):
    return d.process("start -> t1 -> end", d.end("end", event))


PLAIN = ["start1 -> t1 -> end1"]
FIRST = {"start_first": ["other"]}
STUCK = {"never_ends": True}

OURS = {
    "call activity": (
        [looping(d.call("c", "other")), other("start1 -> mark -> end1")],
        case("M2"),
    ),
    "receive task that instantiates": (
        [sending(d.message("m")), other("r -> mark", d.receive("r", "m", instantiate=True))],
        case("1M"),
    ),
    "loop maximum": (looping(d.task("t1", d.repeat("true", most=3))), case("1112")),
    "loop that tests before": (
        looping(d.task("t1", d.repeat("false", test_before=True))),
        case("2"),
    ),
    "loop of a sub-process": (
        looping(d.sub("s", "start1 -> count", d.repeat("${integerVariable < 3}"))),
        case("III2"),
    ),
    "parallel multi-instance": (looping(d.task("t1", d.each(3))), case("1112")),
    "multi-instance sub-process": (
        looping(d.sub("s", PLAIN, d.each(3, sequential=True))),
        case("1112"),
    ),
    "tokens that split and merge": (
        d.process("start -> t1 -> t2 -> t4 -> end", "t1 -> t3 -> t4"),
        case("12344"),
    ),
    "start quantity of two": (looping(d.task("t1", startQuantity=2)), case("", **STUCK)),
    "start quantity of zero": (looping(d.task("t1", startQuantity=0)), case("E")),
    "conditional flow": (
        d.process(f"start -> nothing -[{A}]-> t1 -> end", "nothing -> t2 -> end"),
        case("12", "a"),
        case("2", "b"),
    ),
    "conditional, default and plain flows": (
        d.process(f"start -> nothing -[{A}]-> t1", "nothing -[default]-> t2", "nothing -> t3"),
        case("13", "a"),
        case("23", "b"),
    ),
    "inclusive gateways": (gateways("or", "or"), case("123", "ab"), case("23", "b"), case("E")),
    "inclusive to exclusive": (gateways("or", "xor"), case("1233", "ab"), case("13", "a")),
    "parallel to exclusive": (gateways("and", "xor"), case("1233")),
    "parallel to inclusive": (gateways("and", "or"), case("123")),
    "exclusive to parallel": (gateways("xor", "and"), case("1", "ab", **STUCK)),
    "race with a timer": (
        d.process(
            "start -> race -> never -> t1 -> end",
            "race -> late -> t2 -> end",
            d.catch("never", d.signal("s")),
            d.catch("late", d.timer("PT2S")),
        ),
        case("2"),
    ),
    "compensation of a sub-process": (
        d.process(
            "start -> s -> t -> end",
            d.sub("s", PLAIN),
            d.undo("s", d.task("t2")),
            d.throw("t", d.compensate()),
        ),
        case("12"),
    ),
    "compensation by an event sub-process": (
        d.process(
            "start -> s -> t -> end",
            d.sub("s", PLAIN, d.event_sub("on", "e -> t2 -> end2", d.start("e", d.compensate()))),
            d.throw("t", d.compensate("s")),
        ),
        case("12"),
    ),
    "conditional intermediate": (
        d.process("start -> e -> t1 -> end", d.catch("e", d.conditional(A))),
        case("1", "a"),
        case("", "b", **STUCK),
    ),
    "conditional boundary": (around(PLAIN, d.conditional(A)), case("4", "a"), case("13", "b")),
    "conditional event sub-process": (within(PLAIN, d.conditional(A)), case("34", "a")),
    "error boundary": (around(ending(d.error("E")), d.error("E")), case("14")),
    "error on a transaction": (around(ending(d.error("E")), d.error(), "transaction"), case("14")),
    "error from a call": (calling(d.error("E"), ending(d.error("E"))), case("14")),
    "cancel": (around(ending(d.cancel()), d.cancel(), "transaction"), case("14")),
    "terminate": (around(ending(d.terminate()), d.error()), case("13")),
    "escalation end": (around(ending(d.escalation("E")), d.escalation("E")), case("14")),
    "escalation beside": (
        around(throwing(d.escalation("E")), d.escalation("E"), interrupting=False),
        case("1234"),
    ),
    "escalation that ends a called process": (
        calling(d.escalation("E"), ending(d.escalation("E"))),
        case("14"),
    ),
    "escalation beside a call": (
        calling(d.escalation("E"), ending(d.escalation("E")), interrupting=False),
        case("134"),
    ),
    "escalation that interrupts a call": (
        calling(d.escalation("E"), throwing(d.escalation("E"))),
        case("14"),
    ),
    "two escalations beside a call": (
        calling(
            d.escalation("E"),
            "start1 -> t -> end1",
            d.throw("t", d.escalation("E")),
            d.end("end1", d.escalation("E")),
            interrupting=False,
        ),
        case("344"),
    ),
    "escalations beside many calls": (
        [
            d.process(
                "start -> c -> t3 -> end",
                "b -> t4 -> end",
                d.call("c", "other", d.each(3)),
                d.boundary("b", "c", d.escalation("E"), interrupting=False),
            ),
            other("start1 -> end1", d.end("end1", d.escalation("E"))),
        ],
        case("3444"),
    ),
    "message end": (
        [sending(d.message("m")), other("e -> mark", d.start("e", d.message("m")))],
        case("1M"),
    ),
    "message to a waiting process": (
        [sending(d.message("m")), other("start1 -> e -> mark", d.catch("e", d.message("m")))],
        case("1M", **FIRST),
    ),
    "signal to a waiting process": (
        [sending(d.signal("s")), other("start1 -> e -> mark", d.catch("e", d.signal("s")))],
        case("1M", **FIRST),
    ),
    "parallel multiple start": (
        [
            d.process(
                "start -> t -> wait -> end",
                d.throw("t", d.message("one")),
                d.catch("wait", d.timer("PT1S")),
                d.end("end", d.message("two")),
            ),
            other(
                "e -> t1",
                d.start("e", d.message("one"), d.message("two"), parallelMultiple=True),
            ),
        ],
        case("1"),
    ),
    "signal beside": (
        around(throwing(d.signal("s")), d.signal("s"), interrupting=False),
        case("1234"),
    ),
    "signal event sub-process": (within(throwing(d.signal("s")), d.signal("s")), case("134")),
    "timer boundary": (around(waiting("PT5S"), d.timer("PT2S")), case("4")),
    "timer cycle beside": (
        around(waiting("PT60S"), d.timer("R4/PT5S"), interrupting=False),
        case("134444"),
    ),
    "timer dates": (
        around(waiting("2030-01-01T00:00:30Z"), d.timer("2014-01-01T00:00:00"), interrupting=False),
        case("134"),
    ),
}


@pytest.mark.parametrize("name", OURS)
async def test_what_else_betsy_tests_behaves_as_it_expects(name, tmp_path):
    processes, *cases = OURS[name]
    path = d.write(tmp_path, *(processes if isinstance(processes, list) else [processes]))
    # A file that is made for no engine is held to the letter of the standard.
    vendors = r'(?s)<extensionElements>.*?</extensionElements>| xmlns:(?:zeebe|camunda)="[^"]*"'
    path.write_text(re.sub(vendors, "", path.read_text()))
    assert await betsy.misses(path, entry(*cases), crashing=True) == []


async def test_scripts_that_follow_each_other_do_not_count_as_parallel(tmp_path):
    expecting = case("") | {"expected": ["EXECUTION_parallel"]}
    path = d.write(tmp_path, d.process("start -> stamp1 -> stamp2 -> end"))
    assert await betsy.Deployment(path, entry(expecting)).trace(expecting) == []


async def test_a_script_that_a_crash_repeats_counts_once(tmp_path):
    path = d.write(tmp_path, d.process("start -> t1 -> end"))
    deployment = betsy.Deployment(path, entry(case("1")))
    await deployment.trace(case("1"), counted := Fuse())
    assert await deployment.trace(case("1"), last := Fuse(counted.commits)) == ["SCRIPT_task1"]
    assert last.ran_twice == ["t1"]
