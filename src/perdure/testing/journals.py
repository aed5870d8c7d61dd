"""Keeping exported journals in a test suite, so that a change which breaks them is caught."""

import asyncio
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from perdure.errors import BadValue, UsageError
from perdure.journal.sealing import PayloadCodec
from perdure.runtime.replay import replayer
from perdure.store import Location
from perdure.workflows.definitions import Workflow


def assert_replays(
    workflows: Iterable[Workflow[..., Any]], *journals: Location, codec: PayloadCodec | None = None
) -> None:
    """Raise `AssertionError` unless the workflows fit every journal. No step runs.

    Each is a file from `perdure journal KEY --json`, or a directory of such `*.jsonl` files.
    """
    __tracebackhide__ = True
    if not journals:
        raise UsageError("Name the journals after the workflows, as files or directories.")
    files = [file for journal in journals for file in _files(Path(journal))]
    with ThreadPoolExecutor(1) as thread:  # so that an async test can call it too
        problems = thread.submit(asyncio.run, _problems(workflows, files, codec)).result()
    if problems:
        heading = f"{len(problems)} of {len(files)} journals do not replay:"
        raise AssertionError("\n".join([heading, *problems]))


def _files(path: Path) -> list[Path]:
    files = sorted(path.rglob("*.jsonl")) if path.is_dir() else [path]
    if not files or not files[0].is_file():
        raise UsageError(
            f"There is no journal at {path}. Export one: perdure journal KEY --json > NAME.jsonl"
        )
    return files


async def _problems(
    workflows: Iterable[Workflow[..., Any]], files: list[Path], codec: PayloadCodec | None
) -> list[str]:
    problems = []
    async with replayer(workflows, codec) as replay:
        for file in files:
            try:
                found = await replay.exported(file.read_text(encoding="utf-8"))
            except (BadValue, UnicodeDecodeError) as error:
                problems.append(f"{file}: {error}")
                continue
            if found.verdict != "fits":
                source = found.source and found.source not in found.message
                problems.append(f"{file}: {found.message}" + f" ({found.source})" * bool(source))
    return problems
