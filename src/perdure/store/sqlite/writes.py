"""Streams as SQL. Every change to a stream's entries passes the fence in `_append`."""

from collections.abc import Mapping

from perdure.clock import physical_ms
from perdure.store import operations as op
from perdure.store.operations import Refusal, Taken
from perdure.store.records import INCIDENT, ORPHANED, READY, Chunk, Head
from perdure.store.sqlite import letters, mail, nodes, queues, reads, schedules, topics
from perdure.store.sqlite.mail import HAS_MAIL
from perdure.store.sqlite.transaction import Handlers, Transaction

_FENCE = "id = ? AND owner IS ? AND epoch = ? AND length = ?"
_INDEXED = (
    *("streams", "chunks", "inbox", "notes", "labels", "queued", "lanes", "starts"),
    *("sources", "subscriptions", "published", "receipts"),
)


def _write(tx: Transaction, write: op.Write) -> int | Refusal | Taken:
    row = _create(tx, write) if write.row is None else _append(tx, write)
    if not isinstance(row, int):
        landed = _already_written(tx, write)
        if landed is None and write.otherwise is not None:
            tx.do(write.otherwise)
        return landed or row
    if write.serial is not None:
        query = "UPDATE perdure_streams SET serial = ?1 WHERE id = ?2 AND serial IS NOT ?1"
        if not tx.run(query, (write.serial, row)).rowcount:
            return row
    for chunk in write.chunks:
        tx.run(
            "INSERT INTO perdure_chunks (stream, sequence, body) VALUES (?, ?, ?)",
            (row, chunk.sequence, bytearray(chunk.body)),
        )
    if write.labels:
        _label(tx, row, write.labels)
    if write.consumed is not None:
        mail.consume(tx, row, write.identity.key, write.consumed)
    if write.progressed:
        tx.run("UPDATE perdure_streams SET crashes = 0 WHERE id = ?", (row,))
    if write.departure is not None or write.owner is None:
        tx.saw(write.head.hlc)
    for effect in write.effects:
        tx.do(effect)
    if write.placement is not None:
        queues.enqueue(tx, row, write.identity.route, write.placement, write.created_at)
    elif write.departure is not None:
        _depart(tx, row, write, write.departure)
    return row


def _create(tx: Transaction, write: op.Write) -> int | Refusal | Taken:
    name = write.identity
    if write.owner is not None and not nodes.is_member(tx, write.owner):
        return Refusal.FENCED
    later = "SELECT 1 FROM perdure_streams WHERE key = ? AND generation >= ?"
    if tx.run(later, (name.key, name.generation)).fetchone():  # earlier ones may be pruned
        return Refusal.EXISTS
    if write.placement is not None and (holder := queues.holder(tx, write.placement)):
        return Taken(holder)
    cursor = tx.run(
        """
        INSERT INTO perdure_streams
            (key, generation, kind, route, created_at, length, size, hash, hlc, status,
             owner, epoch, queued)
        VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
        """,
        (
            *(name.key, name.generation, name.kind, name.route, write.created_at),
            *_columns(write.head),
            *(write.owner, write.epoch, write.placement is not None),
        ),
    )
    assert cursor.lastrowid is not None
    return cursor.lastrowid


def _append(tx: Transaction, write: op.Write) -> int | Refusal:
    assert write.row is not None
    fence = (write.row, write.owner, write.epoch, write.start)
    if write.departure is not None and write.departure.yields and _overtaken(tx, write, fence):
        return Refusal.FENCED
    cursor = tx.run(
        "UPDATE perdure_streams SET length = ?, size = ?, hash = ?, hlc = ?, status = ? "
        f"WHERE {_FENCE}",
        _columns(write.head) + fence,
    )
    return write.row if cursor.rowcount else Refusal.FENCED


def _columns(head: Head) -> tuple[object, ...]:
    """sqlite3 binds a `bytearray` or a plain `str` at once, and seeks an adapter for others."""
    return head.length, head.size, bytearray(head.hash), head.hlc, str(head.status)


