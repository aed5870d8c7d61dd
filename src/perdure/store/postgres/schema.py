"""Making a schema a store, and bringing one up to date, however many workers try at once.

Each format has a file that leads to it from the one before. The routines are in the other files,
and are replaced whole by any migration, so changing one takes a new format.
"""

import re
from hashlib import sha256
from importlib import resources

import asyncpg

from perdure.clock import first_stamp
from perdure.errors import NotFound, StoreError
from perdure.store import records, rows
from perdure.store.postgres.connections import Connection, Database

FORMAT_VERSION = 1
OLDEST_SERVER = 14

_ROUTINES = (
    *("commit", "writes", "plain", "mail", "nodes", "admission"),
    *("queues", "schedules", "topics", "upkeep", "reads"),
)
_CONSTANTS = {
    **{name: value for name, value in (vars(records) | vars(rows)).items() if name.isupper()},
    "COUNTER_BITS": first_stamp(1).bit_length() - 1,
}
_MOVED_ON = "PD002"

# This asks the catalogue itself, since a session's cache of it may be from before a wait.
_CONTENTS = """
    SELECT name FROM pg_namespace, LATERAL (
        SELECT relname FROM pg_class WHERE relnamespace = pg_namespace.oid
        UNION ALL SELECT proname FROM pg_proc WHERE pronamespace = pg_namespace.oid
    ) AS it (name) WHERE nspname = '{schema}'
"""
_OURS = {"format", "streams", "chunks", "brief"}
_BEGINNING = """
    SELECT pg_advisory_xact_lock(:LOCK);
    DO $$ DECLARE _version integer := 0; BEGIN
        IF EXISTS ({contents}) THEN
            SELECT version INTO _version FROM "{schema}".format;
        END IF;
        IF _version != {version} THEN
            RAISE 'Another worker has migrated the store.' USING ERRCODE = '{moved_on}';
        END IF;
        IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = '{schema}') THEN
            CREATE SCHEMA "{schema}";
        ELSIF NOT has_schema_privilege('{schema}', 'USAGE') THEN  -- search_path would just skip it
            RAISE 'permission denied for schema {schema}' USING ERRCODE = 'insufficient_privilege';
        END IF;
    END $$;
    SET LOCAL search_path = "{schema}", pg_temp;
    SET LOCAL check_function_bodies = off;
    DO $$ DECLARE _old text; BEGIN
        SELECT string_agg(oid::regprocedure::text, ', ') INTO _old FROM pg_proc
        WHERE pronamespace = '"{schema}"'::regnamespace AND proname NOT IN ('brief', 'same');
        IF _old IS NOT NULL AND {version} > 0 THEN
            EXECUTE 'DROP FUNCTION ' || _old;
        END IF;
    END $$;
"""
# A routine's plans outlast the sizes that its tables had when they were made. So it is told to
# take the index, unless it is planned anew for each call. At the default of 1,000 rows, a join of
# two routines would seem worth compiling, which takes a hundred times as long as running it.
_END = """
    DO $$ DECLARE _it record; BEGIN
        FOR _it IN
            SELECT oid::regprocedure AS name, proname ~ '^survey_' AS anew, proretset
            FROM pg_proc
            WHERE pronamespace = '"{schema}"'::regnamespace
              AND proname ~ '^(commit_|read_|survey_)'
        LOOP
            EXECUTE 'ALTER FUNCTION ' || _it.name
                || CASE WHEN _it.proretset THEN ' ROWS 5' ELSE '' END
                || ' SET search_path = "{schema}", pg_temp SET jit = off'
                || CASE WHEN _it.anew THEN ' SET plan_cache_mode = force_custom_plan'
                   ELSE ' SET plan_cache_mode = force_generic_plan SET enable_seqscan = off'
                     || ' SET enable_bitmapscan = off SET enable_hashjoin = off'
                     || ' SET enable_mergejoin = off' END;
        END LOOP;
    END $$;
    UPDATE format SET version = {latest};
"""


def channel_of(schema: str) -> str:
    return f"perdure {schema}"


async def prepare(database: Database, connection: Connection, create: bool) -> None:
    name, schema = database.address.shown, database.address.schema
    await _check_server(name, connection)
    while (version := await _version(name, schema, connection)) < FORMAT_VERSION:
        if not (version or create):
            raise NotFound(f"There is no store at {name} yet.")
        try:
            # One message, and so one transaction that needs nothing more from us.
            await connection.execute(migration(schema, version))
        except asyncpg.PostgresError as error:
            if error.sqlstate != _MOVED_ON:
                raise


def migration(schema: str, version: int) -> str:
    contents = _CONTENTS.format(schema=schema)
    steps = [f"format_{number}" for number in range(version + 1, FORMAT_VERSION + 1)]
    parts = [
        _BEGINNING.format(schema=schema, version=version, contents=contents, moved_on=_MOVED_ON),
        *map(_file, [*steps, *_ROUTINES]),
        _END.format(schema=schema, latest=FORMAT_VERSION),
    ]
    channel = channel_of(schema)
    lock = int.from_bytes(sha256(channel.encode()).digest()[:7])
    constants = _CONSTANTS | {"CHANNEL": channel, "LOCK": lock}

    def literal(name: re.Match[str]) -> str:
        value = constants[name[1]]
        return f"'{value}'" if isinstance(value, str) else f"({value})"

    return re.sub(r"(?<!:):([A-Z][A-Z_]+)", literal, "\n".join(parts))


def _file(name: str) -> str:
    return (resources.files(__package__) / "sql" / f"{name}.sql").read_text("utf-8")


async def _check_server(name: str, connection: Connection) -> None:
    major = connection.get_server_version().major
    if major < OLDEST_SERVER:
        raise StoreError(f"{name} is PostgreSQL {major}. perdure needs {OLDEST_SERVER} or later.")
    ((encoding, isolation),) = await connection.fetch(
        "SELECT current_setting('server_encoding'), current_setting('transaction_isolation')"
    )
    if encoding != "UTF8":
        raise StoreError(f"{name} has the encoding {encoding}. Create a database with UTF8.")
    if isolation != "read committed":
        raise StoreError(
            f"{name} begins transactions as {isolation}, where perdure's locks do not hold. Run: "
            "ALTER ROLE name SET default_transaction_isolation = 'read committed'"
        )


async def _version(name: str, schema: str, connection: Connection) -> int:
    contents = {it for (it,) in await connection.fetch(_CONTENTS.format(schema=schema))}
    if not contents:
        return 0
    if not contents >= _OURS:
        raise StoreError(
            f"The schema {schema} of {name} is not a perdure store, and was left as it is. "
            "Name one that is empty or does not exist yet, with ?schema=NAME."
        )
    version = int(await connection.fetchval(f'SELECT max(version) FROM "{schema}".format') or 0)
    if not 0 < version <= FORMAT_VERSION:
        raise StoreError(
            f"{name} was written by a newer version of perdure (store format {version}; this "
            f"version reads up to {FORMAT_VERSION}), and was left as it is. Upgrade perdure."
        )
    return version
