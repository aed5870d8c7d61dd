import asyncio

import perdure


def unload(runtime, key):
    """As a drain does: what it has in memory is stored, but its callers are not told."""
    runtime._engine().node.residents.streams[key].release()


async def pair(runtime):
    root = (await runtime.start_workspace(key="root")).agent()
    child = runtime.workspace(await root.create()).agent()
    await root.send("go", child.id)
    await child.receive()
    return root, child


async def test_a_call_whose_commit_is_in_doubt_gets_its_reply_and_has_one_effect(store):
    async with perdure.Runtime(store, workspaces=True) as runtime:
        _, child = await pair(runtime)
        call = asyncio.create_task(child.checkpoint("draft", tokens=5))
        await asyncio.sleep(0)
        unload(runtime, child.id)
        name = await call
        assert [it.id for it in (await child.read()).checkpoints] == [name]


async def test_waits_outlast_the_unloading_of_their_workspace(store):
    async with perdure.Runtime(store, workspaces=True) as runtime:
        root, child = await pair(runtime)
        waits = asyncio.gather(root.receive(), root.outcome(child.id))
        await root.read()
        unload(runtime, root.id)
        await child.send("question")
        await child.complete("work")
        envelope, outcome = await waits
        assert (envelope.content, outcome.content) == ("question", "work")
