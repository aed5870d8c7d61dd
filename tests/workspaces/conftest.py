import pytest

import perdure
from tests.support.sites import alert_timers, calm_site, site
from tests.support.stores import assert_verifies

__all__ = ["alert_timers", "calm_site", "site"]


@pytest.fixture
async def runtime(store):
    """A worker for agents in plain code. At the end nothing may be held, and all must verify."""
    async with perdure.Runtime(store, workspaces=True) as runtime:
        yield runtime
    found = await assert_verifies(store)
    assert [it.record.hold for it in found.values() if it.record.hold] == []
