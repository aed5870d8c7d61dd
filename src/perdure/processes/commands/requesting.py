"""Makes the request of an HTTP command, and sends it to allowed hosts only."""

import base64
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from perdure.errors import BadValue, HttpError
from perdure.processes.commands import addresses, bodies
from perdure.processes.commands.filling import Filler, Slot
from perdure.processes.commands.planning import Item
from perdure.workflows.http import exchange
from perdure.workflows.step_calls import current_step

if TYPE_CHECKING:
    from httpx import URL

MOST_REDIRECTS = 5
OPENC2 = "application/openc2+json;version=1.0"

_FRAMING = ("content-length", "transfer-encoding", "connection", "upgrade", "expect")
_HARMLESS = ("accept", "content-type", "idempotency-key", "user-agent")


@dataclass(frozen=True)
class Request:
    method: str
    url: "URL"
    headers: dict[str, str]
    body: bytes | None

    def __str__(self) -> str:
        return f"{self.method} {self.url}"


def prepare(item: Item, filler: Filler) -> Request:
    line = addresses.start_line(item.text)
    assert line is not None
    url = addresses.url_of(line[1], item.target, filler)
    headers = _headers(item.command, filler)
    if url.userinfo:
        headers.setdefault("authorization", _basic(url.username, url.password, filler))
    if "authorization" not in headers and (authorization := _authorization(item, url, filler)):
        headers["authorization"] = authorization

    body = None
    if item.type != "http-api":
        headers.setdefault("content-type", OPENC2)
    if text := item.command.get("content"):
        filled = bodies.fill_body(text, headers.get("content-type", ""), filler)
        headers.setdefault("content-type", bodies.guess_type(text))
        body = filled.encode()
    elif "content_b64" in item.command:
        body = base64.b64decode(item.command["content_b64"])

    for name, value in headers.items():
        # Checked here, because the HTTP library would quote a bad value in its error.
        if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", name, re.ASCII) or _has_controls(value):
            raise BadValue(f"The header {name!r} needs a plain name, and one line as its value.")
    return Request(line[0], url.copy_with(userinfo=b"", fragment=None), headers, body)


async def send(request: Request, filler: Filler) -> str:
    """The body of the answer."""
    key = {"idempotency-key": current_step().idempotency_key}
    request = replace(request, headers=key | request.headers)
    for hop in range(MOST_REDIRECTS + 1):
        _check(request, filler, redirected=hop > 0)
        headers = {name.encode(): value.encode() for name, value in request.headers.items()}
        # A proxy would be a host that nobody allowed.
        response = await exchange(
            request.method, str(request.url), headers, request.body, proxies=False
        )
        if response.ok or response.status == 304:
            return response.text
        if response.status not in (301, 302, 303, 307, 308) or "location" not in response.headers:
            start = filler.scrub(response.text)[:200]
            raise HttpError(f"{request} answered {response.status}: {start}", response.status)
        request = _redirect(request, response.status, response.headers["location"], filler)
    raise HttpError(
        f"The request was redirected more than {MOST_REDIRECTS} times, last to {request.url}. "
        "Give the command its final address."
    )


def _check(request: Request, filler: Filler, redirected: bool) -> None:
    urls = [request.url]
    if "host" in request.headers:  # it chooses among the sites behind one address
        named = addresses.parse(f"{request.url.scheme}://{request.headers['host']}")
        urls += [named] if named.host != request.url.host or named.userinfo else []
    for url in urls:
        if not filler.policy.reaches(*addresses.origin(url)):
            host = url.netloc.decode()
            how = "was redirected to" if redirected else "would go to"
            raise BadValue(
                f"The request {how} {url.scheme}://{host}, which is not allowed. "
                f"To allow it, pass --allow-host {host} (allow_hosts in Python)."
            )


def _redirect(request: Request, status: int, location: str, filler: Filler) -> Request:
    url = addresses.parse(location, request.url).copy_with(userinfo=b"", fragment=None)
    method, headers, body = request.method, request.headers, request.body
    if (status == 303 and method != "HEAD") or (status in (301, 302) and method == "POST"):
        method, body = "GET", None
        headers = {name: value for name, value in headers.items() if name != "content-type"}
    if addresses.origin(url) != addresses.origin(request.url):
        headers = {name: value for name, value in headers.items() if name in _HARMLESS}
        carried = [str(url), (body or b"").decode(errors="replace"), *headers.values()]
        if filler.scrub(carried) != carried:
            raise HttpError(
                f"{request} was redirected to {url.netloc.decode()}, which would get a credential "
                "in the URL or the body. Give the command its final address.",
                status,
            )
    return Request(method, url, headers, body)


def _headers(command: dict[str, Any], filler: Filler) -> dict[str, str]:
    headers = {}
    for given, values in command.get("headers", {}).items():
        name = given.strip().lower()
        encode, joint = (_in_cookie, "; ") if name == "cookie" else (_in_header, ", ")
        if name not in _FRAMING:
            headers[name] = joint.join(filler.fill(value, encode).strip() for value in values)
    return headers


def _in_header(slot: Slot) -> str:
    if _has_controls(slot.text):
        raise slot.refused("has a line break or a control character, so it cannot be in a header.")
    return slot.text


def _in_cookie(slot: Slot) -> str:
    return _in_header(slot).replace(";", "%3B")


def _has_controls(text: str) -> bool:
    return re.search(r"[\x00-\x08\x0a-\x1f\x7f\x85\u2028\u2029]", text) is not None


def _authorization(item: Item, url: "URL", filler: Filler) -> str:
    """A login goes only to the address that it was given with."""
    action = filler.action
    for holder in [*([item.target] if item.target else action.targets), action.agent or {}]:
        if "authentication_info" not in holder:
            continue
        if holder is item.target or addresses.is_at(url, holder, filler):
            login = filler.login(holder)
            if "token" in login:
                return "Bearer " + re.sub(r"(?i)^bearer +", "", login["token"].strip())
            if "oauth_header" in login:
                return re.sub(r"(?i)^authorization: *", "", login["oauth_header"].strip())
            if login["user"] or "password" in login:
                return _basic(login["user"], login.get("password", ""), filler)
    return ""


def _basic(user: str, password: str, filler: Filler) -> str:
    if ":" in user:
        raise BadValue("A user's name cannot have a colon in HTTP basic authentication.")
    pair = filler.hide(f"{user}:{filler.hide(password)}")
    return "Basic " + base64.b64encode(pair.encode()).decode()
