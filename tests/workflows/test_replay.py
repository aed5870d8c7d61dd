"""Replay takes the path that the first run took: in a new worker, process or version."""

import asyncio
import json
import os
import sys
import traceback
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import perdure
from perdure.journal.entries import ChainReader
from perdure.journal.status import fold
from perdure.store.operations import Departure, Write
from perdure.store.records import READY, Chunk, Head
from perdure.workflows.kind import EXECUTION, identity_of
from tests.support import everything
from tests.support.sites import Site, completed, result_of, scheduled
from tests.support.stores import opened
from tests.support.web import serving

STORED_JOURNAL = Path(__file__).with_name("everything.journal")


async def test_interleaved_branches_each_get_their_own_results(site):
    async def branch(name):
        return [await site.gated(f"{name}1"), await site.gated(f"{name}2")]

    @perdure.workflow
    async def flow():
        return await asyncio.gather(branch("a"), branch("b"))

    execution = await site.start(flow)
    await site.finish(execution, "b1", "a1")
    await site.restart()
    await site.finish(execution, "a2", "b2")
    assert await result_of(execution) == [["a1", "a2"], ["b1", "b2"]]
    assert await scheduled(execution) == ["a1", "b1", "b2", "a2"]
    assert await completed(execution) == ["b1", "a1", "a2", "b2"]


async def test_every_operation_in_one_workflow(site, web):
    execution = await site.start(everything.everything, web.url, children=everything.WORKFLOWS)
    await execution.signal("approve", "approved")
    assert await result_of(execution) == everything.EXPECTED


RACE = """
import asyncio, json, sys
import perdure

store, part = sys.argv[1:]
litter = [object() for _ in range(hash("addresses") % 5000)]

@perdure.step
async def echo(text: str) -> str:
    return text

@perdure.workflow
async def race():
    tasks = [asyncio.create_task(echo(text)) for text in "abcdefghij"]
    await asyncio.wait(tasks[:6])
    pending, winners = set(tasks), []
    while pending:
        done, pending = await asyncio.wait(pending, return_when=asyncio.FIRST_COMPLETED)
        for call in asyncio.as_completed([echo(task.result().upper()) for task in done]):
            winners.append(await call)
    print(json.dumps(winners))
    raced.set()
    await perdure.receive("end")

async def main():
    async with perdure.Runtime(store, [race]) as runtime:
        execution = await runtime.start(race, key="race")
        if part == "first":
            await raced.wait()
        else:
            await execution.signal("end")
            await execution.result()

raced = asyncio.Event()
asyncio.run(main())
"""


async def test_the_winners_of_a_race_are_the_same_in_a_process_with_another_hash_seed(store):
    async def winners(part, seed):
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-c", RACE, store, part),
            env={**os.environ, "PYTHONHASHSEED": seed},
            stdout=asyncio.subprocess.PIPE,
        )
        output, _ = await process.communicate()
        assert process.returncode == 0
        return json.loads(output)

    first = await winners("first", "1")
    assert sorted(first) == list("ABCDEFGHIJ")
    assert await winners("second", "2") == first


async def test_a_journal_from_an_earlier_version_still_replays(calm_site):
    """If this fails, the loop schedules in another order, and users' executions would be held."""
    key = await load(calm_site.store, STORED_JOURNAL.read_bytes().splitlines())
    execution = calm_site.client.execution(key)
    assert await execution.status() == "blocked"
    await calm_site.serve(*everything.WORKFLOWS)
    await execution.signal("approve", "approved")
    assert await result_of(execution) == everything.EXPECTED


async def load(store, lines):
    reader = ChainReader(EXECUTION.decoder)
    reader.feed(lines)
    assert not reader.problems
    history = [entry.event for entry in reader.entries]
    head = Head(
        len(lines), sum(map(len, lines)), reader.head, reader.entries[-1].hlc, fold(history)
    )
    identity, chunks = identity_of(history[0]), [Chunk(0, b"\n".join(lines))]
    async with opened(store) as it:
        await it.commit(
            [Write(identity, None, None, 0, 0, chunks, head, departure=Departure(READY))]
        )
    return identity.key


async def record_stored_journal():
    """Write the stored journal anew, stopping in the middle of the interleaved branches.

    That is right only for a new store format. Run `python -m tests.workflows.test_replay`.
    """
    no_paths = mock.patch.object(traceback, "format_exception", return_value=[])
    with TemporaryDirectory() as directory, serving() as web, no_paths:
        async with Site(f"{directory}/store.db") as site:
            execution = await site.client.start(everything.everything, web.url, key="stored")
            await site.serve(*everything.WORKFLOWS)
            await site.finish(execution, "a2")
            async with opened(site.store) as store:
                (record,) = await store.find([execution.key])
                commits = [chunk.body for chunk in (await store.page(record.row, -1)).chunks]
    last = next(index for index, lines in enumerate(commits) if b'"text":"b2"' in lines)
    STORED_JOURNAL.write_bytes(b"\n".join([*commits[: last + 1], b""]))


if __name__ == "__main__":
    asyncio.run(record_stored_journal())
