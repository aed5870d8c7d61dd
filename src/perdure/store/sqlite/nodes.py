"""Leases and claims as SQL."""

from collections.abc import Iterable

from perdure.store import operations as op
from perdure.store.records import END_OF_TIME, ORPHANED, READY, SUSPECT, SUSPECT_AFTER, WITHDRAWN
from perdure.store.sqlite import admission, queues
from perdure.store.sqlite.transaction import Transaction

# One that was only to be ended has no place in its queue, and must not have to wait for one.
_FREED = f"""
    CASE WHEN length = 1
          AND EXISTS (SELECT 1 FROM perdure_inbox WHERE recipient = perdure_streams.key AND urgent)
          AND NOT EXISTS (SELECT 1 FROM perdure_queued WHERE stream = perdure_streams.id)
         THEN {WITHDRAWN} ELSE {ORPHANED} END
"""


def is_member(tx: Transaction, node: str) -> bool:
    return tx.run("SELECT 1 FROM perdure_nodes WHERE id = ?", (node,)).fetchone() is not None


def join(tx: Transaction, join: op.Join) -> None:
    tx.locks.announce(join.node)
    tx.run(
        "INSERT OR REPLACE INTO perdure_nodes VALUES (?, ?, ?)",
        (join.node, tx.now_ms + join.lease_ms, join.hlc),
    )
    # A node joins with nothing in memory, so it must load whatever is in its name.
    tx.run(f"UPDATE perdure_streams SET wake_at = {READY} WHERE owner = ?", (join.node,))
    for route in join.routes:
        queues.rouse(tx, route, END_OF_TIME)  # this node's code may have other rates
    limited = {route for gate in join.gates if gate.worker_concurrency for route in gate.routes}
    tx.run_many(
        f"""
        UPDATE perdure_streams
        SET hold_kind = NULL, hold_reason = NULL, owner = ?, epoch = epoch + 1, wake_at = {READY}
        WHERE hold_kind = ? AND route = ?
        """,
        [
            (None if route in limited else join.node, kind, route)
            for route in join.routes
            for kind in join.retry
        ],
    )


def renew(tx: Transaction, renew: op.Renew) -> bool:
    cursor = tx.run(
        "UPDATE perdure_nodes SET expires_at = ?, hlc = ? WHERE id = ?",
        (tx.now_ms + renew.lease_ms, renew.hlc, renew.node),
    )
    return cursor.rowcount > 0


def leave(tx: Transaction, leave: op.Leave) -> None:
    _dismiss(tx, leave.node, f"wake_at = {_FREED}")


def reap(tx: Transaction, reap: op.Reap) -> int | None:
    query = "SELECT expires_at, hlc FROM perdure_nodes WHERE id = ?"
    found = tx.run(query, (reap.node,)).fetchone()
    if found is None:
        return None
    if tx.locks.is_dead(reap.node):
        tx.locks.forget(reap.node)
    elif found[0] >= tx.now_ms:
        return None
    last_write = _dismiss(
        tx,
        reap.node,
        f"""
        crashes = crashes + 1,
        wake_at = CASE WHEN crashes + 1 < {SUSPECT_AFTER} THEN {_FREED} ELSE {SUSPECT} END
        """,
    )
    return max(int(found[1]), last_write)


def claim(tx: Transaction, claim: op.Claim) -> int:
    if not is_member(tx, claim.node):
        return 0
    if claim.suspect:
        tx.run(
            f"UPDATE perdure_streams SET crashes = {SUSPECT_AFTER - 1} "
            f"WHERE owner = ? AND crashes >= {SUSPECT_AFTER}",
            (claim.node,),
        )
        # The likeliest culprit goes last and alone, so that the next crash is not blamed on others.
        suspects = _due(tx, claim, "crashes", SUSPECT, SUSPECT, 2 * claim.limit)
        half = [it for it in suspects[: len(suspects) // 2] if it[0] <= SUSPECT_AFTER]
        return _take(tx, claim.node, [row for _, row in half or suspects[:1]])
    due = _due(tx, claim, "wake_at", ORPHANED, claim.now, claim.limit)
    taken = _take(tx, claim.node, [row for _, row in due])
    for route in claim.routes:
        withdrawn = _unowned(tx, route, "wake_at", WITHDRAWN, WITHDRAWN, claim.limit - taken)
        taken += _take(tx, claim.node, [row for _, row in withdrawn])
    for gate in claim.gates:
        admitted = queues.admit(tx, gate, claim.node, claim.now, claim.limit - taken)
        taken += _take(tx, claim.node, admitted)
    return taken


def _due(
    tx: Transaction, claim: op.Claim, order: str, earliest: int, latest: int, limit: int
) -> list[tuple[int, int]]:
    candidates = []
    for routes, room in admission.budgets(tx.db, claim.node, claim.routes, claim.gates, limit):
        found = [
            it for route in routes for it in _unowned(tx, route, order, earliest, latest, room)
        ]
        candidates += sorted(found)[:room]
    return sorted(candidates)[:limit]


def _unowned(
    tx: Transaction, route: str, order: str, earliest: int, latest: int, limit: int
) -> Iterable[tuple[int, int]]:
    return tx.run(
        f"""
        SELECT {order}, id FROM perdure_streams
        WHERE route = ? AND owner IS NULL AND wake_at BETWEEN ? AND ?
        ORDER BY {order} LIMIT ?
        """,
        (route, earliest, latest, limit),
    )


def _take(tx: Transaction, node: str, rows: list[int]) -> int:
    if rows:
        tx.run_many(
            f"""
            UPDATE perdure_streams
            SET owner = ?, epoch = epoch + 1, wake_at = {READY}, queued = 0,
                hold_kind = NULL, hold_reason = NULL
            WHERE id = ?
            """,
            [(node, row) for row in rows],
        )
    return len(rows)


def _dismiss(tx: Transaction, node: str, assignments: str) -> int:
    """Remove a node and free its streams. Returns the highest stamp among them."""
    query = "SELECT coalesce(max(hlc), 0) FROM perdure_streams WHERE owner = ?"
    highest: int = tx.run(query, (node,)).fetchone()[0]
    tx.saw(highest)
    tx.run(
        f"UPDATE perdure_streams SET owner = NULL, epoch = epoch + 1, {assignments} "
        "WHERE owner = ?",
        (node,),
    )
    tx.run("DELETE FROM perdure_nodes WHERE id = ?", (node,))
    return highest
