"""The link that sends each event as a signed POST."""

import asyncio
import ipaddress
from collections.abc import Iterable, Sequence
from datetime import UTC
from email.utils import parsedate_to_datetime
from hashlib import sha256

import httpx

from perdure.bus import events
from perdure.bus.link import Link, NotNow, Refused
from perdure.bus.translation import Outgoing
from perdure.bus.webhook_signatures import HOW_TO_MAKE, Keys, Secret
from perdure.clock import Duration, to_ms
from perdure.errors import BadValue
from perdure.workflows.retry import Retry, pause_ms

_RETRY = Retry(attempts=30, backoff=1, factor=2, max_backoff=3600)
_MOST_READ = 64 * 1024
_MOST_QUOTED = 300


class Webhook(Link):
    """POSTs what is published on the topics in `send` to `url`, in order, as CloudEvents.

    Each is signed with every `secret`, by the Standard Webhooks scheme. No answer within
    `timeout`, or the status 408, 429 or 5xx, is tried again as `retry` says. What fails for good
    becomes a dead letter. Plain http goes only to this machine, unless `allow_http` is set.
    """

    def __init__(
        self,
        url: str,
        *,
        name: str = "webhook",
        send: str | Iterable[str],
        secret: Secret | Iterable[Secret],
        timeout: Duration = 15,
        retry: Retry = _RETRY,
        allow_http: bool = False,
    ) -> None:
        super().__init__(name, send=send)
        self._url = _checked(url, allow_http)
        # A path or a query may be a secret too.
        self._origin = f"{self._url.scheme}://{self._url.netloc.decode()}"
        self._keys = Keys(secret)
        if self._keys.for_github:
            raise BadValue(f"A secret to sign with starts with whsec_. {HOW_TO_MAKE}")
        self._timeout_s = to_ms(timeout, "timeout") / 1000
        if not self._timeout_s:
            raise BadValue("timeout must be above 0.")
        if not isinstance(retry, Retry):
            raise BadValue(f"retry must be a perdure.Retry(attempts=...), not {retry!r}.")
        self._policy = retry.policy
        # Not a client, which would log the URL and keep cookies.
        self._transport: httpx.AsyncHTTPTransport | None = None

    async def open(self) -> None:
        self._transport = httpx.AsyncHTTPTransport()

    async def close(self) -> None:
        transport, self._transport = self._transport, None
        if transport is not None:
            await transport.aclose()

    async def transmit(self, outgoing: Sequence[Outgoing]) -> None:
        for it in outgoing:
            await self._post(it)

    def pause_after(self, failures: int) -> float | None:
        return pause_ms(self._policy, failures) / 1000 if failures < self._policy.attempts else None

    async def _post(self, outgoing: Outgoing) -> None:
        assert self.intake is not None
        now_s, (headers, body) = (
            self.intake.engine.clock.source.wall(),
            events.encode(outgoing.event),
        )
        # An event's own id may hold dots, which the scheme keeps for itself.
        webhook_id = f"msg_{sha256(outgoing.id.encode()).hexdigest()[:32]}"
        headers |= {"user-agent": "perdure", **self._keys.sign(webhook_id, now_s, body)}
        try:
            async with asyncio.timeout(self._timeout_s):
                response, start = await self._exchange(headers, body)
        except TimeoutError:
            raise NotNow(f"{self._origin} did not answer within {self._timeout_s:g} s.") from None
        except (httpx.HTTPError, OSError) as error:
            raise NotNow(f"{self._origin} gave no answer ({error!r}).") from None
        if response.is_success:
            return
        status, quoted = response.status_code, start[:_MOST_QUOTED].decode(errors="replace")
        answered = f"{self._origin} answered {status}{f' with {quoted!r}' if quoted else ''}."
        if status in (408, 429) or status >= 500:
            asked_s = _seconds_until(response.headers.get("retry-after", ""), now_s)
            raise NotNow(answered, min(asked_s, self._policy.max_backoff / 1000))
        if response.is_redirect:
            raise Refused(f"{answered} Redirects are not followed, so give the link the new URL.")
        raise Refused(answered)

    async def _exchange(self, headers: dict[str, str], body: bytes) -> tuple[httpx.Response, bytes]:
        """Gives the start of the answer's body too."""
        assert self._transport is not None
        request = httpx.Request("POST", self._url, headers=headers, content=body)
        response, start = await self._transport.handle_async_request(request), b""
        assert isinstance(response.stream, httpx.AsyncByteStream)
        try:
            async for part in response.stream:  # to its end if it is short, to keep the connection
                if len(start := start + part) > _MOST_READ:
                    break
        finally:
            await response.aclose()
        return response, start


def _checked(given: str, allow_http: bool) -> httpx.URL:
    """No error quotes it."""
    try:
        url = httpx.URL(given)
        usable = url.scheme in ("http", "https") and url.host and 0 < (url.port or 1) < 2**16
    except (httpx.InvalidURL, TypeError, ValueError):
        usable = False
    if not usable:
        raise BadValue("A webhook's URL has the form https://host[:port]/path.")
    if url.userinfo:
        raise BadValue("A webhook's URL takes no user or password. Its secret proves who sends.")
    if url.scheme == "http" and not allow_http and not _is_loopback(url.host):
        raise BadValue(
            f"Plain http would show events to the network on their way to {url.host}. Use https, "
            "or set allow_http=True."
        )
    return url


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _seconds_until(retry_after: str, now_s: float) -> float:
    if retry_after.isascii() and retry_after.isdigit():
        return float(retry_after)
    try:
        when = parsedate_to_datetime(retry_after)
        return when.replace(tzinfo=when.tzinfo or UTC).timestamp() - now_s
    except (ValueError, OverflowError):
        return 0
