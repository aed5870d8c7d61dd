"""What a blocking runtime gives out. The async classes document each method."""

from collections.abc import Callable, Coroutine, Generator, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

from perdure.blocking.portal import Block, Portal
from perdure.clock import Duration
from perdure.journal.status import Status
from perdure.runtime import (
    ClientTransaction,
    Execution,
    ExecutionInfo,
    Output,
    Schedule,
    ScheduleInfo,
    Task,
    TaskInfo,
)

if TYPE_CHECKING:
    from perdure.processes.progress import ProcessInfo

R = TypeVar("R", covariant=True)
T = TypeVar("T")


class BlockingExecution(Generic[R]):
    """An `Execution` whose methods block.

    A `timeout` raises `TimeoutError`. Like Ctrl-C, it ends the wait and not the execution.
    """

    def __init__(self, execution: Execution[R], portal: Portal) -> None:
        self.key = execution.key
        self._execution = execution
        self._portal = portal

    def __repr__(self) -> str:
        return f"<BlockingExecution {self.key!r}>"

    def result(self, *, timeout: Duration | None = None) -> R:
        return self._portal.call(self._execution.result, timeout, f"The result of {self.key!r}")

    def status(self) -> Status:
        return self._portal.call(self._execution.status)

    def info(self) -> ExecutionInfo:
        return self._portal.call(self._execution.info)

    def journal(self, generation: int | None = None) -> list[dict[str, Any]]:
        return self._portal.call(lambda: self._execution.journal(generation))

    @overload
    def state(self) -> dict[str, Any]: ...
    @overload
    def state(self, name: str, type: type[T]) -> T | None: ...
    @overload
    def state(self, name: str, type: Any = Any) -> Any: ...
    def state(self, name: Any = None, type: Any = Any) -> Any:
        return self._portal.call(lambda: self._execution.state(name, type))

    @overload
    def output(
        self,
        offset: int = 0,
        *,
        type: type[T],
        follow: bool = True,
        timeout: Duration | None = None,
    ) -> Generator[Output[T], None, None]: ...
    @overload
    def output(
        self,
        offset: int = 0,
        *,
        type: Any = Any,
        follow: bool = True,
        timeout: Duration | None = None,
    ) -> Generator[Output[Any], None, None]: ...
    def output(
        self,
        offset: int = 0,
        *,
        type: Any = Any,
        follow: bool = True,
        timeout: Duration | None = None,
    ) -> Generator[Output[Any], None, None]:
        """`timeout` bounds the wait for each value."""
        source = self._execution.output(offset, type=type, follow=follow)
        return self._portal.iterate(source, timeout, f"More output of {self.key!r}")

    def signal(self, name: str, payload: object = None, *, id: str | None = None) -> None:
        self._portal.call(lambda: self._execution.signal(name, payload, id=id))

    @overload
    def ask(
        self,
        name: str,
        payload: object = None,
        *,
        type: type[T],
        id: str | None = None,
        timeout: Duration | None = None,
    ) -> T: ...
    @overload
    def ask(
        self,
        name: str,
        payload: object = None,
        *,
        type: Any = Any,
        id: str | None = None,
        timeout: Duration | None = None,
    ) -> Any: ...
    def ask(
        self,
        name: str,
        payload: object = None,
        *,
        type: Any = Any,
        id: str | None = None,
        timeout: Duration | None = None,
    ) -> Any:
        """A request may be delivered although the wait timed out. Ask again with the same `id`."""
        return self._portal.call(
            lambda: self._execution.ask(name, payload, type=type, id=id),
            timeout,
            f"The reply of {self.key!r} to {name!r}",
        )

    def cancel(self, reason: str = "") -> bool:
        return self._portal.call(lambda: self._execution.cancel(reason))

    def terminate(self, reason: str = "") -> bool:
        return self._portal.call(lambda: self._execution.terminate(reason))

    def process(self) -> "ProcessInfo":
        return self._portal.call(self._execution.process)

    def svg(self) -> str:
        return self._portal.call(self._execution.svg)

    def release(self, variables: Mapping[str, object] | None = None) -> bool:
        return self._portal.call(lambda: self._execution.release(variables))

    def fork(
        self,
        key: str | None = None,
        *,
        step: int | str | None = None,
        version: str | int | None = None,
    ) -> "BlockingExecution[R]":
        forked = self._portal.call(lambda: self._execution.fork(key, step=step, version=version))
        return BlockingExecution(forked, self._portal)


class BlockingSchedule:
    """A `Schedule` whose methods block."""

    def __init__(self, schedule: Schedule, portal: Portal) -> None:
        self.name = schedule.name
        self._schedule = schedule
        self._portal = portal

    def __repr__(self) -> str:
        return f"<BlockingSchedule {self.name!r}>"

    def info(self) -> ScheduleInfo:
        return self._portal.call(self._schedule.info)

    def pause(self) -> None:
        self._portal.call(self._schedule.pause)

    def resume(self) -> None:
        self._portal.call(self._schedule.resume)

    def remove(self) -> None:
        self._portal.call(self._schedule.remove)

    def backfill(self, since: datetime, until: datetime | None = None) -> list[str]:
        return self._portal.call(lambda: self._schedule.backfill(since, until))


class BlockingTask:
    """A `Task` whose methods block."""

    def __init__(self, task: Task, portal: Portal) -> None:
        self.id = task.id
        self._task = task
        self._portal = portal

    def __repr__(self) -> str:
        return f"<BlockingTask {self.id!r}>"

    def info(self) -> TaskInfo:
        return self._portal.call(self._task.info)

    def complete(self, variables: Mapping[str, object] | None = None) -> None:
        self._portal.call(lambda: self._task.complete(variables))

    def reject(self, reason: str = "", *, code: str | None = None) -> None:
        self._portal.call(lambda: self._task.reject(reason, code=code))


class BlockingTransaction:
    """A `ClientTransaction` whose methods block."""

    def __init__(self, block: Block[ClientTransaction], portal: Portal) -> None:
        self._block = block
        self._portal = portal

    def execute(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        return self._block.call(lambda it: it.execute(sql, parameters))

    def start(
        self,
        workflow: Callable[..., Coroutine[Any, Any, T]],
        /,
        *args: Any,
        key: str | None = None,
        kwargs: Mapping[str, Any] | None = None,
    ) -> BlockingExecution[T]:
        started = self._block.call(lambda it: it.start(workflow, *args, key=key, kwargs=kwargs))
        return BlockingExecution(started, self._portal)
