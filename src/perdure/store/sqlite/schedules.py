"""Schedules as SQL. A tick moves the cursor and starts its work in one transaction."""

from perdure.store import operations as op
from perdure.store.sqlite.transaction import Transaction


def declare(tx: Transaction, declare: op.Declare) -> None:
    tx.run(
        """
        INSERT INTO perdure_schedules (name, timing, spec, cursor, since)
        VALUES (?1, ?2, ?3, ?4, ?4)
        ON CONFLICT (name) DO UPDATE
        SET timing = ?2, spec = ?3,
            cursor = CASE timing WHEN ?2 THEN cursor ELSE max(cursor, ?4) END,
            since = CASE timing WHEN ?2 THEN since ELSE max(cursor, ?4) END
        """,
        (declare.name, declare.timing, declare.spec, declare.now),
    )


def tick(tx: Transaction, tick: op.Tick) -> bool:
    moved = tx.run(
        """
        UPDATE perdure_schedules SET cursor = ?, last_key = ?
        WHERE name = ? AND cursor = ? AND NOT paused
        """,
        (tick.to, tick.last_key, tick.name, tick.cursor),
    ).rowcount
    for effect in tick.effects if moved else ():
        tx.do(effect)
    return moved > 0


def pause(tx: Transaction, pause: op.Pause) -> bool:
    cursor = tx.run(
        """
        UPDATE perdure_schedules
        SET paused = ?1, cursor = CASE WHEN paused AND NOT ?1 THEN max(cursor, ?2) ELSE cursor END
        WHERE name = ?3
        """,
        (pause.paused, pause.now, pause.name),
    )
    return cursor.rowcount > 0


def remove(tx: Transaction, remove: op.Unschedule) -> bool:
    return tx.run("DELETE FROM perdure_schedules WHERE name = ?", (remove.name,)).rowcount > 0
