"""Workflows as agents."""

import asyncio
import contextlib

import pytest

import perdure
from perdure import workspaces
from perdure.workspaces import Budget, Conflict, Gate, Role, WorkspaceFailed, current
from tests.support.sites import result_of
from tests.support.stores import stored_bytes, until
from tests.workspaces.team import events, hire, lead_of, reaches, refused, signal_of, the_task


@perdure.workflow
async def listener(count: int = 1) -> list[str]:
    return [(await current().receive()).content for _ in range(count)]


@perdure.workflow
async def asker(topic: str) -> str:
    me = current()
    await me.checkpoint(topic, tokens=10, resources=["report"])
    await me.send(topic)
    return (await me.receive()).content


@perdure.workflow
async def crasher() -> None:
    await current().checkpoint("half")
    raise ValueError("no such source")


@perdure.workflow
async def coordinator(topics: list[str]) -> list[str]:
    me, work = current(), []
    team = [await me.spawn(asker, it, budget=Budget(tokens=20)) for it in topics]
    for _ in team:
        query = await me.receive()
        await me.send(query.content.upper(), query.sender)
    for child in [*team, await me.spawn(crasher)]:
        try:
            work.append(await me.integrate(child))
        except Conflict:
            work.append(await me.resolve(child, f"merged {child}"))
        except WorkspaceFailed:
            work.append(await me.salvage(child))
    return work


@pytest.fixture
async def lead(calm_site):
    await calm_site.serve(listener, asker, crasher)
    return await lead_of(calm_site.client)


async def test_a_team_with_a_conflict_and_a_failure(site):
    await site.serve(coordinator, asker, crasher)
    team = await site.client.start_workspace(coordinator, ["a", "b"], key="team")
    assert await result_of(team) == ["A", "merged team~2", "half"]
    assert (await team.info()).usage.tokens == 20
    assert (await site.client.workspace("team~3").info()).reason == "ValueError: no such source"


async def test_a_team_that_asks_a_person(site):
    @perdure.workflow
    async def doubter() -> str:
        return await site.work((await current().escalate("Which?"))["source"])

    @perdure.workflow
    async def boss() -> str:
        return await current().integrate(await current().spawn(doubter))

    await site.serve(boss, doubter)
    team = await site.client.start_workspace(boss, gates={"integration": Gate(None)})
    await site.client.task((await the_task(site.client)).id).complete({"source": "b"})
    [gate] = await until(lambda: gates_of(site.client))
    await site.client.task(gate.id).complete({"content": gate.details["content"] + "!"})
    assert await result_of(team) == "b!"


async def gates_of(runtime):
    return [it for it in await runtime.tasks() if it.kind == "gate"]


@pytest.mark.parametrize("end", ["cancel", "terminate"])
async def test_an_agent_that_is_stopped_fails_its_workspace(calm_site, lead, end):
    child = await lead.spawn(listener)
    await signal_of(lead, "started")
    await getattr(calm_site.client.execution((await lead.read(child)).agent), end)("enough")
    outcome = await lead.outcome(child)
    assert (outcome.state, "enough" in outcome.reason) == ("failed", True)


async def test_an_abort_cancels_the_agent_which_cleans_up(calm_site, lead):
    @perdure.workflow
    async def tidy() -> None:
        try:
            await current().blocked("waiting")
        finally:
            with refused("workspace_ended"):
                await current().checkpoint("last words")
            await calm_site.work("cleaned up")

    await calm_site.serve(tidy)
    child = await lead.spawn(tidy)
    await signal_of(lead, "blocked")
    await lead.abort(child)
    with pytest.raises(perdure.Cancelled):
        await result_of(calm_site.client.execution(f"{child}~:0"))
    assert calm_site.ran == ["cleaned up"]


@pytest.mark.parametrize("lacking", ["signal:failed", "signal:complete"])
async def test_no_role_lets_a_workspace_outlive_its_agent(lead, lacking):
    agent = (crasher,) if lacking == "signal:failed" else (listener, 0)
    child = await lead.spawn(*agent, role=Role("mute", remove=[lacking]))
    assert (await lead.outcome(child)).state == "failed"


@pytest.mark.parametrize("fails", [False, True])
async def test_an_agent_that_ends_during_a_suspension_is_heard_after_it(calm_site, lead, fails):
    @perdure.workflow
    async def slow() -> int:
        await calm_site.gated("step")
        return 1 // (not fails)

    await calm_site.serve(slow)
    child = await lead.spawn(slow)
    await signal_of(lead, "started")
    await lead.suspend(child)
    calm_site.gates["step"].set()
    with contextlib.suppress(ZeroDivisionError):
        await result_of(calm_site.client.execution(f"{child}~:0"))
    await lead.resume(child)
    assert (await lead.outcome(child)).state == ("failed" if fails else "integrating")


async def test_a_blocked_agent_is_replaced_by_one_with_the_same_directive(calm_site, lead):
    @perdure.workflow
    async def stuck(topic: str) -> None:
        await current().escalate("no idea")

    await calm_site.serve(stuck, asker)
    child = await lead.spawn(stuck, "tides")
    await signal_of(lead, "escalation")
    await lead.migrate(child, asker)
    await lead.send((await asyncio.wait_for(lead.receive(), 30)).content.upper(), child)
    assert await lead.integrate(child) == "TIDES"
    assert (await lead.read(child)).agent == f"{child}~:1"


