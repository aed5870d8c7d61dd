"""Looking at a store's topics."""

import contextlib
import sqlite3

from tests.support.stores import until


def column(store, query, *values):
    with contextlib.closing(sqlite3.connect(store)) as db:
        return [value for (value,) in db.execute(query, values)]


async def subscribed(store, key, count=1):
    query = "SELECT name FROM perdure_subscriptions WHERE key = ? AND NOT served"
    await until(lambda: len(column(store, query, key)) >= count)


def left_over(store):
    """The topic of each message, and of each subscription that does not start a process."""
    query = "SELECT topic FROM perdure_subscriptions WHERE mode != 'start'"
    return column(store, f"{query} UNION ALL SELECT topic FROM perdure_published")
