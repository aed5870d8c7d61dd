"""Dead letters as SQL."""

import sqlite3

from perdure.store import operations as op
from perdure.store.records import DeadLetter
from perdure.store.rows import PAGE_BYTES, PAGE_NOTES
from perdure.store.sqlite.transaction import Transaction

_LETTERS = "SELECT letter, CAST(body AS BLOB), id FROM perdure_dead_letters"


def bury(tx: Transaction, bury: op.Bury) -> None:
    tx.run(
        """
        INSERT INTO perdure_dead_letters (letter, body) VALUES (?1, ?2)
        ON CONFLICT (letter) DO UPDATE SET body = ?2
        """,
        (bury.letter.id, bury.letter.body),
    )


def exhume(tx: Transaction, exhume: op.Exhume) -> bool:
    found = tx.run("DELETE FROM perdure_dead_letters WHERE letter = ?", (exhume.id,)).rowcount > 0
    for effect in exhume.effects if found else ():
        tx.do(effect)
    return found


def listed(db: sqlite3.Connection, after: int, letter: str | None) -> list[DeadLetter]:
    if letter is not None:
        return [DeadLetter(*row) for row in db.execute(f"{_LETTERS} WHERE letter = ?", (letter,))]
    found, size = [], 0
    for row in db.execute(f"{_LETTERS} WHERE id > ? ORDER BY id LIMIT {PAGE_NOTES}", (after,)):
        found.append(DeadLetter(*row))
        size += len(found[-1].body)
        if size >= PAGE_BYTES:
            break
    return found
