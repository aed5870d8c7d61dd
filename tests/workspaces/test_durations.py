"""The six durations, whether or not the workspace is in memory and a worker is up meanwhile."""

import time

import pytest

import perdure
from perdure.workspaces import Budget, Gate, Refused
from tests.support.stores import until
from tests.workspaces.rig import ABSENCES, ROOT, rig_fixture  # noqa: F401
from tests.workspaces.team import hire, lead_of, reaches

MINUTE = 60
HOUR = 3600
anyhow = pytest.mark.parametrize("how", ABSENCES)


@pytest.mark.sqlite
@pytest.mark.guarantee("CLK-6", "CLK-8", "REC-6")
@anyhow
async def test_every_duration_runs_on_and_ends_in_its_time(rig, how):
    await rig.root(redelivery=HOUR, escalation=Gate(HOUR, "reject"))
    timed, silent = await rig.child(timeout=HOUR), await rig.child(liveness=HOUR)
    gated, stuck, deaf = await rig.child(), await rig.child(), await rig.child()
    await rig.pending(rig.agent(gated).approval("Publish?", Gate(HOUR, "approve")))
    await rig.pending(rig.agent(stuck).escalate("lost"))
    rig.lose = lambda _: True
    await rig.agent().send("hello", deaf)

    async def fired():
        return [
            await rig.state(timed) == ("failed", "timeout"),
            bool(await rig.entries(silent, "liveness_warning")),
            bool(await rig.entries(gated, "gate_timeout")),
            await rig.state(stuck) == ("failed", "escalation_timeout"),
            bool(await rig.entries(ROOT, "envelope_resent")),
        ]

    await rig.away(how, 55 * MINUTE)
    assert await fired() == [False] * 5
    await rig.skip(6 * MINUTE)
    assert await fired() == [True] * 5
    assert await rig.runtime.tasks() == []


@pytest.mark.guarantee("CLK-8", "REC-6")
@pytest.mark.parametrize("how", ["stopped", "crashed"])
async def test_what_fell_due_while_no_worker_was_up_happens_at_once(rig, how):
    await rig.root()
    timed, silent = await rig.child(timeout=HOUR), await rig.child(liveness=HOUR)
    await rig.away(how, 10 * HOUR)
    assert await rig.state(timed) == ("failed", "timeout")
    assert len(await rig.entries(silent, "liveness_warning")) == 1


@pytest.mark.sqlite
async def test_a_time_out_counts_idle_and_blocked_but_not_suspended_or_integrating(rig):
    lead = await rig.root()
    idle = await lead.create(timeout=HOUR)
    blocked, paused, done = [await rig.child(timeout=HOUR) for _ in range(3)]
    await rig.skip(30 * MINUTE)
    await rig.agent(blocked).signal("blocked", "waiting")
    await lead.suspend(paused)
    await rig.agent(done).complete("work")
    await rig.skip(5 * HOUR)
    assert [await rig.state(it) for it in (idle, blocked)] == [("failed", "timeout")] * 2
    assert await lead.integrate(done) == "work"

    await lead.resume(paused)
    await rig.skip(25 * MINUTE)
    assert await rig.state(paused) == "active"
    await rig.skip(6 * MINUTE)
    assert await rig.state(paused) == ("failed", "timeout")


@pytest.mark.guarantee("CLK-6")
@pytest.mark.sqlite
async def test_compute_is_the_time_spent_active(rig):
    await rig.root()
    key = await rig.child(budget=Budget(compute=HOUR))
    await rig.skip(10 * MINUTE)
    await rig.agent(key).signal("blocked", "waiting")
    await rig.skip(5 * HOUR)
    await rig.agent(key).signal("started")
    await rig.evict()
    await rig.skip(45 * MINUTE)
    assert await rig.state(key) == "active"
    assert len(await rig.heard("budget_warning")) == 1
    await rig.skip(6 * MINUTE)
    assert await rig.state(key) == ("failed", "budget_exceeded: compute")


