"""An execution is pinned to a declared version, and to nothing about the source."""

import runpy

import pytest

import perdure
from tests.runtime.replaying import assert_all_fit, raised, waits_for
from tests.support.sites import result_of

SOURCE = """
import perdure

@perdure.step
async def reserve(): pass

@perdure.step
async def charge(): pass

@perdure.workflow
async def order():
    await reserve()  # first
    await charge()
    return await perdure.receive("approve")
"""
UNRELATED = "\n@perdure.workflow\nasync def unrelated(): pass\n"


@pytest.fixture
def deploy(calm_site, tmp_path):
    async def deploy(source):
        (tmp_path / "shop.py").write_text(source)
        names = runpy.run_path(str(tmp_path / "shop.py"))
        await calm_site.serve(*(names[it] for it in ("order", "unrelated") if it in names))
        return names["order"]

    return deploy


def version(number):
    @perdure.workflow(version=number)
    async def flow():
        await perdure.receive(f"go {number}")
        return number

    return flow


async def test_comments_layout_and_other_workflows_change_nothing(calm_site, deploy):
    execution = await waits_for(await calm_site.client.start(await deploy(SOURCE)), "approve")
    await deploy(SOURCE.replace("()  # first", "(\n    )\n\n    # then") + UNRELATED)
    await execution.signal("approve", True)
    assert await result_of(execution) is True


async def test_a_swap_is_held_with_its_line_until_the_source_is_restored(calm_site, deploy):
    execution = await waits_for(await calm_site.client.start(await deploy(SOURCE)), "approve")
    await deploy(SOURCE.replace("reserve()  # first\n    await charge", "charge(); await reserve"))
    await execution.signal("approve", True)
    reason = (await raised(execution, perdure.Held)).reason
    for part in ["entry 1 ", "journal calls step 'reserve'", "now calls step 'charge'", "py:12)"]:
        assert part in reason
    await deploy(SOURCE)
    assert await result_of(execution) is True


async def test_each_execution_runs_the_version_that_it_began_with(site):
    await site.serve(version(1), version("beta"))
    for number in (1, "beta"):
        execution = await site.client.start(version(number))
        await execution.signal(f"go {number}")
        assert await result_of(execution) == number
        assert (await execution.info()).version == str(number)
    await assert_all_fit(site.store, version(1), version("beta"))


async def test_an_execution_waits_for_a_worker_that_has_its_version(calm_site):
    old = await waits_for(await calm_site.start(version(1)), "go 1")
    new = await calm_site.start(version(2))
    await old.signal("go 1")
    await new.signal("go 2")
    assert await result_of(new) == 2
    info = await old.info()
    assert (info.status, info.hold) == ("blocked", None)
    async with perdure.Runtime(calm_site.store, [version(1)]):
        assert await result_of(old) == 1


async def test_starting_a_key_again_with_a_newer_version_gives_the_old_execution(calm_site):
    await calm_site.serve(version(1), version(2))
    await calm_site.client.start(version(1), key="k")
    again = await calm_site.client.start(version(2), key="k")
    await again.signal("go 1")
    assert await result_of(again) == 1


async def test_a_parent_may_move_to_a_newer_version_of_its_child(site):
    def parent_of(child):
        @perdure.workflow
        async def parent():
            return [await child(), await child()]

        return parent

    execution = await site.start(parent_of(version(1)), children=[version(1)])
    first = await waits_for(site.client.execution(f"{execution.key}~0"), "go 1")
    await site.serve(parent_of(version(2)), version(1), version(2))
    await first.signal("go 1")
    await (await waits_for(site.client.execution(f"{execution.key}~1"), "go 2")).signal("go 2")
    assert await result_of(execution) == [1, 2]


def test_one_version_cannot_be_listed_with_two_bodies(store):
    with pytest.raises(perdure.UsageError, match="flow"):
        perdure.Runtime(store, [version(1), version("1")])
