"""The link that takes signed POSTs in, as an ASGI app.

Nothing is parsed or stored before its signature is verified. A signature covers no header but
`webhook-id` and the timestamp, so what tells a repeat must come from those or from the body.
"""

import asyncio
import logging
import re
from collections.abc import Awaitable, Callable, Iterable, Mapping, MutableMapping
from hashlib import sha256
from typing import Any, NamedTuple
from urllib.parse import quote

import msgspec
from msgspec import Struct

from perdure.bus import events, translation
from perdure.bus.events import Wire
from perdure.bus.intake import Intake
from perdure.bus.link import MAX_DRIFT_S, MAX_SIZE, REMEMBER_S, SKEW_BOUND_S, Link
from perdure.bus.webhook_signatures import ID, Keys, Secret, Unverified
from perdure.clock import Duration, to_ms
from perdure.errors import BadValue, PerdureError
from perdure.journal import ids

log = logging.getLogger("perdure")

Scope = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[MutableMapping[str, Any]]]
Send = Callable[[MutableMapping[str, Any]], Awaitable[None]]

_READING_S = 30
_COMMITTING_S = 8  # GitHub waits for ten
_REMEMBER_GITHUB_S = 365 * 86_400
_STATUSES = {"accepted": 202, "duplicate": 200, "refused": 400}
_HEADERS = {405: (b"allow", b"POST"), 503: (b"retry-after", b"5")}


class _Rejected(Exception):
    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class _Delivery(NamedTuple):
    wire: Wire
    once: str = ""
    """What tells a repeat, if the event's own id and topic are not signed."""


class _Glimpse(Struct):
    specversion: Any = None
    type: Any = None


