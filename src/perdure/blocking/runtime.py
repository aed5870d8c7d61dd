"""`Runtime` for Django, Flask and scripts. The async class documents each method."""

import contextlib
from collections.abc import Callable, Coroutine, Generator, Iterable, Iterator, Mapping
from random import Random
from typing import TYPE_CHECKING, Any, Self, TypeVar, TypeVarTuple, Unpack, overload

from perdure.blocking.handles import (
    BlockingExecution,
    BlockingSchedule,
    BlockingTask,
    BlockingTransaction,
)
from perdure.blocking.portal import Portal
from perdure.blocking.workspaces import BlockingWorkspace
from perdure.clock import Clock, Duration
from perdure.engine.limits import Limits
from perdure.errors import UsageError
from perdure.journal.sealing import PayloadCodec
from perdure.runtime import Execution, ExecutionInfo, Pruned, Runtime, ScheduleInfo
from perdure.runtime.filters import Filters
from perdure.runtime.tasks import TaskInfo
from perdure.store import Location
from perdure.store.port import Store
from perdure.store.records import QueueInfo
from perdure.workflows.definitions import TRANSACTION_LIMIT_MS, Workflow
from perdure.workflows.queues import Queue
from perdure.workflows.topics import DEFAULT_TTL_S

if TYPE_CHECKING:
    from perdure.bus.dead_letters import DeadLetter
    from perdure.bus.link import Link
    from perdure.bus.outboxes import LinkInfo
    from perdure.workspaces import WorkspaceInfo
    from perdure.workspaces.settings import RootOptions

R = TypeVar("R")
Args = TypeVarTuple("Args")


