"""What a step costs the database and its worker, from which a cluster's size can be reckoned."""

import asyncio
import json
import sys
import time
from pathlib import Path

import asyncpg

import perdure
from bench.contestants.on_perdure import chain

IN_FLIGHT, STEPS, ROUNDS = 100, 10, 5

jobs = perdure.Queue("jobs")


@perdure.step(queue=jobs)
async def job() -> None:
    pass


@perdure.workflow
async def queueing(steps: int) -> None:
    await asyncio.gather(*(job() for _ in range(steps)))


async def readings(db: asyncpg.Connection) -> dict[str, float]:
    sessions = await db.fetch("SELECT pid FROM pg_stat_activity WHERE application_name = 'perdure'")
    busy_ns = sum(int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) for (pid,) in sessions)
    return {
        "worker µs": time.process_time() * 1e6,
        "database µs": busy_ns / 1000,
        "stored bytes": await db.fetchval("SELECT pg_database_size(current_database())"),
        "WAL bytes": float(await db.fetchval("SELECT pg_current_wal_lsn() - '0/0'")),
    }


async def main(url: str) -> dict[str, float]:
    db, figures = await asyncpg.connect(url), {}
    async with perdure.Runtime(url, [chain, queueing]) as runtime:

        async def run(workflow):
            await (await runtime.start(workflow, STEPS)).result()

        for name, workflow in (("step", chain), ("queued step", queueing)):
            await asyncio.gather(*(run(workflow) for _ in range(IN_FLIGHT)))  # warm up
            before = await readings(db)
            for _ in range(ROUNDS):
                await asyncio.gather(*(run(workflow) for _ in range(IN_FLIGHT)))
            for what, reading in (await readings(db)).items():
                figures[f"{name}, {what}"] = (reading - before[what]) / (ROUNDS * IN_FLIGHT * STEPS)
    await db.close()
    return figures


if __name__ == "__main__":
    print(json.dumps(asyncio.run(main(sys.argv[2]))))