class WebhookReceiver(Link):
    """Publishes the signed events that are POSTed to it, if their topics are in `receive`.

    A `secret` that starts with `whsec_` verifies Standard Webhooks, whose timestamps may be off by
    `tolerance`. Any other verifies GitHub's. Plain JSON goes to `topic`, or else to its `type`.
    """

    def __init__(
        self,
        *,
        name: str = "webhooks",
        receive: str | Iterable[str],
        secret: Secret | Iterable[Secret],
        topic: str | None = None,
        tolerance: Duration = 300,
        max_size: int = MAX_SIZE,
        remember: Duration | None = None,
        skew_bound: Duration = SKEW_BOUND_S,
        max_drift: Duration = MAX_DRIFT_S,
    ) -> None:
        self._keys = Keys(secret)
        if remember is None:  # GitHub signs no time, so only memory stops a replay
            remember = _REMEMBER_GITHUB_S if self._keys.for_github else REMEMBER_S
        super().__init__(
            name,
            receive=receive,
            skew_bound=skew_bound,
            max_drift=max_drift,
            max_size=max_size,
            remember=remember,
        )
        self._tolerance_s = to_ms(tolerance, "tolerance") / 1000
        if not 0 < 2 * self._tolerance_s <= self.remember_ms / 1000:
            raise BadValue(
                "tolerance must be above 0 and at most half of remember, or a request could be "
                "replayed once it is forgotten."
            )
        if topic is not None and not self.receive.match(ids.check_topic(topic)):
            raise BadValue(f"The topic {topic!r} is not among those in receive. Add it there.")
        self._topic = topic

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        try:
            status, answer = await self._handle(scope, receive)
        except Unverified as error:
            await refuse(send, 401, str(error))
        except _Rejected as error:
            await refuse(send, error.status, str(error))
        else:
            await _respond(send, status, answer)

    async def _handle(self, scope: Scope, receive: Receive) -> tuple[int, dict[str, str]]:
        if scope["method"] != "POST":
            raise _Rejected(405, "Send events with POST.")
        headers = {
            name.decode("latin-1").lower(): value.decode("latin-1")
            for name, value in scope["headers"]
        }
        now_s = self._intake().engine.clock.source.wall()
        scheme = self._keys.scheme_of(headers, now_s, self._tolerance_s)
        body = await self._read(headers, receive)
        self._keys.verify(scheme, headers, body)
        wire, once = (self._standard if scheme == "standard" else self._github)(headers, body)
        self._check_topic(wire)
        try:
            async with asyncio.timeout(_COMMITTING_S):
                verdict = await self._intake().take(wire.headers, body, once=once)
        except TimeoutError:
            raise _Rejected(503, "The store is not answering. Send it again later.") from None
        except PerdureError as error:
            log.warning("The link %r could not store an event. %s", self.name, error)
            raise _Rejected(503, "It could not be stored. Send it again later.") from None
        answer = {"status": verdict.outcome, "id": verdict.id, "topic": verdict.topic}
        if verdict.outcome == "refused":
            answer |= {"reason": verdict.reason, "dead_letter": verdict.letter}
        return _STATUSES[verdict.outcome], answer

    def _intake(self) -> Intake:
        if (intake := self.intake) is None:
            raise _Rejected(503, "No open runtime has this receiver among its links.")
        return intake

    async def _read(self, headers: Mapping[str, str], receive: Receive) -> bytes:
        too_large = _Rejected(413, f"Its body is past the limit of {self.max_size:,} bytes.")
        declared = headers.get("content-length", "")
        if re.fullmatch("[0-9]+", declared) and float(declared) > self.max_size:
            raise too_large
        body, more = bytearray(), True
        try:
            async with asyncio.timeout(_READING_S):
                while more:
                    part = await receive()
                    if part["type"] != "http.request":
                        raise _Rejected(400, "The connection closed before the body's end.")
                    body += part.get("body", b"")
                    if len(body) > self.max_size:
                        raise too_large
                    more = part.get("more_body", False)
        except TimeoutError:
            raise _Rejected(408, f"Its body did not arrive within {_READING_S} s.") from None
        return bytes(body)

    def _standard(self, headers: Mapping[str, str], body: bytes) -> _Delivery:
        glimpse = _glimpse(body)
        if glimpse.specversion is not None:  # whatever the headers say
            return _Delivery(Wire({"content-type": events.STRUCTURED}, body))
        given = events.relevant(headers)
        if "ce-executionkey" in given:
            raise _Rejected(
                403, "ce- headers are not signed, so a signal must be a structured CloudEvent."
            )
        is_event = given.get("content-type", "").startswith("application/cloudevents")
        if not is_event and "ce-specversion" not in given:
            named = glimpse.type if isinstance(glimpse.type, str) else ""
            given = self._plain(headers[ID], named or self._topic or "", self._topic or named)
        return _Delivery(Wire(given, body), f"standard:{headers[ID]}")

    def _github(self, headers: Mapping[str, str], body: bytes) -> _Delivery:
        if not re.fullmatch("[a-z0-9_]{1,64}", name := headers.get("x-github-event", "")):
            raise _Rejected(400, "x-github-event must name an event, such as push.")
        if body.startswith(b"payload="):
            raise _Rejected(400, "Set the webhook's content type on GitHub to application/json.")
        digest = sha256(body).hexdigest()
        given = self._plain(digest, f"github.{name}", f"fleet.gh.{name}")
        return _Delivery(Wire(given, body), f"github:{digest}")

    def _plain(self, id: str, type: str, topic: str) -> dict[str, str]:
        """The headers that make plain JSON a binary CloudEvent."""
        source = f"urn:webhook:{self.name}"
        named = {"specversion": "1.0", "id": id, "source": source, "type": type, "subject": topic}
        return {f"ce-{name}": quote(value) for name, value in named.items()}

    def _check_topic(self, wire: Wire) -> None:
        try:
            topic = translation.topic_of(events.decode(wire), self.receive)
        except BadValue:
            return  # the intake keeps it as a dead letter
        if not self.receive.match(topic):
            raise _Rejected(403, f"This receiver does not take the topic {topic!r:.200}.")


def _glimpse(body: bytes) -> _Glimpse:
    try:
        return msgspec.json.decode(body, type=_Glimpse)
    except (ValueError, RecursionError):
        return _Glimpse()


async def refuse(send: Send, status: int, reason: str) -> None:
    await _respond(send, status, {"status": "refused", "reason": reason})


async def _respond(send: Send, status: int, answer: Mapping[str, str]) -> None:
    body = msgspec.json.encode(answer)
    headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
    headers += [_HEADERS[status]] if status in _HEADERS else []
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})
