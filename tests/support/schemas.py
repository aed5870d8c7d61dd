"""Schemas for tests' stores. Making one takes longer than most tests, so one is kept for many."""

import itertools

import psycopg

from perdure.store.postgres.address import Address
from perdure.store.postgres.schema import migration
from tests.support.stores import connection_to

_KEPT = "kept"
# A killed worker's last commit may still be running, and must not land in the next test's store.
_END_SESSIONS = """
    SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
    WHERE backend_type = 'client backend' AND pid != pg_backend_pid() AND xact_start IS NOT NULL
"""
_NAMED = "SELECT nspname FROM pg_namespace WHERE nspname ~ %s"
# TRUNCATE makes a new file for each table and index, which is slow unless there is much to delete.
_EMPTY = """
    DO $$ DECLARE _it record; BEGIN
        FOR _it IN
            SELECT oid::regclass AS name, pg_relation_size(oid) AS size FROM pg_class
            WHERE relnamespace = '{schema}'::regnamespace AND relkind = 'r' AND relname != 'format'
        LOOP
            CONTINUE WHEN _it.size = 0;
            EXECUTE CASE WHEN _it.size > 65536 THEN 'TRUNCATE ' ELSE 'DELETE FROM ' END || _it.name;
        END LOOP;
        PERFORM setval(oid, 1, false) FROM pg_class
        WHERE relnamespace = '{schema}'::regnamespace AND relkind = 'S';
    END $$
"""


def empty(url):
    with connection_to(url) as db:
        db.execute(_EMPTY.format(schema=Address.parse(url).schema))


class Schemas:
    def __init__(self, url):
        self._url = url
        self._numbers = itertools.count()
        self._lent = []

    def __enter__(self):
        self._db = self._connect()
        self._db.execute(migration(_KEPT, 0))
        return self

    def __exit__(self, *_):
        self._db.close()

    def kept(self):
        """The name of an empty store."""
        self._lent.append(_KEPT)
        return _KEPT

    def unused(self):
        """A name that is free, as are those that add an underscore and more to it."""
        self._lent.append(f"test_{next(self._numbers)}")
        return self._lent[-1]

    def tidy(self):
        """After each test. Its own tables, if it made any, are in `public`."""
        try:
            self._db.execute(_END_SESSIONS)
        except psycopg.OperationalError:  # the test has cut every connection
            self._db = self._connect()
            self._db.execute(_END_SESSIONS)
        while self._lent:
            if (name := self._lent.pop()) == _KEPT:
                self._db.execute(_EMPTY.format(schema=name))
                continue
            for (made,) in self._db.execute(_NAMED, [f"^{name}(_|$)"]).fetchall():
                self._db.execute(f"DROP SCHEMA {made} CASCADE")
        self._db.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")

    def _connect(self):
        return psycopg.connect(self._url, autocommit=True, prepare_threshold=None)
