"""Work on the file as a whole: checking it and copying it."""

import contextlib
import os
import sqlite3
import tempfile
from pathlib import Path

from perdure.errors import StoreError, UsageError
from perdure.store.records import LATE_ARRIVALS
from perdure.store.rows import MOST_FINDINGS, finding

_REFERENCES = (
    ("perdure_chunks", "stream", "id", "entries"),
    ("perdure_inbox", "recipient", "key", "messages"),
    ("perdure_subscriptions", "key", "key", "subscriptions"),
)
_STRANDED = (
    (
        "owner IS NOT NULL AND owner NOT IN (SELECT id FROM perdure_nodes)",
        "ownerless",
    ),
    ("typeof(wake_at) NOT IN ('integer', 'null')", "untimed"),
    (
        """owner IS NULL AND wake_at IS NULL AND hold_kind IS NULL AND NOT (closed OR queued)
        AND EXISTS (SELECT 1 FROM perdure_inbox WHERE recipient = s.key)""",
        "unwakeable",
    ),
    (
        "queued AND id NOT IN (SELECT stream FROM perdure_queued)",
        "unplaced",
    ),
)


def audit(db: sqlite3.Connection) -> list[str]:
    findings = [
        f"SQLite reports: {text}"
        for (text,) in db.execute(f"PRAGMA integrity_check({MOST_FINDINGS})")
        if text != "ok"
    ]
    for table, column, target, what in _REFERENCES:
        strays = db.execute(
            f"""
            SELECT DISTINCT {column} FROM {table}
            WHERE {column} NOT IN (SELECT {target} FROM perdure_streams) AND {column} != ?
            LIMIT {MOST_FINDINGS}
            """,
            (LATE_ARRIVALS,),  # its mail may come before any worker has created it
        )
        findings += [finding(what, row) for (row,) in strays]
    for test, what in _STRANDED:
        query = f"SELECT key FROM perdure_streams s WHERE {test} LIMIT {MOST_FINDINGS}"
        findings += [finding(what, key) for (key,) in db.execute(query)]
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
