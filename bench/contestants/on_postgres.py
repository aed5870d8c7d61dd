"""perdure on PostgreSQL: the usual workloads, a signal between two workers, and an idle one."""

import asyncio
import json
import statistics
import sys
import time

import asyncpg

import perdure
from bench import workloads
from bench.contestants.on_perdure import chain

COMMITS = 1000
SIGNALS = 200
IDLE_S = 5


@perdure.step
async def tell_time() -> None:
    print(time.monotonic(), flush=True)


@perdure.workflow
async def listener() -> None:
    while True:
        await tell_time()
        await perdure.receive("ping")
        print(time.monotonic())


async def bare_commit_ms(db: asyncpg.Connection) -> float:
    await db.execute("CREATE TABLE rows (body bytea)")
    insert = "INSERT INTO rows VALUES ($1)"
    times = [await workloads.timed(db.execute(insert, bytes(100))) for _ in range(COMMITS)]
    return statistics.median(times) * 1000


async def queries_a_second(db: asyncpg.Connection) -> float:
    """Of all other sessions, as the server sees them."""
    query = """
        SELECT pid, query_start FROM pg_stat_activity
        WHERE datname = current_database() AND pid != pg_backend_pid()
          AND backend_type = 'client backend' AND query_start > $1
    """
    seen, since = set(), await db.fetchval("SELECT now()")
    until = time.monotonic() + IDLE_S
    while time.monotonic() < until:
        seen.update(map(tuple, await db.fetch(query, since)))
    return len(seen) / IDLE_S


async def across_workers(url: str, db: asyncpg.Connection) -> dict[str, float]:
    command = [sys.executable, "-m", __spec__.name, "listen", url]
    other = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    try:
        async with perdure.Runtime(url, [chain]) as runtime:
            execution, heard, acted = await runtime.start(listener, key="listener"), [], []
            await other.stdout.readline()
            for _ in range(SIGNALS):
                await asyncio.sleep(0.005)
                sent_at = time.monotonic()
                await execution.signal("ping")
                for times in (heard, acted):
                    times.append(1000 * (float(await other.stdout.readline()) - sent_at))
        await asyncio.sleep(
            perdure.Limits().idle_seconds + 3
        )  # until its execution has left memory
        idle = await queries_a_second(db)
        return {"signal": statistics.median(heard), "step": statistics.median(acted), "idle": idle}
    finally:
        other.kill()
        await other.wait()


async def main(url: str) -> dict[str, float]:
    async with perdure.Runtime(url, [chain]) as runtime:

        async def run(steps):
            return await (await runtime.start(chain, steps)).result()

        figures = await workloads.measure(run)
    db = await asyncpg.connect(url)
    figures["commit"] = await bare_commit_ms(db)
    figures |= await across_workers(url, db)
    await db.close()
    return figures


async def listen(url: str) -> None:
    async with perdure.Runtime(url, [listener]) as runtime:
        await runtime.serve_forever()


if __name__ == "__main__":
    if sys.argv[1] == "listen":
        asyncio.run(listen(sys.argv[2]))
    print(json.dumps(asyncio.run(main(sys.argv[2]))))
