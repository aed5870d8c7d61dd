"""Each operation as SQL. Every change to a stream's entries passes the fence in `_append`."""

import sqlite3
from collections.abc import Callable, Sequence
from typing import Any

from perdure.store import operations as op
from perdure.store.operations import Refusal
from perdure.store.records import LATE_ARRIVALS, ORPHANED, READY, SUSPECT, SUSPECT_AFTER
from perdure.store.sqlite.locks import Locks

_HAS_MAIL = "EXISTS (SELECT 1 FROM perdure_inbox WHERE stream = perdure_streams.id)"
_FENCE = "id = ? AND owner IS ? AND epoch = ? AND length = ?"


class Transaction:
    def __init__(self, db: sqlite3.Connection, locks: Locks, now_ms: int) -> None:
        self._run = db.execute
        self._run_many = db.executemany
        self._locks = locks
        self._now_ms = now_ms
        self._floor = 0

    def apply(self, operations: Sequence[op.Operation[Any]]) -> list[Any]:
        results = [_HANDLERS[type(operation)](self, operation) for operation in operations]
        if self._floor:
            self._run("UPDATE perdure_clock SET floor = ?1 WHERE floor < ?1", (self._floor,))
        return results

    # Streams

    def _write(self, write: op.Write) -> int | Refusal:
        row = self._create(write) if write.row is None else self._append(write)
        if isinstance(row, Refusal):
            return self._already_written(write) or row
        for chunk in write.chunks:
            self._run(
                "INSERT INTO perdure_chunks (stream, sequence, body) VALUES (?, ?, ?)",
                (row, chunk.sequence, chunk.body),
            )
        if write.consumed is not None:
            self._consume(row, write.consumed)
        if write.progressed:
            self._run("UPDATE perdure_streams SET crashes = 0 WHERE id = ?", (row,))
        if write.departure is not None:
            self._depart(row, write.departure)
        if write.departure is not None or write.owner is None:
            self._floor = max(self._floor, write.head.hlc)
        for effect in write.effects:
            _HANDLERS[type(effect)](self, effect)
        return row

    def _create(self, write: op.Write) -> int | Refusal:
        if write.owner is not None and not self._is_member(write.owner):
            return Refusal.FENCED
        name, head = write.identity, write.head
        cursor = self._run(
            """
            INSERT OR IGNORE INTO perdure_streams
                (key, generation, kind, route, created_at, length, size, hash, hlc, status,
                 owner, epoch)
            VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
            """,
            (
                *(name.key, name.generation, name.kind, name.route, write.created_at),
                *(head.length, head.size, head.hash, head.hlc, head.status),
                *(write.owner, write.epoch),
            ),
        )
        return cursor.lastrowid if cursor.rowcount and cursor.lastrowid else Refusal.EXISTS

    def _append(self, write: op.Write) -> int | Refusal:
        assert write.row is not None
        head, fence = write.head, (write.row, write.owner, write.epoch, write.start)
        if write.departure is not None and write.departure.yields and self._overtaken(write, fence):
            return Refusal.FENCED
        cursor = self._run(
            "UPDATE perdure_streams SET length = ?, size = ?, hash = ?, hlc = ?, status = ? "
            f"WHERE {_FENCE}",
            (head.length, head.size, head.hash, head.hlc, head.status, *fence),
        )
        return write.row if cursor.rowcount else Refusal.FENCED

    def _overtaken(self, write: op.Write, fence: tuple[object, ...]) -> bool:
        """If urgent mail is unread, give the stream up with that mail at the front."""
        urgent = self._run(
            "SELECT id FROM perdure_inbox WHERE stream = ? AND urgent ORDER BY id", (write.row,)
        ).fetchone()
        if urgent is None:
            return False
        given_up = self._run(
            f"UPDATE perdure_streams SET owner = NULL, wake_at = {READY} WHERE {_FENCE}", fence
        )
        if given_up.rowcount:
            self._floor = max(self._floor, write.head.hlc)
            front = "(SELECT min(id) - 1 FROM perdure_inbox)"
            self._run(f"UPDATE perdure_inbox SET id = {front} WHERE id = ?", urgent)
        return True

    def _already_written(self, write: op.Write) -> int | None:
        """The stream's row, if this very write has landed before."""
        name, head = write.identity, write.head
        found = self._run(
            """
            SELECT id FROM perdure_streams
            WHERE key = ? AND generation = ? AND owner IS ? AND epoch = ? AND hash = ?
            """,
            (
                name.key,
                name.generation,
                None if write.departure else write.owner,
                write.epoch,
                head.hash,
            ),
        ).fetchone()
        return None if found is None else int(found[0])

    def _depart(self, row: int, departure: op.Departure) -> None:
        if departure.closed:
            self._run(
                "UPDATE perdure_streams SET owner = NULL, wake_at = NULL, closed = 1 WHERE id = ?",
                (row,),
            )
            self._forward_late_mail(row)
        elif departure.hold is not None:
            self._run(
                """
                UPDATE perdure_streams
                SET owner = NULL, wake_at = NULL, hold_kind = ?, hold_reason = ? WHERE id = ?
                """,
                (departure.hold.kind, departure.hold.reason, row),
            )
        else:
            self._run(
                f"""
                UPDATE perdure_streams
                SET owner = NULL,
                    wake_at = CASE WHEN {_HAS_MAIL} THEN min(coalesce(?1, 0), {READY}) ELSE ?1 END
                WHERE id = ?2
                """,
                (departure.wake_at, row),
            )

    def _release(self, release: op.Release) -> bool:
        cursor = self._run(
            f"""
            UPDATE perdure_streams
            SET hold_kind = NULL, hold_reason = NULL, crashes = 0, wake_at = {READY}
            WHERE key = ? AND hold_kind IS NOT NULL
            """,
            (release.key,),
        )
        return cursor.rowcount > 0

    def _reindex(self, reindex: op.Reindex) -> bool:
        cursor = self._run(
            f"""
            UPDATE perdure_streams
            SET status = ?1, closed = ?2,
                wake_at = CASE WHEN NOT ?2 AND hold_kind IS NULL AND route != '' THEN {READY} END
            WHERE id = ?3 AND length = ?4 AND owner IS NULL
            """,
            (reindex.status, reindex.closed, reindex.row, reindex.length),
        )
        return cursor.rowcount > 0

    def _rebuild_indexes(self, _: op.RebuildIndexes) -> None:
        for table in ("perdure_streams", "perdure_chunks", "perdure_inbox"):
            self._run(f"REINDEX {table}")
        # A stream in the name of a node that does not exist would never be reaped.
        self._run(
            f"""
            UPDATE perdure_streams SET owner = NULL, epoch = epoch + 1, wake_at = {ORPHANED}
            WHERE owner IS NOT NULL AND owner NOT IN (SELECT id FROM perdure_nodes)
            """
        )
        self._floor = self._run("SELECT coalesce(max(hlc), 0) FROM perdure_streams").fetchone()[0]

    # Mail

    def _post(self, post: op.Post) -> Refusal | None:
        message = post.message
        found = self._run(
            "SELECT id, closed FROM perdure_streams WHERE key = ? ORDER BY generation DESC LIMIT 1",
            (message.to,),
        ).fetchone()
        if found is None:
            return Refusal.UNKNOWN
        row, closed = found
        self._run(
            """
            INSERT OR IGNORE INTO perdure_inbox (stream, message_id, addressee, hlc, urgent, body)
            VALUES (?, ?, ?, ?, ?, ?)
            """,
            (row, message.id, message.to, message.hlc, message.urgent, message.body),
        )
        self._floor = max(self._floor, message.hlc)
        if closed:
            self._forward_late_mail(row)
            return Refusal.CLOSED
        self._flag(row)
        return None

    def _flag(self, row: int) -> None:
        self._run(
            f"""
            UPDATE perdure_streams SET wake_at = {READY}
            WHERE id = ? AND hold_kind IS NULL AND (wake_at IS NULL OR wake_at > {READY})
            """,
            (row,),
        )

    def _consume(self, row: int, message_ids: Sequence[str]) -> None:
        self._run_many(
            "DELETE FROM perdure_inbox WHERE stream = ? AND message_id = ?",
            [(row, message_id) for message_id in message_ids],
        )
        self._run(
            f"UPDATE perdure_streams SET wake_at = CASE WHEN {_HAS_MAIL} THEN {READY} END "
            "WHERE id = ?",
            (row,),
        )

    def _forward_late_mail(self, row: int) -> None:
        if self._run("SELECT 1 FROM perdure_inbox WHERE stream = ?", (row,)).fetchone() is None:
            return
        late = self._run(
            "SELECT id FROM perdure_streams WHERE key = ?", (LATE_ARRIVALS,)
        ).fetchone()
        if late is not None:  # every node creates it when it joins
            self._run(
                "UPDATE OR REPLACE perdure_inbox SET stream = ?, urgent = 0 WHERE stream = ?",
                (late[0], row),
            )
            self._flag(late[0])

    # Nodes

    def _is_member(self, node: str) -> bool:
        return self._run("SELECT 1 FROM perdure_nodes WHERE id = ?", (node,)).fetchone() is not None

    def _join(self, join: op.Join) -> None:
        self._locks.announce(join.node)
        self._run(
            "INSERT OR REPLACE INTO perdure_nodes VALUES (?, ?, ?)",
            (join.node, self._now_ms + join.lease_ms, join.hlc),
        )
        # A node joins with nothing in memory, so it must load whatever is in its name.
        self._run(f"UPDATE perdure_streams SET wake_at = {READY} WHERE owner = ?", (join.node,))
        self._run_many(
            f"""
            UPDATE perdure_streams
            SET hold_kind = NULL, hold_reason = NULL,
                owner = ?, epoch = epoch + 1, wake_at = {READY}
            WHERE hold_kind = ? AND route = ?
            """,
            [(join.node, join.retry, route) for route in join.routes],
        )

    def _renew(self, renew: op.Renew) -> bool:
        cursor = self._run(
            "UPDATE perdure_nodes SET expires_at = ?, hlc = ? WHERE id = ?",
            (self._now_ms + renew.lease_ms, renew.hlc, renew.node),
        )
        return cursor.rowcount > 0

    def _leave(self, leave: op.Leave) -> None:
        self._dismiss(leave.node, f"wake_at = {ORPHANED}")

    def _reap(self, reap: op.Reap) -> int | None:
        found = self._run(
            "SELECT expires_at, hlc FROM perdure_nodes WHERE id = ?", (reap.node,)
        ).fetchone()
        if found is None:
            return None
        if self._locks.is_dead(reap.node):
            self._locks.forget(reap.node)
        elif found[0] >= self._now_ms:
            return None
        last_write = self._dismiss(
            reap.node,
            f"""
            crashes = crashes + 1,
            wake_at = CASE WHEN crashes + 1 < {SUSPECT_AFTER} THEN {ORPHANED} ELSE {SUSPECT} END
            """,
        )
        return max(int(found[1]), last_write)

    def _dismiss(self, node: str, assignments: str) -> int:
        """Remove a node and free its streams. Returns the highest stamp among them."""
        highest: int = self._run(
            "SELECT coalesce(max(hlc), 0) FROM perdure_streams WHERE owner = ?", (node,)
        ).fetchone()[0]
        self._floor = max(self._floor, highest)
        self._run(
            f"UPDATE perdure_streams SET owner = NULL, epoch = epoch + 1, {assignments} "
            "WHERE owner = ?",
            (node,),
        )
        self._run("DELETE FROM perdure_nodes WHERE id = ?", (node,))
        return highest

    def _claim(self, claim: op.Claim) -> int:
        if not self._is_member(claim.node):
            return 0
        if claim.suspect:
            self._run(
                f"UPDATE perdure_streams SET crashes = {SUSPECT_AFTER - 1} "
                f"WHERE owner = ? AND crashes >= {SUSPECT_AFTER}",
                (claim.node,),
            )
            # The likeliest culprit goes last, so that the next crash is not blamed on another.
            order, due, limit = "crashes", (SUSPECT, SUSPECT), 1
        else:
            order, due, limit = "wake_at", (ORPHANED, claim.now), claim.limit
        candidates = sorted(
            candidate
            for route in claim.routes
            for candidate in self._run(
                f"""
                SELECT {order}, id FROM perdure_streams
                WHERE route = ? AND owner IS NULL AND wake_at BETWEEN ? AND ?
                ORDER BY {order} LIMIT ?
                """,
                (route, *due, limit),
            )
        )[:limit]
        self._run_many(
            f"UPDATE perdure_streams SET owner = ?, epoch = epoch + 1, wake_at = {READY} "
            "WHERE id = ?",
            [(claim.node, row) for _, row in candidates],
        )
        return len(candidates)


_HANDLERS: dict[type, Callable[[Transaction, Any], Any]] = {
    op.Write: Transaction._write,
    op.Post: Transaction._post,
    op.Release: Transaction._release,
    op.Reindex: Transaction._reindex,
    op.RebuildIndexes: Transaction._rebuild_indexes,
    op.Join: Transaction._join,
    op.Renew: Transaction._renew,
    op.Leave: Transaction._leave,
    op.Reap: Transaction._reap,
    op.Claim: Transaction._claim,
}
