"""The link to NATS JetStream."""

import asyncio
import os
import re
import ssl
from collections.abc import Iterable, Sequence
from hashlib import sha256
from typing import TYPE_CHECKING

from perdure.bus import events, nats_access
from perdure.bus.link import MAX_DRIFT_S, MAX_SIZE, SKEW_BOUND_S, Link, NotNow, Refused
from perdure.bus.patterns import covers
from perdure.bus.translation import Outgoing
from perdure.clock import LONGEST_MS, Duration, to_ms
from perdure.errors import BadValue, CodecError, UsageError, missing_extra

if TYPE_CHECKING:
    from nats.aio.msg import Msg

    from perdure.bus.jetstream import Session

_FLEET = ("fleet.>",)
_SPARE_MS = 86_400_000
_NOT_A_SUBJECT = re.compile(r"\s|(^|\.)[*>]?(\.|\Z)")


class Nats(Link):
    """Sends and receives topics as the subjects of a JetStream stream, which it makes if need be.

    `domain` names the JetStream of a hub, for a worker behind a leaf node. `credentials` is a
    file. What a worker has fetched goes to another if it is not acknowledged within `ack_wait`.
    """

    batch = 128

    def __init__(
        self,
        url: str,
        *,
        name: str = "nats",
        send: str | Iterable[str] = _FLEET,
        receive: str | Iterable[str] = _FLEET,
        stream: str = "FLEET",
        domain: str | None = None,
        binary: bool = False,
        credentials: str | os.PathLike[str] | None = None,
        tls: ssl.SSLContext | None = None,
        ack_wait: Duration = 15,
        skew_bound: Duration = SKEW_BOUND_S,
        max_drift: Duration = MAX_DRIFT_S,
        max_size: int = MAX_SIZE,
    ) -> None:
        super().__init__(
            name,
            send=send,
            receive=receive,
            skew_bound=skew_bound,
            max_drift=max_drift,
            max_size=max_size,
        )
        self._servers = nats_access.servers_in(url)
        for pattern in (*self.send, *self.receive):
            if re.search(r"\s|^([*>$]|_INBOX)", pattern):
                raise BadValue(
                    f"NATS cannot carry {pattern!r}. Begin with a word of your own, and use no "
                    "spaces, as in 'fleet.>'."
                )
        self._stream = _word(stream, "stream")
        self._domain = None if domain is None else _word(domain, "domain")
        self._binary = binary
        self._credentials = credentials
        self._tls = tls
        self._ack_wait_s = max(to_ms(ack_wait, "ack_wait"), 1) / 1000
        self._session: Session | None = None
        self._stuck = False

    def __repr__(self) -> str:
        return f"<Nats {self.name!r} at {','.join(it.url for it in self._servers)}>"

    async def open(self) -> None:
        self._stuck = False
        try:
            await self._connect()
        except NotNow as error:
            self.down(str(error))

    async def run(self) -> None:
        failures = 0
        while True:
            try:
                session = self._session or await self._connect()
                failures = 0
                if not self._stuck:  # or else it is back only when an event has gone out
                    self.up()
                await self._attend(session)
            except CodecError:
                raise
            except (NotNow, UsageError) as error:  # by now, stopping the worker would mend nothing
                self.down(str(error))
            await self.close()
            failures += 1
            await asyncio.sleep(self.pause_after(failures) or 0)

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()
            self._session = None

    async def transmit(self, batch: Sequence[Outgoing]) -> None:
        messages = []
        for topic, once, event in batch:
            if _NOT_A_SUBJECT.search(topic):
                raise Refused(
                    f"{topic!r} has a space, a wildcard or an empty word, unlike a subject."
                )
            wire = events.encode(event, self._binary)
            if self._binary:  # readers of NATS look for it here, and those of HTTP in content-type
                wire.headers["ce-datacontenttype"] = events.JSON
            wire.headers["Nats-Msg-Id"] = once
            messages.append((topic, wire))
        if self._session is None:
            raise NotNow(self.tally.outage or "It is not connected.")
        try:
            await self._session.publish(messages)
        except NotNow:
            self._stuck = True
            raise
        self._stuck = False

    async def _connect(self) -> "Session":
        with missing_extra("nats", "A link to NATS"):
            from perdure.bus.jetstream import Session

        for server in [*self._servers]:
            self._servers.append(self._servers.pop(0))  # the next connection tries another first
            session = Session(server.url, self._domain, self._stream)
            try:
                await session.connect(nats_access.login_for(server, self._credentials), self._tls)
                await self._prepare(session)
            except BaseException as error:
                await session.close()
                if not isinstance(error, NotNow):
                    raise
                failure = error
            else:
                self._session = session
                return session
        raise failure

    async def _prepare(self, session: "Session") -> None:
        # Whole families of subjects, so that links which want other parts can share the stream.
        families = {re.sub(r"\..*", ".>", it) for it in (*self.send, *self.receive)}
        stream = await session.stream(sorted(families))
        for pattern in self.send:
            if not any(covers(subject, pattern) for subject in stream.subjects or ()):
                raise UsageError(
                    f"The stream {self._stream} does not take {pattern!r}, but only "
                    f"{stream.subjects or []}. Add that subject, or change the link's send= or "
                    "stream=."
                )
        # A consumer that is made anew gets all that the stream still has.
        self.remember_ms = int(stream.max_age * 1000) + _SPARE_MS if stream.max_age else LONGEST_MS
        for pattern in self.receive:
            await session.consumer(self._consumer(pattern), pattern, self._ack_wait_s)

    def _consumer(self, pattern: str) -> str:
        """The same for all workers of a store. Before 2.10, a consumer has just one filter."""
        assert self.intake is not None
        store = self.intake.source.rpartition(":")[2][:16]
        return f"perdure-{store}-{self.name}-{sha256(pattern.encode()).hexdigest()[:8]}"

    async def _attend(self, session: "Session") -> None:
        consuming = [
            asyncio.create_task(session.consume(self._consumer(it), self._take))
            for it in self.receive
        ]
        try:
            await session.until_lost(*consuming)
            for task in consuming:
                if task.done():
                    task.result()
        finally:
            for task in consuming:
                task.cancel()
            await asyncio.gather(*consuming, return_exceptions=True)
        raise NotNow(session.lost.result())

    async def _take(self, message: "Msg") -> None:
        assert self.intake is not None
        arrived_at = int(message.metadata.timestamp.timestamp() * 1000)
        await self.intake.take(message.headers or {}, message.data, message.subject, arrived_at)


def _word(name: str, option: str) -> str:
    if not isinstance(name, str) or not re.fullmatch(r"[\w-]{1,200}", name, re.ASCII):
        raise BadValue(f"{option} must be made of letters, digits, '-' and '_', unlike {name!r}.")
    return name
