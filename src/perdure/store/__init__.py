"""Where streams are kept: the port, and its implementation on SQLite."""

import os

from perdure.errors import UsageError
from perdure.store.port import Store

Location = str | os.PathLike[str]


async def open_store(location: Location, *, create: bool = True, adopt: bool = False) -> Store:
    """Open a file or `":memory:"`. Without `create`, a missing store raises `NotFound`.

    With `adopt`, a database that has only an application's own tables becomes a store too.
    """
    from perdure.store.sqlite import SqliteStore  # keeps `import perdure` quick

    path = os.fspath(location)
    scheme, is_url, _ = path.partition("://")
    if is_url or not path or "\0" in path:
        given = f"a {scheme}:// URL" if is_url else repr(path)  # a URL may hold a password
        raise UsageError(f"A store is the path of a SQLite file or ':memory:', not {given}.")
    return await SqliteStore.open(path, create=create, adopt=adopt)
