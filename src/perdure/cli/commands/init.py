import asyncio

from perdure.cli import options, output, stores
from perdure.errors import UsageError


def init(store: options.Store = options.DEFAULT_STORE, as_json: options.Json = False) -> None:
    """Make a store, or add one to an application's SQLite file.

    That file keeps its own tables, and is switched to WAL mode. On PostgreSQL, the database must
    exist, and the store gets a schema there. A store is left as it is.
    """
    if store == stores.MEMORY:
        raise UsageError("A store in memory ends with this command. Name a file with --store.")
    asyncio.run(_make(store))
    if as_json:
        output.emit({"store": stores.shown(store), "ready": True})
    else:
        output.say(f"The store {stores.shown(store)} is ready.")


async def _make(location: str) -> None:
    store = await stores.connect(location, create=True, adopt=True)
    await store.close()
