"""Cancelling or terminating many executions."""

import asyncio
import itertools
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from perdure.engine.engine import Engine
from perdure.errors import NotFound, StoreDamaged
from perdure.runtime import inspection, sending
from perdure.runtime.execution import Execution
from perdure.store.port import Store
from perdure.store.records import Selection

_AT_ONCE = 500


async def stop_all(
    engine: Engine,
    execution: Callable[[str], Execution[Any]],
    selection: Selection,
    reason: str,
    terminate: bool,
) -> list[str]:
    """A damaged journal raises only once all the others have been stopped."""
    sending.cancel(reason)
    damage: list[StoreDamaged] = []

    async def stop(key: str) -> bool:
        try:
            return await (execution(key).terminate if terminate else execution(key).cancel)(reason)
        except NotFound:  # it has finished and been pruned meanwhile
            return False
        except StoreDamaged as error:
            damage.append(error)
            return False

    keys, stopped = await unfinished_keys(engine.store, selection), list[str]()
    for start in range(0, len(keys), _AT_ONCE):
        batch = keys[start : start + _AT_ONCE]
        stopped += itertools.compress(batch, await asyncio.gather(*map(stop, batch)))
    if damage:
        raise StoreDamaged(f"{damage[0]} Of the others, {len(stopped):,} have been stopped.")
    return stopped


async def unfinished_keys(store: Store, selection: Selection) -> list[str]:
    """Oldest first, of those that exist now."""
    newest = Selection(newest_first=True)
    last = max([record.row async for record in inspection.selected(store, newest, limit=1)] or [0])
    keys: dict[str, None] = {}
    async for record in inspection.selected(store, replace(selection, unfinished=True)):
        if record.row <= last or record.identity.generation:  # it may have just continued
            keys[record.identity.key] = None
    return [*keys]
