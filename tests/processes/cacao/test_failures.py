"""Where a playbook goes when a step raises or runs out of time."""

import asyncio

import pytest

import perdure
from tests.processes.cacao.books import action, branch, parallel, playbook
from tests.support.sites import HOUR, result_of
from tests.support.stores import until

TIMEOUT = HOUR * 1000
RESCUE = {"workflow_exception": "rescue"}
causes = pytest.mark.parametrize("cause", ["no route to host", "ACTION_TIMEOUT"])


def fail(job):
    raise RuntimeError("no route to host")


async def hang(job):
    await asyncio.Event().wait()


async def going_wrong(site, desk, book, cause, handlers=None, **options):
    """Starts a playbook in which the step `a` goes wrong in this way."""
    begun = []

    async def late(job):
        begun.append(job)
        if len(begun) == 1:
            site.clock.skip(HOUR)
        await hang(job)

    handlers = {"a": late if cause == "ACTION_TIMEOUT" else fail, **(handlers or {})}
    return await site.start(desk.load(book, handlers, **options), {})


def routed(header=None, **exits):
    steps = dict.fromkeys(["good", "bad", "rescue"], action())
    return playbook("a", header, a=action(on_success="good", timeout=TIMEOUT, **exits), **steps)


async def test_success_takes_only_on_success(site, desk):
    await site.run(desk.load(routed(RESCUE, on_failure="bad")), {})
    assert desk.done == ["a", "good"]


@causes
async def test_a_failure_takes_only_on_failure(site, desk, cause):
    await result_of(await going_wrong(site, desk, routed(RESCUE, on_failure="bad"), cause))
    assert desk.done == ["bad"]


@causes
async def test_without_on_failure_the_exception_step_runs(site, desk, cause):
    await result_of(await going_wrong(site, desk, routed(RESCUE), cause))
    assert desk.done == ["rescue"]


@causes
async def test_with_neither_the_playbook_fails(site, desk, cause):
    execution = await going_wrong(site, desk, routed(), cause, on_failure="fail")
    with pytest.raises(Exception, match=cause):
        await result_of(execution)
    assert (await execution.status(), desk.done) == ("failed", [])


@causes
async def test_by_default_it_is_held_and_a_release_tries_the_step_again(calm_site, desk, cause):
    execution = await going_wrong(calm_site, desk, routed(), cause)
    with pytest.raises(perdure.Held, match=cause):
        await result_of(execution)
    await calm_site.serve(desk.load(routed()))
    await execution.release()
    await until(lambda: "good" in desk.done)
    assert desk.done == ["a", "good"]


@pytest.mark.parametrize("exit", ["on_success", "on_failure"])
def test_on_completion_with_another_exit_is_refused_on_load(desk, exit):
    with pytest.raises(perdure.PerdureError, match="cannot be combined"):
        desk.load(playbook("a", a=action() | {exit: "end"}))


async def test_a_failure_in_the_exception_path_is_not_caught_again(calm_site, desk):
    tries = []

    def rescue(job):
        tries.append(job)
        raise RuntimeError("no pager")

    with pytest.raises(perdure.Held, match="no pager"):
        await calm_site.run(desk.load(routed(RESCUE), {"a": fail, "rescue": rescue}), {})
    assert len(tries) == 1


@causes
async def test_a_failed_branch_ends_its_block_and_the_other_branches(calm_site, desk, cause):
    book = playbook(
        "split",
        split=parallel("a", "b", on_success="good", on_failure="bad"),
        a=action(timeout=TIMEOUT),
        **dict.fromkeys(["b", "good", "bad"], action()),
    )
    await result_of(await going_wrong(calm_site, desk, book, cause, {"b": hang}))
    assert desk.done == ["bad"]


async def test_a_blocks_timeout_covers_its_branches(calm_site, desk):
    split = parallel("a", "b", on_success="end", on_failure="bad", timeout=TIMEOUT)
    book = playbook("split", split=split, a=action(), b=action(), bad=action())
    await result_of(await going_wrong(calm_site, desk, book, "ACTION_TIMEOUT", {"b": hang}))
    assert desk.done == ["bad"]


async def test_a_condition_that_cannot_be_evaluated_is_a_failure(calm_site, desk):
    test = branch("__unset__:value = 1", "good", on_failure="bad")
    await calm_site.run(desk.load(playbook("test", test=test, good=action(), bad=action())), {})
    assert desk.done == ["bad"]


async def test_a_failure_path_can_rejoin_the_other_branches(calm_site, desk):
    book = playbook(
        "split",
        split=parallel("a", "b"),
        a=action(on_success="z", on_failure="bad"),
        b=action("z"),
        bad=action("z"),
        z=action(),
    )
    await calm_site.run(desk.load(book, {"a": fail}), {})
    assert (sorted(desk.done[:2]), desk.done[2:]) == (["b", "bad"], ["z"])