def _overtaken(tx: Transaction, write: op.Write, fence: tuple[object, ...]) -> bool:
    """If urgent mail is unread, give the stream up with that mail at the front."""
    urgent = mail.first_urgent(tx, write.identity.key)
    if urgent is None:
        return False
    given_up = tx.run(
        f"UPDATE perdure_streams SET owner = NULL, wake_at = {READY} WHERE {_FENCE}", fence
    )
    if given_up.rowcount:
        tx.saw(write.head.hlc)
        mail.move_to_front(tx, urgent)
    return True


def _already_written(tx: Transaction, write: op.Write) -> int | None:
    """The stream's row, if this very write has landed before."""
    name, owner = write.identity, None if write.departure else write.owner
    found = tx.run(
        """
        SELECT id FROM perdure_streams
        WHERE key = ? AND generation = ? AND owner IS ? AND epoch = ? AND hash = ?
        """,
        (name.key, name.generation, owner, write.epoch, write.head.hash),
    ).fetchone()
    return None if found is None else int(found[0])


def _label(tx: Transaction, row: int, labels: Mapping[str, str]) -> None:
    tx.run_many(
        "INSERT INTO perdure_labels VALUES (?, ?, ?)", [(row, *label) for label in labels.items()]
    )


def _depart(tx: Transaction, row: int, write: op.Write, departure: op.Departure) -> None:
    key, hold = write.identity.key, departure.hold
    if departure.closed:
        if departure.successor is None:
            topics.leave(tx, key, physical_ms(write.head.hlc))
        _close(tx, row, key, departure)
        return
    if hold is not None and hold.kind == INCIDENT and mail.first_urgent(tx, key) is not None:
        hold = None  # as if the cancel had come a moment later, and ended the hold
    tx.run(
        f"""
        UPDATE perdure_streams
        SET owner = NULL, hold_kind = ?3, hold_reason = ?4,
            wake_at = CASE WHEN ?3 != '{INCIDENT}' THEN NULL
                           WHEN {HAS_MAIL} THEN min(coalesce(?1, 0), {READY}) ELSE ?1 END
        WHERE id = ?2
        """,
        (departure.wake_at, row, hold and hold.kind, hold and hold.reason),
    )


def _close(tx: Transaction, row: int, key: str, departure: op.Departure) -> None:
    successor = departure.successor
    tx.run(
        """
        UPDATE perdure_streams
        SET owner = NULL, wake_at = NULL, hold_kind = NULL, hold_reason = NULL,
            closed = 1, queued = 0, superseded = ?
        WHERE id = ?
        """,
        (successor is not None, row),
    )
    if successor is None:
        queues.leave(tx, row)
        mail.forward_late(tx, key)
        return
    heir = _write(tx, successor)
    assert isinstance(heir, int)  # only the owner of one generation can create the next
    queues.hand_on(tx, row, heir, successor.identity.route)
    mail.put_back(tx, key, departure.carried)


def _release(tx: Transaction, release: op.Release) -> bool:
    cursor = tx.run(
        f"""
        UPDATE perdure_streams
        SET hold_kind = NULL, hold_reason = NULL, crashes = 0, wake_at = {READY}
        WHERE id = ({mail.LATEST}) AND hold_kind IS NOT NULL
        """,
        (release.key,),
    )
    if cursor.rowcount and release.then is not None:
        tx.do(release.then)
    return cursor.rowcount > 0


def _deposit(tx: Transaction, deposit: op.Deposit) -> None:
    source = deposit.source
    tx.run("INSERT OR REPLACE INTO perdure_sources VALUES (?, ?)", (source.digest, source.body))


def _reload(tx: Transaction, reload: op.Reload) -> None:
    tx.run(
        f"UPDATE perdure_streams SET epoch = epoch + 1, wake_at = {READY} "
        "WHERE id = ? AND owner = ?",
        (reload.row, reload.node),
    )


