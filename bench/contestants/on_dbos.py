"""DBOS on SQLite as it comes, with `wal` on a file that is already in WAL mode, or on a URL."""

import asyncio
import contextlib
import json
import sqlite3
import sys

from dbos import DBOS

from bench import workloads


@DBOS.step()
async def noop(number: int) -> int:
    return number


@DBOS.workflow()
async def chain(steps: int) -> int:
    return sum([await noop(number) for number in range(steps)])


async def run(steps: int) -> int:
    return await (await DBOS.start_workflow_async(chain, steps)).get_result()


def configure(directory: str, mode: str) -> None:
    path = f"{directory}/dbos.sqlite"
    if mode == "wal":
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.execute("PRAGMA journal_mode = WAL")
    url = mode if "://" in mode else f"sqlite:///{path}"
    DBOS(config={"name": "bench", "system_database_url": url, "log_level": "ERROR"})


async def main(directory: str, mode: str = "default") -> dict[str, float]:
    configure(directory, mode)
    DBOS.launch()
    return await workloads.measure(run)


if __name__ == "__main__":
    try:
        print(json.dumps(asyncio.run(main(*sys.argv[1:]))))
    finally:
        DBOS.destroy()
