"""Which waiting streams a queue's limits let start. This only reads.

The lowest priority number goes first. Among equals, partitions take turns, and within a
partition the oldest goes first. The cost follows what is running and what is admitted, and not
what is waiting.
"""

import contextlib
import heapq
import itertools
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from perdure.store.records import Gate, RateLimit

_RUNNING = "FROM perdure_queued WHERE state = 'running' AND queue = ?"


class Pick(NamedTuple):
    priority: int
    row: int
    route: str
    partition: str


class Start(NamedTuple):
    """Starts are numbered, so that counting those of a period takes two lookups."""

    number: int
    at: int


def last_start(db: sqlite3.Connection, queue: str, partition: str | None = None) -> Start:
    return _start(db, queue, partition, "DESC", -1) or Start(0, 0)


def _start(
    db: sqlite3.Connection, queue: str, partition: str | None, order: str, after: int
) -> Start | None:
    number, part = ("in_queue", "?3 IS NULL") if partition is None else ("in_part", "part = ?3")
    found = db.execute(
        f"SELECT {number}, at FROM perdure_starts WHERE queue = ?1 AND at > ?2 AND {part} "
        f"ORDER BY at {order}, rowid {order} LIMIT 1",
        (queue, after, partition),
    ).fetchone()
    return None if found is None else Start(*found)


def budgets(
    db: sqlite3.Connection, node: str, routes: Sequence[str], gates: Sequence[Gate], limit: int
) -> Iterator[tuple[Sequence[str], int]]:
    """Routes, and how many of their admitted streams the node may take over, if it may at all."""
    limited: set[str] = set()
    for gate in gates:
        if gate.worker_concurrency is not None:
            limited.update(gate.routes)
            if (room := gate.worker_concurrency - _running_on(db, gate.queue, node)) > 0:
                yield gate.routes, min(room, limit)
    yield [route for route in routes if route not in limited], limit


class Plan:
    def __init__(self, db: sqlite3.Connection, gate: Gate, node: str, now: int, limit: int) -> None:
        self.picks: list[Pick] = []
        self.retry_at: int | None = None
        """When a rate limit that is holding work back will next let some start."""
        self.throttled: dict[str, int] = {}
        """Partitions that were passed over for their rate, and until when."""
        self._db = db
        self._gate = gate
        self._now = now
        if (room := self._room(node, limit)) > 0:
            self._choose(room)

    def _room(self, node: str, room: int) -> int:
        gate = self._gate
        if gate.concurrency is not None:
            room = min(room, gate.concurrency - self._count(_RUNNING, gate.queue))
        if gate.worker_concurrency is not None and room > 0:
            room = min(room, gate.worker_concurrency - _running_on(self._db, gate.queue, node))
        if gate.rate is not None and room > 0:
            room = min(room, self._starts_left(gate.rate))
        return room

    def _room_in(self, partition: str, room: int) -> int:
        gate, where = self._gate, (self._gate.queue, partition)
        if gate.partition_concurrency is not None:
            running = self._count(f"{_RUNNING} AND part = ?", *where)
            room = min(room, gate.partition_concurrency - running)
        if gate.partition_rate is not None and room > 0:
            room = min(room, self._starts_left(gate.partition_rate, partition))
        return room

    def _choose(self, room: int) -> None:
        with contextlib.ExitStack() as cursors:

            def rows(query: str, *values: object) -> sqlite3.Cursor:
                return cursors.enter_context(contextlib.closing(self._db.execute(query, values)))

            def line_of(partition: str, most: int) -> Iterator[Pick]:
                query = """
                    SELECT priority, stream, route, part FROM perdure_queued
                    WHERE state = 'waiting' AND route = ? AND part = ? ORDER BY priority, stream
                """
                lines = [rows(query, route, partition) for route in self._gate.routes]
                return itertools.starmap(Pick, itertools.islice(heapq.merge(*lines), most))

            query = """
                SELECT priority, turn, head, part FROM perdure_lanes
                WHERE route = ? AND rests_until = 0 ORDER BY priority, turn, head
            """
            lines: list[Iterator[Pick]] = []
            seen = set()
            for *_, partition in heapq.merge(*(rows(query, route) for route in self._gate.routes)):
                if partition not in seen:
                    seen.add(partition)
                    if (most := self._room_in(partition, room)) > 0:
                        lines.append(line_of(partition, most))
                    if len(lines) == room:
                        break
            self.picks = list(itertools.islice(_in_turns(lines), room))

    def _starts_left(self, rate: RateLimit, partition: str | None = None) -> int:
        queue, since = self._gate.queue, self._now - rate.period_ms
        oldest = _start(self._db, queue, partition, "ASC", since)
        if oldest is None:
            return rate.starts
        left = rate.starts - (last_start(self._db, queue, partition).number - oldest.number + 1)
        if left <= 0:
            free_at = oldest.at + rate.period_ms
            self.retry_at = free_at if self.retry_at is None else min(self.retry_at, free_at)
            if partition is not None:
                self.throttled[partition] = free_at
        return left

    def _count(self, rows: str, *values: str) -> int:
        return int(self._db.execute(f"SELECT count(*) {rows}", values).fetchone()[0])


def _in_turns(lines: list[Iterator[Pick]]) -> Iterator[Pick]:
    """A line that has been served goes behind the others of its priority."""
    heap: list[tuple[int, int, Pick, Any]] = []
    turns = itertools.count()

    def queue_up(line: Iterator[Pick]) -> None:
        if (pick := next(line, None)) is not None:
            heapq.heappush(heap, (pick.priority, next(turns), pick, line))

    for line in lines:
        queue_up(line)
    while heap:
        _, _, pick, line = heapq.heappop(heap)
        yield pick
        queue_up(line)


def _running_on(db: sqlite3.Connection, queue: str, node: str) -> int:
    owner = "(SELECT owner FROM perdure_streams WHERE id = stream)"
    query = f"SELECT count(*) {_RUNNING} AND {owner} = ?"
    return int(db.execute(query, (queue, node)).fetchone()[0])
