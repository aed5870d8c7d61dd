"""System streams: one for each node, and one that any node may own for late arrivals."""

from collections.abc import Sequence
from dataclasses import replace

from msgspec import Raw

from perdure.clock import HybridClock
from perdure.engine.actor import Actor
from perdure.engine.history import Kind
from perdure.engine.stream import Host, Stream
from perdure.engine.tail import Tail
from perdure.journal.entries import Entry, Origin, Problem, decoder_for
from perdure.journal.events import Event
from perdure.journal.sealing import PLAIN
from perdure.journal.system import LateArrival, SystemEvent
from perdure.store.operations import Write
from perdure.store.records import LATE_ARRIVALS, Identity, Message, StreamRecord


def _check(record: StreamRecord, entries: Sequence[Entry[Event]]) -> list[Problem]:
    if entries and entries[0].origin != _origin(record.identity):
        return [Problem("CHAIN", 0, "these entries belong to another stream")]
    return []


def _origin(name: Identity) -> Origin:
    return Origin(f"{name.key}.{name.generation}" if name.generation else name.key, name.key)


# The only payloads here are inside late mail, which its senders have sealed.
SYSTEM = Kind("system", decoder_for(SystemEvent), "open", {"open": {}}, _check, sealed=False)
LATE_ROUTE = "~system"
_LATE_GENERATION_BYTES = 1024 * 1024


class SystemLog:
    """A node's own stream. It has no owner to lose, so it outlasts a lost lease."""

    def __init__(self, host: Host) -> None:
        self._clock = host.clock
        self._key = f"~node-{host.owner}"
        identity = Identity(self._key, SYSTEM.name, route="")
        unowned = replace(host, owner=None, on_gone=lambda _: None)
        self._stream = Stream(unowned, identity, SYSTEM)

    def record(self, event: SystemEvent) -> None:
        _record(self._stream, event, self._key, self._clock)


class LateArrivals(Actor):
    def __init__(self, stream: Stream, clock: HybridClock) -> None:
        self._stream = stream
        self._clock = clock

    def deliver(self, message: Message) -> bool:
        cause = message.id.removeprefix(f"{message.to}\n")
        stream, event = self._stream, LateArrival(message.to, Raw(message.body))
        _record(stream, event, cause, self._clock)
        if stream.size > _LATE_GENERATION_BYTES:  # keeps loading cheap, and lets retention in
            name = Identity(LATE_ARRIVALS, SYSTEM.name, LATE_ROUTE, stream.identity.generation + 1)
            stream.close(event, False, Tail(SYSTEM, self._clock, PLAIN).creation(name))
        return True

    def resume(self) -> None:
        self._stream.made_progress()  # it runs no code that could be what kills workers


def _record(stream: Stream, event: SystemEvent, cause: str, clock: HybridClock) -> None:
    origin = None if stream.length else _origin(stream.identity)
    stream.append(event, cause, clock.now(), origin)


def late_arrivals_creation(clock: HybridClock) -> Write:
    """The stream starts empty, so that mail has somewhere to go."""
    identity = Identity(LATE_ARRIVALS, SYSTEM.name, LATE_ROUTE)
    return Tail(SYSTEM, clock, PLAIN).creation(identity, None)


def lone_record(key: str, event: SystemEvent, clock: HybridClock) -> Write:
    """A system stream of one entry, for what a client has to record."""
    tail, identity = Tail(SYSTEM, clock, PLAIN), Identity(key, SYSTEM.name, route="")
    tail.open(event, key, _origin(identity))
    return tail.creation(identity, None)
