"""The part of `Runtime` that operates the bus, which is imported only when it is used."""

from collections.abc import AsyncIterator, Callable, Iterable
from typing import TYPE_CHECKING

from perdure.engine.engine import Engine

if TYPE_CHECKING:
    from perdure.bus.bus import Bus
    from perdure.bus.dead_letters import DeadLetter
    from perdure.bus.link import Link
    from perdure.bus.outboxes import LinkInfo


class BusOperations:
    _bus: "Bus | None" = None
    _engine: Callable[[], Engine]

    async def links(self) -> "list[LinkInfo]":
        """This runtime's links, and all others that have an outbox in the store."""
        from perdure.bus import outboxes

        return await outboxes.listed(self._engine(), self._bus.links if self._bus else {})

    async def remove_link(self, name: str) -> int:
        """Stop filling a link's outbox, and empty it. Gives how many events that drops."""
        from perdure.bus import outboxes

        return await outboxes.remove(self._engine(), name, self._bus.links if self._bus else {})

    async def dead_letters(self) -> "AsyncIterator[DeadLetter]":
        """The events that could not be received, started or sent, oldest first."""
        from perdure.bus import dead_letters

        async for letter in dead_letters.listed(self._engine()):
            yield letter

    async def dead_letter(self, id: str) -> "DeadLetter":
        from perdure.bus import dead_letters

        return await dead_letters.find(self._engine(), id)

    async def replay_dead_letter(self, id: str) -> None:
        """Try its event again, and remove it. If that still cannot work, it stays and this raises.

        A replay passes the link's limits, and never moves the clock.
        """
        from perdure.bus import dead_letters

        await dead_letters.replay(self._engine(), id)

    async def discard_dead_letter(self, id: str) -> None:
        from perdure.bus import dead_letters

        await dead_letters.discard(self._engine(), id)

    def _attach(self, links: "Iterable[Link]") -> None:
        if links:
            from perdure.bus.bus import Bus

            self._bus = bus if (bus := Bus(links)).links else None

    async def _close(self, engine: Engine, drain_s: float) -> None:
        await (self._bus.close(engine, drain_s) if self._bus else engine.close(drain_s))
