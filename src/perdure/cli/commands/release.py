import asyncio

from perdure.cli import options, output, stores


def release(
    key: options.Key, store: options.Store = options.DEFAULT_STORE, as_json: options.Json = False
) -> None:
    """End an execution's hold, so that a worker tries it again."""
    released = asyncio.run(_release(store, key))
    if as_json:
        output.emit({"key": key, "released": released})
    elif released:
        output.say(f"Released {key!r}. The next worker to have its workflow tries it again.")
    else:
        output.say(f"Execution {key!r} is not held, so there is nothing to release.")


async def _release(location: str, key: str) -> bool:
    async with stores.client(location) as client:
        return await client.execution(key).release()
