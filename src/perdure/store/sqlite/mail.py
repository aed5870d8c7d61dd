"""What passes between streams and clients, as SQL: messages inward, and notes outward."""

from collections.abc import Sequence

from perdure.journal.ids import name_in
from perdure.store import operations as op
from perdure.store.operations import Refusal, Taken
from perdure.store.records import INCIDENT, LATE_ARRIVALS, READY, WITHDRAWN, Message, Note
from perdure.store.sqlite import queues
from perdure.store.sqlite.transaction import Transaction

HAS_MAIL = "EXISTS (SELECT 1 FROM perdure_inbox WHERE recipient = perdure_streams.key)"
_OF_KEY = "FROM perdure_streams WHERE key = ?1 ORDER BY generation DESC LIMIT 1"
LATEST = f"SELECT id {_OF_KEY}"
WAKEABLE = f"coalesce(hold_kind, '{INCIDENT}') = '{INCIDENT}'"

_FRONT = "(SELECT coalesce(min(id), 1) - 1 FROM perdure_inbox)"
_NOTE = "FROM perdure_notes WHERE key = ?1 AND topic = ?2 AND name = ?3"


def post(tx: Transaction, post: op.Post) -> Refusal | Taken | None:
    message, key = post.message, post.message.to
    if post.opening is not None and isinstance(created := tx.do(post.opening), Taken):
        return created
    found = tx.run(f"SELECT id, closed, queued, route {_OF_KEY}", (key,)).fetchone()
    if found is None:
        return Refusal.UNKNOWN
    row, closed, queued, route = found
    if post.opening is not None and name_in(route) != name_in(post.opening.identity.route):
        return Refusal.EXISTS
    if post.once and tx.run(f"SELECT 1 {_NOTE}", (key, "receipt", message.id)).fetchone():
        return None
    _insert(tx, key, message, front=message.final or (message.urgent and queued))
    tx.saw(message.hlc)
    if closed:
        forward_late(tx, key)
        return Refusal.CLOSED
    if post.once:
        keep(tx, op.Keep(Note(key, "receipt", message.id, b"")))
    if message.final or (message.urgent and queued):
        _withdraw(tx, row, queued)
    elif not queued:
        _flag(tx, row)
        if message.urgent:  # whoever waits for its end must not be told that it is still held
            query = "UPDATE perdure_streams SET hold_kind = NULL, hold_reason = NULL"
            tx.run(f"{query} WHERE id = ? AND hold_kind = ?", (row, INCIDENT))
    return None


def consume(tx: Transaction, row: int, key: str, message_ids: Sequence[str]) -> None:
    tx.run_many(
        "DELETE FROM perdure_inbox WHERE recipient = ? AND message_id = ?",
        [(key, message_id) for message_id in message_ids],
    )
    tx.run(
        f"UPDATE perdure_streams SET wake_at = CASE WHEN {HAS_MAIL} THEN {READY} END WHERE id = ?",
        (row,),
    )


def first_urgent(tx: Transaction, key: str) -> int | None:
    query = "SELECT min(id) FROM perdure_inbox WHERE recipient = ? AND urgent"
    found: int | None = tx.run(query, (key,)).fetchone()[0]
    return found


def move_to_front(tx: Transaction, message: int) -> None:
    tx.run(f"UPDATE perdure_inbox SET id = {_FRONT} WHERE id = ?", (message,))


def put_back(tx: Transaction, key: str, messages: Sequence[Message]) -> None:
    for message in reversed(messages):
        _insert(tx, key, message, front=True)


def forward_late(tx: Transaction, key: str) -> None:
    if tx.run("SELECT 1 FROM perdure_inbox WHERE recipient = ?", (key,)).fetchone() is None:
        return
    tx.run(
        """
        UPDATE OR REPLACE perdure_inbox
        SET recipient = ?, urgent = 0, message_id = addressee || char(10) || message_id
        WHERE recipient = ?
        """,
        (LATE_ARRIVALS, key),
    )
    for (late,) in tx.run(LATEST, (LATE_ARRIVALS,)).fetchall():  # the first node creates it
        _flag(tx, late)


def keep(tx: Transaction, keep: op.Keep) -> None:
    note = keep.note
    tx.run(
        f"""
        INSERT OR REPLACE INTO perdure_notes (key, topic, name, position, stream, value)
        SELECT ?1, ?2, ?3, coalesce(?4, (SELECT max(position) + 1 {_NOTE}), 0), id, ?5 {_OF_KEY}
        """,
        (note.key, note.topic, note.name, note.position, note.value),
    )


def drop_notes(tx: Transaction, key: str, generation: int | None) -> None:
    """Of a whole key, or of one generation's row: then its state and its output's count stay."""
    if generation is None:
        tx.run("DELETE FROM perdure_notes WHERE key = ?", (key,))
        return
    tx.run(
        f"""
        DELETE FROM perdure_notes
        WHERE stream = ?4 AND topic != 'state'
          AND NOT (topic = ?2 AND position = (SELECT max(position) {_NOTE}))
        """,
        (key, "output", "", generation),
    )


def _insert(tx: Transaction, key: str, message: Message, front: bool) -> None:
    tx.run(
        f"""
        INSERT OR IGNORE INTO perdure_inbox
            (id, recipient, message_id, addressee, hlc, urgent, body)
        VALUES ({_FRONT if front else "NULL"}, ?, ?, ?, ?, ?, ?)
        """,
        (key, message.id, message.to, message.hlc, message.urgent, message.body),
    )


def _flag(tx: Transaction, row: int) -> None:
    tx.run(
        f"""
        UPDATE perdure_streams SET wake_at = {READY}
        WHERE id = ? AND {WAKEABLE} AND (wake_at IS NULL OR wake_at > {READY})
        """,
        (row,),
    )


def _withdraw(tx: Transaction, row: int, queued: bool) -> None:
    if queued:
        queues.leave(tx, row)
    tx.run(
        f"""
        UPDATE perdure_streams
        SET queued = 0, hold_kind = NULL, hold_reason = NULL, wake_at = {WITHDRAWN} WHERE id = ?
        """,
        (row,),
    )
