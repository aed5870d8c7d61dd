"""`@step` and `@workflow`. They return definitions, and register nothing anywhere."""

import copy
import functools
import inspect
import sys
from collections.abc import Callable, Coroutine, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, ParamSpec, Protocol, Self, TypedDict, TypeVar, Unpack, overload

from msgspec import Struct

from perdure.clock import Duration, to_ms
from perdure.clock.cron import Cron
from perdure.errors import BadValue, UsageError
from perdure.journal import ids
from perdure.journal.events import InvokeKind
from perdure.store.records import Source
from perdure.workflows.loop import running_loop
from perdure.workflows.placing import Placing, QueueOptions, check_labels
from perdure.workflows.queues import Queue
from perdure.workflows.retry import Retry
from perdure.workflows.signature import Signature

P = ParamSpec("P")
R = TypeVar("R")

JOB_ROUTE = "~step:"
TRANSACTION_LIMIT_MS = 5000
"""A transaction keeps every other writer waiting, so it has a time limit unless given another."""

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
    timeout_ms: int | None = None
    route: str
    """The name under which workers claim it."""
    source: Source | None = None
    """The stored definition that its executions are pinned to, if it is not written in Python."""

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

    def _settle(self, route: str, queue: Queue | None) -> None:
        if not isinstance(queue, Queue | None):
            raise BadValue(f"queue must be a perdure.Queue(name), not {queue!r}.")
        self.route, self.placing = route, Placing(queue)
        if queue is not None:
            queue.enrol(self)

    def _instead(self) -> str:
        raise NotImplementedError


class Body(Struct):
    """What a step runs. All its `options` share one, so a test can swap it for them all."""

    fn: Callable[..., Any]
    threaded: bool


class Step(Definition[P, R]):
    noun = "step"

    def __init__(
        self,
        fn: Callable[P, Any],
        name: str | None = None,
        retry: Retry | None = None,
        timeout: Duration | None = None,
        *,
        queue: Queue | None = None,
        heartbeat_timeout: Duration | None = None,
        transactional: bool = False,
    ) -> None:
        super().__init__(fn, name)
        self.body = Body(fn, threaded=not inspect.iscoroutinefunction(fn))
        self.heartbeat_ms = _limit_ms(heartbeat_timeout, "heartbeat_timeout")
        self.transactional = transactional
        if transactional:
            self.timeout_ms = TRANSACTION_LIMIT_MS
            if self.body.threaded:
                raise UsageError(f"The {self.label} is transactional, so it must be `async def`.")
        self._configure(retry, timeout)
        self._settle(f"{JOB_ROUTE}{self.name}", queue)

    def options(
        self,
        *,
        retry: Retry | None = None,
        timeout: Duration | None = None,
        **queueing: Unpack[QueueOptions],
    ) -> Self:
        """The same step with other options, for one call: `charge.options(timeout=5)(order)`."""
        other = copy.copy(self)
        other._configure(retry, timeout)
        other.placing = self.placing.updated(queueing, self.label, may_delay=False)
        return other

    def _configure(self, retry: Retry | None, timeout: Duration | None) -> None:
        if retry is not None:
            if not isinstance(retry, Retry):
                raise BadValue(f"retry must be a perdure.Retry(attempts=...), not {retry!r}.")
            self.retry = retry
        self.timeout_ms = _limit_ms(timeout, "timeout") or self.timeout_ms

    def _instead(self) -> str:
        return (
            f"Write `await {self.name}(...)` inside a @workflow function. To run the plain "
            f"function, in a test or in another step, write `{self.name}.fn(...)`."
        )


@dataclass(frozen=True)
class TopicStart:
    """What is published on the topic starts an execution."""

    topic: str
    broadcast: bool | None = None
    """Whether it takes broadcasts or messages. With None, both."""
    arguments: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class TimedStart:
    name: str
    expression: str
    """A cron line, or ISO 8601."""
    arguments: Mapping[str, Any]


Loaded = Callable[[str], Sequence["Workflow[..., Any]"]]
"""Gives all that a worker has for a route. Only those with a `source` can be several."""


