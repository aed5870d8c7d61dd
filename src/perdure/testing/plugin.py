"""The pytest plugin. It has only fixtures, and each name starts with `perdure_`."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest

from perdure.blocking import BlockingRuntime
from perdure.testing import SkippingClock, StepMock, mock_step
from perdure.workflows.definitions import Workflow


def pytest_configure(config: pytest.Config) -> None:
    if config.pluginmanager.has_plugin("asyncio"):
        config.pluginmanager.import_plugin("perdure.testing.async_plugin")


@pytest.fixture
def perdure_clock() -> SkippingClock:
    """A clock that jumps while the test waits for a result, a reply or output, and in `skip`."""
    return SkippingClock(grace=None)


@pytest.fixture
def perdure_store(tmp_path: Path) -> Path:
    """The scratch store that the test's runtimes share."""
    return tmp_path / "perdure.db"


@pytest.fixture
def perdure_mock() -> Iterator[Callable[..., StepMock]]:
    """`perdure.testing.mock_step`, in force until the test's runtimes have closed."""
    with contextlib.ExitStack() as mocks:
        yield lambda *args, **options: mocks.enter_context(mock_step(*args, **options))


@pytest.fixture
def perdure_options(
    perdure_store: Path, perdure_clock: SkippingClock, perdure_mock: object
) -> dict[str, Any]:
    """The arguments that the test's runtimes get unless it gives others."""
    # Asking for the mocks makes them outlast the runtimes, so no real step runs at teardown.
    return {"store": perdure_store, "clock": perdure_clock, "drain": 0}


@pytest.fixture
def perdure_blocking_runtime(
    perdure_options: dict[str, Any],
) -> Iterator[Callable[..., BlockingRuntime]]:
    """`perdure_blocking_runtime(*workflows, **options)` opens one until the test ends."""
    with contextlib.ExitStack() as runtimes:

        def open_one(*workflows: Workflow[..., Any], **options: Any) -> BlockingRuntime:
            arguments = {"workflows": workflows, **perdure_options, **options}
            return runtimes.enter_context(BlockingRuntime(**arguments))

        yield open_one
