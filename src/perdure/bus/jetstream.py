"""One connection to JetStream. It never mends itself: after any trouble, the link makes another."""

import asyncio
import contextlib
import json
import os
import ssl
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.js import api, errors

from perdure.bus.events import Wire
from perdure.bus.link import NotNow, Refused
from perdure.errors import UsageError

KEEP_S = 7 * 86_400
DEDUPE_S = 600

_PATIENCE_S = 5
_CONNECTING_S = 2
_PULL_S = 2
_PULL_BATCH = 128
_PING_S = 10
_FAREWELL_S = 1
_HEADERS_OVERHEAD = len("NATS/1.0\r\n\r\n")
_TOO_LARGE = (10054, 10097)
_NO_JETSTREAM_FOR_ACCOUNT = 10039
_STREAM_EXISTS = 10058


class _Client(Client):
    needs_tls = False

    def _connect_command(self) -> bytes:
        # The client leaves TLS to the server's choice, and would now send the login in the clear.
        if self.needs_tls and not self._server_info.get("tls_required"):
            raise nats.errors.SecureConnWantedError
        return super()._connect_command()

    def _build_message(self, sid: int, subject: bytes, *rest: Any, **more: Any) -> Any:
        # A subject that is not UTF-8 would end the reading, and again at each redelivery.
        return super()._build_message(sid, subject.decode(errors="replace").encode(), *rest, **more)


