"""The streams that a node has in memory: how they come in, and when they go."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass
from typing import Any

from perdure.clock import physical_ms
from perdure.engine.actor import Actor
from perdure.engine.history import History, Kind, describe, read_history
from perdure.engine.patience import persevere
from perdure.engine.recovery import Recovery
from perdure.engine.stream import DAMAGED, Host, Stream
from perdure.errors import NotFound
from perdure.journal.entries import Origin
from perdure.journal.events import Event
from perdure.store.port import Store
from perdure.store.records import Hold, Identity, Inbox, StreamRecord

log = logging.getLogger("perdure")

CRASH_LOOP_AFTER = 5
"""Deaths of a stream's owners, with no progress between them, that end in a hold."""
_MAIL_PAGE = 1000


@dataclass(frozen=True)
class Route:
    kind: Kind
    actor: Callable[[Stream], Actor]
    awaited: bool = False
    """A recovery goes on until those of its streams that have mail are loaded too."""


class Residents:
    def __init__(
        self,
        host: Host,
        store: Store,
        routes: Mapping[str, Route],
        spawn: Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]],
    ) -> None:
        self.streams: dict[str, Stream] = {}
        self.loading: dict[str, asyncio.Task[None]] = {}
        self.pinned: set[str] = set()
        """Routes that stay while they are idle, because they count against this worker's limit."""
        self._staying: set[str] = set()
        self._host = host
        self._store = store
        self._routes = routes
        self._spawn = spawn

    @property
    def room(self) -> int:
        """Pinned streams do not count, or they could crowd out the work that they wait for."""
        return self._host.limits.resident - len(self.streams) + len(self._staying)

    def adopt(self, identity: Identity, event: Event, cause: str, origin: Origin) -> Stream:
        """Create a stream as ours and run it at once, so that its first commit starts work."""
        route = self._routes[identity.route]
        stream = Stream(self._host, identity, route.kind)
        first = stream.open(event, cause, origin)
        self.streams[identity.key] = stream
        stream.actor = route.actor(stream)
        for _ in stream.actor.restore([first]):
            pass
        stream.actor.resume()
        return stream

    async def attend(self, record: StreamRecord, recovery: Recovery | None) -> bool:
        """Load a stream that the store has flagged, or give it mail. True if more is waiting."""
        key = record.identity.key
        stream = self.streams.get(key)
        if stream is None:
            kind = self._routes[record.identity.route].kind
            stream = self.streams[key] = Stream(self._host, record.identity, kind, record)
            if record.identity.route in self.pinned:
                self._staying.add(key)
            self.loading[key] = self._spawn(self._load(stream, record.row, recovery))
        elif stream.row == record.row and key not in self.loading:
            return await self.fetch_mail(stream)
        return False

    async def fetch_mail(self, stream: Stream) -> bool:
        """True if more may be waiting."""
        if stream.has_read_mail or not stream.writable:
            return stream.writable  # a read beside the write that consumes it could repeat it
        inbox = await persevere(self._store.inbox, stream.identity.key, _MAIL_PAGE)
        try:
            stream.read_mail(inbox)
        except Exception as error:
            stream.trip(error)
        return inbox.more

    def remove(self, stream: Stream) -> None:
        key = stream.identity.key
        if self.streams.get(key) is stream:
            del self.streams[key]
            self._staying.discard(key)
            if (load := self.loading.pop(key, None)) is not None:
                load.cancel()

    def evict_idle(self, now: int) -> None:
        """The longer a stream would take to replay, the longer it may stay."""
        idle_ms = self._host.limits.idle_seconds * 1000
        for stream in self._idle():
            if now - physical_ms(stream.hlc) > idle_ms + stream.length:
                stream.release()

    def make_room(self, wanted: int) -> None:
        for stream in self._idle()[:wanted]:
            stream.release()

    def _idle(self) -> list[Stream]:
        return [
            stream
            for key, stream in self.streams.items()
            if stream.idle and key not in self.loading and key not in self._staying
        ]

    async def _load(self, stream: Stream, row: int, recovery: Recovery | None) -> None:
        history = None
        with contextlib.suppress(NotFound):  # it may even have been pruned
            history = await read_history(self._store, stream.kind, row)
        owner = history and (history.record.owner, history.record.epoch)
        if history is None or owner != (self._host.owner, stream.epoch):
            stream.drop()  # it has moved on since the survey
            return
        # Read before the replay: its last stretch may be live, and must meet the mail at once.
        asked_at = self._host.clock.now()
        inbox = await persevere(self._store.inbox, stream.identity.key, _MAIL_PAGE)
        stream.read_until = 0 if inbox.more else asked_at
        actor = Actor()
        try:
            actor = self._routes[stream.identity.route].actor(stream)
            timers = await self._restore(stream, actor, history, inbox)
        except Exception as error:
            timers = 0
            stream.trip(error)
        if recovery is not None:
            recovery.loaded(stream, history, actor, inbox, timers)
        del self.loading[stream.identity.key]
        self._host.on_work()

    async def _restore(self, stream: Stream, actor: Actor, history: History, inbox: Inbox) -> int:
        """Bring the stream to life, or hold it. Returns how many timers it had."""
        if history.entries and history.damage is None:
            self._host.clock.observe(history.sound[-1].hlc)
            if inbox.messages and actor.forestall(history.sound, inbox.messages[0]):
                return 0
        if (hold := _reason_to_hold(history)) is not None:
            stream.hold(hold)
            return 0
        for problem in history.problems:
            log.warning("Quarantined in %r: %s.", stream.identity.key, describe(problem))
        await actor.prepare(history.sound)
        stream.actor, stream.behind = actor, inbox.more
        for _ in actor.restore(history.opened(stream.sealer).sound):
            await asyncio.sleep(0)
        timers = stream.actor.timer_count
        stream.read_mail(inbox)
        stream.actor.resume()
        return timers


def _reason_to_hold(history: History) -> Hold | None:
    if history.damage is not None:
        return Hold(
            DAMAGED,
            f"Its journal fails verification ({describe(history.damage)}). "
            "Restore the store from a backup; `perdure verify` lists every problem.",
        )
    if history.record.crashes >= CRASH_LOOP_AFTER:
        return Hold(
            "crash-loop",
            f"{history.record.crashes} workers in a row died or stalled past their lease while "
            "running it, with no step finished in between. Fix what stops them, or give them a "
            "longer lease, then release it.",
        )
    return None
