"""Work on the file as a whole: checking it and copying it."""

import contextlib
import os
import sqlite3
import tempfile
from pathlib import Path

from perdure.errors import StoreError, UsageError

_MOST_FINDINGS = 20


def audit(db: sqlite3.Connection) -> list[str]:
    findings = [
        f"SQLite reports: {text}"
        for (text,) in db.execute(f"PRAGMA integrity_check({_MOST_FINDINGS})")
        if text != "ok"
    ]
    for table, what in (("perdure_chunks", "entries"), ("perdure_inbox", "messages")):
        strays = db.execute(
            f"""
            SELECT DISTINCT stream FROM {table}
            WHERE stream NOT IN (SELECT id FROM perdure_streams) LIMIT {_MOST_FINDINGS}
            """
        )
        findings += [f"there are {what} of stream {row}, whose record is gone" for (row,) in strays]
    return findings


def back_up(db: sqlite3.Connection, destination: Path) -> None:
    """The copy gets its name only when it is whole and on the disk."""
    # SQLite would apply a leftover WAL of that name to the new file, and ruin it.
    for taken in (destination, Path(f"{destination}-wal"), Path(f"{destination}-journal")):
        if os.path.lexists(taken):
            raise UsageError(f"{taken} already exists. Move it away, or choose another name.")
    try:
        with tempfile.TemporaryDirectory(prefix=".perdure-", dir=destination.parent) as scratch:
            partial = Path(scratch, "copy")
            partial.touch(0o600)
            with contextlib.closing(sqlite3.connect(partial)) as copy:
                copy.execute("PRAGMA synchronous = FULL")
                db.backup(copy)  # in one step, so from one snapshot
            partial.rename(destination)
        _sync_directory(destination.parent)
    except (OSError, sqlite3.OperationalError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise StoreError(
            f"Cannot write {destination}: {cause}. Check that its directory exists and has room."
        ) from None


def _sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