@pytest.mark.sqlite
@pytest.mark.guarantee("REC-19", "CLK-8")
@pytest.mark.parametrize("how", ["stopped", "crashed"])
async def test_downtime_is_no_compute(rig, how):
    await rig.root()
    key = await rig.child(budget=Budget(compute=HOUR))
    await rig.skip(30 * MINUTE)
    await rig.away(how, 10 * HOUR)
    assert 28 * MINUTE < (await rig.info(key)).usage.compute < 34 * MINUTE
    await rig.skip(34 * MINUTE)
    assert await rig.state(key) == ("failed", "budget_exceeded: compute")


@pytest.mark.guarantee("REC-13")
@pytest.mark.sqlite
async def test_only_its_own_agent_shows_that_a_workspace_is_alive(rig):
    lead = await rig.root()
    busy, silent, blocked = [await rig.child(liveness=HOUR) for _ in range(3)]
    await rig.agent(blocked).signal("blocked", "api_down: 503")
    for _ in range(3):
        await rig.skip(45 * MINUTE)
        await rig.agent(busy).checkpoint("more")
        await lead.send("anyone there?", silent)
        await lead.set_priority(silent, "critical")
    assert [it["from"] for it in await rig.heard("liveness_warning")] == [silent, silent]
    assert [it["reason"] for it in await rig.heard("blocked")] == ["api_down: 503"]
    assert await rig.state(silent) == "active"


@pytest.mark.sqlite
@pytest.mark.parametrize(
    ("fallback", "rule"),
    [("approve", None), ("reject", "gate_rejected"), ("coordinator", "gate_escalated")],
)
async def test_a_gate_that_nobody_answers_falls_back(rig, fallback, rule):
    lead = await rig.root(gates={"workspace_create": Gate(HOUR, fallback)})
    creating = await rig.pending(lead.create())
    await rig.skip(HOUR + MINUTE)
    if rule is None:
        assert await creating == "team~1"
    else:
        with pytest.raises(Refused) as refusal:
            await creating
        assert refusal.value.rule == rule
        assert (await rig.info()).children == []
    assert [it.actor for it in await rig.entries(ROOT, "gate_resolved")] == ["fallback"]
    if fallback == "coordinator":
        assert await lead.create() == "team~1"


@pytest.mark.parametrize(("fallback", "answer"), [("approve", {}), ("coordinator", "go left")])
async def test_an_escalation_that_nobody_answers_falls_back(rig, fallback, answer):
    lead = await rig.root(escalation=Gate(HOUR, fallback))
    key = await rig.child()
    asking = await rig.pending(rig.agent(key).escalate("which way?"))
    await rig.skip(HOUR + MINUTE)
    assert await rig.runtime.tasks() == []
    if fallback == "coordinator":
        assert [it["reason"] for it in await rig.heard("escalation_delegated")] == ["which way?"]
        await lead.send("go left", key)
    assert await asking == answer
    assert await rig.state(key) == "active"


async def test_an_answer_given_in_time_beats_a_fallback_that_is_noticed_late(rig):
    await rig.root()
    await rig.pending(rig.agent().approval("Publish?", Gate(HOUR, "reject")))
    await rig.stop()
    async with rig.client() as client:
        (task,) = await client.tasks()
        await client.task(task.id).complete({})
    await rig.skip(2 * HOUR)
    await rig.start()
    assert [it.body["action"] for it in await rig.entries(ROOT, "gate_resolved")] == ["approve"]


class StillClock(perdure.Clock):
    def __init__(self):
        self.seconds = int(time.time())

    def wall(self):
        return self.seconds

    monotonic = wall


@pytest.mark.sqlite
async def test_a_busy_worker_that_meters_late_still_counts_all_compute(store):
    clock = StillClock()
    async with perdure.Runtime(store, workspaces=True, clock=clock) as runtime:
        child = await hire(runtime, await lead_of(runtime), budget=Budget(compute=1))

        async def used():
            return (await runtime.workspace(child.id).info()).usage.compute

        async def has_grown():
            return await used() > before

        for _ in range(4):
            before = await used()
            clock.seconds += 0.25
            await until(has_grown)
        assert await used() == 1
        assert (await reaches(runtime, child.id, "failed")).reason == "budget_exceeded: compute"
