"""Outlasting a store that is out of reach. An outage stalls work, and is never its outcome."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar, TypeVarTuple

from perdure.errors import StoreUnavailable

T = TypeVar("T")
Args = TypeVarTuple("Args")

QUICK_RETRIES = 4
"""After this many retries, a failure counts as an outage."""
_QUICK_S = 3.0  # or after this long, since a silent store fails slowly
_FIRST_PAUSE_S = 0.01
_LONGEST_PAUSE_S = 0.25


async def persevere(
    call: Callable[[*Args], Awaitable[T]],
    *args: *Args,
    on_outage: Callable[[StoreUnavailable], None] | None = None,
) -> T:
    """Call until the store answers. `on_outage` hears of each failure past the quick retries."""
    now = asyncio.get_running_loop().time
    retries, pause, began_at = 0, _FIRST_PAUSE_S, now()
    while True:
        try:
            return await call(*args)
        except StoreUnavailable as error:
            if on_outage is not None and (retries >= QUICK_RETRIES or now() - began_at > _QUICK_S):
                on_outage(error)
        await asyncio.sleep(pause)
        retries, pause = retries + 1, min(2 * pause, _LONGEST_PAUSE_S)


async def persevere_for(seconds: float, call: Callable[[*Args], Awaitable[T]], *args: *Args) -> T:
    """Like `persevere`, for callers who would rather have the error than wait longer."""
    loop = asyncio.get_running_loop()
    deadline = loop.time() + seconds

    def give_up_late(error: StoreUnavailable) -> None:
        if loop.time() >= deadline:
            raise error

    return await persevere(call, *args, on_outage=give_up_late)
