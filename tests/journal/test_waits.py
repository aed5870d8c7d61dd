from hypothesis import given
from hypothesis import strategies as st

from perdure.journal.events import ExecutionAwaiting, WaitChange
from perdure.journal.waits import Wait, from_ranges, to_ranges

positions = st.sets(st.integers(0, 12))


def test_neighbours_share_a_range():
    assert to_ranges([7, 0, 2, 1, 5, 8]) == [(0, 2), (5, 5), (7, 8)]


@given(positions)
def test_ranges_round_trip(members):
    assert list(from_ranges(to_ranges(members))) == sorted(members)


@given(st.lists(st.tuples(positions, st.booleans(), st.sampled_from(["Any", "All"]), positions)))
def test_a_change_means_the_same_as_the_whole_list(rounds):
    wait, previous, resolved = Wait(), set(), set()
    for members, compact, kind, resolving in rounds:
        change = WaitChange(to_ranges(members - previous), to_ranges(previous - members))
        wait.begin(ExecutionAwaiting(change if compact else list(members), kind))
        for position in resolving:
            wait.resolve(position)
        previous, resolved = members, resolved | resolving
        assert wait.members == members
        assert wait.satisfied == (any if kind == "Any" else all)(it in resolved for it in members)
