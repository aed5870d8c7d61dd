import typing

from hypothesis import given
from hypothesis import strategies as st

from perdure.journal import events
from perdure.journal.status import fold

EVENTS = [
    cls(*[None] * len(cls.__struct_fields__)) for cls in typing.get_args(events.ExecutionEvent)
]
ENDINGS = {
    "ExecutionCompleted": "completed",
    "ExecutionFailed": "failed",
    "ExecutionCancelled": "cancelled",
}


def expected_status(names):
    if endings := [ENDINGS[name] for name in names if name in ENDINGS]:
        return endings[0]
    if "CancelRequested" in names:
        return "cancelling"
    turns = [name for name in names if name in ("ExecutionAwaiting", "ExecutionResumed")]
    return "blocked" if turns[-1:] == ["ExecutionAwaiting"] else "running"


def check(history):
    expected = expected_status([type(event).__name__ for event in history])
    assert fold(history) == expected
    assert fold(history).finished == (expected in ENDINGS.values())


def test_every_pair_of_events():
    for first in EVENTS:
        for second in EVENTS:
            check([first, second])


@given(st.lists(st.sampled_from(EVENTS), max_size=12))
def test_any_history(history):
    check(history)
