"""The tables, and how a file is known to be ours and of a version that we can read."""

import sqlite3

from perdure.errors import StoreError

APPLICATION_ID = int.from_bytes(b"PRDR")
FORMAT_VERSION = 1

_SCHEMA = (
    """
    CREATE TABLE perdure_streams (
        id          INTEGER PRIMARY KEY,
        key         TEXT NOT NULL,
        generation  INTEGER NOT NULL,
        kind        TEXT NOT NULL,
        route       TEXT NOT NULL,
        created_at  INTEGER NOT NULL,
        length      INTEGER NOT NULL,
        size        INTEGER NOT NULL,
        hash        BLOB NOT NULL,
        hlc         INTEGER NOT NULL,
        status      TEXT NOT NULL,
        closed      INTEGER NOT NULL DEFAULT 0,
        hold_kind   TEXT,
        hold_reason TEXT,
        owner       TEXT,
        epoch       INTEGER NOT NULL,
        -- Unowned: when to claim it. Owned: set while it has something that its owner must read.
        wake_at     INTEGER,
        crashes     INTEGER NOT NULL DEFAULT 0,
        UNIQUE (key, generation)
    )
    """,
    # An ordinary append changes none of the columns of these indexes.
    """
    CREATE INDEX perdure_streams_due ON perdure_streams (route, wake_at)
    WHERE owner IS NULL AND wake_at IS NOT NULL
    """,
    """
    CREATE INDEX perdure_streams_owned ON perdure_streams (owner, wake_at)
    WHERE owner IS NOT NULL
    """,
    """
    CREATE INDEX perdure_streams_held ON perdure_streams (hold_kind, route)
    WHERE hold_kind IS NOT NULL
    """,
    """
    CREATE TABLE perdure_chunks (
        id       INTEGER PRIMARY KEY,
        stream   INTEGER NOT NULL,
        sequence INTEGER NOT NULL,
        body     BLOB NOT NULL
    )
    """,
    "CREATE INDEX perdure_chunks_in_order ON perdure_chunks (stream, sequence)",
    """
    CREATE TABLE perdure_inbox (
        id         INTEGER PRIMARY KEY,
        stream     INTEGER NOT NULL,
        message_id TEXT NOT NULL,
        addressee  TEXT NOT NULL,
        hlc        INTEGER NOT NULL,
        urgent     INTEGER NOT NULL,
        body       BLOB NOT NULL,
        UNIQUE (stream, message_id, addressee)
    )
    """,
    "CREATE INDEX perdure_inbox_in_order ON perdure_inbox (stream)",
    """
    CREATE TABLE perdure_nodes (
        id         TEXT PRIMARY KEY,
        expires_at INTEGER NOT NULL,
        hlc        INTEGER NOT NULL
    ) WITHOUT ROWID
    """,
    # The highest stamp outside the streams that have an owner.
    "CREATE TABLE perdure_clock (floor INTEGER NOT NULL)",
    "INSERT INTO perdure_clock VALUES (0)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


def not_a_store(path: str) -> StoreError:
    return StoreError(
        f"{path} is not a perdure store, and was left as it is. "
        "Name a store, or a path that does not exist yet."
    )


def is_ready(db: sqlite3.Connection, path: str) -> bool:
    """True for a store that we can use, False for an empty database. Refuses all else."""
    application, version, objects = db.execute(
        """
        SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)
        FROM pragma_application_id, pragma_user_version
        """
    ).fetchone()
    if (application, version, objects) == (0, 0, 0):
        return False
    if application != APPLICATION_ID or version < 1:
        raise not_a_store(path)
    if version > FORMAT_VERSION:
        raise StoreError(
            f"{path} was written by a newer version of perdure (store format {version}; this "
            f"version reads up to {FORMAT_VERSION}), and was left as it is. Upgrade perdure."
        )
    return True


def create(db: sqlite3.Connection, path: str) -> None:
    if not is_ready(db, path):  # another process may have got there first
        for statement in _SCHEMA:
            db.execute(statement)
