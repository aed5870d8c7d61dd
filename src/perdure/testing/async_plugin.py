"""The part of the pytest plugin that is loaded only beside pytest-asyncio."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import pytest_asyncio

from perdure.runtime import Runtime
from perdure.workflows.definitions import Workflow


@pytest_asyncio.fixture(loop_scope="function")
async def perdure_runtime(
    perdure_options: dict[str, Any],
) -> AsyncIterator[Callable[..., Awaitable[Runtime]]]:
    """`await perdure_runtime(*workflows, **options)` opens a `Runtime` until the test ends."""
    async with contextlib.AsyncExitStack() as runtimes:

        async def open_one(*workflows: Workflow[..., Any], **options: Any) -> Runtime:
            arguments = {"workflows": workflows, **perdure_options, **options}
            return await runtimes.enter_async_context(Runtime(**arguments))

        yield open_one
