"""What the operations of one transaction share."""

import sqlite3
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from perdure.store.operations import Operation, R
from perdure.store.sqlite.locks import Locks

Handlers = Mapping[type, Callable[["Transaction", Any], Any]]


class Transaction:
    def __init__(
        self, db: sqlite3.Connection, handlers: Handlers, locks: Locks, now_ms: int
    ) -> None:
        self.db = db
        self.run = db.execute
        self.run_many = db.executemany
        self.locks = locks
        self.now_ms = now_ms
        self._handlers = handlers
        self._floor = 0

    def apply(self, operations: Sequence[Operation[Any]]) -> list[Any]:
        results = [self._handlers[type(operation)](self, operation) for operation in operations]
        if self._floor:
            self.run("UPDATE perdure_clock SET floor = ?1 WHERE floor < ?1", (self._floor,))
        return results

    def do(self, effect: Operation[R]) -> R:
        result: R = self._handlers[type(effect)](self, effect)
        return result

    def saw(self, stamp: int) -> None:
        """Note a stamp that is now stored outside the streams that have an owner."""
        self._floor = max(self._floor, stamp)
