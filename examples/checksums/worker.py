"""The demo's child process: `worker.py SCRATCH [--doomed]` works until the manifest is done."""

import asyncio
import logging
import os
import sys
from pathlib import Path

from manifest import build_manifest, log

import perdure

STORE, RUNS, KEY = "demo.db", "runs.log", "manifest"


class RunLog(logging.Filter):
    """Notes each run of a step's body, apart from the journal and before the body does its work."""

    def __init__(self, path: Path, doomed: bool) -> None:
        self._file = path.open("ab", buffering=0)
        self._doomed = doomed

    def filter(self, record: logging.LogRecord) -> bool:
        self._file.write(f"{perdure.current_step().idempotency_key}\n".encode())
        if self._doomed and record.msg == "assemble":
            # A small directory would be done before any signal could land, so the last step
            # waits for it. The read returns only if the demo itself has died.
            sys.stdin.read()
            os._exit(1)
        return False


async def work(scratch: Path) -> None:
    # Entering the runtime resumes whatever the store holds that is unfinished.
    async with perdure.Runtime(scratch / STORE, [build_manifest]) as runtime:
        await runtime.execution(KEY).result()


if __name__ == "__main__":
    scratch = Path(sys.argv[1])
    log.setLevel(logging.INFO)
    log.addFilter(RunLog(scratch / RUNS, doomed="--doomed" in sys.argv[2:]))
    asyncio.run(work(scratch))
