"""Checking code against stored and exported journals."""

import asyncio
import contextlib
import json
from pathlib import Path

import pytest

import perdure
from perdure.runtime.replay import replayer
from tests.runtime.replaying import assert_all_fit, exported, lines_of, raised, waits_for
from tests.runtime.tampering import tamper
from tests.support import everything
from tests.support.sites import recorded, result_of
from tests.support.stores import histories


async def verdict(store, execution, *workflows, codec=None):
    async with replayer(workflows, codec) as checker:
        found = await checker.stored((await histories(store))[execution.key])
        assert await checker.exported(await exported(execution)) == found
        return found


async def test_every_operation_fits_at_every_commit_and_no_step_runs(site, web):
    execution = await site.start(everything.everything, web.url, children=everything.WORKFLOWS)
    await execution.signal("approve", "approved")
    await result_of(execution)
    await site.stop()
    before, ran = await histories(site.store), []
    everything.on_step.set(ran.append)
    await assert_all_fit(site.store, *everything.WORKFLOWS)
    assert (await histories(site.store), ran) == (before, [])


@pytest.mark.parametrize("stop", ["cancel", "terminate"])
async def test_every_operation_fits_wherever_it_was_stopped(site, web, stop):
    await site.serve(*everything.WORKFLOWS)
    for calls in (0, 4, 5, 12, 21):
        execution = await site.client.start(everything.everything, web.url)
        if calls:
            await recorded(execution, "InvokeScheduled", calls)
        await getattr(execution, stop)()
        await raised(execution, perdure.Cancelled)
    await assert_all_fit(site.store, *everything.WORKFLOWS, prefixes=False)


@pytest.mark.parametrize("stop", [None, "cancel", "terminate"])
@pytest.mark.parametrize("queue", [None, "queue"])
async def test_a_workflow_that_returns_at_once_fits_whatever_mail_was_waiting(site, stop, queue):
    @perdure.workflow(queue=queue and perdure.Queue(queue))
    async def flow():
        return 1

    execution = await site.client.start(flow)
    await execution.signal("unheard")
    if stop:
        await getattr(execution, stop)()
    await site.serve(flow)
    with contextlib.suppress(perdure.Cancelled):
        await result_of(execution)
    await assert_all_fit(site.store, flow)


@perdure.step
async def reserve(item: str) -> None:
    pass


@perdure.step
async def charge(item: str) -> None:
    pass


async def original():
    await reserve("tea")
    await asyncio.sleep(0.001)
    await charge("tea")
    return "done"


async def swapped():
    await charge("tea")  # swapped


async def other_argument():
    await reserve("tea")
    await asyncio.sleep(0.001)
    await asyncio.gather(charge("rum"))  # other_argument


async def added_step():
    await reserve("tea")
    await asyncio.sleep(0.001)
    await charge("tea")
    await charge("tip")  # added_step


async def missing_wait():
    await reserve("tea")
    await charge("tea")  # missing_wait


async def added_wait():
    await reserve("tea")
    await asyncio.sleep(0.001)
    await perdure.receive("approve")  # added_wait


async def early_return():  # early_return
    await reserve("tea")


async def other_result():  # other_result
    await original()
    return "changed"


async def in_a_helper():
    async def helper():
        await reserve("rum")  # in_a_helper

    await asyncio.create_task(helper())


async def stuck():
    await reserve("tea")
    await asyncio.Event().wait()  # stuck


@pytest.mark.parametrize(
    ("code", "entry", "message"),
    [
        (swapped, 1, 'calls step \'reserve\' with {"item":"tea"} as operation 0, but the code'),
        (other_argument, 10, 'now calls step \'charge\' with {"item":"rum"}'),
        (added_step, 15, "the journal returns \"done\", but the code now calls step 'charge'"),
        (missing_wait, 6, "the journal sets a timer"),
        (added_wait, 10, "now waits for signal 'approve'"),
        (early_return, 6, "now returns null"),
        (other_result, 15, 'now returns "changed"'),
        (in_a_helper, 1, "rum"),
        (stuck, 6, "now does nothing"),
    ],
)
async def test_a_change_is_found_at_its_first_entry_and_line(store, code, entry, message):
    old = perdure.workflow(name="flow")(original)
    async with perdure.Runtime(store, [old]) as runtime:
        execution = await runtime.start(old, key="k")
        await execution.result()
        found = await verdict(store, execution, perdure.workflow(name="flow")(code))
    lines = enumerate(Path(__file__).read_text().splitlines(), 1)
    (line,) = [number for number, text in lines if text.endswith(f"# {code.__name__}")]
    assert (found.verdict, found.sequence, found.source) == ("differs", entry, f"{__file__}:{line}")
    assert (found.key, found.workflow, found.finished) == ("k", "flow@1", True)
    assert message in found.message


