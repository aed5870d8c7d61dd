"""A durable HTTP request: a step that comes with perdure."""

import functools
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from msgspec import UNSET, Struct

from perdure.clock import Duration
from perdure.errors import BadValue, HttpError
from perdure.journal import values
from perdure.workflows.definitions import Pending, Step
from perdure.workflows.loop import current_instance
from perdure.workflows.retry import Retry
from perdure.workflows.step_calls import current_step

if TYPE_CHECKING:
    import ssl

LARGEST_BODY = 16 * 1024 * 1024


class HttpResponse(Struct, frozen=True):
    status: int
    headers: dict[str, str]
    """Names are in lower case. Cookies are left out, since they are often credentials."""
    body: bytes

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def text(self) -> str:
        charset = self.headers.get("content-type", "").lower().partition("charset=")[2]
        try:
            return self.body.decode(charset.partition(";")[0].strip('" '), errors="replace")
        except LookupError:
            return self.body.decode(errors="replace")

    def json(self) -> Any:
        return values.plain(self.body)


def http(
    method: str,
    url: str,
    *,
    headers: Mapping[str, str] | None = None,
    secret_headers: Mapping[str, str] | None = None,
    json: Any = UNSET,
    body: str | bytes | None = None,
    timeout: Duration = 30,
    retry: Retry | None = None,
) -> Pending[HttpResponse]:
    """Send a request from a workflow, with the same `Idempotency-Key` header on every attempt.

    The journal keeps the request and the response. `secret_headers` maps a header's name to an
    environment variable, which is read for each attempt and never stored. No answer, or the
    status 408, 429 or 5xx, raises `HttpError`. Redirects are returned, not followed.
    """
    current_instance("http")
    if not isinstance(url, str) or not url.lower().startswith(("http://", "https://")):
        raise BadValue(f"The URL must start with http:// or https://, unlike {url!r}.")
    if not isinstance(method, str):
        raise BadValue(f"The method must be a string such as 'GET', not {method!r}.")
    if not isinstance(body, str | bytes | None):
        raise BadValue(f"A body is text or bytes, not {type(body).__name__}. For JSON, give json.")
    named = {name.lower(): value for name, value in (headers or {}).items()}
    if json is not UNSET:
        if body is not None:
            raise BadValue("A request has one body. Give either json or body.")
        body = bytes(values.encode(json, "The request's JSON")).decode()
        named.setdefault("content-type", "application/json")
    request: dict[str, Any] = {
        "headers": named,
        "secret_headers": {name.lower(): it for name, it in (secret_headers or {}).items()},
        "text" if isinstance(body, str) else "data": body,
    }
    given = {name: value for name, value in request.items() if value}
    return _REQUEST.options(retry=retry, timeout=timeout)(method.upper(), url, **given)


async def _send(
    method: str,
    url: str,
    headers: dict[str, str] | None = None,
    secret_headers: dict[str, str] | None = None,
    text: str | None = None,
    data: bytes | None = None,
) -> HttpResponse:
    sent = {"idempotency-key": current_step().idempotency_key, **(headers or {})}
    sent |= {name: _secret(variable) for name, variable in (secret_headers or {}).items()}
    response = await exchange(method, url, sent, text or data)
    if response.status in (408, 429) or response.status >= 500:
        start = response.body[:200].decode(errors="replace")
        raise HttpError(f"{method} {url} answered {response.status}: {start}", response.status)
    return response


async def exchange(
    method: str,
    url: str,
    headers: Mapping[str, str] | Mapping[bytes, bytes],
    content: str | bytes | None,
    *,
    proxies: bool = True,
) -> HttpResponse:
    """One request and its answer, whatever the status. The caller limits the time."""
    import httpx  # slow to import, and most programs never need it

    body = bytearray()
    try:
        async with (
            httpx.AsyncClient(verify=_tls(), timeout=None, trust_env=proxies) as client,
            client.stream(method, url, headers=headers, content=content) as response,
        ):
            async for part in response.aiter_bytes():
                body += part
                if len(body) > LARGEST_BODY:
                    raise BadValue(
                        f"The response to {method} {url} is past the limit of 16 MiB. "
                        "Download it in a step of your own, and return where it is."
                    )
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise HttpError(f"{method} {url} failed: {type(error).__name__}: {error}") from None
    kept = {name: value for name, value in response.headers.items() if name != "set-cookie"}
    return HttpResponse(response.status_code, kept, bytes(body))


def _secret(variable: str) -> str:
    value = os.environ.get(variable, "").strip()
    # Checked here, because the HTTP library would quote a bad value in its error.
    if not (value and value.isascii() and value.isprintable()):
        raise BadValue(f"Set the environment variable {variable} to one line of ASCII text.")
    return value


@functools.cache
def _tls() -> "ssl.SSLContext":
    import httpx

    return httpx.create_ssl_context()


_REQUEST: Step[..., HttpResponse] = Step(_send, name="http")
_REQUEST.kind = "Http"
