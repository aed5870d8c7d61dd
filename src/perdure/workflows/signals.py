"""Signals: buffered when they are delivered, and received oldest first for each name."""

import asyncio
from collections import Counter, defaultdict, deque
from typing import TYPE_CHECKING

from msgspec import Raw

from perdure.journal.events import SignalDelivered, SignalReceived

if TYPE_CHECKING:
    from perdure.workflows.instance import Instance


class Signals:
    def __init__(self, instance: "Instance") -> None:
        self._instance = instance
        self._counts: Counter[str] = Counter()
        self._seen: set[int | str] = set()
        self._buffered: defaultdict[str, deque[tuple[SignalDelivered, int]]] = defaultdict(deque)
        self._waits: defaultdict[str, dict[int, asyncio.Future[Raw]]] = defaultdict(dict)

    def arrived(self, name: str, payload: Raw, message_id: str) -> None:
        if message_id not in self._seen:
            event = SignalDelivered(name, payload, self._counts[name] + 1)
            self._instance.take_input(event, cause=message_id)

    def delivered(self, event: SignalDelivered, sequence: int, message_id: int | str) -> None:
        name = event.signal_name
        self._seen.add(message_id)
        self._counts[name] = event.delivery_id
        if not self._waits.get(name):
            self._buffered[name].append((event, sequence))
            return
        position = next(iter(self._waits[name]))
        self._record(position, event, sequence)
        self._end_wait(name, position).set_result(event.payload)

    async def receive(self, name: str) -> Raw:
        instance = self._instance
        if instance.loop.halted:
            await instance.loop.create_future()
        instance.recorder.resume()
        position = instance.promises.allocate()
        if self._buffered.get(name):
            event, sequence = self._buffered[name].popleft()
            self._record(position, event, sequence)
            return event.payload
        future = self._waits[name][position] = asyncio.Future(loop=instance.loop)
        instance.promises.open(position, name)
        try:
            return await future
        except asyncio.CancelledError:
            if future.cancelled():
                self._end_wait(name, position)
            raise

    def _record(self, position: int, event: SignalDelivered, sequence: int) -> None:
        received = SignalReceived(position, event.signal_name, event.payload, event.delivery_id)
        self._instance.recorder.record(received, cause=sequence)

    def _end_wait(self, name: str, position: int) -> asyncio.Future[Raw]:
        self._instance.promises.close(position)
        future = self._waits[name].pop(position)
        if not self._waits[name]:
            del self._waits[name]
        return future
