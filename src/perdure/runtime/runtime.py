"""The runtime: a worker if it is given workflows, queues or links, and otherwise a client."""

import asyncio
import contextlib
import copy
import functools
import os
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Mapping
from random import Random, SystemRandom
from typing import TYPE_CHECKING, Any, Self, TypeVar, TypeVarTuple, Unpack, overload

from perdure.clock import Clock, Duration, to_ms
from perdure.engine.engine import Engine
from perdure.engine.limits import Limits
from perdure.engine.patience import persevere, persevere_for
from perdure.engine.stream import Stream
from perdure.errors import BadValue, PerdureError, UsageError
from perdure.journal import ids
from perdure.journal.sealing import PayloadCodec, Sealer
from perdure.runtime import bulk, filters, inspection, retention, schedules, sending, tasks
from perdure.runtime.execution import Execution
from perdure.runtime.filters import Filters
from perdure.runtime.inspection import ExecutionInfo
from perdure.runtime.links import BusOperations
from perdure.runtime.retention import Pruned
from perdure.runtime.schedules import Schedule, ScheduleInfo
from perdure.runtime.starting import Start, refuse_other_workflow
from perdure.runtime.tasks import Task, TaskInfo
from perdure.runtime.transaction import ClientTransaction
from perdure.runtime.workspaces import WorkspaceOperations
from perdure.runtime.workspaces import serve as serve_workspaces
from perdure.store import Location, open_store
from perdure.store.port import Store
from perdure.store.records import QueueInfo
from perdure.workflows import topics, transactions
from perdure.workflows.catalogue import Catalogue, checked
from perdure.workflows.definitions import TRANSACTION_LIMIT_MS, Workflow
from perdure.workflows.loop import running_loop
from perdure.workflows.queues import Queue
from perdure.workflows.schedules import StoredSchedule
from perdure.workflows.worker import Worker

if TYPE_CHECKING:
    from perdure.bus.link import Link

R = TypeVar("R")
Args = TypeVarTuple("Args")

OPENING_PATIENCE_S = 10.0
_SHORTEST_LEASE_MS = 100


