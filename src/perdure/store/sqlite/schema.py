"""The tables, and how a file is known to be ours and of a version that we can read."""

import sqlite3

from perdure.errors import StoreError

APPLICATION_ID = int.from_bytes(b"PRDR")
FORMAT_VERSION = 1

_SCHEMA = (
    """
    CREATE TABLE perdure_streams (
        id          INTEGER PRIMARY KEY AUTOINCREMENT,  -- a pruned row's id must not come back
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
        queued      INTEGER NOT NULL DEFAULT 0,
        superseded  INTEGER NOT NULL DEFAULT 0,
        serial      INTEGER,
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
        recipient  TEXT NOT NULL,  -- a key, so that mail needs no moving between generations
        message_id TEXT NOT NULL,
        addressee  TEXT NOT NULL,
        hlc        INTEGER NOT NULL,
        urgent     INTEGER NOT NULL,
        body       BLOB NOT NULL,
        UNIQUE (recipient, message_id, addressee)
    )
    """,
    "CREATE INDEX perdure_inbox_in_order ON perdure_inbox (recipient)",
    "CREATE INDEX perdure_inbox_urgent ON perdure_inbox (recipient) WHERE urgent",
    """
    CREATE TABLE perdure_notes (
        id       INTEGER PRIMARY KEY AUTOINCREMENT,  -- followers look past the last that they saw
        key      TEXT NOT NULL,
        topic    TEXT NOT NULL,
        name     TEXT NOT NULL,
        position INTEGER NOT NULL,
        stream   INTEGER NOT NULL,  -- the generation that it is pruned with
        value    BLOB NOT NULL,
        UNIQUE (key, topic, name, position)
    )
    """,
    "CREATE INDEX perdure_notes_by_stream ON perdure_notes (stream)",
    """
    CREATE TABLE perdure_labels (
        stream INTEGER NOT NULL,
        name   TEXT NOT NULL,
        value  TEXT NOT NULL,
        PRIMARY KEY (stream, name)
    ) WITHOUT ROWID
    """,
    "CREATE INDEX perdure_labels_by_value ON perdure_labels (name, value, stream)",
    """
    CREATE TABLE perdure_queued (
        stream     INTEGER PRIMARY KEY,
        queue      TEXT NOT NULL,
        route      TEXT NOT NULL,
        part       TEXT NOT NULL,
        priority   INTEGER NOT NULL,
        not_before INTEGER NOT NULL,
        dedupe     TEXT,
        state      TEXT NOT NULL  -- delayed, waiting or running
    )
    """,
    "CREATE UNIQUE INDEX perdure_queued_once ON perdure_queued (dedupe) WHERE dedupe IS NOT NULL",
    """
    CREATE INDEX perdure_queued_delayed ON perdure_queued (route, not_before)
    WHERE state = 'delayed'
    """,
    """
    CREATE INDEX perdure_queued_waiting ON perdure_queued (route, part, priority)
    WHERE state = 'waiting'
    """,
    "CREATE INDEX perdure_queued_running ON perdure_queued (queue, part) WHERE state = 'running'",
    # One row for each partition and route that has work waiting, with the first of that work.
    """
    CREATE TABLE perdure_lanes (
        part        TEXT NOT NULL,
        route       TEXT NOT NULL,
        queue       TEXT NOT NULL,
        priority    INTEGER NOT NULL,
        turn        INTEGER NOT NULL,
        head        INTEGER NOT NULL,
        rests_until INTEGER NOT NULL DEFAULT 0,  -- set while its partition's rate is used up
        PRIMARY KEY (part, route)
    ) WITHOUT ROWID
    """,
    "CREATE INDEX perdure_lanes_next ON perdure_lanes (route, rests_until, priority, turn, head)",
    "CREATE INDEX perdure_lanes_by_turn ON perdure_lanes (turn)",
    # The recent starts of each queue that has a rate limit.
    """
    CREATE TABLE perdure_starts (
        queue    TEXT NOT NULL,
        part     TEXT NOT NULL,
        at       INTEGER NOT NULL,
        in_queue INTEGER NOT NULL,
        in_part  INTEGER NOT NULL
    )
    """,
    "CREATE INDEX perdure_starts_by_queue ON perdure_starts (queue, at)",
    "CREATE INDEX perdure_starts_by_part ON perdure_starts (queue, part, at)",
    """
    CREATE TABLE perdure_schedules (
        name     TEXT PRIMARY KEY,
        timing   TEXT NOT NULL,
        spec     BLOB NOT NULL,
        cursor   INTEGER NOT NULL,
        paused   INTEGER NOT NULL DEFAULT 0,
        last_key TEXT,
        since    INTEGER NOT NULL
    ) WITHOUT ROWID
    """,
    "CREATE TABLE perdure_sources (digest TEXT PRIMARY KEY, body BLOB NOT NULL)",
    """
    CREATE TABLE perdure_subscriptions (
        id           INTEGER PRIMARY KEY,
        key          TEXT NOT NULL,
        name         TEXT NOT NULL,
        topic        TEXT NOT NULL,
        correlation  TEXT NOT NULL,
        mode         TEXT NOT NULL,
        broadcast    INTEGER,
        conversation TEXT NOT NULL,
        since        INTEGER NOT NULL,
        note         BLOB,
        served       INTEGER NOT NULL DEFAULT 0,  -- it wanted one, and has been given it
        UNIQUE (key, name)
    )
    """,
    """
    CREATE INDEX perdure_subscriptions_waiting ON perdure_subscriptions (topic, correlation)
    WHERE NOT served
    """,
    """
    CREATE INDEX perdure_subscriptions_by_conversation
    ON perdure_subscriptions (conversation, topic, correlation) WHERE NOT served
    """,
    # Messages that wait for a subscriber, or for the one in `key` and `name` to accept them.
    """
    CREATE TABLE perdure_published (
        id           INTEGER PRIMARY KEY,
        publication  TEXT NOT NULL,
        topic        TEXT NOT NULL,
        correlation  TEXT NOT NULL,
        hlc          INTEGER NOT NULL,
        body         BLOB NOT NULL,
        expires_at   INTEGER NOT NULL,
        conversation TEXT NOT NULL,
        key          TEXT,
        name         TEXT
    )
    """,
    """
    CREATE INDEX perdure_published_waiting ON perdure_published (topic, correlation, hlc)
    WHERE key IS NULL
    """,
    """
    CREATE INDEX perdure_published_in_order ON perdure_published (topic, conversation, hlc)
    WHERE key IS NULL
    """,
    "CREATE INDEX perdure_published_expiry ON perdure_published (expires_at) WHERE key IS NULL",
    """
    CREATE INDEX perdure_published_given ON perdure_published (key, name, publication)
    WHERE key IS NOT NULL
    """,
    """
    CREATE TABLE perdure_receipts (
        topic       TEXT NOT NULL,
        publication TEXT NOT NULL,
        until       INTEGER NOT NULL,
        takers      INTEGER NOT NULL,
        PRIMARY KEY (topic, publication)
    ) WITHOUT ROWID
    """,
    "CREATE INDEX perdure_receipts_expiry ON perdure_receipts (until)",
    """
    CREATE TABLE perdure_dead_letters (
        id     INTEGER PRIMARY KEY AUTOINCREMENT,  -- listings go on from the last that they saw
        letter TEXT NOT NULL UNIQUE,
        body   BLOB NOT NULL
    )
    """,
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
    "CREATE TABLE perdure_identity (id TEXT NOT NULL)",
    "INSERT INTO perdure_identity VALUES (lower(hex(randomblob(16))))",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


def not_a_store(path: str) -> StoreError:
    return StoreError(
        f"{path} is not a perdure store, and was left as it is. "
        "Name a store, or a path that does not exist yet."
    )


def is_ready(db: sqlite3.Connection, path: str, adopt: bool = False) -> bool:
    """True for a store that we can use, False for a database to make one of. Refuses all else."""
    application, version, objects = db.execute(
        """
        SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)
        FROM pragma_application_id, pragma_user_version
        """
    ).fetchone()
    if (application, version) == (0, 0):
        if adopt or not objects:
            return False
        raise StoreError(
            f"{path} is not a perdure store, and was left as it is. Name a store or a new path, "
            "or add perdure's tables to this database with `perdure init`."
        )
    if adopt and application != APPLICATION_ID:
        raise StoreError(
            f"{path} cannot become a store, because another program has set its application_id "
            "or user_version, which perdure needs. It was left as it is."
        )
    if application != APPLICATION_ID or version < 1:
        raise not_a_store(path)
    if version > FORMAT_VERSION:
        raise StoreError(
            f"{path} was written by a newer version of perdure (store format {version}; this "
            f"version reads up to {FORMAT_VERSION}), and was left as it is. Upgrade perdure."
        )
    return True


def create(db: sqlite3.Connection, path: str, adopt: bool = False) -> None:
    if not is_ready(db, path, adopt):  # another process may have got there first
        for statement in _SCHEMA:
            db.execute(statement)
