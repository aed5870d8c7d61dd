"""`check_crashes` reports workflows that a crash would change, and passes the others."""

import asyncio
import itertools

import pytest

import perdure
from perdure.testing import check_crashes

DAY = 86_400
charges = []


@perdure.step
async def charge_blindly(item: str) -> str:
    charges.append(item)
    return "receipt"


@perdure.step
def charge_in_thread(item: str) -> str:
    charges.append(item)
    return "receipt"


@perdure.step(queue=perdure.Queue("charges"))
async def charge_in_queue(item: str) -> str:
    charges.append(item)
    return "receipt"


@perdure.step
async def charge(item: str) -> str:
    if (key := perdure.current_step().idempotency_key) not in charges:
        charges.append(key)
    return item


@perdure.workflow
async def ship(item: str) -> str:
    await asyncio.sleep(DAY)
    return f"{await charge(item)} {perdure.uuid4()}"


@perdure.workflow
async def checkout(item: str) -> list[str]:
    first = perdure.random()
    await asyncio.gather(charge(item), charge(item))
    await asyncio.sleep(30 * DAY)
    return [str(first), await ship(item), str(perdure.uuid4()), str(perdure.now().date())]


def counting(**options):
    return {"setup": charges.clear, "observe": lambda: len(charges), **options}


async def test_a_right_workflow_passes_with_its_children_timers_and_random_values():
    report = await check_crashes(checkout, "tea", **counting(workflows=[ship]))
    report.assert_ok()
    assert report and "none of" in str(report)
    assert (report.clean.status, report.clean.observed) == ("completed", 3)
    assert report.ran_twice == ["charge"]
    assert {(it.commit, it.landed) for it in report.crashes} >= {
        *itertools.product(range(1, 7), (False, True))
    }
    for landed in (False, True):
        seen = " ".join(e for it in report.crashes if it.landed is landed for e in it.entries)
        assert seen.count("ExecutionCompleted") >= 2 and "TimerFired" in seen


@pytest.mark.parametrize("step", [charge_blindly, charge_in_thread, charge_in_queue])
async def test_a_step_that_is_not_idempotent_is_reported(step):
    @perdure.workflow
    async def careless() -> str:
        return await step("tea")

    report = await check_crashes(careless, setup=charges.clear, observe=lambda: charges)
    (crash,) = report.differences
    assert not report and not crash.landed
    assert (report.clean.observed, crash.outcome.observed) == (["tea"], ["tea", "tea"])
    assert [it for it in report.crashes if it.ran_twice] == [crash]
    with pytest.raises(AssertionError) as caught:
        report.assert_ok()
    for part in (f"before commit {crash.commit}", f"InvokeCompleted {step.name}", "ran twice"):
        assert part in str(caught.value)


async def test_a_workflow_that_reads_a_global_counter_is_reported():
    count = []

    @perdure.workflow
    async def numbered() -> None:
        count.append(1)
        await charge(f"order {len(count)}")

    report = await check_crashes(numbered, setup=count.clear)
    assert {it.outcome.status for it in report.differences} >= {"held"}
    assert "mismatch" in str(report) and "order 2" in str(report)


async def test_a_child_that_a_crash_leaves_held_is_named():
    count = []

    @perdure.workflow
    async def child() -> None:
        count.append(1)
        await charge(f"order {len(count)}")

    @perdure.workflow
    async def parent() -> None:
        await child()

    report = await check_crashes(parent, workflows=[child], setup=count.clear)
    assert "'parent~0' is held" in report.differences[0].outcome.error


async def test_a_run_that_a_crash_keeps_from_finishing_is_reported():
    @perdure.step
    async def first_time() -> bool:
        return perdure.current_step().attempt == 1

    @perdure.workflow
    async def fragile() -> None:
        if not await first_time():
            await perdure.receive("never")

    report = await check_crashes(fragile)
    assert {it.outcome.status for it in report.differences} == {"unfinished"}


