"""`python -m tests.bus.flows STORE URL MOMENT` is a worker that gets SIGKILL at that moment."""

import asyncio
import os
import signal
import sys

import perdure
from perdure.store import open_store
from perdure.store.operations import Publish, Write
from tests.support.stores import Intercepted, lease_for


@perdure.workflow
async def shout(text):
    perdure.publish("fleet.said", text)


@perdure.workflow(on="fleet.order")
async def fulfil(order):
    return order


@perdure.workflow
async def gather(count):
    return [await perdure.receive("fleet.note") for _ in range(count)]


def publishes(operation):
    effects = operation.effects if isinstance(operation, Write) else ()
    return any(type(it) is Publish and it.publication.topic == "fleet.said" for it in effects)


def consumes(operation):
    is_relay = isinstance(operation, Write) and operation.identity.key.startswith("~relay")
    return is_relay and bool(operation.consumed)


def takes_in(operation):
    return isinstance(operation, Publish)


async def main(store, url, moment):
    when, test = moment.split("-")

    async def around(operations, commit):
        due = any(map(globals()[test], operations))
        results = None if due and when == "before" else await commit(operations)
        if due:
            os.kill(os.getpid(), signal.SIGKILL)
        return results

    watched, links = Intercepted(await open_store(store), around), [perdure.Nats(url, ack_wait=1)]
    async with perdure.Runtime(watched, [shout, fulfil], links=links, lease=lease_for(store)) as it:
        await it.serve_forever()


async def killed(store, url, moment):
    words = ["-m", "tests.bus.flows", store, url, moment]
    process = await asyncio.create_subprocess_exec(sys.executable, *words)
    try:
        assert await asyncio.wait_for(process.wait(), 60) == -signal.SIGKILL
    finally:
        if process.returncode is None:
            process.kill()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
