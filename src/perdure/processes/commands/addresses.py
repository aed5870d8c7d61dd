"""Where a command goes: from a start line and a target, to a URL."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from perdure.errors import BadValue
from perdure.processes.commands.bodies import fill_form, percent_encode
from perdure.processes.commands.filling import VARIABLE, Filler, Slot
from perdure.processes.commands.policy import PORTS

if TYPE_CHECKING:
    from httpx import URL

_METHOD = re.compile(r"(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS)\s+", re.IGNORECASE)
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*://")
_HOST = re.compile(r"(?:[\w.-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]{1,5})?")
_LOOPBACK = re.compile(r"(?:localhost|127\.[0-9.]+|\[::1\])(?::[0-9]+)?")
_IPV6 = re.compile(r"[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*")


def start_line(text: str) -> tuple[str, str] | None:
    """The method and what is asked for. Real files misspell the version, or leave it out."""
    text = re.sub(r"\sHTTP/?[0-9.]{1,3}$", "", text.strip(), flags=re.IGNORECASE).rstrip()
    if "\n" in text or "\r" in text:
        return None
    if found := _METHOD.match(text):
        return found[1].upper(), text[found.end() :]
    return ("GET", text) if is_absolute(text) else None


def is_absolute(reference: str) -> bool:
    return _SCHEME.match(reference) is not None


def address_of(holder: Mapping[str, Any], kinds: str = "url dname ipv4 ipv6") -> str:
    """The first address of an agent or a target."""
    given = holder.get("address")
    found = [given.get(kind) for kind in kinds.split()] if isinstance(given, dict) else [given]
    each = [it for item in found for it in (item if isinstance(item, list) else [item])]
    texts = [it.strip() for it in [*each, holder.get("http_url")] if isinstance(it, str)]
    return next(filter(None, texts), "")


def port_of(holder: Mapping[str, Any], filler: Filler) -> int | None:
    port = filler.fill(str(holder.get("port") or "")).strip()
    if port and not (re.fullmatch(r"[0-9]{1,5}", port) and 0 < int(port) < 65536):
        raise BadValue(f"The target's port must be a number from 1 to 65535, not {port!r}.")
    return int(port) if port else None


def url_of(reference: str, target: Mapping[str, Any] | None, filler: Filler) -> "URL":
    if target is None:
        return _fill_url(reference, filler, None)
    base = _fill_url(address_of(target), filler, port_of(target, filler))
    base_path, _, base_query = base.raw_path.decode().partition("?")
    path, _, query = _fill_path(reference, filler).partition("?")
    path, prefix = "/" + path.removeprefix("/"), base_path.rstrip("/")
    # Some files repeat the target's path in the command. No value may decide that.
    if not f"/{reference.removeprefix('/').partition('?')[0]}/".startswith(f"{prefix}/"):
        path = base_path if path == "/" else prefix + path
    query = "&".join(filter(None, [base_query, query]))
    origin = base.copy_with(raw_path=b"/", fragment=None)
    return parse(str(origin).removesuffix("/") + path + (f"?{query}" if query else ""))


def is_at(url: "URL", holder: Mapping[str, Any], filler: Filler) -> bool:
    """Whether a URL that a command gives in full belongs to this agent or target."""
    if not (address := address_of(holder)):
        return True
    try:
        own = url_of("/", holder, filler)
    except BadValue:
        return False
    names_only_a_host = not (holder.get("port") or own.port or is_absolute(filler.fill(address)))
    return own.host == url.host if names_only_a_host else origin(own) == origin(url)


def origin(url: "URL") -> tuple[str, str, int]:
    return url.scheme, url.raw_host.decode(), url.port or PORTS[url.scheme]


def parse(text: str, base: "URL | None" = None) -> "URL":
    """With the parser that will send the request, so that what is checked is what is reached."""
    import httpx

    try:
        url = base.join(text) if base else httpx.URL(text)
        valid = url.scheme in PORTS and url.host and (url.port is None or 0 < url.port < 65536)
        if valid and re.fullmatch(rb"[\w.:-]+", url.raw_host):
            return url
    except (httpx.InvalidURL, ValueError):
        pass
    shown = re.sub(r"//[^/]*@", "//", text)
    raise BadValue(f"{shown!r} is not an http:// or https:// URL. Correct the address.")


def _fill_url(text: str, filler: Filler, port: int | None) -> "URL":
    if leading := VARIABLE.match(text):
        value = filler.fill(leading[0])
        if is_absolute(value):  # the value is itself an address, and the rest is added to it
            rest = _fill_path(text[leading.end() :], filler)
            whole = parse(value.removesuffix("/") + rest if rest.startswith("/") else value + rest)
            if whole.userinfo or origin(whole) != origin(parse(value)):
                raise Slot(leading[1], value).refused("must be a URL with no user in it.")
            return _with_port(whole, port)
    scheme = found[0] if (found := _SCHEME.match(text)) else ""
    authority = re.split(r"[/?#]", text[len(scheme) :], maxsplit=1)[0]
    rest = _fill_path(text[len(scheme) + len(authority) :], filler)
    user, at, host = authority.rpartition("@")
    user = filler.fill(user, lambda slot: percent_encode(slot.text))
    host = f"[{host}]" if _IPV6.fullmatch(host) else filler.fill(host, _in_host)
    own = re.search(r":([0-9]{1,5})$", host)
    url = parse((scheme or _scheme(host, int(own[1]) if own else port)) + user + at + host + rest)
    return url if own else _with_port(url, port)


def _scheme(host: str, port: int | None) -> str:
    """The standard gives a port, 80 by default, and no scheme. In doubt, a login is encrypted."""
    is_local = _LOOPBACK.fullmatch(host) and port not in (443, 8443)
    return "http://" if is_local or port in (None, 80, 8080) else "https://"


def _with_port(url: "URL", port: int | None) -> "URL":
    # Editors fill in the standard's default of 80, whatever the URL says.
    return url if url.port or port in (None, 80) else url.copy_with(port=port)


def _in_host(slot: Slot) -> str:
    text = f"[{slot.text}]" if _IPV6.fullmatch(slot.text) else slot.text
    if not _HOST.fullmatch(text):
        raise slot.refused("stands for a host, so it must be a name or an address, with no path.")
    return text


def _fill_path(text: str, filler: Filler) -> str:
    path, mark, query = text.partition("#")[0].partition("?")
    segments = []
    for segment in path.split("/"):
        filled = filler.fill(segment, lambda slot: percent_encode(slot.text))
        # Many servers decode %2F before they resolve dots, so `a/../b` is refused too.
        pieces = re.split(r"(?i)%2F|%5C", filled.replace("%2e", ".").replace("%2E", "."))
        if filled != segment and (not filled or {".", ".."} & set(pieces)):
            raise BadValue(
                f"The value for {segment} in the URL's path is empty, or has . or .. as a segment, "
                "so it would name another resource. Correct the variable."
            )
        segments.append(filled)
    return "/".join(segments) + mark + fill_form(query, filler)
