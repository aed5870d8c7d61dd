"""Each query as SQL."""

import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any

from perdure.errors import NotFound
from perdure.store.records import (
    END_OF_TIME,
    ORPHANED,
    READY,
    SUSPECT,
    WITHDRAWN,
    Chunk,
    Gate,
    Inbox,
    Message,
    Note,
    Page,
    QueueInfo,
    ScheduleRecord,
    Selection,
    StreamRecord,
    Survey,
    Topic,
)
from perdure.store.rows import MOST_NEWS, PAGE_BYTES, PAGE_NOTES, record_of
from perdure.store.sqlite import admission
from perdure.store.sqlite.locks import Locks

_MOST_THROTTLED = 16

# The casts keep a value that someone edited by hand readable, so that the verifier can judge it.
_RECORDS = """
    SELECT id, key, kind, route, generation,
           CAST(length AS INT), CAST(size AS INT), CAST(hash AS BLOB), CAST(hlc AS INT), status,
           created_at, closed, hold_kind, hold_reason, owner, epoch, wake_at, crashes,
           queued, superseded
    FROM perdure_streams
"""
_CHUNKS = "SELECT sequence, CAST(body AS BLOB) FROM perdure_chunks"
_UNOWNED = "FROM perdure_streams WHERE route = ?1 AND owner IS NULL AND wake_at"
_OUTLOOK = f"""
    SELECT (SELECT min(wake_at) {_UNOWNED} BETWEEN {ORPHANED} AND {END_OF_TIME}),
           EXISTS (SELECT 1 {_UNOWNED} = {SUSPECT}),
           EXISTS (SELECT 1 {_UNOWNED} = {WITHDRAWN}),
           (SELECT min(not_before) FROM perdure_queued WHERE state = 'delayed' AND route = ?1),
           (SELECT min(rests_until) FROM perdure_lanes WHERE route = ?1 AND rests_until > 0),
           EXISTS (SELECT 1 FROM perdure_lanes WHERE route = ?1 AND rests_until = 0)
"""


def identity(db: sqlite3.Connection) -> str:
    return str(db.execute("SELECT id FROM perdure_identity").fetchone()[0])


def floor(db: sqlite3.Connection) -> int:
    highest: int | None = db.execute(
        """
        SELECT max(hlc) FROM (
            SELECT CAST(floor AS INT) AS hlc FROM perdure_clock
            UNION ALL
            SELECT CAST(hlc AS INT) FROM perdure_streams WHERE owner IS NOT NULL
        )
        """
    ).fetchone()[0]
    return highest or 0


def survey(
    db: sqlite3.Connection,
    node: str,
    routes: Sequence[str],
    gates: Sequence[Gate],
    now: int,
    locks: Locks,
    lease_now: int,
) -> Survey:
    flagged = db.execute(f"{_RECORDS} WHERE owner = ? AND wake_at IS NOT NULL", (node,)).fetchall()
    allowed = {it for group, _ in admission.budgets(db, node, routes, gates, 1) for it in group}
    wakes: list[int | None] = []
    suspects, waiting = False, set()
    for route in routes:
        due, suspect, withdrawn, *later, lane = db.execute(_OUTLOOK, (route,)).fetchone()
        wakes += [due if route in allowed else None, READY if withdrawn else None, *later]
        suspects = suspects or (bool(suspect) and route in allowed)
        if lane:
            waiting.add(route)
    for gate in gates:
        if not waiting.isdisjoint(gate.routes):
            plan = admission.Plan(db, gate, node, now, 1)
            # A claim also puts throttled lanes to rest, so that no survey has to walk them again.
            worth_a_claim = plan.picks or len(plan.throttled) > _MOST_THROTTLED
            wakes.append(READY if worth_a_claim else plan.retry_at)
    query = "SELECT id, expires_at FROM perdure_nodes WHERE id != ?"
    others = db.execute(query, (node,)).fetchall()
    return Survey(
        flagged=[record_of(row) for row in flagged],
        next_wake=min((wake_at for wake_at in wakes if wake_at is not None), default=None),
        suspects=suspects,
        dead=[other for other, _ in others if locks.is_dead(other)],
        lapsed=[other for other, expires_at in others if expires_at < lease_now],
        peers=len(others),
    )


def find(db: sqlite3.Connection, keys: Sequence[str]) -> list[StreamRecord]:
    query = f"{_RECORDS} WHERE key = ? ORDER BY generation DESC LIMIT 1"
    return [record_of(row) for key in keys for row in db.execute(query, (key,))]


def generation(db: sqlite3.Connection, key: str, number: int) -> StreamRecord | None:
    found = db.execute(f"{_RECORDS} WHERE key = ? AND generation = ?", (key, number)).fetchone()
    return None if found is None else record_of(found)


def scan(
    db: sqlite3.Connection, selection: Selection, after: int | None, limit: int
) -> list[StreamRecord]:
    beyond, order = ("id < ?", "DESC") if selection.newest_first else ("id > ?", "ASC")
    tests = [(beyond, after), *_tests(selection)]
    given = [(test, values) for test, *values in tests if None not in values]
    rows = db.execute(
        f"{_RECORDS} WHERE {' AND '.join(['1', *(test for test, _ in given)])} "
        f"ORDER BY id {order} LIMIT ?",
        (*(value for _, values in given for value in values), limit),
    )
    return [record_of(row) for row in rows]


