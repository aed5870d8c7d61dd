"""Publish and subscribe as SQL.

A message stays in its table until a stream has accepted it. If its subscription ends first, it is
offered again, so it is neither lost nor received twice.
"""

import sqlite3
from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from perdure.clock import physical_ms
from perdure.store import operations as op
from perdure.store.records import READY, TAP, Message, Publication, Subscription
from perdure.store.sqlite.transaction import Transaction

_SWEPT_PER_PUBLISH = 16
_FIELDS = "publication, topic, correlation, hlc, body, expires_at, conversation"


class _Taker(NamedTuple):
    key: str
    name: str
    mode: str
    since: int


def publish(tx: Transaction, publish: op.Publish) -> int:
    publication = publish.publication
    if publication.broadcast and not publish.receipt and not _may_be_heard(tx, publication.topic):
        return 0
    now = physical_ms(publication.hlc)
    name = (publish.receipt_scope or publication.topic, publish.receipt)
    _sweep(tx, now)
    if not publish.receipt:
        return _spread(tx, publication, now)
    query = "SELECT takers FROM perdure_receipts WHERE topic = ? AND publication = ? AND until > ?"
    for (takers,) in tx.run(query, (*name, now)).fetchall():
        return op.REPEATED if publish.tells_repeat else int(takers)
    takers = _spread(tx, publication, now)
    query = "INSERT OR REPLACE INTO perdure_receipts VALUES (?, ?, ?, ?)"
    tx.run(query, (*name, publish.receipt_until, takers))
    return takers


def subscribe(tx: Transaction, subscribe: op.Subscribe) -> None:
    new = subscribe.subscription
    added = tx.run(
        """
        INSERT OR IGNORE INTO perdure_subscriptions
            (key, name, topic, correlation, mode, broadcast, conversation, since, note)
        VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)
        """,
        (
            *(new.key, new.name, new.topic, new.correlation, new.mode),
            *(new.broadcast, new.conversation, new.since, new.note),
        ),
    )
    if not added.rowcount or new.broadcast:
        return
    # All at once, or each new subscription would have to pass over them.
    tx.run("DELETE FROM perdure_published WHERE key IS NULL AND expires_at <= ?", (new.since,))
    # One query for each conversation, so that an index gives the oldest first.
    limit = 1 if new.mode == "once" else -1
    found = [
        row
        for conversation in {"", new.conversation}
        for row in tx.run(
            f"""
            SELECT hlc, id, {_FIELDS} FROM perdure_published
            INDEXED BY perdure_published_{"waiting" if new.correlation else "in_order"}
            WHERE key IS NULL AND topic = ?1 AND conversation = ?2
              AND {"correlation = ?3" if new.correlation else "?3 = ''"}
            ORDER BY hlc LIMIT ?4
            """,
            (new.topic, conversation, new.correlation, limit),
        )
    ]
    for _, row, *fields in sorted(found)[: 1 if new.mode == "once" else None]:
        tx.run("DELETE FROM perdure_published WHERE id = ?", (row,))
        _give(tx, _publication(fields), _Taker(new.key, new.name, new.mode, new.since))


def accept(tx: Transaction, accept: op.Accept) -> None:
    query = "DELETE FROM perdure_published WHERE key = ? AND name = ? AND publication = ?"
    tx.run(query, (accept.key, accept.name, accept.publication))


def unsubscribe(tx: Transaction, gone: op.Unsubscribe) -> None:
    for publication in _remove(tx, gone.key, [gone.name]):
        _offer(tx, publication, gone.now, again=True)


def enrol(tx: Transaction, enrol: op.Enrol) -> None:
    key, kept = enrol.opening.identity.key, {it.name for it in enrol.subscriptions}
    if kept:
        tx.do(enrol.opening)
    returned = _remove(tx, key, [name for name in _names(tx, key) if name not in kept])
    if returned:  # its owner may have read them, and must not start them as well
        query = f"UPDATE perdure_streams SET epoch = epoch + 1, wake_at = {READY} WHERE key = ?"
        tx.run(query, (key,))
    for subscription in enrol.subscriptions:
        subscribe(tx, op.Subscribe(subscription))
    for publication in returned:
        starts = _starts(tx, publication)
        for heir in (it for it in starts if it.key == key):  # the others have had it
            _give(tx, publication, heir)
        if not starts:
            _offer(tx, publication, enrol.now, again=True)


def leave(tx: Transaction, key: str, now: int) -> None:
    """The key has ended."""
    for publication in _remove(tx, key, _names(tx, key)):
        _offer(tx, publication, now, again=True)


def waiting(
    db: sqlite3.Connection, topic: str, correlation: str | None, key: str | None
) -> list[Subscription]:
    # The plus keeps a search by key off the index of topics.
    query = f"""
        SELECT key, name, topic, correlation, mode, broadcast, conversation, since, note
        FROM perdure_subscriptions WHERE NOT served AND {"+" if key else ""}topic = :topic
    """
    if correlation is not None:
        query += " AND correlation = :correlation"
    if key is not None:
        query += """
            AND (key = :key OR key BETWEEN :key || '~0' AND :key || '~:')
            AND substr(key, length(:key) + 1) NOT GLOB '*[^0-9.~]*'
        """
    values = {"topic": topic, "correlation": correlation, "key": key}
    return [Subscription(*row) for row in db.execute(f"{query} ORDER BY id", values)]


