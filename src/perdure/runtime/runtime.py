"""The runtime: a worker if it is given workflows, and otherwise a client."""

import asyncio
import functools
import os
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Mapping
from random import Random, SystemRandom
from typing import Any, Self, TypeVar, TypeVarTuple, overload

from msgspec import Raw

from perdure.clock import Clock, Duration, to_ms
from perdure.engine.engine import Engine
from perdure.engine.limits import Limits
from perdure.engine.node import Node
from perdure.engine.patience import persevere_for
from perdure.engine.residents import Route
from perdure.engine.stream import Stream
from perdure.errors import BadValue, KeyConflict, PerdureError, UsageError
from perdure.journal import events, ids
from perdure.journal.wording import excerpt
from perdure.runtime import inspection
from perdure.runtime.execution import Execution
from perdure.runtime.inspection import ExecutionInfo
from perdure.store import Location, open_store
from perdure.store.port import Store
from perdure.store.records import StreamRecord
from perdure.workflows.attempts import StepRunner
from perdure.workflows.definitions import Workflow, name_in
from perdure.workflows.instance import Instance
from perdure.workflows.kind import EXECUTION, identity_of, root_opening
from perdure.workflows.loop import running_loop

R = TypeVar("R")
Args = TypeVarTuple("Args")

OPENING_PATIENCE_S = 10.0
_SHORTEST_LEASE_MS = 100


class Runtime:
    """Entering it with `async with` opens the store, recovers, and resumes unfinished work.

    `store` is the path of a SQLite file, or `":memory:"`. `lease` is how long a frozen worker
    keeps its executions. On leaving, steps in flight get `drain` to finish; the rest run again
    on the next worker. `clock` and `entropy` are for tests.
    """

    def __init__(
        self,
        store: Location | Store,
        workflows: Iterable[Workflow[..., Any]] = (),
        *,
        lease: Duration = 15,
        drain: Duration = 2,
        limits: Limits | None = None,
        clock: Clock | None = None,
        entropy: Random | None = None,
    ) -> None:
        if not isinstance(store, str | os.PathLike) and not hasattr(store, "commit"):
            raise UsageError(f"The store must be a path or ':memory:', not {store!r}.")
        self._store = store
        self._workflows = _by_digest(workflows)
        self._lease_ms = to_ms(lease, "lease")
        if self._lease_ms < _SHORTEST_LEASE_MS:
            raise BadValue(f"lease must be at least 0.1 seconds, not {lease!r}.")
        self._drain_s = to_ms(drain, "drain") / 1000
        self._limits = _option("limits", limits, Limits)
        self._clock = _option("clock", clock, Clock)
        self._entropy = entropy or SystemRandom()
        self._open: Engine | None = None
        self._runner: StepRunner | None = None

    async def __aenter__(self) -> Self:
        if self._open is not None:
            raise UsageError("This runtime is already open. Enter it once.")
        store = self._store
        if isinstance(store, str | os.PathLike):
            store = await persevere_for(OPENING_PATIENCE_S, open_store, store)
        self._open = engine = Engine(store, self._clock, self._entropy, self._limits)
        try:
            await engine.open()
            if self._workflows:
                await self._serve(engine)
        except BaseException:
            engine.abort()
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *error: object) -> None:
        engine, runner = self._open, self._runner
        try:
            if engine is not None:
                await engine.close(self._drain_s)
        finally:
            self._open = self._runner = None
            if runner is not None:
                await runner.close()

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
        engine = self._engine()
        signature = _checked(workflow).signature
        packed = signature.pack(args, kwargs or {})
        signature.unpack(packed)
        if key is None:
            key, record = f"{workflow.name[:64]}-{engine.random_hex(80)}", None
        else:
            record = await engine.find(ids.check_key(key))
        if record is None:
            started, origin = root_opening(workflow.digest, key, packed)
            created = await engine.create(
                identity_of(started), EXECUTION, started, origin.stream_id, origin
            )
            if created is None or isinstance(created, Stream):
                return Execution(key, self._engine, lambda _: workflow, created)
            record = await inspection.find_execution(engine.store, key)
        await _check_same_work(engine.store, record, workflow, packed)
        return self.execution(key, workflow)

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
            _checked(workflow)
        return Execution(key, self._engine, lambda route: workflow or self._workflows.get(route))

    async def executions(self) -> AsyncIterator[ExecutionInfo]:
        """Every execution in the store, oldest first."""
        store = self._engine().store
        async for record in inspection.records(store, EXECUTION.name):
            yield await inspection.info_of(store, record)

    async def serve_forever(self) -> None:
        """Work until cancelled. Raises if the runtime has to stop, as for a damaged store."""
        engine = self._engine()
        await engine.stopped.wait()
        raise engine.failure or PerdureError("The runtime has stopped.")

    async def _serve(self, engine: Engine) -> None:
        engine.node = node = Node(engine, self._lease_ms)
        self._runner = runner = StepRunner(node)
        await node.start(
            {
                digest: Route(EXECUTION, functools.partial(Instance, workflow, runner))
                for digest, workflow in self._workflows.items()
            }
        )

    def _engine(self) -> Engine:
        engine = self._open
        if engine is None:
            raise UsageError("This runtime is not open. Use it inside `async with runtime:`.")
        if engine.failure is not None:
            raise engine.failure
        if asyncio.get_running_loop() is not engine.loop:
            raise UsageError(
                "A workflow cannot use the runtime. Await a child workflow, or use it in a step."
                if running_loop()
                else "A runtime works only on the event loop that entered it."
            )
        return engine


def _option(name: str, value: R | None, cls: type[R]) -> R:
    if value is not None and not isinstance(value, cls):
        raise UsageError(f"{name} must be an instance of perdure.{cls.__name__}, not {value!r}.")
    return value or cls()


def _checked(workflow: object) -> Workflow[..., Any]:
    if not isinstance(workflow, Workflow):
        raise UsageError(f"{workflow!r} is not a workflow. Declare it with @perdure.workflow.")
    workflow.signature.check()
    return workflow


def _by_digest(workflows: Iterable[Workflow[..., Any]]) -> dict[str, Workflow[..., Any]]:
    if not isinstance(workflows, Iterable):
        raise UsageError(f"workflows must be a list, as in workflows=[...], not {workflows!r}.")
    found: dict[str, Workflow[..., Any]] = {}
    for workflow in map(_checked, workflows):
        if found.setdefault(workflow.digest, workflow) is not workflow:
            raise UsageError(
                f"Two workflows are named {workflow.name!r} at version {workflow.version}. "
                "Give one of them another, as in @workflow(name=...) or @workflow(version=...)."
            )
    return found


async def _check_same_work(
    store: Store, record: StreamRecord, workflow: Workflow[..., Any], packed: Raw
) -> None:
    key, name = record.identity.key, name_in(record.identity.route)
    if name != workflow.name:
        raise KeyConflict(
            f"The key {key!r} is taken by an execution of {name!r}, not of {workflow.name!r}. "
            "Choose another key."
        )
    started = await inspection.event_at(store, record, 0)
    if isinstance(started, events.ExecutionStarted):
        if workflow.signature.same_input(started.input, packed):
            return
        # An input that was edited in the store is not the caller's mistake.
        if (await inspection.history_of(store, record)).damage is None:
            raise KeyConflict(
                f"The key {key!r} is taken by an execution of {name!r} with the input "
                f"{excerpt(started.input)}, not {excerpt(packed)}. Give that input to resume "
                "it, or choose another key."
            )