def _opening(tx: Transaction, opening: op.Opening) -> Chunk | None:
    query = "SELECT id FROM perdure_streams WHERE key = ? ORDER BY generation LIMIT 1"
    found = tx.run(query, (opening.key,)).fetchone()
    return None if found is None else reads.chunk(tx.db, found[0], 0)


def _prune(tx: Transaction, prune: op.Prune) -> None:
    found = tx.run(
        """
        SELECT key, superseded FROM perdure_streams AS s
        WHERE id = ? AND closed AND (superseded OR NOT EXISTS (
            SELECT 1 FROM perdure_streams WHERE key = s.key AND generation < s.generation
        ))
        """,
        (prune.row,),
    ).fetchall()
    for key, superseded in found:
        tx.run("DELETE FROM perdure_streams WHERE id = ?", (prune.row,))
        for table in ("perdure_chunks", "perdure_labels"):
            tx.run(f"DELETE FROM {table} WHERE stream = ?", (prune.row,))
        mail.drop_notes(tx, key, prune.row if superseded else None)


def _reindex(tx: Transaction, reindex: op.Reindex) -> bool:
    row, placement = reindex.row, None if reindex.closed else reindex.placement
    found = tx.run(
        "SELECT route, queued FROM perdure_streams WHERE id = ? AND length = ? AND owner IS NULL",
        (row, reindex.length),
    ).fetchone()
    if found is None:
        return False
    route, queued = found[0], bool(found[1]) and placement is not None
    tx.run(
        f"""
        UPDATE perdure_streams
        SET status = ?1, closed = ?2, queued = ?3,
            wake_at = CASE WHEN NOT (?2 OR ?3) AND {mail.WAKEABLE} AND route != ''
                      THEN {READY} END
        WHERE id = ?4
        """,
        (reindex.status, reindex.closed, queued, row),
    )
    tx.run("DELETE FROM perdure_labels WHERE stream = ?", (row,))
    _label(tx, row, reindex.labels or {})
    if placement is None:
        queues.leave(tx, row)
    else:
        queues.restore(tx, row, route, placement, admitted=not queued)
    return True


def _rebuild_indexes(tx: Transaction, _: op.RebuildIndexes) -> None:
    for table in _INDEXED:
        tx.run(f"REINDEX perdure_{table}")
    # A stream in the name of a node that does not exist would never be reaped.
    tx.run(
        f"""
        UPDATE perdure_streams SET owner = NULL, epoch = epoch + 1, wake_at = {ORPHANED}
        WHERE owner IS NOT NULL AND owner NOT IN (SELECT id FROM perdure_nodes)
        """
    )
    queues.rebuild_lanes(tx)
    tx.saw(tx.run("SELECT coalesce(max(hlc), 0) FROM perdure_streams").fetchone()[0])


HANDLERS: Handlers = {
    op.Write: _write,
    op.Release: _release,
    op.Reload: _reload,
    op.Opening: _opening,
    op.Prune: _prune,
    op.Reindex: _reindex,
    op.RebuildIndexes: _rebuild_indexes,
    op.Post: mail.post,
    op.Keep: mail.keep,
    op.Deposit: _deposit,
    op.Publish: topics.publish,
    op.Subscribe: topics.subscribe,
    op.Accept: topics.accept,
    op.Unsubscribe: topics.unsubscribe,
    op.Enrol: topics.enrol,
    op.Bury: letters.bury,
    op.Exhume: letters.exhume,
    op.Join: nodes.join,
    op.Renew: nodes.renew,
    op.Leave: nodes.leave,
    op.Reap: nodes.reap,
    op.Claim: nodes.claim,
    op.Declare: schedules.declare,
    op.Tick: schedules.tick,
    op.Pause: schedules.pause,
    op.Unschedule: schedules.remove,
}