def _may_be_heard(tx: Transaction, topic: str) -> bool:
    query = "SELECT 1 FROM perdure_subscriptions WHERE NOT served AND topic IN (?, ?) LIMIT 1"
    return tx.run(query, (topic, TAP)).fetchone() is not None


def _spread(tx: Transaction, it: Publication, now: int) -> int:
    query = """
        SELECT key, name, min(id) FROM perdure_subscriptions
        WHERE NOT served AND topic = ? AND key != ? AND instr(?, correlation) = 1 GROUP BY key
    """
    for key, name, _ in (
        [] if it.conversation else tx.run(query, (TAP, it.not_to, it.topic)).fetchall()
    ):
        tx.do(op.Post(Message(f"{it.id} {name}", key, it.hlc, it.body)))
    if it.overheard:
        heard = replace(it, broadcast=True)
        for taker in _matching(tx, heard, "broadcast", -1):
            _give(tx, heard, taker)
    return _offer(tx, it, now)


def _offer(tx: Transaction, publication: Publication, now: int, again: bool = False) -> int:
    """What is offered `again` may have expired. It is then only for those who came in time."""
    if publication.broadcast:
        takers = _matching(tx, publication, "1", -1)
    else:
        last = max(publication.expires_at - 1, physical_ms(publication.hlc))
        found = _matching(tx, publication, "mode != 'start'", 1)
        takers = [it for it in found if not again or it.since <= last][:1]
        takers = takers or _starts(tx, publication)
    for taker in takers:
        _give(tx, publication, taker)
    if not takers and publication.expires_at > now:
        _keep(tx, publication, None, None)
        tx.saw(publication.hlc)
    return len(takers)


def _starts(tx: Transaction, publication: Publication) -> list[_Taker]:
    return _matching(tx, publication, "mode = 'start'", -1)


def _matching(tx: Transaction, publication: Publication, test: str, limit: int) -> list[_Taker]:
    """Oldest first, but those that name its correlation key before those that take any."""
    private = publication.conversation
    return [
        _Taker(*row)
        for correlation in dict.fromkeys([publication.correlation, ""])
        for row in tx.run(
            f"""
            SELECT key, name, mode, since FROM perdure_subscriptions
            INDEXED BY perdure_subscriptions_{"by_conversation" if private else "waiting"}
            WHERE NOT served AND topic = ?1 AND correlation = ?2 AND {test}
              AND {"conversation = ?3" if private else "?3 = ''"}
              AND coalesce(broadcast, ?4) = ?4 AND key != ?5
            ORDER BY id LIMIT ?6
            """,
            (
                *(publication.topic, correlation, private),
                *(publication.broadcast, publication.not_to, limit),
            ),
        ).fetchall()
    ]


def _give(tx: Transaction, publication: Publication, taker: _Taker) -> None:
    key, name, mode, _ = taker
    if mode == "once":
        query = "UPDATE perdure_subscriptions SET served = 1 WHERE key = ? AND name = ?"
        tx.run(query, (key, name))
    if not publication.broadcast:
        _keep(tx, publication, key, name)
    tx.do(op.Post(Message(f"{publication.id} {name}", key, publication.hlc, publication.body)))


def _keep(tx: Transaction, it: Publication, key: str | None, name: str | None) -> None:
    tx.run(
        f"INSERT INTO perdure_published ({_FIELDS}, key, name) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (
            *(it.id, it.topic, it.correlation, it.hlc, it.body),
            *(it.expires_at, it.conversation, key, name),
        ),
    )


def _publication(fields: Sequence[Any]) -> Publication:
    *first, conversation = fields
    return Publication(*first, conversation=conversation)  # type: ignore[misc]


def _names(tx: Transaction, key: str) -> list[str]:
    query = "SELECT name FROM perdure_subscriptions WHERE key = ?"
    return [name for (name,) in tx.run(query, (key,)).fetchall()]


def _remove(tx: Transaction, key: str, names: Sequence[str]) -> list[Publication]:
    """Gives the messages that they had not accepted, oldest first."""
    returned = []
    for name in names:
        tx.run("DELETE FROM perdure_subscriptions WHERE key = ? AND name = ?", (key, name))
        given = "FROM perdure_published WHERE key = ? AND name = ?"
        for fields in tx.run(f"SELECT {_FIELDS} {given}", (key, name)).fetchall():
            returned.append(publication := _publication(fields))
            query = "DELETE FROM perdure_inbox WHERE recipient = ? AND message_id = ?"
            tx.run(query, (key, f"{publication.id} {name}"))
        tx.run(f"DELETE {given}", (key, name))
    return sorted(returned, key=lambda it: it.hlc)


def _sweep(tx: Transaction, now: int) -> None:
    """Each publication clears away more than it can leave behind."""
    tx.run(
        """
        DELETE FROM perdure_published WHERE id IN (
            SELECT id FROM perdure_published WHERE key IS NULL AND expires_at <= ? LIMIT ?
        )
        """,
        (now, _SWEPT_PER_PUBLISH),
    )
    tx.run(
        """
        DELETE FROM perdure_receipts WHERE (topic, publication) IN (
            SELECT topic, publication FROM perdure_receipts WHERE until <= ? LIMIT ?
        )
        """,
        (now, _SWEPT_PER_PUBLISH),
    )