def waiting(*items, **options):
    @perdure.workflow(**{"name": "flow", **options})
    async def flow():
        for item in items:
            await reserve(item)
        await perdure.receive("go")

    return flow


async def test_each_verdict_on_an_execution_that_is_under_way(calm_site):
    @perdure.workflow(name="flow")
    async def changed_further_on():
        await waiting("tea").fn()
        await charge("tea")

    @perdure.workflow(name="flow")
    async def needs_more(added: int):
        pass

    execution = await waits_for(await calm_site.start(waiting("tea")), "go")
    for code, expected in [
        (changed_further_on, "fits"),
        (waiting("rum"), "differs"),
        (needs_more, "differs"),
        (waiting("tea", version=2), "no-version"),
        (waiting("tea", name="other"), "unknown"),
    ]:
        found = await verdict(calm_site.store, execution, code)
        assert (found.verdict, found.finished) == (expected, False)
    assert (await execution.info()).hold is None


async def test_a_failure_fits_while_its_class_is_the_same(calm_site):
    def failing(error):
        @perdure.workflow
        async def flow():
            raise error

        return flow

    execution = await calm_site.start(failing(KeyError("a")))
    await raised(execution, KeyError)
    assert (await verdict(calm_site.store, execution, failing(KeyError("b")))).verdict == "fits"
    assert (await verdict(calm_site.store, execution, failing(OSError("a")))).verdict == "differs"


async def test_an_encrypted_journal_needs_its_codec(store):
    codec = perdure.Encryption({"a": perdure.Encryption.generate_key()})
    async with perdure.Runtime(store, [waiting("tea")], codec=codec) as runtime:
        execution = await waits_for(await runtime.start(waiting("tea")), "go")
        assert (await verdict(store, execution, waiting("tea"), codec=codec)).verdict == "fits"
        assert "rum" in (await verdict(store, execution, waiting("rum"), codec=codec)).message
        with pytest.raises(perdure.CodecError):
            await verdict(store, execution, waiting("tea"))


async def test_a_damaged_journal_is_not_replayed(store):
    async with perdure.Runtime(store, [waiting("tea")]) as runtime:
        execution = await waits_for(await runtime.start(waiting("tea")), "go")
    tamper(store, execution.key)
    async with replayer([waiting("tea")]) as checker:
        found = await checker.stored((await histories(store))[execution.key])
    assert found.verdict == "damaged"
    assert "CHAIN" in found.message


def without(*names):
    def edit(lines):
        entries = map(json.loads, lines)
        return [json.dumps({k: v for k, v in it.items() if k not in names}) for it in entries]

    return edit


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda lines: [], "no entries"),
        (lambda lines: ["not JSON"], "Line 1 is not a journal entry"),
        (lambda lines: ["[1]"], "Line 1 is not a journal entry"),
        (lambda lines: [*lines[:2], lines[2][:20]], "Line 3"),
        (lambda lines: lines[1:], "does not verify"),
        (lambda lines: lines + lines, "does not verify"),
        (lambda lines: [it.replace("tea", "rum") for it in lines], "CHAIN"),
        (without("hash", "function_name"), "Line 2 .* not a whole event"),
        (without("hash", "component_digest"), "Line 1 .* not a whole event"),
    ],
)
async def test_a_bad_file_is_refused(calm_site, edit, message):
    execution = await waits_for(await calm_site.start(waiting("tea")), "go")
    text = "\n".join(edit((await exported(execution)).splitlines()))
    async with replayer([waiting("tea")]) as checker:
        with pytest.raises(perdure.BadValue, match=message):
            await checker.exported(text)


async def test_a_file_needs_no_hashes_and_a_system_stream_is_no_execution(calm_site):
    execution = await waits_for(await calm_site.start(waiting("tea")), "go")
    lines = without("hash", "hlc")((await exported(execution)).splitlines())
    await calm_site.stop()
    system = max(
        (await histories(calm_site.store, "system")).values(), key=lambda it: len(it.entries)
    )
    async with replayer([waiting("tea")]) as checker:
        assert (await checker.exported("\n".join(lines))).verdict == "fits"
        with pytest.raises(perdure.BadValue, match="not a whole event of an execution"):
            await checker.exported("\n".join(lines_of(system.entries)))
