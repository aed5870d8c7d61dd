"""`worker --webhooks`. The bus and uvicorn are imported only if there are links to serve."""

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

from perdure.cli import output
from perdure.errors import UsageError

if TYPE_CHECKING:
    from perdure.bus.link import Link

Server = contextlib.AbstractAsyncContextManager[list[str]]
"""Serves while it is entered, and gives its URLs."""


def server_for(links: "Sequence[Link]", address: str | None) -> Server:
    """It takes the port at once, so that a wrong one is refused before a store is created."""
    if not links and address is None:
        return contextlib.nullcontext([])
    from perdure.bus.webhook_receiver import WebhookReceiver

    receivers = [it for it in links if isinstance(it, WebhookReceiver)]
    if address is None:
        for it in receivers:
            output.note(f"The receiver {it.name!r} is not served. Add --webhooks HOST:PORT for it.")
        return contextlib.nullcontext([])
    if not receivers:
        raise UsageError(
            "--webhooks has nothing to serve. Put a perdure.WebhookReceiver in a module."
        )
    from perdure.bus import webhook_server

    return webhook_server.serving(webhook_server.listen(address), receivers)
