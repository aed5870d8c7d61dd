"""A user's own SQL, in one transaction with perdure's writes."""

import asyncio
import contextlib
import contextvars
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from typing import Any

from perdure.engine.engine import Engine
from perdure.engine.node import Node
from perdure.engine.stream import Stream
from perdure.errors import StoreError, StoreUnavailable, UsageError
from perdure.store.operations import Refusal, Reload
from perdure.store.port import SharedTransaction


class Transaction:
    """Comes from `perdure.current_transaction()`."""

    def __init__(self, shared: SharedTransaction) -> None:
        self._shared = shared

    async def execute(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        """Run one statement in the store's own dialect, and give its rows."""
        await asyncio.sleep(0)  # or a loop of statements would be deaf to its time limit
        return await self._shared.execute(sql, parameters)


# A list, so that tasks which inherit it also see when the transaction is over.
_open: contextvars.ContextVar[list[tuple[Engine, SharedTransaction]]] = contextvars.ContextVar(
    "perdure_transaction"
)


def current_transaction() -> Transaction:
    """The transaction that will also record the end of the running step."""
    for _, shared in _open.get(()):
        return Transaction(shared)
    raise UsageError("perdure.current_transaction() works only inside a @step(transactional=True).")


def is_inside_one(engine: Engine) -> bool:
    return any(owner is engine for owner, _ in _open.get(()))


@contextlib.asynccontextmanager
async def opened(engine: Engine) -> AsyncIterator[SharedTransaction]:
    """Trouble with the store leaves it as a `StoreError`, whatever the user's code made of it."""
    async with contextlib.AsyncExitStack() as stack:
        with _stopping_if_broken(engine):
            shared = await stack.enter_async_context(engine.committer.transaction())
        token = _open.set(current := [(engine, shared)])
        try:
            yield shared
        except Exception:
            with _stopping_if_broken(engine):
                await _raise_if_store_failed(shared)
            raise
        finally:
            current.clear()
            with contextlib.suppress(ValueError):  # it is being closed from another context
                _open.reset(token)


async def _raise_if_store_failed(shared: SharedTransaction) -> None:
    try:
        await shared.apply([])
    except Exception as error:
        if isinstance(error, StoreError):
            raise


@contextlib.contextmanager
def _stopping_if_broken(engine: Engine) -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        if not isinstance(error, StoreUnavailable):
            engine.stop(error)
        raise


async def commit_with(
    node: Node, stream: Stream, shared: SharedTransaction, record: Callable[[], None]
) -> None:
    """Commit `shared` together with what `record` appends to the stream, or neither."""
    await shared.apply([])  # raises if it could not commit, while that is still harmless
    async with node.engine.committer.paused():
        await _commit_with(node, stream, shared, record)


async def _commit_with(
    node: Node, stream: Stream, shared: SharedTransaction, record: Callable[[], None]
) -> None:
    length = stream.length
    record()
    if stream.length == length or (write := stream.take()) is None:
        return
    result: int | Refusal = Refusal.FENCED
    try:
        with contextlib.suppress(StoreError), _stopping_if_broken(node.engine):
            (applied,) = await shared.apply([write])
            if not isinstance(applied, Refusal):
                await shared.commit()
                result = applied
    finally:
        stream.settle(result)
        # The stream has run ahead of a commit that may not have landed. The store knows.
        if isinstance(result, Refusal) and write.row is not None:
            node.engine.spawn(node.engine.submit(Reload(write.row, node.id)))
