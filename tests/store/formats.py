"""Work that is under way in the stored example of each format. Never change what this code does.

`python -m tests.store.formats` prints such a store as SQL, for when a new format is released.
"""

import asyncio
import contextlib
import sqlite3
import tempfile
from datetime import datetime

import perdure
from tests.support.stores import until

CODEC = perdure.Encryption({"example": bytes(32)})
QUEUE = perdure.Queue("stored", 1)


@perdure.step(queue=QUEUE)
async def double(number: int) -> int:
    return 2 * number


@perdure.workflow
async def doubler(number: int) -> int:
    return await double.options(partition="p", priority=1)(number)


@perdure.workflow
async def tally(total: int) -> int:
    factor = 10 if perdure.patched("tenfold") else 1
    perdure.set_state("total", total)
    perdure.emit(total)
    request = await perdure.receive_request("add", int)
    request.reply(total)
    if request.payload:
        perdure.continue_as_new(tally, total + request.payload)
    return total + await doubler(factor)


@perdure.workflow(schedule=perdure.Cron("0 0 1 1 *", "Asia/Tokyo", missed="skip"))
async def yearly(when: datetime) -> int:
    return when.year


WORKFLOWS = [doubler, tally, yearly]


async def begin(path):
    async with perdure.Runtime(path, WORKFLOWS, queues=[], codec=CODEC) as runtime:
        await runtime.schedule("yearly").pause()
        await runtime.start(doubler.options(labels={"team": "a"}), 21, key="queued")
        execution = await runtime.start(tally, 0, key="tally")
        await execution.ask("add", 5, id="first")
        await until(lambda: execution.state("total"))
    async with perdure.Runtime(path, codec=CODEC) as client:
        await client.execution("tally").signal("add", 7, id="unread")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        asyncio.run(begin(f"{directory}/store.db"))
        with contextlib.closing(sqlite3.connect(f"{directory}/store.db")) as db:
            for pragma in ("application_id", "user_version"):
                print(f"PRAGMA {pragma} = {db.execute(f'PRAGMA {pragma}').fetchone()[0]};")
            print(*db.iterdump(), sep="\n")
