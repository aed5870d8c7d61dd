"""A stream's way through a queue, as SQL: delayed, waiting, running, and gone."""

from perdure.journal.events import Placement
from perdure.store.records import Gate
from perdure.store.sqlite.admission import Plan, last_start
from perdure.store.sqlite.transaction import Transaction

_MOST_PROMOTED = 1000
_LAST_TURN = "(SELECT coalesce(max(turn), 0) + 1 FROM perdure_lanes)"


def holder(tx: Transaction, placement: Placement) -> str | None:
    """The key of the stream that has this placement's `dedupe` id."""
    if placement.dedupe is None:
        return None
    found = tx.run(
        "SELECT key FROM perdure_queued JOIN perdure_streams ON id = stream WHERE dedupe = ?",
        (_dedupe(placement),),
    ).fetchone()
    return None if found is None else str(found[0])


def enqueue(tx: Transaction, row: int, route: str, placement: Placement, now: int) -> None:
    if placement.not_before > now:
        _insert(tx, row, route, placement, "delayed")
    else:
        _insert(tx, row, route, placement, "waiting")
        _refresh_lane(tx, route, placement.partition)


def restore(tx: Transaction, row: int, route: str, placement: Placement, admitted: bool) -> None:
    """Put back a row that has been lost."""
    if not admitted:
        _insert(tx, row, route, placement, "delayed")  # the next claim promotes it if it is due
    elif placement.queue:
        _insert(tx, row, route, placement, "running")


def admit(tx: Transaction, gate: Gate, node: str, now: int, limit: int) -> list[int]:
    """Let waiting streams start, and give their rows."""
    for route in gate.routes:
        _promote(tx, route, now)
        rouse(tx, route, now)
    plan = Plan(tx.db, gate, node, now, limit)
    tx.run_many(
        "UPDATE perdure_lanes SET rests_until = ? WHERE part = ? AND route = ?",
        [(until, part, route) for part, until in plan.throttled.items() for route in gate.routes],
    )
    if not (picks := plan.picks):
        return []
    rows = [pick.row for pick in picks]
    if gate.queue:  # which may not be the one that they came in by: the worker's code decides
        query = "UPDATE perdure_queued SET state = 'running', queue = ? WHERE stream = ?"
        tx.run_many(query, [(gate.queue, row) for row in rows])
    else:
        tx.run_many("DELETE FROM perdure_queued WHERE stream = ?", [(row,) for row in rows])
    for route, partition in {(pick.route, pick.partition): None for pick in picks}:
        _refresh_lane(tx, route, partition)
    for partition in reversed({pick.partition: None for pick in reversed(picks)}):
        (turn,) = tx.run(f"SELECT {_LAST_TURN}").fetchone()
        query = "UPDATE perdure_lanes SET turn = ? WHERE part = ? AND route = ?"
        tx.run_many(query, [(turn, partition, route) for route in gate.routes])
    if periods := [rate.period_ms for rate in (gate.rate, gate.partition_rate) if rate]:
        query = "DELETE FROM perdure_starts WHERE queue = ? AND at <= ?"
        tx.run(query, (gate.queue, now - max(periods)))
        for pick in picks:
            _count_start(tx, gate.queue, pick.partition, now)
    return rows


def rouse(tx: Transaction, route: str, now: int) -> None:
    """Let admission look again at the lanes that were to rest until `now` or less."""
    query = (
        "UPDATE perdure_lanes SET rests_until = 0 WHERE route = ? AND rests_until BETWEEN 1 AND ?"
    )
    tx.run(query, (route, now))


def leave(tx: Transaction, row: int) -> None:
    query = "SELECT route, part, state FROM perdure_queued WHERE stream = ?"
    for route, partition, state in tx.run(query, (row,)).fetchall():
        tx.run("DELETE FROM perdure_queued WHERE stream = ?", (row,))
        if state == "waiting":
            _refresh_lane(tx, route, partition)


def hand_on(tx: Transaction, row: int, heir: int, route: str) -> None:
    tx.run("UPDATE perdure_queued SET stream = ?, route = ? WHERE stream = ?", (heir, route, row))


def rebuild_lanes(tx: Transaction) -> None:
    tx.run("DELETE FROM perdure_queued WHERE stream NOT IN (SELECT id FROM perdure_streams)")
    tx.run("DELETE FROM perdure_lanes")
    lanes = "SELECT DISTINCT route, part FROM perdure_queued WHERE state = 'waiting'"
    for route, partition in tx.run(lanes).fetchall():
        _refresh_lane(tx, route, partition)


def _count_start(tx: Transaction, queue: str, partition: str, now: int) -> None:
    in_queue, in_part = last_start(tx.db, queue), last_start(tx.db, queue, partition)
    at = max(now, in_queue.at)  # workers' clocks differ, and the numbers must follow the times
    values = (queue, partition, at, in_queue.number + 1, in_part.number + 1)
    tx.run("INSERT INTO perdure_starts VALUES (?, ?, ?, ?, ?)", values)


def _dedupe(placement: Placement) -> str | None:
    # Names hold no control characters.
    return None if placement.dedupe is None else f"{placement.queue}\n{placement.dedupe}"


def _insert(tx: Transaction, row: int, route: str, at: Placement, state: str) -> None:
    tx.run(
        "INSERT OR IGNORE INTO perdure_queued VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        (row, at.queue, route, at.partition, at.priority, at.not_before, _dedupe(at), state),
    )


def _promote(tx: Transaction, route: str, now: int) -> None:
    due = tx.run(
        f"""
        SELECT stream, part FROM perdure_queued
        WHERE state = 'delayed' AND route = ? AND not_before <= ?
        ORDER BY not_before LIMIT {_MOST_PROMOTED}
        """,
        (route, now),
    ).fetchall()
    for row, _ in due:
        tx.run("UPDATE perdure_queued SET state = 'waiting' WHERE stream = ?", (row,))
    for partition in {partition: None for _, partition in due}:
        _refresh_lane(tx, route, partition)


def _refresh_lane(tx: Transaction, route: str, partition: str) -> None:
    """A new lane shares the turn of its partition's other lanes, or else goes last."""
    first = tx.run(
        """
        SELECT queue, priority, stream FROM perdure_queued
        WHERE state = 'waiting' AND route = ? AND part = ? ORDER BY priority, stream LIMIT 1
        """,
        (route, partition),
    ).fetchone()
    if first is None:
        tx.run("DELETE FROM perdure_lanes WHERE part = ? AND route = ?", (partition, route))
        return
    tx.run(
        f"""
        INSERT INTO perdure_lanes (part, route, queue, priority, head, turn)
        VALUES (?1, ?2, ?3, ?4, ?5, coalesce(
            (SELECT turn FROM perdure_lanes WHERE part = ?1 AND queue = ?3), {_LAST_TURN}
        ))
        ON CONFLICT (part, route) DO UPDATE SET priority = ?4, head = ?5 WHERE head != ?5
        """,
        (partition, route, *first),
    )
