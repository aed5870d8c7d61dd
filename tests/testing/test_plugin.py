"""The pytest plugin, as a user's own pytest process finds it."""

import pytest

pytest_plugins = ["pytester"]

LOOP_SCOPE = "asyncio_default_fixture_loop_scope=module"

SHOP = """
import asyncio
import threading

import perdure
import pytest

opened = []

@perdure.step
def charge() -> str:
    return "real"

@perdure.workflow
async def trial() -> str:
    await asyncio.sleep(30 * 86_400)
    return await charge()
"""

BLOCKING = """
def test_mocked(perdure_blocking_runtime, perdure_mock, perdure_clock):
    opened.append(perdure_blocking_runtime(trial))
    mock = perdure_mock(charge, returns="mocked")
    execution = perdure_blocking_runtime().start(trial, key="a")
    asyncio.run(perdure_clock.skip(29 * 86_400))
    assert mock.calls == []
    assert execution.result() == "mocked"

def test_the_next_test_starts_afresh(perdure_blocking_runtime):
    with pytest.raises(perdure.UsageError, match="not open"):
        opened[0].queues()
    assert perdure_blocking_runtime(trial).start(trial, key="a").result() == "real"
"""

ASYNC = """
@pytest.mark.asyncio
async def test_mocked(perdure_runtime, perdure_mock):
    perdure_mock(charge, returns="mocked")
    opened.append(runtime := await perdure_runtime(trial, store=":memory:"))
    assert await (await runtime.start(trial)).result() == "mocked"

@pytest.mark.asyncio
async def test_the_next_test_starts_afresh(perdure_runtime):
    with pytest.raises(perdure.UsageError, match="not open"):
        await opened[0].queues()
    runtime = await perdure_runtime(trial)
    assert await (await runtime.start(trial)).result() == "real"
"""


@pytest.mark.parametrize(
    ("tests", "options"),
    [(BLOCKING, ["-p", "no:asyncio"]), (ASYNC, ["-o", LOOP_SCOPE])],
    ids=["alone", "asyncio"],
)
def test_the_fixtures_work_and_are_undone_after_each_test(pytester, tests, options):
    pytester.makepyfile(SHOP + tests)
    if tests is BLOCKING:
        pytester.makeconftest("import sys; assert 'pytest_asyncio' not in sys.modules")
    result = pytester.runpytest_subprocess("-W", "error", *options, timeout=120)
    result.assert_outcomes(passed=2)
