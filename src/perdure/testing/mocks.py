"""Replacing what a step runs. Its retries, time-out, queue and annotations stay in force."""

import contextlib
import copy
import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from msgspec import UNSET

from perdure.errors import UsageError
from perdure.workflows.definitions import Step
from perdure.workflows.http import _REQUEST, http
from perdure.workflows.step_calls import current_step


@dataclass(frozen=True)
class StepCall:
    """One attempt at a mocked step."""

    arguments: dict[str, Any]
    """By parameter name, with defaults."""
    attempt: int
    idempotency_key: str
    execution_key: str


@dataclass(frozen=True)
class StepMock:
    calls: list[StepCall] = field(default_factory=list)


@contextlib.contextmanager
def mock_step(
    step: Callable[..., Any],
    fn: Callable[..., Any] | None = None,
    *,
    returns: object = UNSET,
    raises: BaseException | type[BaseException] | None = None,
) -> Iterator[StepMock]:
    """Inside the block, a step or `perdure.http` runs `fn`, returns a value or raises an error.

    With none of those it runs as it is. Each attempt is recorded, in any runtime of this process.
    """
    mocked = _REQUEST if step is http else step
    if not isinstance(mocked, Step):
        raise UsageError(f"Only a @step or perdure.http can be mocked, not {step!r}.")
    body, mock = mocked.body, StepMock()
    before = copy.copy(body)
    replacement = _replacement(fn, returns, raises) or body.fn
    signature = inspect.signature(mocked.fn)

    def run(*args: Any, **kwargs: Any) -> Any:
        bound, info = signature.bind(*args, **kwargs), current_step()
        bound.apply_defaults()
        arguments = copy.deepcopy(dict(bound.arguments))  # the step may change them
        mock.calls.append(
            StepCall(arguments, info.attempt, info.idempotency_key, info.execution_key)
        )
        if _accepts(replacement, args, kwargs):
            return replacement(*args, **kwargs)
        return replacement(*bound.args, **bound.kwargs)  # its parameters have other names

    async def run_on_loop(*args: Any, **kwargs: Any) -> Any:
        value = run(*args, **kwargs)
        return await value if inspect.iscoroutine(value) else value

    body.threaded = not (mocked.transactional or inspect.iscoroutinefunction(replacement))
    body.fn = run if body.threaded else run_on_loop
    try:
        yield mock
    finally:
        body.fn, body.threaded = before.fn, before.threaded


def _replacement(
    fn: Callable[..., Any] | None,
    returns: object,
    raises: BaseException | type[BaseException] | None,
) -> Callable[..., Any] | None:
    if (fn is not None) + (returns is not UNSET) + (raises is not None) > 1:
        raise UsageError("Give a mock only one of a function, returns= and raises=.")
    if fn is not None and not callable(fn):
        raise UsageError(f"{fn!r} is not a function. To have the step give it, write returns=.")
    cls = raises if isinstance(raises, type) else type(raises)
    if raises is not None and not issubclass(cls, BaseException):
        raise UsageError(f"raises must be an exception or its class, not {raises!r}.")

    async def canned(*args: Any, **kwargs: Any) -> object:
        if raises is not None:
            raise raises
        return returns

    if isinstance(fn, Step):
        return fn.fn
    return fn if returns is UNSET and raises is None else canned


def _accepts(fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    try:
        inspect.signature(fn).bind(*args, **kwargs)
    except (TypeError, ValueError):
        return False
    return True
