"""Signals: buffered when they are delivered, and received oldest first for each name."""

import asyncio
from collections import defaultdict, deque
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
        self._counts: defaultdict[str, int] = defaultdict(int)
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
        self.end_wait(name, position).set_result(event)

    async def receive(self, name: str) -> SignalDelivered:
        instance = self._instance
        if instance.loop.halted:
            await instance.loop.create_future()
        if (event := self.take(name)) is not None:
            return event
        position, future = self.wait(name)
        try:
            return await future
        except asyncio.CancelledError:
            if future.cancelled():
                self.end_wait(name, position)
            raise

    def oldest(self, name: str) -> int | None:
        """When the first buffered signal of this name came, as a sequence number."""
        return self._buffered[name][0].sequence if name in self._buffered else None

    def is_awaited(self, name: str) -> bool:
        return bool(self._waits.get(name))

    def take(self, name: str) -> SignalDelivered | None:
        """Receive one that is buffered, if any is."""
        self._instance.recorder.resume()
        if name not in self._buffered:
            return None
        delivery = self._buffered[name].popleft()
        if not self._buffered[name]:
            del self._buffered[name]
        self._record(self._instance.promises.allocate(), delivery)
        return delivery.event

    def wait(self, name: str) -> tuple[int, asyncio.Future[SignalDelivered]]:
        instance = self._instance
        instance.recorder.resume()
        position = instance.promises.allocate()
        future = self._waits[name][position] = asyncio.Future(loop=instance.loop)
        instance.promises.open(position, name)
        return position, future

    def discard(self, name: str) -> None:
        self._buffered.pop(name, None)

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
        self._instance.topics.received(event.signal_name, delivery.message_id)
        if event.request_id is not None:
            self.unanswered[event.request_id] = None

    def end_wait(self, name: str, position: int) -> asyncio.Future[SignalDelivered]:
        self._instance.promises.close(position)
        future = self._waits[name].pop(position)
        if not self._waits[name]:
            del self._waits[name]
        return future
