"""Looking at a store's topics."""

from tests.support.stores import sql, until


def column(store, query, *values):
    return [value for (value,) in sql(store, query, *values)]


async def subscribed(store, key, count=1):
    query = "SELECT name FROM perdure_subscriptions WHERE key = ? AND NOT served"
    await until(lambda: len(column(store, query, key)) >= count)


def left_over(store):
    """The topic of each message, and of each subscription that does not start a process."""
    query = "SELECT topic FROM perdure_subscriptions WHERE mode != 'start'"
    return column(store, f"{query} UNION ALL SELECT topic FROM perdure_published")
