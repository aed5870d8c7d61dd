"""Declarations that cannot work say so, with the fix."""

import functools
from datetime import timedelta

import pytest

import perdure
from perdure import Retry, step, workflow
from perdure.workflows.retry import pause_ms


async def plain(number: int = 1) -> int:
    """Its own words."""
    return number


def threaded():
    pass


def generator():
    yield


async def async_generator():
    yield


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: step("charge"), r"Options are keywords, as in @step\(name=...\)"),
        (
            lambda: workflow(step(plain)),
            "@workflow goes on a plain function, not on <step 'plain'>",
        ),
        (lambda: step(generator), "generator must not yield"),
        (lambda: workflow(async_generator), "async_generator must not yield"),
        (lambda: workflow(threaded), "must be declared with `async def`"),
        (lambda: step(name="")(plain), "A step's name must have 1 to 512 characters"),
        (lambda: step(name="a\0")(plain), "without control characters"),
        (lambda: step(name=1)(plain), "A step's name must be a string"),
        (lambda: step(functools.partial(plain, 1)), "A step's name must have"),
        (lambda: workflow(name="~a")(plain), "start with '~'"),
        (lambda: workflow(version="a@b")(plain), "must not hold '@'"),
        (lambda: workflow(version="")(plain), "A version must have"),
        (lambda: step(retry=3)(plain), r"retry must be a perdure.Retry\(attempts=...\), not 3"),
        (lambda: step(timeout=0)(plain), "timeout must be above 0"),
        (lambda: step(timeout="5s")(plain), "timeout must be a number of seconds or a timedelta"),
        (lambda: step(plain).options(timeout=timedelta(-1)), "timeout must be between"),
        (lambda: Retry(attempts=0), "attempts must be a whole number from 1 up"),
        (lambda: Retry(attempts=2.5), "attempts must be a whole number from 1 up"),
        (lambda: Retry(factor=0.5), "factor must be a number from 1 to 1000"),
        (lambda: Retry(backoff=float("nan")), "backoff must be between"),
        (lambda: Retry(max_backoff=-1), "max_backoff must be between"),
        (lambda: Retry(give_up_on=[OSError]), "give_up_on must be a tuple of exception classes"),
        (lambda: Retry(give_up_on=(OSError(),)), "give_up_on must be a tuple of exception classes"),
        (lambda: step(plain)(), r"outside a workflow.*`plain.fn\(...\)`"),
        (lambda: workflow(plain)(), r"outside a workflow.*runtime.start\(plain, ...\)"),
        (perdure.current_step, "only inside a running @step"),
    ],
)
def test_misuse_is_explained(declare, message):
    with pytest.raises(perdure.UsageError, match=message):
        declare()


async def test_a_definition_keeps_its_function_for_tests_and_for_help():
    declared = step(name="other")(plain)
    assert await declared.fn(2) == 2
    assert (declared.name, declared.__doc__) == ("other", "Its own words.")


def test_the_pause_between_attempts_never_overflows():
    assert pause_ms(Retry(10**6).policy, 10**5) == 3_600_000
    assert pause_ms(Retry(10**6, backoff=0).policy, 10**5) == 0


async def test_a_bound_method_can_be_a_step_and_annotations_may_name_local_classes(calm_site):
    class Weight(float):
        pass

    class Scales:
        async def weigh(self, grams: "Weight") -> bool:
            return type(grams) is Weight

    weigh = step(Scales().weigh)

    @workflow
    async def flow(grams: "Weight"):
        return type(grams) is Weight, await weigh(grams)

    assert await calm_site.run(flow, 1.5) == [True, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda it: it("one"), r"input of step 'plain' does not fit.*It takes \(number: int = 1\)"),
        (lambda it: it(1, 2), "too many positional arguments"),
        (lambda it: it(other=1), "unexpected keyword argument 'other'"),
        (lambda it: it(object()), "input of step 'plain' cannot be stored"),
    ],
)
async def test_a_bad_call_raises_in_the_workflow_and_records_nothing(calm_site, call, message):
    @workflow
    async def flow():
        await call(step(plain))

    with pytest.raises(perdure.BadValue, match=message):
        await calm_site.run(flow)
    assert [info.entries async for info in calm_site.client.executions()] == [2]


async def test_a_step_cannot_call_a_step(calm_site):
    @step
    async def outer():
        await calm_site.work("a")

    @workflow
    async def flow():
        await outer()

    with pytest.raises(perdure.UsageError, match=r"in another step, write `work.fn\(...\)`"):
        await calm_site.run(flow)