def _tests(selection: Selection) -> Iterator[tuple[Any, ...]]:
    """Conditions, each with its values. One with a value of None does not apply."""
    yield "(kind = ? OR (? AND hold_kind IS NOT NULL))", selection.kind, selection.held_too
    yield "route = ?", selection.route
    up_to_last_at = "rtrim(route, replace(route, '@', ''))"
    yield f"{up_to_last_at} = ? || '@'", selection.name
    yield "created_at >= ?", selection.created_from
    yield "created_at < ?", selection.created_before
    yield "closed AND hlc < ?", selection.closed_before
    if selection.current:
        yield ("NOT superseded",)
    if selection.unfinished:
        yield ("NOT closed",)
    if selection.statuses:
        marks = {"held": "hold_kind IS NOT NULL", "queued": "queued"}
        plain = [status for status in selection.statuses if status not in marks]
        tests = [marks[status] for status in selection.statuses if status in marks]
        yield f"({' OR '.join(tests + ['status = ?'] * len(plain))})", *plain
    for label in selection.labels:
        yield "id IN (SELECT stream FROM perdure_labels WHERE name = ? AND value = ?)", *label


def count(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT total(length) FROM perdure_streams").fetchone()[0])


def page(db: sqlite3.Connection, row: int, after: int) -> Page:
    found = db.execute(f"{_RECORDS} WHERE id = ?", (row,)).fetchone()
    if found is None:
        raise NotFound("The execution has just been removed from the store.")
    chunks: list[Chunk] = []
    size = 0
    query = f"{_CHUNKS} WHERE stream = ? AND sequence > ? ORDER BY sequence"
    for sequence, body in db.execute(query, (row, after)):
        if size >= PAGE_BYTES:
            return Page(record_of(found), chunks, more=True)
        chunks.append(Chunk(sequence, body))
        size += len(body)
    return Page(record_of(found), chunks, more=False)


def chunk(db: sqlite3.Connection, row: int, sequence: int) -> Chunk | None:
    found = db.execute(
        f"{_CHUNKS} WHERE stream = ? AND sequence <= ? ORDER BY sequence DESC LIMIT 1",
        (row, sequence),
    ).fetchone()
    return None if found is None else Chunk(*found)


def inbox(db: sqlite3.Connection, key: str, limit: int) -> Inbox:
    rows = db.execute(
        """
        SELECT message_id, addressee, CAST(hlc AS INT), CAST(body AS BLOB), urgent
        FROM perdure_inbox WHERE recipient = ? ORDER BY id
        """,
        (key,),
    )
    messages: list[Message] = []
    size = 0
    for message_id, addressee, hlc, body, urgent in rows:
        if size >= PAGE_BYTES or len(messages) == limit:
            return Inbox(messages, more=True)
        messages.append(Message(message_id, addressee, hlc, body, bool(urgent)))
        size += len(body)
    return Inbox(messages, more=False)


def unread(db: sqlite3.Connection, key: str) -> int:
    query = "SELECT count(*) FROM perdure_inbox WHERE recipient = ?"
    return int(db.execute(query, (key,)).fetchone()[0])


def notes(
    db: sqlite3.Connection, key: str, topic: Topic, name: str | None, start: int
) -> list[Note]:
    query = (
        "SELECT name, CAST(value AS BLOB), position FROM perdure_notes WHERE key = ? AND topic = ?"
    )
    if name is None:
        return [Note(key, topic, *row) for row in db.execute(query, (key, topic))]
    query += f" AND name = ? AND position >= ? ORDER BY position LIMIT {PAGE_NOTES}"
    found, size = [], 0
    for row in db.execute(query, (key, topic, name, start)):
        found.append(Note(key, topic, *row))
        size += len(found[-1].value)
        if size >= PAGE_BYTES:
            break
    return found


def news(db: sqlite3.Connection, mark: int | None) -> tuple[list[str] | None, int]:
    (last,) = db.execute("SELECT coalesce(max(id), 0) FROM perdure_notes").fetchone()
    if mark is None or last - mark > MOST_NEWS:
        return None, last
    return [
        key for (key,) in db.execute("SELECT key FROM perdure_notes WHERE id > ?", (mark,))
    ], last


def queues(db: sqlite3.Connection) -> list[QueueInfo]:
    rows = db.execute(
        """
        SELECT queue, sum(state = 'delayed'), sum(state = 'waiting'), sum(state = 'running')
        FROM perdure_queued WHERE queue != '' GROUP BY queue ORDER BY queue
        """
    )
    return [QueueInfo(*row) for row in rows]


def schedules(db: sqlite3.Connection) -> list[ScheduleRecord]:
    query = (
        "SELECT name, spec, cursor, paused, last_key, since FROM perdure_schedules ORDER BY name"
    )
    return [
        ScheduleRecord(name, spec, cursor, bool(paused), last_key, since)
        for name, spec, cursor, paused, last_key, since in db.execute(query)
    ]


def source(db: sqlite3.Connection, digest: str) -> bytes | None:
    query = "SELECT CAST(body AS BLOB) FROM perdure_sources WHERE digest = ?"
    return next((body for (body,) in db.execute(query, (digest,)).fetchall()), None)


def data_version(db: sqlite3.Connection) -> int:
    """A number that changes when another connection commits."""
    return int(db.execute("PRAGMA data_version").fetchone()[0])
