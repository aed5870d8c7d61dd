"""Signals: buffered when they are delivered, and received oldest first for each name."""

import asyncio
from collections import Counter, defaultdict, deque
from typing import TYPE_CHECKING, NamedTuple

from perdure.journal.events import SignalDelivered, SignalReceived
from perdure.workflows.messages import Signal

if TYPE_CHECKING:
    from perdure.workflows.instance import Instance


class _Delivery(NamedTuple):
    sequence: int
    message_id: str
    event: SignalDelivered


class Signals:
    def __init__(self, instance: "Instance") -> None:
        self.unanswered: dict[str, None] = {}
        """The requests that the code has received and not replied to."""
        self._instance = instance
        self._counts: Counter[str] = Counter()
        self._seen: set[str] = set()
        self._buffered: defaultdict[str, deque[_Delivery]] = defaultdict(deque)
        self._waits: defaultdict[str, dict[int, asyncio.Future[SignalDelivered]]] = defaultdict(
            dict
        )

    def arrived(self, signal: Signal, message_id: str) -> None:
        if message_id not in self._seen:
            name, request_id = signal.name, message_id if signal.request else None
            event = SignalDelivered(name, signal.payload, self._counts[name] + 1, request_id)
            self._instance.take_input(event, cause=message_id)

    def delivered(self, event: SignalDelivered, sequence: int, message_id: str) -> None:
        name, delivery = event.signal_name, _Delivery(sequence, message_id, event)
        self._seen.add(message_id)
        self._counts[name] = event.delivery_id
        if not self._waits.get(name):
            self._buffered[name].append(delivery)
            return
        position = next(iter(self._waits[name]))
        self._record(position, delivery)
        self._end_wait(name, position).set_result(event)

    async def receive(self, name: str) -> SignalDelivered:
        instance = self._instance
        if instance.loop.halted:
            await instance.loop.create_future()
        instance.recorder.resume()
        position = instance.promises.allocate()
        if self._buffered.get(name):
            delivery = self._buffered[name].popleft()
            self._record(position, delivery)
            return delivery.event
        future = self._waits[name][position] = asyncio.Future(loop=instance.loop)
        instance.promises.open(position, name)
        try:
            return await future
        except asyncio.CancelledError:
            if future.cancelled():
                self._end_wait(name, position)
            raise

    def unreceived(self) -> list[tuple[str, Signal]]:
        """Each with its message's id, in the order in which they came."""
        return [
            (message_id, Signal(event.signal_name, event.payload, event.request_id is not None))
            for _, message_id, event in sorted(
                it for line in self._buffered.values() for it in line
            )
        ]

    def _record(self, position: int, delivery: _Delivery) -> None:
        event = delivery.event
        received = SignalReceived(position, event.signal_name, event.payload, event.delivery_id)
        self._instance.recorder.record(received, cause=delivery.sequence)
        if event.request_id is not None:
            self.unanswered[event.request_id] = None

    def _end_wait(self, name: str, position: int) -> asyncio.Future[SignalDelivered]:
        self._instance.promises.close(position)
        future = self._waits[name].pop(position)
        if not self._waits[name]:
            del self._waits[name]
        return future
