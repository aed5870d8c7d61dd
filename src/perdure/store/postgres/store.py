"""The store port. Each call is one statement, which runs a routine in the store's own schema."""

import asyncio
import contextlib
import os
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec

from perdure.errors import NotFound, UsageError
from perdure.store.operations import Operation, Renew
from perdure.store.port import DEFAULT_IDLE_MS, Hint, Traits
from perdure.store.postgres import batches, connections, guests, plain, schema
from perdure.store.postgres.address import LISTEN_VARIABLE, Address
from perdure.store.postgres.batches import Batch
from perdure.store.postgres.connections import Database, NotPlain, Pool
from perdure.store.postgres.hints import Listener, Poller
from perdure.store.postgres.shared import PostgresTransaction
from perdure.store.records import (
    Chunk,
    DeadLetter,
    Gate,
    Inbox,
    Message,
    Note,
    Page,
    QueueInfo,
    ScheduleRecord,
    Selection,
    StreamRecord,
    Subscription,
    Survey,
    Topic,
)
from perdure.store.rows import MOST_FINDINGS, finding, record_of

_READERS = 3
_TRANSACTIONS = 4


class PostgresStore:
    traits = Traits(poll_s=1.0, slow_poll_s=3.0, remote=True)

    def __init__(self, database: Database, direct: Database | None, identity: str) -> None:
        self._database = database
        self._identity = identity
        self._schema = f'"{database.address.schema}"'
        self._append = plain.LONE_APPEND.format(schema=self._schema)
        self._writer = Pool(database, 1)
        self._readers = Pool(database, _READERS)
        self._transactions = Pool(database, _TRANSACTIONS)
        self._name = secrets.token_hex(8)
        self._writing = asyncio.Lock()
        self._failures = 0
        self._abandoned: list[str] = []
        channel = schema.channel_of(database.address.schema)
        self._hints = Poller() if direct is None else Listener(direct, channel, self._name)

    @classmethod
    async def open(cls, url: str, create: bool, listen: str | None = None) -> "PostgresStore":
        database = Database(Address.parse(url))
        connection = await database.connect()
        try:
            with database.translating(), database.watching(connection):
                await schema.prepare(database, connection, create)
                query = guests.IDENTITY.format(schema=database.address.schema)
                identity = await connection.fetchval(query)
        finally:
            await connections.close(connection)
        listen = listen or os.environ.get(LISTEN_VARIABLE)
        direct = None if database.pooled else database
        if listen and database.pooled:
            direct = await _direct(listen, query, identity)
        return cls(database, direct, identity)

    async def commit(self, operations: Sequence[Operation[Any]]) -> list[Any]:
        if (values := plain.lone_append(operations)) is not None:
            self._hints.active()
            if rows := await self._writer.fetch(self._append, *values):
                return [rows[0][0]]
        async with self._writing:
            sender = f"{self._name}.{self._failures}"
            try:
                answer = await self._send(operations, sender)
            except BaseException:
                # It may still be on its way. The next commit waits for it, or else shuts it out.
                self._failures += 1
                self._abandoned = [*self._abandoned[-999:], sender]
                raise
            self._abandoned = []
        if not all(type(it) is Renew for it in operations):
            self._hints.active()
        return answer

    async def _send(self, operations: Sequence[Operation[Any]], sender: str) -> list[Any]:
        query = f"SELECT {self._schema}.commit_all($1, $2, $3, $4, $5, $6)"
        simple = plain.Plain(operations)
        if simple and not self._abandoned and not (rest := Batch(simple.rest)).staged:
            values: tuple[object, ...] = (rest.text, rest.way, sender, (), *simple.values())
            with contextlib.suppress(NotPlain):
                ((answer,),) = await self._writer.fetch(query, *values)
                return simple.results(batches.results_of(answer))
        batch = Batch(operations)
        way = "alone" if self._abandoned else batch.way
        if not batch.staged:
            values = (batch.text, way, sender, self._abandoned, "[[], []]", b"")
            ((answer,),) = await self._writer.fetch(query, *values)
            return batches.results_of(answer)
        transaction = PostgresTransaction(self._database, self._writer, sender, DEFAULT_IDLE_MS)
        await transaction.begin()
        try:
            results = await transaction.send(batch, way, self._abandoned)
            await transaction.commit()
        finally:
            await transaction.rollback()
        return results

    async def begin(self, idle_ms: int = DEFAULT_IDLE_MS) -> PostgresTransaction:
        transaction = PostgresTransaction(self._database, self._transactions, self._name, idle_ms)
        await transaction.begin()
        self._hints.active()
        return transaction

    def enlist(self, connection: object, operations: Sequence[Operation[Any]]) -> list[Any]:
        return guests.enlist(connection, self._database.address, self._identity, operations)

    async def identity(self) -> str:
        query = f"SELECT replace(store::text, '-', '') FROM {self._schema}.format"
        return str((await self._readers.fetch(query))[0][0])

    async def floor(self) -> int:
        return int((await self._call("read_floor()"))[0][0])

    async def survey(
        self, node: str, routes: Sequence[str], gates: Sequence[Gate] = (), now: int = 0
    ) -> Survey:
        rows = await self._call(
            f"read_flagged($1) RIGHT JOIN {self._schema}.read_outlook($1, $2, $3, $4) ON true",
            *(node, routes, _json(gates), now),
        )
        next_wake, suspects, lapsed, peers = rows[0][-4:]
        flagged = [record_of(row) for row in rows if row["id"] is not None]
        return Survey(flagged, next_wake, suspects, [], lapsed, peers)

    async def find(self, keys: Sequence[str]) -> list[StreamRecord]:
        possible = [key for key in keys if "\0" not in key]
        return [record_of(row) for row in await self._call("read_latest($1)", possible)]

    async def generation(self, key: str, number: int) -> StreamRecord | None:
        return next(map(record_of, await self._call("read_generation($1, $2)", key, number)), None)

    async def scan(self, selection: Selection, after: int | None, limit: int) -> list[StreamRecord]:
        rows = await self._call("survey_streams($1, $2, $3)", _json(selection), after, limit)
        return [record_of(row) for row in rows]

    async def count(self) -> int:
        query = f"SELECT coalesce(sum(length), 0) FROM {self._schema}.streams"
        return int((await self._readers.fetch(query, patient=True))[0][0])

    async def page(self, row: int, after: int) -> Page:
        rows = await self._call(
            f"read_stream($1) LEFT JOIN {self._schema}.read_chunks($1, $2) WITH ORDINALITY ON true "
            "ORDER BY ordinality",
            *(row, after),
        )
        if not rows:
            raise NotFound("The execution has just been removed from the store.")
        chunks = [Chunk(it["sequence"], it["body"]) for it in rows if it["body"] is not None]
        return Page(record_of(rows[0]), chunks, more=0 < len(chunks) < len(rows))

    async def chunk(self, row: int, sequence: int) -> Chunk | None:
        rows = await self._call("read_chunk($1, $2)", row, sequence)
        return next((Chunk(it["sequence"], it["body"]) for it in rows), None)

    async def inbox(self, key: str, limit: int) -> Inbox:
        rows = await self._call("read_inbox($1, $2)", key, limit)
        messages = [
            Message(message_id, addressee, hlc, body, urgent)
            for _, _, message_id, addressee, hlc, urgent, body in rows
            if body is not None
        ]
        return Inbox(messages, more=len(messages) < len(rows))

    async def unread(self, key: str) -> int:
        schema = self._schema
        query = f"SELECT count(*) FROM {schema}.inbox WHERE {schema}.same(recipient, $1)"
        return int((await self._readers.fetch(query, key, patient=True))[0][0])

    async def notes(self, key: str, topic: Topic, name: str | None, start: int) -> list[Note]:
        rows = await self._call("read_notes($1, $2, $3, $4)", key, topic, name, start)
        return [Note(key, topic, it["name"], it["value"], it["position"]) for it in rows]

    async def news(self, mark: int | None) -> tuple[list[str] | None, int]:
        ((keys, mark),) = await self._call("read_news($1)", mark)
        return keys, mark or 0

    async def queues(self) -> list[QueueInfo]:
        query = f"""
            SELECT queue, count(*) FILTER (WHERE state = 'delayed'),
                   count(*) FILTER (WHERE state = 'waiting'),
                   count(*) FILTER (WHERE state = 'running')
            FROM {self._schema}.queued WHERE queue != '' GROUP BY queue
            ORDER BY queue COLLATE "C"
        """
        return [QueueInfo(*row) for row in await self._readers.fetch(query, patient=True)]

    async def schedules(self) -> list[ScheduleRecord]:
        fields = "name, spec, cursor, paused, last_key, since"
        query = f'SELECT {fields} FROM {self._schema}.schedules ORDER BY name COLLATE "C"'
        return [ScheduleRecord(*row) for row in await self._readers.fetch(query)]

    async def source(self, digest: str) -> bytes | None:
        query = f"SELECT body FROM {self._schema}.sources WHERE digest = $1"
        return next((body for (body,) in await self._readers.fetch(query, digest)), None)

    async def subscriptions(
        self, topic: str, correlation: str | None = None, key: str | None = None
    ) -> list[Subscription]:
        if "\0" in f"{correlation}{key}":
            return []
        rows = await self._call("survey_subscriptions($1, $2, $3)", topic, correlation, key)
        return [Subscription(*row[1:-1]) for row in rows]

    async def dead_letters(self, after: int = 0, id: str | None = None) -> list[DeadLetter]:
        rows = await self._call("read_dead_letters($1, $2)", after, id)
        return [DeadLetter(letter, body, row) for row, letter, body in rows]

    async def audit(self) -> list[str]:
        return [finding(*row) for row in await self._call("survey_faults($1)", MOST_FINDINGS)]

    async def backup(self, destination: Path) -> None:
        raise UsageError(
            "A PostgreSQL store is backed up with its database. For this one alone, run: "
            f"pg_dump --schema={self._database.address.schema} --format=custom"
        )

    async def changed(self) -> Hint:
        return await self._hints.next()

    async def close(self) -> None:
        pools = (self._writer, self._readers, self._transactions)
        await asyncio.gather(self._hints.close(), *(pool.close() for pool in pools))

    async def _call(self, routine: str, *values: object) -> list[Any]:
        query = f"SELECT * FROM {self._schema}.{routine}"
        return await self._readers.fetch(query, *values, patient=routine.startswith("survey_"))


async def _direct(url: str, query: str, identity: str) -> Database:
    """Hints from the wrong place would fail in silence, so that is checked now."""
    direct = Database(Address.parse(url))
    connection = await direct.connect()
    try:
        found = None if direct.pooled else await connection.fetchval(query)
    except connections.FAILURES as error:
        if connections.is_passing(error):
            raise direct.translated(error) from None
        found = None
    finally:
        await connections.close(connection)
    if found != identity:
        raise UsageError(
            f"Cannot listen at {direct.address.shown}. It must lead to the store's own database, "
            "and not through a pooler."
        )
    return direct


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()
