"""The way out. A link's outbox is the inbox of a stream with no entries, which taps the topics.

So a publication gets there in the transaction that commits it, one worker at a time sends it, and
it leaves only when the far side has it or it has become a dead letter.
"""

import asyncio
import logging
from collections import deque
from itertools import islice

from perdure.bus import translation
from perdure.bus.link import Link, NotNow, Refused
from perdure.bus.patterns import prefix_of
from perdure.bus.translation import RELAY
from perdure.engine.actor import Actor
from perdure.engine.engine import Engine
from perdure.engine.node import Node
from perdure.engine.residents import Route
from perdure.engine.stream import Stream
from perdure.engine.system import SYSTEM
from perdure.engine.tail import Tail
from perdure.errors import CodecError
from perdure.journal.sealing import PLAIN
from perdure.store.operations import Enrol
from perdure.store.records import READY, TAP, Identity, Message, Subscription
from perdure.workflows import letters, messages

log = logging.getLogger("perdure")

_Item = tuple[Message, messages.Published]


class Relay(Actor):
    def __init__(self, stream: Stream, engine: Engine, link: Link, source: str) -> None:
        self._stream = stream
        self._engine = engine
        self._link = link
        self._source = source
        self._waiting: deque[_Item] = deque()
        self._sending: asyncio.Task[None] | None = None

    def deliver(self, message: Message) -> bool:
        mail = messages.read(message, self._engine.sealer)
        assert isinstance(mail, messages.Published)
        if self._link.send.match(mail.topic):  # the store goes only by how a pattern begins
            self._stream.keep(message)
            self._waiting.append((message, mail))
            self._sending = self._sending or self._engine.spawn(self._send_all())
        return True

    def resume(self) -> None:
        self._stream.made_progress()  # it runs no code that could be what kills workers

    def close(self) -> None:
        if self._sending is not None:
            self._sending.cancel()

    @property
    def busy(self) -> bool:
        return self._sending is not None and self._link.tally.outage is None

    @property
    def wake_at(self) -> int:
        """It always has an owner while any worker has the link, which shows that that is in use."""
        return READY

    async def _send_all(self) -> None:
        try:
            while self._waiting:
                await self._send([*islice(self._waiting, self._link.batch)])
        except CodecError as error:
            self._stream.trip(error)
        self._sending = None

    async def _send(self, batch: list[_Item]) -> None:
        link, engine = self._link, self._engine
        reason = await self._transmit(batch)
        if reason is not None and len(batch) > 1:
            for item in batch:
                await self._send([item])
            return
        for message, mail in batch:
            if reason is None:
                link.tally.sent += 1
            else:
                now = engine.clock.now()
                bury = letters.bury_mail("send", link.name, message, reason, now, engine.sealer)
                self._stream.send(bury)
                link.tally.dead_letters += 1
                log.warning(
                    "The link %r could not send an event on %r, now the dead letter %s. %s",
                    *(link.name, mail.topic, bury.letter.id, reason),
                )
            self._stream.consume(message)
            self._waiting.popleft()

    async def _transmit(self, batch: list[_Item]) -> str | None:
        """Gives the reason, if they cannot be sent."""
        link, failures = self._link, 0
        while True:
            wall_ms = int(self._engine.clock.source.wall() * 1000)
            try:
                await link.transmit(
                    [
                        translation.outgoing(mail, it.hlc, self._source, wall_ms)
                        for it, mail in batch
                    ]
                )
            except Refused as error:
                return str(error)
            except NotNow as error:
                failures += 1
                if (pause := link.pause_after(failures)) is None:
                    return f"{error} That was attempt {failures}, the last."
                link.down(str(error))
                await asyncio.sleep(max(pause, error.after_s))
            else:
                link.up()
                return None


def enrolment(engine: Engine, name: str, patterns: list[str]) -> Enrol:
    key, now = RELAY + name, engine.clock.now()
    taps = [Subscription(key, it, TAP, prefix_of(it), "each", since=now) for it in patterns]
    opening = Tail(SYSTEM, engine.clock, PLAIN).creation(Identity(key, SYSTEM.name, key))
    return Enrol(opening, taps, now)


async def enrol(node: Node, link: Link, source: str) -> None:
    engine = node.engine
    node.serve({RELAY + link.name: Route(SYSTEM, lambda it: Relay(it, engine, link, source))})
    node.residents.pinned.add(RELAY + link.name)
    await engine.committer.submit(enrolment(engine, link.name, [*link.send]))
