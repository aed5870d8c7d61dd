"""One lease covers all of a node's streams.

The node counts its lease from before it asked, by its own monotonic clock, and takes a margin
off. The store counts from when it answered. So the node stops starting work before anyone else
can be given its streams.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from perdure.clock import HybridClock
from perdure.engine.committer import Committer
from perdure.store.operations import Operation, Renew

_USABLE_SHARE = 0.9
_RENEWALS_PER_TERM = 3


class Lease:
    def __init__(self, node: str, term_ms: int, clock: HybridClock, committer: Committer) -> None:
        self.node = node
        self.term_ms = term_ms
        self._clock = clock
        self._monotonic = clock.source.monotonic
        self._committer = committer
        self._valid_until = float("-inf")
        self._disturbed_at = float("-inf")
        self._wanted = asyncio.Event()
        self._extended = asyncio.Event()

    @property
    def valid(self) -> bool:
        return self._monotonic() < self._valid_until

    @property
    def steady(self) -> bool:
        """Whether this node has had the store long enough to blame others for not renewing.

        After an outage every lease has run out, and each node deserves the time to renew.
        """
        calm_s = self._monotonic() - self._disturbed_at
        return self.valid and self._committer.outage is None and calm_s * 2000 > self.term_ms

    def disturbed(self) -> None:
        self._disturbed_at = self._monotonic()

    async def until_valid(self) -> None:
        while not self.valid:
            self._extended.clear()
            self._wanted.set()
            await self._extended.wait()

    async def obtain(self, request: Operation[bool | None]) -> bool:
        """Send a `Join` or a `Renew`. False means that the node has been replaced."""
        asked_at = self._monotonic()
        if await self._committer.submit(request) is False:
            self._valid_until = float("-inf")
            return False
        if isinstance(request, Renew) and not self.valid:
            self.disturbed()
        self._valid_until = asked_at + self.term_ms / 1000 * _USABLE_SHARE
        self._extended.set()
        return True

    async def keep(self, on_replaced: Callable[[], Awaitable[None]]) -> None:
        while True:
            if self.valid:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self.term_ms / 1000 / _RENEWALS_PER_TERM):
                        await self._wanted.wait()
            self._wanted.clear()
            stamp = self._clock.stamp(self._clock.now())
            if not await self.obtain(Renew(self.node, self.term_ms, stamp)):
                self.disturbed()
                await on_replaced()
