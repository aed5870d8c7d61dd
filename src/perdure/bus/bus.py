"""A worker's links, from when it starts until it has drained."""

import asyncio
import contextlib
from collections.abc import Iterable

from perdure.bus import relay
from perdure.bus.intake import Intake
from perdure.bus.link import Link, Tally
from perdure.bus.translation import RELAY
from perdure.engine.engine import Engine
from perdure.engine.node import Node
from perdure.engine.patience import persevere
from perdure.errors import StoreError, UsageError

_FLUSH_POLL_S = 0.02


class Bus:
    def __init__(self, links: Iterable[Link]) -> None:
        if not isinstance(links, Iterable) or isinstance(links, str):
            raise UsageError("links must be a list, as in links=[perdure.Nats(url)].")
        self.links: dict[str, Link] = {}
        self._open: list[Link] = []
        for link in links:
            if not isinstance(link, Link):  # it may be a URL, so it is not shown
                raise UsageError(
                    f"Each link must be one such as perdure.Nats(url), not a {type(link).__name__}."
                )
            if self.links.setdefault(link.name, link) is not link:
                raise UsageError(f"Two links are named {link.name!r}. Give each its own name=.")

    async def open(self, node: Node) -> None:
        """Before the node starts, so that the outboxes miss nothing that it publishes."""
        source = f"urn:perdure:{await persevere(node.engine.store.identity)}"
        for link in self.links.values():
            if link.intake is not None:
                raise UsageError(f"Another runtime has the link {link.name!r}. Make one for each.")
            link.intake, link.tally = Intake(node, link, source), Tally()
            self._open.append(link)
            await link.open()
        for link in self._open:
            if link.send:
                await relay.enrol(node, link, source)

    def start(self, node: Node) -> None:
        for link in self._open:
            node.keep_doing(link.run())

    async def close(self, engine: Engine, drain_s: float) -> None:
        """Close the engine too. The links outlast it, since its relays drain through them."""
        async with contextlib.AsyncExitStack() as closing:
            for link in self._open:
                closing.push_async_callback(self._close, link)
            closing.push_async_callback(engine.close, drain_s)
            await self._flush(engine, drain_s)

    async def _flush(self, engine: Engine, grace_s: float) -> None:
        """Give what has been published by now time to go out, on the links that are up."""
        last = engine.clock.last
        with contextlib.suppress(TimeoutError, StoreError):
            async with asyncio.timeout(grace_s):
                for link in self._open:
                    while link.send and link.tally.outage is None and engine.failure is None:
                        oldest = (await engine.store.inbox(RELAY + link.name, 1)).messages
                        if not oldest or oldest[0].hlc > last:
                            break
                        await asyncio.sleep(_FLUSH_POLL_S)

    async def _close(self, link: Link) -> None:
        self._open.remove(link)
        try:
            await link.close()
        finally:
            link.intake = None
