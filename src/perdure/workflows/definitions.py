"""`@step` and `@workflow`. They return definitions, and register nothing anywhere."""

import copy
import functools
import inspect
import sys
from collections.abc import Callable, Coroutine, Generator
from typing import Any, Generic, ParamSpec, Protocol, Self, TypeVar, overload

from perdure.clock import Duration, to_ms
from perdure.errors import BadValue, UsageError
from perdure.journal import ids
from perdure.journal.events import InvokeKind
from perdure.workflows.loop import running_loop
from perdure.workflows.retry import Retry
from perdure.workflows.signature import Signature

P = ParamSpec("P")
R = TypeVar("R")

Pending = Coroutine[object, None, R]
"""What a call gives. With `Any` in it, mypy would infer `Any` for `asyncio.gather` of calls."""


class Call(Coroutine[Any, Any, R]):
    """A coroutine that hashes by when it was made, so that a set of them has one order."""

    __slots__ = ("_coroutine", "_order")

    def __init__(self, coroutine: Coroutine[Any, Any, R], order: int) -> None:
        self._coroutine = coroutine
        self._order = order

    def __hash__(self) -> int:
        return self._order

    def __await__(self) -> Generator[Any, None, R]:
        return self._coroutine.__await__()

    def send(self, value: Any) -> Any:
        return self._coroutine.send(value)

    def throw(self, *error: Any) -> Any:
        return self._coroutine.throw(*error)

    def close(self) -> None:
        self._coroutine.close()


class Definition(Generic[P, R]):
    """Something that a workflow can invoke."""

    noun: str
    kind: InvokeKind = "Function"
    retry: Retry | None = None

    def __init__(self, fn: Callable[P, Any], name: str | None) -> None:
        if isinstance(fn, Definition) or not callable(fn):
            raise UsageError(
                f"@{self.noun} goes on a plain function, not on {fn!r}. "
                f"Options are keywords, as in @{self.noun}(name=...)."
            )
        if inspect.isgeneratorfunction(fn) or inspect.isasyncgenfunction(fn):
            raise UsageError(f"A {self.noun} returns one value, so {fn.__name__} must not yield.")
        functools.update_wrapper(self, fn, updated=())
        self.fn = fn
        name = getattr(fn, "__name__", "") if name is None else name
        self.name = ids.check_name(name, f"A {self.noun}'s name")
        self.label = f"{self.noun} {self.name!r}"
        self.signature = Signature(fn, self.label, _enclosing_names(fn))

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> Pending[R]:
        loop = running_loop()
        if loop is None:
            raise UsageError(f"The {self.label} was called outside a workflow. {self._instead()}")
        coroutine: Any = loop.instance.invocations.call(self, args, kwargs)
        coroutine.__qualname__ = self.name  # for Python's "never awaited" warning
        return Call(coroutine, loop.next_order())

    def __repr__(self) -> str:
        return f"<{self.label}>"

    def _instead(self) -> str:
        raise NotImplementedError


class Step(Definition[P, R]):
    noun = "step"

    def __init__(
        self,
        fn: Callable[P, Any],
        name: str | None = None,
        retry: Retry | None = None,
        timeout: Duration | None = None,
    ) -> None:
        super().__init__(fn, name)
        self.threaded = not inspect.iscoroutinefunction(fn)
        self.timeout_ms: int | None = None
        self._configure(retry, timeout)

    def options(self, *, retry: Retry | None = None, timeout: Duration | None = None) -> Self:
        """The same step with other options, for one call: `charge.options(timeout=5)(order)`."""
        other = copy.copy(self)
        other._configure(retry, timeout)
        return other

    def _configure(self, retry: Retry | None, timeout: Duration | None) -> None:
        if retry is not None:
            if not isinstance(retry, Retry):
                raise BadValue(f"retry must be a perdure.Retry(attempts=...), not {retry!r}.")
            self.retry = retry
        if timeout is not None:
            self.timeout_ms = to_ms(timeout, "timeout")
            if not self.timeout_ms:
                raise BadValue("timeout must be above 0. Leave it out for no limit.")

    def _instead(self) -> str:
        return (
            f"Write `await {self.name}(...)` inside a @workflow function. To run the plain "
            f"function, in a test or in another step, write `{self.name}.fn(...)`."
        )


class Workflow(Definition[P, R]):
    noun = "workflow"

    def __init__(
        self, fn: Callable[P, Any], name: str | None = None, version: str | int = 1
    ) -> None:
        super().__init__(fn, name)
        if not inspect.iscoroutinefunction(inspect.unwrap(fn)):
            raise UsageError(f"The {self.label} must be declared with `async def`.")
        self.version = ids.check_name(str(version), "A version")
        if "@" in self.version or self.name.startswith("~"):
            raise BadValue("A version must not hold '@', nor a workflow's name start with '~'.")
        self.digest = f"{self.name}@{self.version}"
        """What an execution is pinned to. Editing the source does not change it."""

    def _instead(self) -> str:
        return f"To start it, write `await runtime.start({self.name}, ...)`."


def name_in(digest: str) -> str:
    return digest.rpartition("@")[0]


def _enclosing_names(fn: Callable[..., Any]) -> dict[str, Any]:
    """The classes and aliases local to the function in which `fn` is being defined."""
    outer, nested, _ = getattr(fn, "__qualname__", "").rpartition(".<locals>.")
    frame = sys._getframe().f_back
    while nested and frame is not None:
        if frame.f_code.co_qualname == outer:
            names = frame.f_locals.items()
            return {name: it for name, it in names if callable(it) or inspect.ismodule(it)}
        frame = frame.f_back
    return {}


class _StepDecorator(Protocol):
    @overload
    def __call__(self, fn: Callable[P, Coroutine[Any, Any, R]], /) -> Step[P, R]: ...
    @overload
    def __call__(self, fn: Callable[P, R], /) -> Step[P, R]: ...


class _WorkflowDecorator(Protocol):
    def __call__(self, fn: Callable[P, Coroutine[Any, Any, R]], /) -> Workflow[P, R]: ...


@overload
def step(fn: Callable[P, Coroutine[Any, Any, R]], /) -> Step[P, R]: ...
@overload
def step(fn: Callable[P, R], /) -> Step[P, R]: ...
@overload
def step(
    *, name: str | None = None, retry: Retry | None = None, timeout: Duration | None = None
) -> _StepDecorator: ...
def step(
    fn: Callable[..., Any] | None = None,
    /,
    *,
    name: str | None = None,
    retry: Retry | None = None,
    timeout: Duration | None = None,
) -> Any:
    """Declare a side effect. Once its outcome is committed, it never runs again.

    A plain `def` runs in a thread. `timeout` bounds each attempt.
    """
    declare = functools.partial(Step, name=name, retry=retry, timeout=timeout)
    return declare if fn is None else declare(fn)


@overload
def workflow(fn: Callable[P, Coroutine[Any, Any, R]], /) -> Workflow[P, R]: ...
@overload
def workflow(*, name: str | None = None, version: str | int = 1) -> _WorkflowDecorator: ...
def workflow(
    fn: Callable[..., Any] | None = None, /, *, name: str | None = None, version: str | int = 1
) -> Any:
    """Declare durable code. It must be deterministic, and reach the world only through steps."""
    declare = functools.partial(Workflow, name=name, version=version)
    return declare if fn is None else declare(fn)
