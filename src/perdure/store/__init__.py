"""Where streams are kept: the port, and its implementations on SQLite and on PostgreSQL."""

import os
import re

from perdure.errors import UsageError, missing_extra
from perdure.store.locations import Location, is_postgres, is_url
from perdure.store.port import Store

__all__ = ["Location", "open_store"]


async def open_store(
    location: Location, *, create: bool = True, adopt: bool = False, listen: str | None = None
) -> Store:
    """Open a file, `":memory:"` or a URL. Without `create`, a missing store raises `NotFound`.

    With `adopt`, a file that has only an application's own tables becomes a store too. `listen` is
    a direct URL of a database that is otherwise reached through a pooler.
    """
    path = os.fspath(location)
    if is_postgres(path):
        with missing_extra("postgres", "A PostgreSQL store"):
            from perdure.store.postgres import PostgresStore
        return await PostgresStore.open(path, create=create, listen=listen)
    if is_url(path) or not path or "\0" in path:
        given = repr(path)
        if is_url(path):  # it may hold a password
            scheme = re.match(r"[\w+.-]+://", path)
            given = f"a {scheme[0]} URL" if scheme else "a connection string of another form"
        raise UsageError(
            f"A store is the path of a SQLite file, ':memory:' or a postgresql:// URL, not {given}."
        )
    from perdure.store.sqlite import SqliteStore  # keeps `import perdure` quick

    return await SqliteStore.open(path, create=create, adopt=adopt)
