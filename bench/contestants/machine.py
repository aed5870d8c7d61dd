"""What the machine allows: its bare commit rate, and the cost of imports."""

import contextlib
import json
import os
import sqlite3
import subprocess
import sys
import time

COMMITS = 2000


def commit_rate(directory: str) -> float:
    with contextlib.closing(sqlite3.connect(f"{directory}/bare.db", isolation_level=None)) as db:
        for setting in ("journal_mode = WAL", "synchronous = FULL", "fullfsync = ON"):
            db.execute(f"PRAGMA {setting}")
        db.execute("CREATE TABLE rows (body BLOB)")
        started = time.perf_counter()
        for _ in range(COMMITS):
            db.execute("INSERT INTO rows VALUES (?)", (bytes(100),))
        return COMMITS / (time.perf_counter() - started)


def import_seconds(statement: str, directory: str) -> float:
    """The best of several fresh processes, with bytecode cached as an install leaves it."""
    code = f"import time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": directory}
    command = [sys.executable, "-c", code]
    return min(float(subprocess.check_output(command, env=env)) for _ in range(6))


if __name__ == "__main__":
    scratch = sys.argv[1]
    ours = import_seconds("import perdure", scratch)
    ratio = ours / import_seconds("import asyncio", scratch)
    print(json.dumps({"commits": commit_rate(scratch), "import": ratio}))
