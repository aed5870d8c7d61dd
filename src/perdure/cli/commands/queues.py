import asyncio

from perdure.cli import options, output, stores, tables
from perdure.store.records import QueueInfo


def queues(store: options.Store = options.DEFAULT_STORE, as_json: options.Json = False) -> None:
    """Count the work in each queue that has any."""
    found = asyncio.run(_queues(store))
    if as_json:
        for queue in found:
            output.emit(queue)
    elif found:
        rows = [(it.name, f"{it.delayed:,}", f"{it.waiting:,}", f"{it.running:,}") for it in found]
        tables.show(("QUEUE", "DELAYED", "WAITING", "RUNNING"), rows)
    else:
        output.note("No queue has any work.")


async def _queues(location: str) -> list[QueueInfo]:
    async with stores.client(location) as client:
        return await client.queues()
