"""Reaching into a store's file, as someone with an SQL prompt could."""

import contextlib
import sqlite3


def sql(store, statement, *values):
    with contextlib.closing(sqlite3.connect(store)) as db, db:
        return db.execute(statement, values).fetchall()


def tamper(store, key, generation=0):
    """Edit a stream's first entry, and leave its hash as it was."""
    sql(
        store,
        """
        UPDATE perdure_chunks SET body = CAST(replace(body, '@1"', '@9"') AS BLOB)
        WHERE stream = (SELECT id FROM perdure_streams WHERE key = ? AND generation = ?)
        """,
        key,
        generation,
    )


def erase(store, key):
    rows = "SELECT id FROM perdure_streams WHERE key = ?"
    sql(store, f"DELETE FROM perdure_chunks WHERE stream IN ({rows})", key)
    sql(store, "DELETE FROM perdure_streams WHERE key = ?", key)
