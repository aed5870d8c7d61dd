"""Each test has a real worker killed by SIGKILL."""

import asyncio
import signal
import subprocess
import sys
from datetime import timedelta

import pytest

from perdure.journal.system import SystemDegraded
from tests.support.stores import assert_verifies, given_up, system_events
from tests.workspaces import victim
from tests.workspaces.rig import ROOT, Rig
from tests.workspaces.team import refused

CHILD = "team~1"
HOUR = 3600


async def play(*arguments):
    command = [sys.executable, "-m", "tests.workspaces.victim", *map(str, arguments)]
    return await asyncio.to_thread(subprocess.run, command, capture_output=True, check=False)


async def kill(store, *scene):
    ended = await play(store, *scene)
    assert ended.returncode == -signal.SIGKILL, ended.stderr.decode()
    await given_up(store)


@pytest.fixture
async def rig(store):
    """It is yet to be started."""
    rig = Rig(store)
    with rig.clock.paused():
        yield rig
        await rig.stop()
    await assert_verifies(store)


@pytest.mark.sqlite
@pytest.mark.guarantee("RT-1")
async def test_a_team_of_workflows_finishes_wherever_it_is_killed(numbered):
    ended = await play(numbered, "edit", 5)
    assert ended.returncode == 0, ended.stderr.decode()
    moments = ended.stdout.decode().split()
    assert len(moments) > 3
    for store in map(numbered.format, moments):
        assert await victim.edit(store) == ["a!", "b!"]
        await assert_verifies(store)
        async with Rig(store).client() as client:
            found = [(it.state, it.usage.tokens) async for it in client.workspaces()]
        assert found == [("closed", 20), ("closed", 10), ("closed", 10)]


@pytest.mark.sqlite
@pytest.mark.guarantee("RT-2", "RT-3", "RT-4", "RT-7")
async def test_mail_time_and_budget_carry_on_from_the_trail(rig, store):
    await kill(store, "in_flight")
    async with rig.client() as client:
        left = await client.workspace(CHILD).info()
    assert left.unread == 0
    await rig.skip(8 * HOUR)

    account = await rig.recover()
    assert (account.envelopes_redelivered, account.signals_requeued) == (1, 1)
    assert (await rig.agent(CHILD).receive()).content == "in flight"
    assert [it["reason"] for it in await rig.heard("blocked")] == ["in flight"]

    await rig.agent(CHILD).spend(tokens=30)
    assert [it["reason"] for it in await rig.heard("budget_warning")] == ["tokens: 80 of 100"]

    assert (await rig.info(CHILD)).deadline == left.created_at + timedelta(hours=10)
    await rig.skip(1.9 * HOUR)
    assert await rig.state(CHILD) == "blocked"
    await rig.skip(0.2 * HOUR)
    assert await rig.state(CHILD) == ("failed", "timeout")
    with refused("workspace_ended"):
        await rig.agent(CHILD).signal("started")


@pytest.mark.sqlite
@pytest.mark.guarantee("RT-5")
@pytest.mark.parametrize("kills", [(3, 4), (5,), (6,)])
async def test_a_kill_during_recovery_changes_nothing(rig, store, kills):
    await kill(store, "in_flight")
    for commits in kills:
        await kill(store, "recovering", commits)
    await rig.recover()
    root, child = await rig.info(ROOT), await rig.info(CHILD)
    assert (root.state, root.unacknowledged, root.usage.tokens) == ("active", 0, 50)
    assert (child.state, child.unread, child.usage.tokens) == ("blocked", 1, 50)
    assert len(await rig.heard("blocked")) == 1


@pytest.mark.sqlite
@pytest.mark.guarantee("RT-6")
async def test_what_waited_for_the_store_has_happened_only_if_it_came_back(rig, store):
    await kill(store, "degraded")
    await rig.recover()
    assert [it.content for it in (await rig.info(CHILD)).checkpoints] == ["stalled", "resumed"]
    assert [it.scope for it in await system_events(store, SystemDegraded)] == ["trail_storage"]