async def test_the_commits_of_transactional_steps_are_crashed_too():
    @perdure.step(transactional=True)
    async def book() -> None:
        await perdure.current_transaction().execute("INSERT INTO bookings VALUES (1)")

    @perdure.workflow
    async def booking() -> None:
        await book()
        await book()

    def sql(statement):
        async def run(runtime):
            async with runtime.transaction() as transaction:
                return await transaction.execute(statement)

        return run

    report = await check_crashes(
        booking, setup=sql("CREATE TABLE bookings (n)"), observe=sql("SELECT * FROM bookings")
    )
    report.assert_ok()
    assert report.clean.observed == [(1,), (1,)]
    completing = [it for it in report.crashes if "InvokeCompleted book" in " ".join(it.entries)]
    assert [(it.landed, it.ran_twice) for it in completing] == [(False, ("book",)), (True, ())] * 2


async def test_drive_outlives_the_worker_and_time_waits_for_it():
    @perdure.workflow
    async def desk() -> str:
        request = await perdure.receive_request("price", str)
        request.reply(await charge(request.payload))
        await asyncio.sleep(DAY)
        perdure.set_state("awake", True)
        async with asyncio.timeout(DAY):
            return await perdure.receive("answer", str)

    async def drive(execution, clock):
        reply = await execution.ask("price", "tea")
        await clock.skip(1.5 * DAY)
        awake = await execution.state("awake")
        await execution.signal("answer", "yes")
        return reply, awake

    report = await check_crashes(desk, drive=drive)
    report.assert_ok()
    assert (report.clean.result, report.clean.driven) == ("yes", ("tea", True))


async def test_an_error_in_drive_is_raised_unless_a_crash_caused_it():
    @perdure.workflow
    async def careless() -> None:
        await charge_blindly("tea")

    async def drive(execution):
        await execution.result()
        assert charges == ["tea"]

    report = await check_crashes(careless, setup=charges.clear, drive=drive)
    assert "drive raised AssertionError" in report.differences[0].outcome.error
    with pytest.raises(AssertionError):
        await check_crashes(careless, drive=drive)


async def test_a_failure_or_a_cancellation_is_an_outcome_like_any_other():
    @perdure.workflow
    async def saga(fails: bool) -> None:
        await charge("tea")
        try:
            await asyncio.sleep(DAY)
            raise KeyError("sold out")
        finally:
            await charge("refund")

    async def cancel(execution, clock):
        await clock.skip(0)
        await execution.cancel("enough")

    failed = await check_crashes(saga, kwargs={"fails": True}, **counting())
    cancelled = await check_crashes(saga, False, **counting(drive=cancel))
    assert failed and cancelled
    assert (failed.clean.status, failed.clean.error) == ("failed", "KeyError: 'sold out'")
    assert (cancelled.clean.status, cancelled.clean.observed) == ("cancelled", 2)


async def test_runs_that_differ_without_a_crash_need_a_comparison_of_their_own():
    numbers = itertools.count()

    @perdure.step
    async def number() -> int:
        return next(numbers)

    @perdure.workflow
    async def unsteady() -> int:
        return await number()

    report = await check_crashes(unsteady)
    assert not report and not report.crashes and "even without a crash" in str(report)
    report = await check_crashes(unsteady, same=lambda clean, other: clean.status == other.status)
    assert report and report.crashes


async def test_the_seed_decides_the_random_values():
    @perdure.workflow
    async def dice(left: int, rolls: list[float]) -> list[float]:
        if left:
            perdure.continue_as_new(dice, left - 1, [*rolls, perdure.random(), perdure.random()])
        return rolls

    reports = [await check_crashes(dice, 2, [], seed=seed) for seed in (1, 1, 2)]
    first, again, other = (it.clean.result for it in reports)
    assert all(reports) and first == again and len({*first, *other}) == 8


async def test_a_workflow_that_cannot_finish_is_not_a_pass():
    @perdure.workflow
    async def endless() -> None:
        while True:
            await asyncio.sleep(DAY)

    lonely = await check_crashes(checkout, "tea")
    assert not lonely and "list its children" in str(lonely)
    assert "not within 0.1 s" in str(await check_crashes(endless, timeout=0.1))


async def test_bad_arguments_are_refused():
    with pytest.raises(perdure.UsageError, match="not a workflow"):
        await check_crashes(charge)
    with pytest.raises(perdure.UsageError, match="observe must be a function"):
        await check_crashes(ship, "tea", observe=charges)
    with pytest.raises(perdure.BadValue, match="item"):
        await check_crashes(ship)
