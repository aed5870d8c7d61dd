import itertools
from datetime import UTC, datetime, timedelta

import pytest

import perdure
from perdure.clock import parse_hlc
from perdure.workspaces import Budget, Gate
from tests.support.sites import MovableClock
from tests.workspaces.rig import rig_fixture  # noqa: F401
from tests.workspaces.team import events, hire, lead_of, reaches, refused

DAY = 86_400


def rising(entries):
    return all(a < b for a, b in itertools.pairwise(parse_hlc(it.hlc) for it in entries))


@pytest.mark.guarantee("CLK-1", "CLK-3", "CLK-7", "CLK-9", "REC-7")
async def test_stamps_rise_and_time_runs_on_when_the_wall_clock_goes_back(store):
    clock = MovableClock()
    async with perdure.Runtime(store, workspaces=True, clock=clock) as runtime:
        child = await hire(runtime, await lead_of(runtime), timeout=3600)
        for _ in range(3):
            clock.wall_error -= DAY
            await child.checkpoint("more")
    async with perdure.Runtime(store, clock=clock) as runtime:
        before = (await runtime.workspace("team").trail()).entries

    async with perdure.Runtime(store, workspaces=True, clock=clock, lease=DAY) as runtime:
        await runtime.workspace(child.id).agent().checkpoint("later")
        clock.skip(3601)
        assert (await reaches(runtime, child.id, "failed")).reason == "timeout"
        after = (await runtime.workspace("team").trail()).entries
        own = await events(runtime, child.id)
    assert after[: len(before)] == before  # which is by stamp
    assert rising(own)
    assert timedelta(hours=1) <= own[-1].recorded_at - own[0].recorded_at < timedelta(hours=2)
    instants = [it.hlc.partition(":") for it in own]
    assert any(a[0] == b[0] and int(b[2]) == int(a[2]) + 1 for a, b in itertools.pairwise(instants))
    assert all(it.recorded_at.microsecond % 1000 == 0 for it in own)


@pytest.mark.guarantee("CLK-2")
async def test_an_agent_cannot_stamp_anything(runtime):
    lead = await lead_of(runtime)
    child = await hire(runtime, lead)
    before, then = await events(runtime, child.id), datetime(2001, 1, 1, tzinfo=UTC)
    for call in (
        child.checkpoint("work", timestamp=then),
        child.send("hello", timestamp=then),
        child.signal("blocked", "why", timestamp=then),
        lead.create(timestamp=then),
    ):
        with refused("runtime_stamps"):
            await call
    assert await events(runtime, child.id) == before


@pytest.mark.guarantee("CLK-4")
@pytest.mark.parametrize("span", [3600.0004, timedelta(hours=1, microseconds=400)])
async def test_every_duration_is_kept_in_milliseconds(runtime, span):
    lead, gate = await lead_of(runtime), Gate(span)
    plain = dict.fromkeys(["timeout", "liveness", "redelivery"], span)
    child = await hire(
        runtime,
        lead,
        **plain,
        budget=Budget(compute=span),
        gates={"integration": gate},
        escalation=gate,
    )
    spec = (await events(runtime, child.id))[0].body["spec"]
    kept = [spec[it] for it in ("timeout", "liveness_interval", "redelivery")]
    kept += [it["timeout"] for it in (spec["gates"]["integration"], spec["escalation"])]
    assert [*kept, spec["budget"]["compute"]] == [3_600_001] * 6
    with pytest.raises(perdure.BadValue, match="timeout"):
        await lead.create(timeout="1h")


@pytest.mark.guarantee("CLK-5")
async def test_all_that_happens_has_the_time_of_the_runtime(rig):
    await rig.skip(400 * DAY)
    began = rig.clock.now()
    lead = await rig.root(escalation=Gate(3600, "approve"))
    key = await rig.child()
    child = rig.agent(key)
    await child.checkpoint("work")
    await child.send("question")
    envelope, signal = await lead.receive(), await lead.next_signal()
    assert began <= envelope.sent_at <= envelope.delivered_at <= rig.clock.now()
    assert began <= signal.emitted_at <= signal.delivered_at <= rig.clock.now()
    await rig.pending(child.approval("Publish?", Gate(3600, "approve")))
    await rig.pending(child.escalate("lost"))
    await rig.skip(3700)

    times = {it.event_type: it.recorded_at - began for it in await rig.entries(key)}
    for name in ("checkpoint_created", "gate_triggered", "escalation_received"):
        assert timedelta() <= times[name] < timedelta(hours=1)
    for name in ("gate_timeout", "gate_resolved", "escalation_timeout", "escalation_resolved"):
        assert timedelta(hours=1) <= times[name] < timedelta(hours=2)
