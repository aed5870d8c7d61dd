"""The store port on one SQLite file, which several processes of one machine may share."""

from perdure.store.sqlite.store import SqliteStore

__all__ = ["SqliteStore"]
