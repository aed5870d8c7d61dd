"""Checksum a directory, kill the worker halfway, and watch another one finish the job.

The workflow is in manifest.py. This script plays the machine that fails, and checks the outcome.
"""

import argparse
import asyncio
import contextlib
import json
import os
import signal
import subprocess
import sys
import sysconfig
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from manifest import Manifest, build_manifest
from worker import KEY, RUNS, STORE

import perdure
from perdure.journal.exchange import verify_lines

Journal = list[dict[str, Any]]


class Failed(Exception):
    """The demo cannot go on."""


async def demo(root: Path, ignore: list[str], scratch: Path) -> list[str]:
    """Returns the checks that failed."""
    # With no workflows this runtime is only a client. The work happens in the child processes.
    async with perdure.Runtime(scratch / STORE) as client:
        execution = await client.start(build_manifest, bytes(root), ignore, scratch, key=KEY)

        with worker(scratch, "--doomed") as first:
            print(
                f"1. Worker {first.pid} walks the directory and checksums it in concurrent steps."
            )
            while not is_halfway(await execution.journal()):
                if first.poll() is not None:
                    raise Failed(f"the first worker ended by itself, with code {first.returncode}")
                await asyncio.sleep(0.005)
            first.send_signal(signal.SIGKILL)
        at_kill, runs_at_kill = await execution.journal(), runs(scratch)
        finished = promises(at_kill, "InvokeCompleted")
        cut_off = promises(at_kill, "InvokeStarted") - finished
        print(f"2. SIGKILL. Steps finished: {len(finished)}. In flight: {len(cut_off)}.")

        with worker(scratch) as second:
            print(f"3. Worker {second.pid} opens the same store and carries on from the journal.")
            while second.poll() is None:
                await asyncio.sleep(0.005)
        if second.returncode != 0:
            raise Failed(f"the second worker ended with code {second.returncode}")
        manifest, journal = await execution.result(), await execution.journal()

    steps, all_runs = promises(journal, "InvokeCompleted"), runs(scratch)
    ran_after = (all_runs - runs_at_kill).keys()
    repeated = {step for step in finished if all_runs[step] > 1}
    entries, problems = verify_lines("\n".join(map(json.dumps, journal)))

    show_manifest(manifest)
    show(
        "Steps",
        {
            "in all": len(steps),
            "finished before the kill": len(finished),
            "finished steps that ran again": len(repeated),
            "cut off in flight": len(cut_off),
            "run by the second worker": len(ran_after),
        },
    )
    show(
        "Journal",
        {"entries": entries, **Counter(line["type"] for line in journal)},
        {"last hash": journal[-1]["hash"], "problems": len(problems)},
    )
    checks = {
        "the first worker died of SIGKILL": first.returncode == -signal.SIGKILL,
        "no finished step ran again": not repeated,
        "the second worker ran exactly the unfinished steps": ran_after == steps - finished,
        "the journal kept all that it had at the kill": journal[: len(at_kill)] == at_kill,
        "the hash chain and the invariants verify": not problems,
    }
    print()
    for claim, holds in checks.items():
        print(f"{'ok' if holds else 'FAILED':8}{claim}")
    return [claim for claim, holds in checks.items() if not holds]


@contextlib.contextmanager
def worker(scratch: Path, *options: str) -> Iterator["subprocess.Popen[bytes]"]:
    command = [sys.executable, Path(__file__).with_name("worker.py"), scratch, *options]
    # In a session of its own it misses Ctrl-C, and is ended here instead.
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as process:
        try:
            yield process
        except BaseException:
            process.kill()
            raise


def is_halfway(journal: Journal) -> bool:
    results = [line["result"] for line in journal if line["type"] == "InvokeCompleted"]
    if not results or "error" in results[0]:
        return False
    batches, _ = results[0]["ok"]  # the first step is the walk
    return len(results) > batches // 2


def promises(journal: Journal, event: str) -> set[str]:
    return {line["promise_id"] for line in journal if line["type"] == event}


def runs(scratch: Path) -> Counter[str]:
    """How often each step's body has begun, by the workers' own log."""
    return Counter((scratch / RUNS).read_text().split())


def show_manifest(manifest: Manifest) -> None:
    totals = manifest.totals
    rows = {
        "files": totals.files,
        "bytes": totals.size,
        "unreadable": totals.unreadable,
        "links and special files skipped": totals.skipped,
    }
    show("Manifest", rows, {"sha256": manifest.sha256})


def show(title: str, *tables: dict[str, Any]) -> None:
    print(f"\n{title}")
    for rows in tables:
        for label, value in rows.items():
            print(f"  {label:32}{value:>15,}" if isinstance(value, int) else f"  {label:11}{value}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", nargs="?", help="by default, Python's standard library")
    directory = parser.parse_args().directory
    ignore = [] if directory else ["site-packages", "__pycache__"]
    root = Path(os.path.realpath(os.path.expanduser(directory or sysconfig.get_path("stdlib"))))  # noqa: PTH111
    name = bytes(root).decode(errors="backslashreplace")
    try:
        os.scandir(root).close()
    except OSError as error:
        print(f"Cannot read {name}: {error.strerror}. Name a directory.", file=sys.stderr)
        return 2

    print(f"Checksumming {name}\n")
    try:
        with tempfile.TemporaryDirectory(prefix="perdure-demo-") as scratch:
            return 1 if asyncio.run(demo(root, ignore, Path(scratch).resolve())) else 0
    except (Failed, perdure.PerdureError) as error:
        print(f"The demo failed: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
