"""The way in, for every link: parse, check the clock, commit. Only then may a link acknowledge."""

import asyncio
import functools
import logging
from collections.abc import Mapping
from hashlib import sha256
from typing import Literal, NamedTuple

from perdure.bus import events, translation
from perdure.bus.events import Event, Wire
from perdure.bus.link import Link
from perdure.bus.skew import SkewWatch
from perdure.bus.translation import RELAY
from perdure.engine.node import Node
from perdure.engine.patience import persevere
from perdure.errors import BadValue
from perdure.journal import failures
from perdure.journal.system import SystemDegraded
from perdure.store.operations import REPEATED, Post, Refusal
from perdure.workflows import letters, messages

log = logging.getLogger("perdure")


class Verdict(NamedTuple):
    outcome: Literal["accepted", "duplicate", "refused"]
    """One of this store's own events that has come back is a duplicate."""
    id: str
    topic: str
    reason: str = ""
    letter: str = ""
    """The id of the dead letter that a refused event has become."""


class Intake:
    def __init__(self, node: Node, link: Link, source: str) -> None:
        self.engine = node.engine
        self.source = source
        """The `source` of this store's own events."""
        self._node = node
        self._link = link
        self._skew = SkewWatch(link, node.engine.clock, functools.partial(self.degraded, "clock"))
        self._turn = asyncio.Lock()
        self._posting: set[tuple[str, str]] = set()

    async def take(
        self,
        headers: Mapping[str, str],
        body: bytes,
        topic: str | None = None,
        arrived_at: int | None = None,
        once: str = "",
    ) -> Verdict:
        """Whatever the verdict, it is durable. Events that are taken together keep their order.

        Without a `topic`, that is the event's subject or else its type, whichever the link
        receives. `arrived_at` is when a broker got it. Any event loop may call this. It waits out
        the store's outages, and raises `PerdureError` if the runtime stops or its codec fails.
        `once` tells a repeat on this link, where the event's id and topic cannot be trusted to.
        """
        taking = self._take(Wire(events.relevant(headers), body), topic or "", arrived_at, once)
        if asyncio.get_running_loop() is self.engine.loop:
            return await taking
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(taking, self.engine.loop))

    def degraded(self, scope: Literal["transport", "clock"], reason: str) -> None:
        reason = f"Link {self._link.name!r}: {reason}"
        self._node.system.record(SystemDegraded(reason, scope, [], "wait"))

    async def _take(self, wire: Wire, topic: str, arrived_at: int | None, once: str) -> Verdict:
        link, event = self._link, None
        try:
            if len(wire.body) > link.max_size:
                raise BadValue(
                    f"It has {len(wire.body):,} bytes, past the link's max_size of "
                    f"{link.max_size:,}."
                )
            event = events.decode(wire)
            topic = topic or translation.topic_of(event, link.receive)
            if event.text("source") == self.source:
                return Verdict("duplicate", event.text("id"), topic)
            if not link.receive.match(topic):
                raise BadValue(f"The link does not receive the topic {topic!r:.200}.")
            self._skew.merge(event, arrived_at)
            is_new = await self._commit(topic, event, once)
        except BadValue as error:
            return await self._bury(wire, topic, event, str(error))
        link.tally.received += is_new
        link.tally.duplicates += not is_new
        return Verdict("accepted" if is_new else "duplicate", event.text("id"), topic)

    async def _commit(self, topic: str, event: Event, once: str) -> bool:
        """False if it has been committed before."""
        engine, link = self.engine, self._link
        async with self._turn:  # the look for a receipt must not let a later event overtake
            operation = translation.incoming(engine, link.name, topic, event, link.remember_ms)
            if isinstance(operation, Post):
                key, receipt = name = operation.message.to, operation.message.id
                is_new = name not in self._posting
                if await persevere(engine.store.notes, key, "receipt", receipt, 0):
                    return False
            elif once:
                operation.receipt_scope = RELAY + link.name
                operation.receipt = sha256(once.encode()).hexdigest()[:32]
        if not isinstance(operation, Post):
            return await engine.submit(operation) != REPEATED
        self._posting.add(name)
        try:
            refusal = await engine.submit(operation)
        finally:
            self._posting.discard(name)
        if refusal is Refusal.UNKNOWN:
            raise translation.unknown_key(key)
        if refusal is Refusal.CLOSED:
            raise translation.finished_key(key)
        return is_new

    async def _bury(self, wire: Wire, topic: str, event: Event | None, reason: str) -> Verdict:
        engine, link, topic = self.engine, self._link, failures.storable(topic)
        if event is None:
            event_id, name = "", sha256(messages.encode([topic, *wire])).hexdigest()
        else:
            event_id, name = event.text("id"), translation.digest_of(topic, event)
        letter = letters.Letter("receive", link.name, topic, reason, engine.clock.now(), event_id)
        letter.headers, letter.body = wire
        letter.receive, letter.remember_ms = [*link.receive], link.remember_ms
        bury = letters.bury(name, letter, engine.sealer)
        await engine.committer.submit(bury)
        link.tally.dead_letters += 1
        log.warning(
            "The link %r refused an event on %r, now the dead letter %s. %s",
            *(link.name, topic, bury.letter.id, letter.reason),
        )
        return Verdict("refused", event_id, topic, letter.reason, bury.letter.id)
