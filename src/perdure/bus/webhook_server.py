"""Serving receivers with uvicorn, on the worker's own event loop."""

import asyncio
import contextlib
import re
import socket
from collections.abc import AsyncIterator, Iterable, Iterator

from perdure.bus.webhook_receiver import Receive, Scope, Send, WebhookReceiver, refuse
from perdure.errors import UsageError, missing_extra

with missing_extra("webhooks", "Serving webhooks"):
    import uvicorn

_MOST_REQUESTS = 256
_GRACE_S = 2


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # they are the worker's


class _Router:
    def __init__(self, receivers: Iterable[WebhookReceiver]) -> None:
        self.paths = {f"/webhooks/{it.name}": it for it in receivers}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (receiver := self.paths.get(scope["path"].removesuffix("/"))) is None:
            await refuse(send, 404, "No receiver is here. Each is at /webhooks/<its name>.")
        else:
            await receiver(scope, receive, send)


def listen(address: str) -> socket.socket:
    parts = re.fullmatch(r"(?:\[(.+)\]|([^:]+)):([0-9]{1,5})", address)
    if parts is None or int(parts[3]) >= 2**16:
        raise UsageError(f"Give the address as HOST:PORT, as in 127.0.0.1:8080, not {address!r}.")
    family = socket.AF_INET6 if parts[1] else socket.AF_INET
    try:
        return socket.create_server((parts[1] or parts[2], int(parts[3])), family=family)
    except (OSError, TypeError) as error:
        raise UsageError(f"Cannot listen on {address} ({error}). Choose another address.") from None


@contextlib.asynccontextmanager
async def serving(
    listener: socket.socket, receivers: Iterable[WebhookReceiver]
) -> AsyncIterator[list[str]]:
    """Gives their URLs. On leaving, requests under way get a moment to finish."""
    router, (host, port, *_) = _Router(receivers), listener.getsockname()
    origin = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    config = uvicorn.Config(
        router,
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        limit_concurrency=_MOST_REQUESTS,
        timeout_graceful_shutdown=_GRACE_S,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield [origin + path for path in router.paths]
    finally:
        server.should_exit = True
        await task