class Runtime(BusOperations, WorkspaceOperations):
    """Entering it with `async with` opens the store, recovers, and resumes unfinished work.

    `store` is the path of a SQLite file, `":memory:"` or a `postgresql://` URL. If that leads to a
    pooler, `listen` may give a direct one. `lease` is how long a frozen worker
    keeps its executions. On leaving, steps in flight get `drain` to finish; the rest run again
    on the next worker. With `queues`, it serves those queues and no others. With `retention`, a
    worker removes what finished that long ago. `adopt` lets an application's own database become
    the store. `links` connect its topics to the outside. `clock` and `entropy` are for tests.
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
        if not isinstance(store, str | os.PathLike) and not hasattr(store, "commit"):
            given = type(store).__name__  # its value may hold a password
            raise UsageError(f"The store must be a path, a URL or ':memory:', not a {given}.")
        self._store = store
        self._open_store = functools.partial(open_store, adopt=adopt, listen=listen)
        self._catalogue = Catalogue(workflows, queues)
        self._loaded = self._catalogue.loaded
        self._attach(links)
        self._hosts_workspaces = workspaces
        self._sealer = Sealer(codec)
        self._retention_ms = None if retention is None else to_ms(retention, "retention")
        if retention is not None and not (self._catalogue.served or self._bus):
            raise UsageError("Only a worker applies retention. In a client, call prune().")
        self._lease_ms = to_ms(lease, "lease")
        if self._lease_ms < _SHORTEST_LEASE_MS:
            raise BadValue(f"lease must be at least 0.1 seconds, not {lease!r}.")
        self._drain_s = to_ms(drain, "drain") / 1000
        self._limits = _option("limits", limits, Limits)
        self._clock = _option("clock", clock, Clock)
        self._entropy = entropy or SystemRandom()
        self._open: Engine | None = None
        self._worker: Worker | None = None

    async def __aenter__(self) -> Self:
        if self._open is not None:
            raise UsageError("This runtime is already open. Enter it once.")
        store = self._store
        if isinstance(store, str | os.PathLike):
            store = await persevere_for(OPENING_PATIENCE_S, self._open_store, store)
        self._open = engine = Engine(store, self._clock, self._entropy, self._limits, self._sealer)
        try:
            await engine.open()
            has_code = self._catalogue.served or self._catalogue.workflows
            if has_code or self._bus or self._hosts_workspaces:
                await self._serve(engine)
        except BaseException:
            engine.abort()
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *error: object) -> None:
        engine, worker = self._open, self._worker
        try:
            if engine is not None:
                await self._close(engine, self._drain_s)
        finally:
            self._open = self._worker = None
            if worker is not None:
                await worker.runner.close()

    # Starting

    @overload
    async def start(
        self,
        workflow: Callable[[*Args], Coroutine[Any, Any, R]],
        /,
        *args: *Args,
        key: str | None = None,
    ) -> Execution[R]: ...
    @overload
    async def start(
        self,
        workflow: Workflow[..., R],
        /,
        *args: Any,
        key: str | None = None,
        kwargs: Mapping[str, Any],
    ) -> Execution[R]: ...
    async def start(  # type: ignore[misc]  # mypy cannot match *Args with *Any
        self,
        workflow: Any,
        /,
        *args: Any,
        key: str | None = None,
        kwargs: Mapping[str, Any] | None = None,
    ) -> Execution[Any]:
        """Start an execution. It is durable when this returns.

        The same key with the same workflow and input gives the same execution, running or
        finished. Without a key, one is made up.
        """
        start = Start(self._engine(), self._loaded, workflow, args, kwargs, key)
        return self._handle(start, await start.alone())

    async def signal_with_start(
        self,
        workflow: Callable[..., Coroutine[Any, Any, R]],
        /,
        *args: Any,
        key: str,
        signal: str,
        payload: object = None,
        id: str | None = None,
        kwargs: Mapping[str, Any] | None = None,
    ) -> Execution[R]:
        """Signal an execution, and start it in the same commit if the key is new.

        The arguments count only for that start. `id` is as for `Execution.signal`.
        """
        engine, mail = self._engine(), sending.signal(signal, payload)
        start = Start(engine, self._loaded, workflow, args, kwargs, ids.check_key(key))
        message_id = sending.message_id(engine, mail, id)
        refusal = await sending.send(engine, key, mail, message_id, start.creation())
        start.refuse_duplicate(refusal)
        if refusal is not None:
            record = await inspection.find_execution(engine.store, key)
            refuse_other_workflow(key, start.workflow.name, record.identity.route)
        return self._handle(start)

    @contextlib.asynccontextmanager
    async def transaction(
        self, timeout: Duration = TRANSACTION_LIMIT_MS / 1000
    ) -> AsyncIterator[ClientTransaction]:
        """Run your own SQL in the store, and start workflows with it, all or nothing.

        Past `timeout` it is rolled back. On SQLite, all other work on the store waits meanwhile.
        """
        engine, limit_s = self._engine(), to_ms(timeout, "timeout") / 1000
        try:
            async with transactions.opened(engine) as shared:
                try:
                    async with asyncio.timeout(limit_s) as limit:
                        yield ClientTransaction(shared, engine, self._loaded, self._handle)
                except TimeoutError:
                    if not limit.expired():
                        raise
                if limit.expired():  # even if the block has swallowed its cancellation
                    raise TimeoutError(
                        f"The transaction ran past its timeout of {limit_s:g} s, and was rolled "
                        "back. Do slow work outside it."
                    )
                await shared.commit()
        finally:
            if engine.node is not None:
                engine.node.nudge()

    def start_in(
        self,
        connection: object,
        workflow: Callable[..., Coroutine[Any, Any, R]],
        /,
        *args: Any,
        key: str | None = None,
        kwargs: Mapping[str, Any] | None = None,
    ) -> Execution[R]:
        """Start an execution in the open transaction of your own connection to the store.

        It exists once you commit. Call it on the connection's thread, whichever that is.
        """
        engine = self._opened()
        # A copy of the clock, which no other thread moves. Whoever loads the stream catches up.
        start = Start(engine, self._loaded, workflow, args, kwargs, key, copy.copy(engine.clock))
        start.accept(engine.store.enlist(connection, start.operations()))
        return self._handle(start)

    # Publishing

    async def publish(
        self,
        topic: str,
        payload: object = None,
        *,
        correlation: str | int | None = None,
        ttl: Duration = topics.DEFAULT_TTL_S,
        id: str | None = None,
    ) -> bool:
        """Send a message to one subscriber. False if there is none yet: then it waits up to `ttl`.

        Of the messages with one topic and one `id`, only the first counts, for a day or its `ttl`.
        """
        raw, key = topics.checked(topic, payload), topics.correlation_key(correlation)
        return await sending.publish(self._engine(), topic, raw, key, to_ms(ttl, "ttl"), id) > 0

    async def broadcast(self, topic: str, payload: object = None, *, id: str | None = None) -> int:
        """Send to all that are subscribed now, as a BPMN signal does. Gives how many those are."""
        raw = topics.checked(topic, payload)
        return await sending.publish(self._engine(), topic, raw, "", None, id)

    # Finding and operating

    async def tasks(self, key: str | None = None) -> list[TaskInfo]:
        """What waits for a person, oldest first. With `key`, in that one and its children."""
        return await tasks.listed(self._engine(), key=key)

    def task(self, id: str) -> Task:
        return Task(id, self._engine)

    @overload
    def execution(self, key: str) -> Execution[Any]: ...
    @overload
    def execution(self, key: str, workflow: Workflow[..., R]) -> Execution[R]: ...
    def execution(self, key: str, workflow: Workflow[..., Any] | None = None) -> Execution[Any]:
        """The execution with this key. Using it raises `NotFound` if there is none.

        Its result is decoded by `workflow`, or else by this runtime's own, or else left as JSON.
        """
        if not isinstance(key, str):
            raise BadValue(f"A key must be a string, not {type(key).__name__}.")
        if workflow is not None:
            checked(workflow)
        known = self._catalogue.workflows
        return Execution(key, self._engine, lambda route: workflow or known.get(route))

    async def executions(
        self,
        *,
        limit: int | None = None,
        after: str | None = None,
        newest_first: bool = False,
        **which: Unpack[Filters],
    ) -> AsyncIterator[ExecutionInfo]:
        """Executions in the order of their start. `after` is the `cursor` of the last one seen."""
        engine, selection = self._engine(), filters.selection(which, newest_first)
        if limit is not None and (type(limit) is not int or limit < 1):
            raise BadValue(f"limit must be a whole number from 1 up, not {limit!r}.")
        store = engine.store
        async for record in inspection.selected(store, selection, filters.row_of(after), limit):
            yield await inspection.info_of(store, record, engine.sealer)

    async def cancel_all(
        self, reason: str = "", *, terminate: bool = False, **which: Unpack[Filters]
    ) -> list[str]:
        """Cancel or terminate each unfinished execution that passes the filters. Gives its key."""
        selection = filters.selection(which)
        if which and not any(which.values()):
            raise UsageError("Every filter is empty. To stop all executions, give no filter.")
        return await bulk.stop_all(self._engine(), self.execution, selection, reason, terminate)

    async def queues(self) -> list[QueueInfo]:
        """How much is delayed, waiting and running in each queue that has any work."""
        return await persevere(self._engine().store.queues)

    async def schedules(self) -> list[ScheduleInfo]:
        records = await persevere(self._engine().store.schedules)
        return [schedules.info_of(StoredSchedule(record)) for record in records]

    def schedule(self, name: str) -> Schedule:
        """The schedule of the workflow with this name."""
        return Schedule(name, self._engine)

    async def prune(self, older_than: Duration, *, dry_run: bool = False) -> Pruned:
        """Remove what finished at least this long ago. Its keys are then free to be used again."""
        return await retention.prune(self._engine(), to_ms(older_than, "older_than"), dry_run)

    async def serve_forever(self) -> None:
        """Work until cancelled. Raises if the runtime has to stop, as for a damaged store."""
        engine = self._engine()
        await engine.stopped.wait()
        raise engine.failure or PerdureError("The runtime has stopped.")

    # Inside

    async def _serve(self, engine: Engine) -> None:
        self._worker = worker = Worker(engine, self._catalogue, self._lease_ms)
        serve_workspaces(worker.node)
        if self._bus is not None:
            await self._bus.open(worker.node)
        await worker.start()
        if self._bus is not None:
            self._bus.start(worker.node)
        if self._retention_ms is not None:
            worker.node.keep_doing(retention.keep_pruning(engine, self._retention_ms))

    def _handle(self, start: Start, stream: Stream | None = None) -> Execution[Any]:
        workflow = start.workflow
        return Execution(start.key, self._engine, lambda _: workflow, stream)

    def _opened(self) -> Engine:
        engine = self._open
        if engine is None:
            raise UsageError("This runtime is not open. Use it inside `async with runtime:`.")
        if engine.failure is not None:
            raise engine.failure
        if running_loop() is not None:
            raise UsageError(
                "A workflow cannot use the runtime. Await a child workflow, or use it in a step."
            )
        return engine

    def _engine(self) -> Engine:
        engine = self._opened()
        if asyncio.get_running_loop() is not engine.loop:
            raise UsageError("A runtime works only on the event loop that entered it.")
        if transactions.is_inside_one(engine):
            raise UsageError(
                "The runtime cannot be used inside one of its transactions, which it would wait "
                "for. Do this before or after the transaction."
            )
        return engine


def _option(name: str, value: R | None, cls: type[R]) -> R:
    if value is not None and not isinstance(value, cls):
        raise UsageError(f"{name} must be an instance of perdure.{cls.__name__}, not {value!r}.")
    return value or cls()
