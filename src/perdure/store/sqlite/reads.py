"""Each query as SQL."""

import sqlite3
from collections.abc import Sequence
from typing import Any

from perdure.errors import StoreDamaged
from perdure.store.records import (
    ORPHANED,
    SUSPECT,
    Chunk,
    Head,
    Hold,
    Identity,
    Message,
    Page,
    StreamRecord,
    Survey,
)
from perdure.store.sqlite.locks import Locks

_PAGE_BYTES = 1024 * 1024

# The casts keep a value that someone edited by hand readable, so that the verifier can judge it.
_RECORDS = """
    SELECT id, key, kind, route, generation,
           CAST(length AS INT), CAST(size AS INT), CAST(hash AS BLOB), CAST(hlc AS INT), status,
           created_at, closed, hold_kind, hold_reason, owner, epoch, wake_at, crashes
    FROM perdure_streams
"""
_CHUNKS = "SELECT sequence, CAST(body AS BLOB) FROM perdure_chunks"


def _record(row: tuple[Any, ...]) -> StreamRecord:
    created_at, closed, hold_kind, hold_reason, *authority = row[10:]
    hold = None if hold_kind is None else Hold(hold_kind, hold_reason)
    identity, head = Identity(*row[1:5]), Head(*row[5:10])
    return StreamRecord(row[0], identity, head, created_at, bool(closed), hold, *authority)


def floor(db: sqlite3.Connection) -> int:
    highest: int | None = db.execute(
        """
        SELECT max(hlc) FROM (
            SELECT floor AS hlc FROM perdure_clock
            UNION ALL
            SELECT hlc FROM perdure_streams WHERE owner IS NOT NULL
        )
        """
    ).fetchone()[0]
    return highest or 0


def survey(
    db: sqlite3.Connection, node: str, routes: Sequence[str], locks: Locks, now_ms: int
) -> Survey:
    flagged = db.execute(f"{_RECORDS} WHERE owner = ? AND wake_at IS NOT NULL", (node,)).fetchall()
    due = "FROM perdure_streams WHERE route = ?1 AND owner IS NULL AND wake_at"
    query = f"SELECT (SELECT min(wake_at) {due} >= {ORPHANED}), EXISTS (SELECT 1 {due} = {SUSPECT})"
    by_route = [db.execute(query, (route,)).fetchone() for route in routes]
    others = db.execute(
        "SELECT id, expires_at FROM perdure_nodes WHERE id != ?", (node,)
    ).fetchall()
    return Survey(
        flagged=[_record(row) for row in flagged],
        next_wake=min((wake_at for wake_at, _ in by_route if wake_at is not None), default=None),
        suspects=any(suspects for _, suspects in by_route),
        dead=[other for other, _ in others if locks.is_dead(other)],
        lapsed=[other for other, expires_at in others if expires_at < now_ms],
    )


def find(db: sqlite3.Connection, keys: Sequence[str]) -> list[StreamRecord]:
    query = f"{_RECORDS} WHERE key = ? ORDER BY generation DESC LIMIT 1"
    return [_record(row) for key in keys for row in db.execute(query, (key,))]


def scan(db: sqlite3.Connection, kind: str | None, after: int, limit: int) -> list[StreamRecord]:
    rows = db.execute(
        f"{_RECORDS} WHERE id > ?1 AND (?2 IS NULL OR kind = ?2) ORDER BY id LIMIT ?3",
        (after, kind, limit),
    )
    return [_record(row) for row in rows]


def count(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT total(length) FROM perdure_streams").fetchone()[0])


def page(db: sqlite3.Connection, row: int, after: int) -> Page:
    found = db.execute(f"{_RECORDS} WHERE id = ?", (row,)).fetchone()
    if found is None:
        raise StoreDamaged(f"Stream {row} has gone from the store. Restore it from a backup.")
    chunks: list[Chunk] = []
    size = 0
    query = f"{_CHUNKS} WHERE stream = ? AND sequence > ? ORDER BY sequence"
    for sequence, body in db.execute(query, (row, after)):
        if size >= _PAGE_BYTES:
            return Page(_record(found), chunks, more=True)
        chunks.append(Chunk(sequence, body))
        size += len(body)
    return Page(_record(found), chunks, more=False)


def chunk(db: sqlite3.Connection, row: int, sequence: int) -> Chunk | None:
    found = db.execute(
        f"{_CHUNKS} WHERE stream = ? AND sequence <= ? ORDER BY sequence DESC LIMIT 1",
        (row, sequence),
    ).fetchone()
    return None if found is None else Chunk(*found)


def inbox(db: sqlite3.Connection, row: int, limit: int) -> list[Message]:
    rows = db.execute(
        """
        SELECT message_id, addressee, hlc, CAST(body AS BLOB), urgent FROM perdure_inbox
        WHERE stream = ? ORDER BY id LIMIT ?
        """,
        (row, limit),
    )
    messages, size = [], 0
    for message_id, addressee, hlc, body, urgent in rows:
        messages.append(Message(message_id, addressee, hlc, body, bool(urgent)))
        size += len(body)
        if size >= _PAGE_BYTES:
            break
    return messages


def data_version(db: sqlite3.Connection) -> int:
    """A number that changes when another connection commits."""
    return int(db.execute("PRAGMA data_version").fetchone()[0])