class BlockingRuntime:
    """A `Runtime` on a background thread. Any number of threads may call it.

    Use it with `with`, or call `open` and `close`. It closes itself when the process exits.
    """

    def __init__(
        self,
        store: Location | Store,
        workflows: Iterable[Workflow[..., Any]] = (),
        *,
        queues: Iterable[Queue] | None = None,
        links: "Iterable[Link]" = (),
        workspaces: bool = False,
        codec: PayloadCodec | None = None,
        retention: Duration | None = None,
        adopt: bool = False,
        listen: str | None = None,
        lease: Duration = 15,
        drain: Duration = 2,
        limits: Limits | None = None,
        clock: Clock | None = None,
        entropy: Random | None = None,
    ) -> None:
        self._runtime = Runtime(
            store,
            workflows,
            queues=queues,
            links=links,
            workspaces=workspaces,
            codec=codec,
            retention=retention,
            adopt=adopt,
            listen=listen,
            lease=lease,
            drain=drain,
            limits=limits,
            clock=clock,
            entropy=entropy,
        )
        self._portal = Portal(self._runtime)

    def open(self) -> Self:
        """Open the store, recover, and resume unfinished work."""
        self._portal.open()
        return self

    def close(self) -> None:
        """Give steps in flight `drain` to finish, and stop. Does nothing unless it is open."""
        self._portal.close()

    def __enter__(self) -> Self:
        return self.open()

    def __exit__(self, *error: object) -> None:
        self.close()

    # Starting

    @overload
    def start(
        self,
        workflow: Callable[[*Args], Coroutine[Any, Any, R]],
        /,
        *args: *Args,
        key: str | None = None,
    ) -> BlockingExecution[R]: ...
    @overload
    def start(
        self,
        workflow: Workflow[..., R],
        /,
        *args: Any,
        key: str | None = None,
        kwargs: Mapping[str, Any],
    ) -> BlockingExecution[R]: ...
    def start(  # type: ignore[misc]  # mypy cannot match *Args with *Any
        self,
        workflow: Any,
        /,
        *args: Any,
        key: str | None = None,
        kwargs: Mapping[str, Any] | None = None,
    ) -> BlockingExecution[Any]:
        named = kwargs or {}
        return self._handle(
            self._portal.call(lambda: self._runtime.start(workflow, *args, key=key, kwargs=named))
        )

    def signal_with_start(
        self,
        workflow: Callable[..., Coroutine[Any, Any, R]],
        /,
        *args: Any,
        key: str,
        signal: str,
        payload: object = None,
        id: str | None = None,
        kwargs: Mapping[str, Any] | None = None,
    ) -> BlockingExecution[R]:
        return self._handle(
            self._portal.call(
                lambda: self._runtime.signal_with_start(
                    workflow, *args, key=key, signal=signal, payload=payload, id=id, kwargs=kwargs
                )
            )
        )

    @contextlib.contextmanager
    def transaction(
        self, timeout: Duration = TRANSACTION_LIMIT_MS / 1000
    ) -> Iterator[BlockingTransaction]:
        with self._portal.inside(self._runtime.transaction(timeout)) as block:
            yield BlockingTransaction(block, self._portal)

    def start_in(
        self,
        connection: object,
        workflow: Callable[..., Coroutine[Any, Any, R]],
        /,
        *args: Any,
        key: str | None = None,
        kwargs: Mapping[str, Any] | None = None,
    ) -> BlockingExecution[R]:
        """This one runs on the caller's thread, where the connection belongs."""
        self._portal.check_open()
        return self._handle(
            self._runtime.start_in(connection, workflow, *args, key=key, kwargs=kwargs)
        )

    # Publishing

    def publish(
        self,
        topic: str,
        payload: object = None,
        *,
        correlation: str | int | None = None,
        ttl: Duration = DEFAULT_TTL_S,
        id: str | None = None,
    ) -> bool:
        return self._portal.call(
            lambda: self._runtime.publish(topic, payload, correlation=correlation, ttl=ttl, id=id)
        )

    def broadcast(self, topic: str, payload: object = None, *, id: str | None = None) -> int:
        return self._portal.call(lambda: self._runtime.broadcast(topic, payload, id=id))

    # Workspaces

    def start_workspace(
        self,
        coordinator: Workflow[..., R] | None = None,
        /,
        *args: Any,
        key: str | None = None,
        kwargs: Mapping[str, Any] | None = None,
        **options: "Unpack[RootOptions]",
    ) -> BlockingWorkspace[R]:
        root = self._portal.call(
            lambda: self._runtime.start_workspace(
                coordinator, *args, key=key, kwargs=kwargs, **options
            )
        )
        return BlockingWorkspace(root, self._portal)

    def workspace(self, id: str, *, user: str = "operator") -> BlockingWorkspace[Any]:
        return BlockingWorkspace(self._runtime.workspace(id, user=user), self._portal)

    def workspaces(self, root: str | None = None) -> "Generator[WorkspaceInfo, None, None]":
        return self._portal.iterate(self._runtime.workspaces(root))

    # Finding and operating

    def tasks(self, key: str | None = None) -> list[TaskInfo]:
        return self._portal.call(lambda: self._runtime.tasks(key))

    def task(self, id: str) -> BlockingTask:
        return BlockingTask(self._runtime.task(id), self._portal)

    @overload
    def execution(self, key: str) -> BlockingExecution[Any]: ...
    @overload
    def execution(self, key: str, workflow: Workflow[..., R]) -> BlockingExecution[R]: ...
    def execution(self, key: str, workflow: Any = None) -> BlockingExecution[Any]:
        return self._handle(self._runtime.execution(key, workflow))

    def executions(
        self,
        *,
        limit: int | None = None,
        after: str | None = None,
        newest_first: bool = False,
        **which: Unpack[Filters],
    ) -> Generator[ExecutionInfo, None, None]:
        return self._portal.iterate(
            self._runtime.executions(limit=limit, after=after, newest_first=newest_first, **which)
        )

    def cancel_all(
        self, reason: str = "", *, terminate: bool = False, **which: Unpack[Filters]
    ) -> list[str]:
        return self._portal.call(
            lambda: self._runtime.cancel_all(reason, terminate=terminate, **which)
        )

    def queues(self) -> list[QueueInfo]:
        return self._portal.call(self._runtime.queues)

    def schedules(self) -> list[ScheduleInfo]:
        return self._portal.call(self._runtime.schedules)

    def schedule(self, name: str) -> BlockingSchedule:
        return BlockingSchedule(self._runtime.schedule(name), self._portal)

    def prune(self, older_than: Duration, *, dry_run: bool = False) -> Pruned:
        return self._portal.call(lambda: self._runtime.prune(older_than, dry_run=dry_run))

    def links(self) -> "list[LinkInfo]":
        return self._portal.call(self._runtime.links)

    def remove_link(self, name: str) -> int:
        return self._portal.call(lambda: self._runtime.remove_link(name))

    def dead_letters(self) -> "Generator[DeadLetter, None, None]":
        return self._portal.iterate(self._runtime.dead_letters())

    def dead_letter(self, id: str) -> "DeadLetter":
        return self._portal.call(lambda: self._runtime.dead_letter(id))

    def replay_dead_letter(self, id: str) -> None:
        self._portal.call(lambda: self._runtime.replay_dead_letter(id))

    def discard_dead_letter(self, id: str) -> None:
        self._portal.call(lambda: self._runtime.discard_dead_letter(id))

    def serve_forever(self) -> None:
        """Work until Ctrl-C or `close`. Raises if the runtime has to stop."""
        self._portal.check_open()
        try:
            self._portal.call(self._runtime.serve_forever)
        except UsageError:
            if not self._portal.closing:
                raise

    def _handle(self, execution: Execution[R]) -> BlockingExecution[R]:
        return BlockingExecution(execution, self._portal)
