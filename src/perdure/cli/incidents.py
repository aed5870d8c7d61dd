"""What has gone wrong in a process. With a codec, its hold does not say, but a replay does."""

import contextlib

from perdure.cli.activity import Activity, Child
from perdure.errors import PerdureError
from perdure.runtime import ExecutionInfo, Runtime, inspection
from perdure.store.port import Store
from perdure.store.records import INCIDENT

_MOST_CHILDREN = 20


def has_incident(info: ExecutionInfo) -> bool:
    return info.hold is not None and info.hold.kind == INCIDENT


async def reasons(client: Runtime, store: Store, key: str) -> list[str]:
    """Its own and those of the processes that it has called. None where they cannot be read."""
    found, keys = [], [key]
    with contextlib.suppress(PerdureError):
        for each in keys:
            where = "" if each == key else f"In {each!r}: "
            found += [where + why for _, why in (await client.execution(each).process()).incidents]
            activity, record = Activity(), await inspection.find_execution(store, each)
            activity.feed((await inspection.history_of(store, record)).sound)
            children = [it.key for it in activity.waiting_for() if isinstance(it, Child)]
            held = [it.identity.key for it in await store.find(children) if it.hold is not None]
            keys += held[: max(_MOST_CHILDREN - len(keys), 0)]
    return found
