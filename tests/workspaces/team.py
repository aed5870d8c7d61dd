"""Small helpers for teams of workspaces."""

import asyncio
import contextlib

import pytest

import perdure
from perdure.workspaces import Refused
from tests.support.stores import until


async def lead_of(runtime, key="team", **options):
    """The agent of a new root."""
    return (await runtime.start_workspace(key=key, **options)).agent()


async def hire(runtime, lead, **options):
    """The agent of a new child, which is active and has read its directive."""
    child = await lead.create(**options)
    await lead.acknowledged(await lead.send("begin", child))
    agent = runtime.workspace(child).agent()
    await agent.receive()
    return agent


async def reaches(runtime, id, state):
    """Wait until the workspace is in this state, and give its info."""

    async def there():
        with contextlib.suppress(perdure.NotFound):  # a child that is yet to be created
            info = await runtime.workspace(id).info()
            return info.state == state and info

    return await until(there)


async def events(runtime, id, *types):
    """The entries of one workspace: all, or those of these types."""
    entries = (await runtime.workspace(id).trail()).entries
    return [it for it in entries if it.workspace == id and (not types or it.event_type in types)]


async def states(runtime, id):
    return [it.body["to_state"] for it in await events(runtime, id, "workspace_state_changed")]


async def signal_of(agent, type):
    """Take signals up to the next of this type."""
    async with asyncio.timeout(30):
        while (signal := await agent.next_signal()).type != type:
            pass
    return signal


async def the_task(runtime):
    """Wait for a task, which must be the only one."""
    [task] = await until(runtime.tasks)
    return task


@contextlib.contextmanager
def refused(rule):
    with pytest.raises(Refused) as caught:
        yield caught
    assert caught.value.rule == rule, caught.value
