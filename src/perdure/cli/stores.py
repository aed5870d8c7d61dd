"""Opening the store, for commands that would rather give up than wait for ever."""

import contextlib
import functools
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, TypeVar, cast

from perdure.cli import payloads
from perdure.cli.options import STORE_VARIABLE
from perdure.engine.patience import persevere_for
from perdure.errors import NotFound, StoreError, StoreUnavailable
from perdure.journal.sealing import PayloadCodec
from perdure.runtime import Execution, inspection
from perdure.runtime.runtime import OPENING_PATIENCE_S, Runtime
from perdure.store import open_store
from perdure.store.locations import MEMORY as MEMORY
from perdure.store.locations import is_postgres
from perdure.store.locations import shown as shown
from perdure.store.port import Store

T = TypeVar("T")


class NoStore(NotFound):
    """No store is there, and this command creates nothing."""


async def connect(location: str, *, create: bool, adopt: bool = False) -> Store:
    """The store as a worker needs it: once it is open, an outage only stalls the caller."""
    opening = functools.partial(open_store, location, create=create, adopt=adopt)
    try:
        return await _briefly(location, opening)
    except NotFound as error:
        raise NoStore(f"{error} Name one with --store or {STORE_VARIABLE}.") from None


async def connect_briefly(location: str, *, create: bool = False) -> Store:
    """The store as a client needs it: a long outage is an error."""
    return cast(Store, _Impatient(await connect(location, create=create), location))


@contextlib.asynccontextmanager
async def reading(location: str) -> AsyncIterator[Store]:
    store = await connect_briefly(location)
    try:
        yield store
    finally:
        await store.close()


@contextlib.asynccontextmanager
async def client(
    location: str, codec: PayloadCodec | None = None, *, create: bool = False
) -> AsyncIterator[Runtime]:
    async with Runtime(await connect_briefly(location, create=create), codec=codec) as runtime:
        yield runtime


@contextlib.asynccontextmanager
async def execution(
    location: str, key: str, codec: PayloadCodec | None
) -> AsyncIterator[Execution[Any]]:
    """For a command that reads or writes the execution's payloads."""
    store = await connect_briefly(location)
    async with Runtime(store, codec=codec) as runtime:
        await payloads.require_codec(store, await inspection.find_execution(store, key), codec)
        yield runtime.execution(key)


async def _briefly(location: str, call: Callable[..., Awaitable[T]], *args: object) -> T:
    try:
        return await persevere_for(OPENING_PATIENCE_S, call, *args)
    except StoreUnavailable as error:
        message = f"{error} Gave up after {OPENING_PATIENCE_S:g} s."
        if not is_postgres(location):
            message += " Try again when the store is unlocked, writable and has room."
        # Of another class, since the engine would go on retrying this one.
        raise StoreError(message) from None


class _Impatient:
    def __init__(self, store: Store, location: str) -> None:
        self._store = store
        self._location = location
        self.traits = store.traits

    def __getattr__(self, name: str) -> Callable[..., Awaitable[Any]]:
        return functools.partial(_briefly, self._location, getattr(self._store, name))
