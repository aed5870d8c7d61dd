"""What would never end is an incident, and what is merely large costs in proportion."""

import sys

import msgspec
import pytest
from msgspec.structs import replace

from perdure.processes.kernel import kernel, run
from tests.processes.kernel.hosts import Instance, model
from tests.support import diagrams as d


@pytest.fixture
def low_limits(monkeypatch):
    monkeypatch.setattr(kernel, "MOST_WORK", 5000)
    monkeypatch.setattr(run, "MOST_TOKENS", 1000)


def rethrowing():
    inside = d.sub("s", "start1 -> end1", d.end("end1", d.error("E")))
    return ["start -> s -> end", "b -> s", inside, d.boundary("b", "s", d.error())]


def echoing():
    first = d.start("e", d.signal("s"), interrupting=False)
    on = d.event_sub("on", "e -> t1", first, d.throw("t1", d.signal("s")))
    return ["start -> t -> end", d.throw("t", d.signal("s")), on]


def fanning_out_again():
    on = d.boundary("b", "s", d.signal("s"))
    inside = d.sub("s", "start1 -> t", d.throw("t", d.signal("s")), d.each(100))
    return ["start -> s -> end", "b -> s", inside, on]


ENDLESS = {
    "gateways": lambda: ["start -> xor1 -> xor2 -[true]-> xor1", "xor2 -[default]-> end"],
    "a loop": lambda: ["start -> s -> end", d.sub("s", "start1 -> end1", d.repeat("true"))],
    "an error": rethrowing,
    "a signal": echoing,
    "a fan-out": fanning_out_again,
}


@pytest.mark.parametrize("cause", ENDLESS)
def test_going_round_without_waiting_is_an_incident(low_limits, cause):
    assert "round and round" in Instance(model(ENDLESS[cause]())).incidents[0]


def test_a_long_run_pauses_and_can_be_sent_on_from_its_limit(monkeypatch):
    monkeypatch.setattr(kernel, "MOST_WORK", 50_000)
    it = Instance(model("start -> a -> xor1 -> xor2 -[go]-> xor1", "xor2 -[default]-> end"))
    it.kernel.complete(it.work()[0].id, kernel.Reply({"go": True}))
    assert not it.kernel.advance()
    assert it.settle().incidents
    assert it.retry(go=False).completed


def test_many_items_that_never_wait_are_no_endless_loop(low_limits):
    inside = d.sub("s", "start1 -> xor1 -> xor2 -> xor3 -> xor4 -> end1", d.each(300))
    assert Instance(model("start -> s -> end", inside)).completed


CROWDS = {
    "a split in a loop": lambda: ["start -> xor -> and -> xor", "and -> xor", "and -> a -> end"],
    "a quantity": lambda: ["start -> a -> end", d.task("a", completionQuantity=10**9)],
    "nested loops": lambda: [
        "start -> s -> end",
        d.sub("s", "start1 -> a", d.task("a", d.each(200)), d.each(200)),
    ],
}


@pytest.mark.parametrize("cause", CROWDS)
def test_too_many_tokens_are_an_incident(low_limits, cause):
    it = Instance(model(CROWDS[cause]()))
    if not it.incidents:
        it.do("a")
    assert "more than 1,000 tokens" in it.incidents[0]
    assert len(it.kernel.state.tokens) <= 1001


@pytest.mark.parametrize("count", [100_001, -1, 1.5, True, None, "three"])
def test_a_cardinality_must_be_a_whole_number_in_range(count):
    loop = d.element("multiInstanceLoopCharacteristics", None, d.formal("loopCardinality", "n"))
    it = Instance(model("start -> a -> end", d.task("a", loop)), {"n": count})
    assert "must be a whole number from 0 to 100,000" in it.incidents[0]


def test_a_scope_that_leads_into_itself_stops_at_a_depth(play):
    process = model("start -> s -> end", d.sub("s", "start1 -> end1"))
    process.nodes["s"] = replace(process.nodes["s"], entries=("s",))
    assert play(process).incidents == [
        "At s: Scopes are nested more than 200 deep. Use a loop to go back."
    ]


def test_the_state_does_not_grow_as_a_cycle_goes_round():
    late = d.boundary("late", "a", d.timer("PT1H"), d.conditional("never"))
    flows = ["start -> xor1 -> or1 -> a -> or2 -> xor1", "or1 -> or2", "late -> end"]
    it, sizes = Instance(model(flows, late)), []
    for _ in range(2):
        it.do(*["a"] * 3000)
        sizes.append(len(msgspec.json.encode(it.kernel.state)))
    assert sizes[1] <= sizes[0] + 30


def every(*parts):
    return d.sub("s", *parts, d.each("xs", output="out"))


def guarded():
    events = [d.timer("PT1H"), d.message("m", "item"), d.signal("s"), d.conditional("out = -1")]
    events += [d.conditional("stop"), d.error()]
    guards = [d.boundary(f"b{n}", "a", it) for n, it in enumerate(events)]
    return every("start1 -> a -> end1", [f"b{n} -> end1" for n in range(len(events))], guards)


SHAPES = {
    "a task": lambda: d.task("s", d.each("xs", output="out")),
    "in sequence": lambda: d.task("s", d.each("xs", output="out", sequential=True)),
    "until": lambda: d.task("s", d.each("xs", output="out", until="nrOfActiveInstances < 0")),
    "by index": lambda: d.task("s", d.each("xs", output="xs[loopCounter]")),
    "a join": lambda: every("start1 -> or1 -> a -> or2 -> end1", "or1 -> b -> or2"),
    "boundary events": guarded,
    "undoing": lambda: every("start1 -> a -> end1", d.undo("a")),
}


def lines_run(shape, items):
    """Unlike a time, it is the same on any machine."""
    process = model("start -> s -> t -> end", SHAPES[shape](), d.throw("t", d.compensate()))
    lines = 0

    def count(*_):
        nonlocal lines
        lines += 1
        return count

    before = sys.gettrace()
    sys.settrace(count)
    try:
        it = drained(Instance(process, {"xs": list(range(items))}))
    finally:
        sys.settrace(before)
    assert len(it.variables["results"]) == items
    return lines


def drained(it):
    while work := it.work():
        for wait in work:
            it.complete(wait, {"out": 1, "shared": wait.id})
    assert it.completed
    return it


@pytest.mark.parametrize("shape", SHAPES)
def test_ten_times_the_items_cost_ten_times_the_work(shape):
    lines_run(shape, 1)  # expressions are parsed once
    assert lines_run(shape, 400) <= 11 * lines_run(shape, 40)


@pytest.mark.parametrize("shape", ["a task", "a join", "boundary events"])
def test_ten_thousand_items_run_to_their_end(shape):
    it = Instance(model("start -> s -> end", SHAPES[shape]()), {"xs": list(range(10_000))})
    assert drained(it).variables["results"] == [1] * 10_000