class Session:
    def __init__(self, url: str, domain: str | None, stream: str) -> None:
        self.lost: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        """Gives the reason, once the connection is of no more use."""
        self._url = url
        self._stream = stream
        self._place = f"JetStream{f' in the domain {domain!r}' if domain else ''} at {url}"
        self._api = f"$JS.{domain}.API" if domain else api.DEFAULT_PREFIX
        self._client = _Client()
        self._jetstream = self._client.jetstream(prefix=self._api, timeout=_PATIENCE_S)
        self._complaint: Exception | None = None
        self._farewells: list[asyncio.Task[None]] = []

    async def connect(self, login: dict[str, Any], tls: ssl.SSLContext | None) -> None:
        async def complain(error: Exception) -> None:
            self._complaint = error

        async def closed() -> None:
            self._lose(f"The connection to {self._url} was lost.")

        self._client.needs_tls = tls is not None or self._url.startswith("tls:")
        try:
            async with asyncio.timeout(_PATIENCE_S):
                await self._client.connect(
                    self._url,
                    name="perdure",
                    error_cb=complain,
                    closed_cb=closed,
                    allow_reconnect=False,
                    max_reconnect_attempts=1,  # with none, it would try for ever
                    reconnect_time_wait=0,
                    connect_timeout=_CONNECTING_S,
                    ping_interval=_PING_S,
                    tls=tls,
                    **login,
                )
        except Exception as error:  # what is not a NATS server may make the client raise anything
            cause = self._complaint or error
            if isinstance(cause, nats.errors.SecureConnWantedError):
                raise UsageError(
                    f"NATS at {self._url} does not require TLS, and the link does. Set that up on "
                    "the server, or use nats:// with no tls=."
                ) from None
            if "authorization" in str(cause).lower() or "authentication" in str(cause).lower():
                raise UsageError(
                    f"NATS at {self._url} refused the login. Set NATS_USER and NATS_PASSWORD, "
                    "NATS_TOKEN or NATS_CREDS, or give the link credentials=FILE."
                ) from None
            raise NotNow(f"Cannot reach NATS at {self._url} ({_describe(cause)}).") from None

    async def close(self) -> None:
        await asyncio.gather(*self._farewells, return_exceptions=True)
        with contextlib.suppress(Exception):  # it may never have opened
            async with asyncio.timeout(_FAREWELL_S):
                await self._client.close()

    async def until_lost(self, *work: asyncio.Future[Any]) -> None:
        """Or until some of the work has ended."""
        await asyncio.wait([self.lost, *work], return_when=asyncio.FIRST_COMPLETED)

    async def stream(self, subjects: list[str]) -> api.StreamConfig:
        """The stream as it is, or else a new one on these subjects."""
        with self._translating(f"the stream {self._stream}"):
            try:
                info = await self._jetstream.stream_info(self._stream)
            except errors.NotFoundError:
                info = await self._jetstream.add_stream(
                    name=self._stream, subjects=subjects, max_age=KEEP_S, duplicate_window=DEDUPE_S
                )
        return info.config

    async def consumer(self, name: str, pattern: str, ack_wait_s: float) -> None:
        with self._translating(f"a consumer of {pattern!r} in the stream {self._stream}"):
            try:
                await self._jetstream.consumer_info(self._stream, name)
            except errors.NotFoundError:
                config = api.ConsumerConfig(
                    durable_name=name, filter_subject=pattern, ack_wait=ack_wait_s
                )
                await self._jetstream.add_consumer(self._stream, config)

    async def publish(self, messages: Sequence[tuple[str, Wire]]) -> None:
        """All are on the wire, in order, before the first is acknowledged."""
        for _, (headers, body) in messages:
            lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
            size, most = (
                _HEADERS_OVERHEAD + len(lines.encode()) + len(body),
                self._client.max_payload,
            )
            if size > most:  # the server would hang up
                raise Refused(f"It has {size:,} bytes, past the server's max_payload of {most:,}.")
        answers = asyncio.gather(
            *(self._jetstream.publish(to, it.body, headers=it.headers) for to, it in messages),
            return_exceptions=True,
        )
        try:
            await self.until_lost(answers)
        finally:
            if unanswered := answers.cancel():
                answers.add_done_callback(lambda it: it.cancelled() or it.exception())
        if unanswered:
            raise NotNow(self.lost.result())
        for error in (it for it in answers.result() if isinstance(it, BaseException)):
            if not isinstance(error, errors.APIError):
                raise self._lose(self._silence(error))
            reason = f"The stream {self._stream} did not take it: {error.description}."
            raise Refused(reason) if error.err_code in _TOO_LARGE else NotNow(reason)

    async def consume(self, consumer: str, take: Callable[[Msg], Awaitable[object]]) -> None:
        """Acknowledge each message once `take` has returned. Ends only by raising."""
        arrived: asyncio.Queue[Msg] = asyncio.Queue()
        inbox, batch, owed = self._client.new_inbox(), list[Msg](), 0
        subject = f"{self._api}.CONSUMER.MSG.NEXT.{self._stream}.{consumer}"
        request = json.dumps({"batch": _PULL_BATCH, "expires": _PULL_S * 10**9}).encode()
        with self._translating("messages"):
            subscription = await self._client.subscribe(inbox, cb=arrived.put)
            try:
                while True:
                    if owed <= 0:
                        await self._client.publish(subject, request, inbox)
                        owed = _PULL_BATCH
                    # Each request is answered, if only to say that it has expired.
                    async with asyncio.timeout(_PULL_S + _PATIENCE_S):
                        came = [await arrived.get(), *_emptied(arrived)]
                    batch = [it for it in came if it.reply]
                    owed = owed - len(batch) if len(batch) == len(came) else 0
                    await asyncio.gather(*map(take, batch))
                    while batch:
                        await batch.pop().ack()
                    for status in (it.headers or {} for it in came if not it.reply):
                        if status.get(api.Header.STATUS) not in ("404", "408"):
                            why = status.get(api.Header.DESCRIPTION, "no responders")
                            raise self._lose(f"{self._place} gives no messages ({why}).")
            except asyncio.CancelledError:  # in a task, since the worker may cancel us again
                returning = self._hand_back(consumer, subscription, batch, arrived)
                self._farewells.append(asyncio.create_task(returning))
                raise

    async def _hand_back(
        self, consumer: str, subscription: Subscription, held: list[Msg], more: asyncio.Queue[Msg]
    ) -> None:
        """So that another worker need not wait for these to time out."""
        with contextlib.suppress(nats.errors.Error, OSError):
            async with asyncio.timeout(_FAREWELL_S):
                await subscription.drain()  # type: ignore[no-untyped-call]
                if unread := [it for it in (*held, *_emptied(more)) if it.reply]:
                    # This makes 2.9 drop our last request, to which it would offer them again.
                    await self._jetstream.consumer_info(self._stream, consumer)
                for message in unread:
                    await message.nak()

    @contextlib.contextmanager
    def _translating(self, wanted: str) -> Iterator[None]:
        try:
            yield
        except errors.APIError as error:
            is_passing = isinstance(error, errors.ServiceUnavailableError)
            if is_passing and error.err_code != _NO_JETSTREAM_FOR_ACCOUNT:
                raise self._lose(self._silence(error)) from None
            if error.err_code == _STREAM_EXISTS:
                raise self._lose(f"Another link has just made {wanted}.") from None
            raise UsageError(
                f"{self._place} cannot provide {wanted}: {error.description}. Mend that on the "
                "server, or give the link another stream= or other topics."
            ) from None
        except (nats.errors.Error, OSError) as error:
            raise self._lose(self._silence(error)) from None

    def _silence(self, error: BaseException) -> str:
        if self._complaint is not None and "permissions" in str(self._complaint).lower():
            return f"{self._place} is closed to this login ({_describe(self._complaint)})."
        if isinstance(error, errors.APIError | errors.NoStreamResponseError):
            return f"{self._place} does not answer: it is switched off, starting or cut off."
        return f"{self._place} does not answer ({_describe(error)})."

    def _lose(self, reason: str) -> NotNow:
        if not self.lost.done():
            self.lost.set_result(reason)
        return NotNow(reason)


def _emptied(queue: asyncio.Queue[Msg]) -> list[Msg]:
    return [queue.get_nowait() for _ in range(queue.qsize())]


def _describe(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "timed out"
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error).removeprefix("nats: ")[:200] or type(error).__name__
