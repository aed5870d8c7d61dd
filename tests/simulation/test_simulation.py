import os
import subprocess
import sys
from collections import Counter

import pytest
from msgspec.structs import replace

from perdure.engine.lease import Lease
from perdure.engine.stream import Stream
from perdure.store.sqlite import topics, writes
from perdure.workspaces.machine import envelopes, reports
from tests.simulation import teams
from tests.simulation.world import SimulationFailure, simulate


@pytest.mark.guarantee("EI-1", "EI-2", "EI-3", "EI-5", "EI-6", "REC-1", "REC-9", "REC-10")
@pytest.mark.parametrize("first", range(0, 300, 50))
def test_nothing_is_lost_or_run_twice_under_faults(first):
    faults, kinds = Counter(), set()
    for world in map(simulate, range(first, first + 50)):
        faults += world.faults
        kinds.update(world.teams)
    assert kinds == set(teams.KINDS)
    assert set(faults) == {"crash", "drain", "freeze", "outage", "clock step"}


def test_a_seed_replays_exactly_in_any_process():
    code = "from tests.simulation.world import simulate; print(simulate(7).trace.hexdigest())"
    traces = {
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": hashing}, text=True
        ).strip()
        for hashing in ("1", "2")
    }
    assert traces == {simulate(7).trace.hexdigest()} != {simulate(8).trace.hexdigest()}


def assert_caught(rule):
    """Some seed must fail on `rule`, name itself, and fail the same way again."""
    for seed in range(300):
        try:
            simulate(seed)
        except SimulationFailure as failure:
            assert str(failure).startswith(f"seed {seed}: ")
            assert any(violation.startswith(rule) for violation in failure.violations)
            with pytest.raises(SimulationFailure) as again:
                simulate(seed)
            assert again.value.violations == failure.violations
            return
    pytest.fail(f"no seed noticed that {rule} was broken")


def test_it_fails_without_the_epoch_check(monkeypatch):
    monkeypatch.setattr(writes, "_FENCE", "id = ? AND (1 OR ? OR ?) AND length = ?")
    assert_caught("single authority")


def test_it_fails_without_the_write_ahead_rule(monkeypatch):
    take = Stream.take

    def take_and_start_at_once(stream):
        write = take(stream)
        stream.actor.after_commit()
        return write

    monkeypatch.setattr(Stream, "take", take_and_start_at_once)
    assert_caught("write-ahead")


def test_it_fails_without_self_fencing(monkeypatch):
    async def carry_on(lease):
        pass

    monkeypatch.setattr(Lease, "until_valid", carry_on)
    assert_caught("single authority")


def test_it_fails_if_a_message_that_was_not_received_is_not_offered_again(monkeypatch):
    offer = topics._offer

    def offer_once(tx, publication, now, again=False):
        return 0 if again else offer(tx, publication, now)

    monkeypatch.setattr(topics, "_offer", offer_once)
    assert_caught(("lost input", "liveness"))


def test_it_fails_if_a_repeated_publication_counts_again(monkeypatch):
    monkeypatch.setattr(topics, "_sweep", lambda tx, now: tx.run("DELETE FROM perdure_receipts"))
    assert_caught("exactly once")


def test_it_fails_if_an_envelope_that_is_sent_again_is_delivered_again(monkeypatch):
    arrive = envelopes.arrive

    def arrive_as_if_new(turn, delivery):
        turn.it.arrived[delivery.envelope.sender] = delivery.envelope.number - 1
        arrive(turn, delivery)

    monkeypatch.setattr(envelopes, "arrive", arrive_as_if_new)
    monkeypatch.setattr(teams, "KINDS", [teams.Team.of_plain_agents] * 5)
    assert_caught("channel order")


def test_it_fails_if_a_parent_does_not_hear_what_its_children_spend(monkeypatch):
    hear = reports.hear
    monkeypatch.setattr(reports, "hear", lambda turn, it: hear(turn, replace(it, consumed={})))
    assert_caught("usage")