async def test_a_new_agent_that_cannot_take_the_directive_is_refused(calm_site, lead):
    child = await hire(calm_site.client, lead)
    with pytest.raises(perdure.BadValue, match="asker"):
        await lead.migrate(child.id, asker)
    assert (await child.read()).state == "active"


async def test_a_workflow_replaces_an_agent_that_had_no_directive(calm_site, lead):
    child = await lead.create(role=Role("loner", remove=["receive"]))
    await lead.migrate(child, crasher)
    assert (await lead.outcome(child)).content == "half"


async def test_nothing_else_can_act_for_a_workflow(calm_site, lead):
    child = await lead.spawn(listener)
    with refused("permission_denied"):
        await calm_site.client.workspace(child).agent().complete("forged")


async def test_a_wait_that_timed_out_loses_nothing_even_across_generations(calm_site, lead):
    @perdure.workflow
    async def impatient(heard: list[int]) -> list[int]:
        me = current()
        with contextlib.suppress(TimeoutError):
            heard.append((await asyncio.wait_for(me.receive(), 0.001)).content)
        await me.send("next")
        if len(heard) % 2:
            await me.checkpoint(heard)  # meanwhile the reply to that wait may come
        heard += [it.content for it in await asyncio.gather(me.receive(), me.receive())]
        if len(heard) < 6:
            perdure.continue_as_new(impatient, heard)
        return heard

    await calm_site.serve(impatient)
    child = await lead.spawn(impatient, [])
    await lead.receive()
    await calm_site.client.workspace(child).suspend()
    for n in range(9):
        await lead.send(n, child)
    await lead.resume(child)
    heard = await lead.integrate(child)
    assert heard == [*range(max(len(heard), 6))]


async def test_a_child_workflow_uses_the_same_workspace(calm_site, lead):
    @perdure.workflow
    async def outer() -> list[str]:
        return [await asker("inner"), *await listener()]

    await calm_site.serve(outer, asker, listener)
    child = await lead.spawn(outer)
    assert (await lead.receive()).sender == child
    for content in "ab":
        await lead.send(content, child)
    assert await lead.integrate(child) == ["a", "b"]


async def test_a_wait_that_a_child_workflow_gave_up_takes_no_envelope(site):
    @perdure.workflow
    async def glance() -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(current().receive(), 0.001)

    @perdure.workflow
    async def outer() -> str:
        await glance()
        await current().send("now")
        return (await current().receive()).content

    await site.serve(outer, glance)
    lead = await lead_of(site.client)
    child = await lead.spawn(outer)
    await lead.receive()
    await lead.send("for you", child)
    assert await asyncio.wait_for(lead.integrate(child), 30) == "for you"


async def test_an_agent_may_end_while_one_of_its_tasks_waits(site):
    @perdure.workflow
    async def hasty(again: bool) -> bool:
        listening = asyncio.create_task(current().receive())
        await site.work(f"again: {again}")
        if again:
            perdure.continue_as_new(hasty, False)
        return listening.done()

    await site.serve(hasty)
    assert await result_of(await site.client.start_workspace(hasty, True)) is False


async def test_a_workflow_can_catch_what_is_refused_or_missing(calm_site):
    @perdure.workflow
    async def curious() -> list[str]:
        errors = []
        for target in ("other", "team~7"):
            try:
                await current().read(target)
            except perdure.PerdureError as error:
                errors.append(type(error).__name__)
        return [*errors, (await current().read()).state]

    await calm_site.serve(curious)
    team = await calm_site.client.start_workspace(curious, key="team")
    assert await result_of(team) == ["Refused", "NotFound", "active"]


async def test_a_workflow_that_is_no_agent_has_no_workspace(calm_site):
    with pytest.raises(perdure.UsageError, match="start_workspace"):
        await calm_site.run(listener)


async def test_a_codec_keeps_payloads_out_of_the_store(store):
    secret = "swordfish"

    @perdure.workflow
    async def spy(word: str) -> str:
        me = workspaces.current()
        await me.checkpoint(word)
        await me.send(await me.approval("Go?", Gate(None), word))
        await me.receive()
        raise ValueError(word)

    codec = perdure.Encryption({"k": perdure.Encryption.generate_key()})
    async with perdure.Runtime(store, [spy], codec=codec) as runtime:
        lead = await lead_of(runtime, "visible-key")
        child = await lead.spawn(spy, secret)
        task = await the_task(runtime)
        seen = stored_bytes(store)
        await runtime.task(task.id).complete({"word": secret})
        assert (await lead.receive()).content == {"word": secret}
        await runtime.workspace(child).inject(secret)
        await reaches(runtime, child, "failed")
        await lead.outcome(child)
        await lead.complete(await lead.salvage(child))
        assert await runtime.workspace(lead.id).result() == secret
        seen += stored_bytes(store)
    assert b"visible-key" in seen
    assert secret.encode() not in seen


@perdure.workflow
async def doubter() -> dict[str, int]:
    return await current().escalate("Which source?")


async def test_an_agent_that_is_answered_and_returns_while_suspended_completes(store):
    async with perdure.Runtime(store, [doubter], workspaces=True) as runtime:
        lead = await lead_of(runtime)
        child = await lead.spawn(doubter)
        task = await the_task(runtime)
        await lead.suspend(child)
        await runtime.task(task.id).complete({"source": 1})
        await until(lambda: events(runtime, child, "agent_ended"))
        await lead.resume(child)
        await reaches(runtime, child, "integrating")
        assert await lead.integrate(child) == {"source": 1}