class Workflow(Definition[P, R]):
    noun = "workflow"
    companions: Sequence["Workflow[..., Any]"] = ()
    """They are served with it, unless the worker is given others in their place."""
    topic_starts: Sequence[TopicStart] = ()
    timed_starts: Sequence[TimedStart] = ()

    def __init__(
        self,
        fn: Callable[P, Any],
        name: str | None = None,
        version: str | int = 1,
        *,
        queue: Queue | None = None,
        schedule: Cron | None = None,
        on: str | Iterable[str] | None = None,
        timeout: Duration | None = None,
    ) -> None:
        super().__init__(fn, name)
        if not inspect.iscoroutinefunction(inspect.unwrap(fn)):
            raise UsageError(f"The {self.label} must be declared with `async def`.")
        self.version = check_version(version)
        if self.name.startswith("~"):
            raise BadValue(f"A workflow's name must not start with '~', unlike {self.name!r}.")
        self.digest = f"{self.name}@{self.version}"
        """What an execution is pinned to. Editing the source does not change it."""
        self.timeout_ms = _limit_ms(timeout, "timeout")
        self.labels: dict[str, str] | None = None
        if not isinstance(schedule, Cron | None):
            raise BadValue(f"schedule must be a perdure.Cron('0 9 * * *'), not {schedule!r}.")
        self.schedule = schedule
        self.tick_parameter = None if schedule is None else self.signature.takes_a_time()
        self.payload_parameter: str | None = None
        if on is not None:
            if schedule is not None and self.tick_parameter is not None:
                raise UsageError(
                    f"The first parameter of the {self.label} cannot take both a tick's time and "
                    "a payload. Put `schedule` and `on` on two workflows, which call this one."
                )
            self.topic_starts = [TopicStart(topic) for topic in _topics(on)]
            self.payload_parameter = self.signature.takes_one("A topic", "the payload")
        self._settle(self.digest, queue)

    def options(
        self,
        *,
        timeout: Duration | None = None,
        labels: Mapping[str, str] | None = None,
        **queueing: Unpack[QueueOptions],
    ) -> Self:
        """The same workflow with other options, to start once or to call as a child."""
        other = copy.copy(self)
        other.timeout_ms = _limit_ms(timeout, "timeout") or self.timeout_ms
        other.placing = self.placing.updated(queueing, self.label, may_delay=True)
        if labels is not None:
            other.labels = check_labels({**(self.labels or {}), **check_labels(labels)}) or None
        return other

    def check_start(self, loaded: Loaded) -> None:
        """Raise if a worker that has these could not see an execution through."""

    def _instead(self) -> str:
        return f"To start it, write `await runtime.start({self.name}, ...)`."


def _limit_ms(limit: Duration | None, option: str) -> int | None:
    if limit is None:
        return None
    if not (ms := to_ms(limit, option)):
        raise BadValue(f"{option} must be above 0. Leave it out for no limit.")
    return ms


def _topics(on: str | Iterable[str]) -> list[str]:
    given = [on] if isinstance(on, str | bytes) or not isinstance(on, Iterable) else on
    topics = [*dict.fromkeys(map(ids.check_topic, given))]
    for topic in topics:
        if {"*", ">"} & {*topic.split(".")}:
            raise BadValue(f"on takes whole topics, and no pattern such as {topic!r}. List them.")
    return topics


def check_version(version: str | int) -> str:
    if "@" in ids.check_name(str(version), "A version"):
        raise BadValue(f"A version must not hold '@', unlike {version!r}.")
    return str(version)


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


class StepOptions(TypedDict, total=False):
    name: str | None
    retry: Retry | None
    timeout: Duration | None
    queue: Queue | None
    heartbeat_timeout: Duration | None
    transactional: bool


class WorkflowOptions(TypedDict, total=False):
    name: str | None
    version: str | int
    queue: Queue | None
    schedule: Cron | None
    on: str | Iterable[str] | None
    timeout: Duration | None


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
def step(**options: Unpack[StepOptions]) -> _StepDecorator: ...
def step(fn: Callable[..., Any] | None = None, /, **options: Unpack[StepOptions]) -> Any:
    """Declare a side effect. Once its outcome is committed, it never runs again.

    A plain `def` runs in a thread. `timeout` bounds each attempt, and `heartbeat_timeout` the
    time between its heartbeats. The SQL of a `transactional` step commits with its outcome.
    """
    return _declare(Step, fn, options, StepOptions.__annotations__)


@overload
def workflow(fn: Callable[P, Coroutine[Any, Any, R]], /) -> Workflow[P, R]: ...
@overload
def workflow(**options: Unpack[WorkflowOptions]) -> _WorkflowDecorator: ...
def workflow(fn: Callable[..., Any] | None = None, /, **options: Unpack[WorkflowOptions]) -> Any:
    """Declare durable code. It must be deterministic, and reach the world only through steps.

    An execution that is still going `timeout` after its code first ran is cancelled. Each
    message or broadcast on a topic in `on` starts one, whose first parameter gets the payload.
    """
    return _declare(Workflow, fn, options, WorkflowOptions.__annotations__)


def _declare(
    cls: type[Definition[..., Any]],
    fn: Callable[..., Any] | None,
    options: Mapping[str, Any],
    known: Mapping[str, Any],
) -> Any:
    for option in options:
        if option not in known:
            raise UsageError(f"@{cls.noun} has no option {option!r}. It has {', '.join(known)}.")
    build: Callable[..., Any] = cls
    declare = functools.partial(build, **options)
    return declare if fn is None else declare(fn)
