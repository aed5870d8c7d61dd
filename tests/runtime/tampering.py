"""Reaching into a store, as someone with an SQL prompt could."""

from tests.support.stores import replaced, sql


def tamper(store, key, generation=0):
    """Edit a stream's first entry, and leave its hash as it was."""
    edited = replaced(store, "body", '@1"', '@9"')
    sql(
        store,
        f"""
        UPDATE perdure_chunks SET body = {edited}
        WHERE stream = (SELECT id FROM perdure_streams WHERE key = ? AND generation = ?)
        """,
        key,
        generation,
    )


def erase(store, key):
    rows = "SELECT id FROM perdure_streams WHERE key = ?"
    sql(store, f"DELETE FROM perdure_chunks WHERE stream IN ({rows})", key)
    sql(store, "DELETE FROM perdure_streams WHERE key = ?", key)
