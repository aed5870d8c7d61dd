"""A caller's own SQL and the start of a workflow, which commit together or not at all."""

from collections.abc import Callable, Coroutine, Mapping
from typing import Any, TypeVar

from perdure.engine.engine import Engine
from perdure.runtime.execution import Execution
from perdure.runtime.starting import Start
from perdure.store.port import SharedTransaction
from perdure.workflows.definitions import Loaded
from perdure.workflows.transactions import Transaction

R = TypeVar("R")


class ClientTransaction(Transaction):
    """Comes from `Runtime.transaction`."""

    def __init__(
        self,
        shared: SharedTransaction,
        engine: Engine,
        loaded: Loaded,
        handle: Callable[[Start], Execution[Any]],
    ) -> None:
        super().__init__(shared)
        self._engine = engine
        self._loaded = loaded
        self._handle = handle

    async def start(
        self,
        workflow: Callable[..., Coroutine[Any, Any, R]],
        /,
        *args: Any,
        key: str | None = None,
        kwargs: Mapping[str, Any] | None = None,
    ) -> Execution[R]:
        """Like `Runtime.start`. The execution exists once the transaction has committed."""
        start = Start(self._engine, self._loaded, workflow, args, kwargs, key)
        start.accept(await self._shared.apply(start.operations()))
        return self._handle(start)
