"""A stream that this node writes: the bridge between one actor and the committer."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from perdure.clock import HybridClock, physical_ms
from perdure.engine import authority
from perdure.engine.actor import Actor
from perdure.engine.authority import Authority, Trigger
from perdure.engine.committer import Committer
from perdure.engine.history import Kind
from perdure.engine.limits import Limits
from perdure.engine.tail import Tail
from perdure.errors import CodecError, StoreDamaged, UsageError
from perdure.journal.events import Event
from perdure.journal.sealing import Sealer
from perdure.store.operations import Departure, Effect, Keep, Refusal, Write
from perdure.store.records import (
    END_OF_TIME,
    INCIDENT,
    Hold,
    Identity,
    Inbox,
    Message,
    StreamRecord,
)

log = logging.getLogger("perdure")

MISMATCH = "mismatch"
CODEC = "codec"
DAMAGED = "damaged"
RETRIED_HOLDS = (MISMATCH, CODEC)
"""Each new node tries these again, since it may have the code or the key that was missing."""

_NOBODY = Actor()


@dataclass(frozen=True)
class Host:
    """What all of a node's streams share."""

    owner: str | None
    clock: HybridClock
    committer: Committer
    limits: Limits
    sealer: Sealer
    on_work: Callable[[], None]
    """A write has left work in the store that this node may be able to take."""
    on_possible_work: Callable[[], None]
    """The same, where that is unlikely and not pressing."""
    on_gone: Callable[["Stream"], None]
    on_notes: Callable[[str], None]
    """A key has new notes."""


class Stream(Tail):
    # Without slots, every attribute of an object that has 30 or more is slow.
    __slots__ = (
        "_afterword", "_consumed", "_creation", "_effects", "_finished", "_host", "_in_flight",
        "_last_event", "_progressed", "_queued", "_read", "actor", "authority", "behind", "crashes",
        "departure", "epoch", "identity", "in_hand", "read_until", "row",
    )  # fmt: skip

    def __init__(
        self, host: Host, identity: Identity, kind: Kind, record: StreamRecord | None = None
    ) -> None:
        super().__init__(kind, host.clock, host.sealer, record.head if record else None)
        self.identity = identity
        self.row = record.row if record else None
        self.epoch = record.epoch if record else 1
        self.crashes = record.crashes if record else 0
        self.authority = Authority.ACTIVE_OWNER
        self.actor = _NOBODY
        self.departure: Departure | None = None
        self.behind = False
        """Some of the mail that was waiting when it was loaded is still unread."""
        self.read_until = 0 if record else self.created_at
        """All mail from before this time has been read, so timers up to it may fire."""
        self._last_event: Event | None = None
        self._afterword: Effect | None = None
        self._host = host
        self._finished = _NOBODY
        self._queued = False
        self._effects: list[Effect] = []
        self._consumed: list[str] | None = None
        self._read: set[str] = set()
        self.in_hand: set[str] = set()
        """Mail that the actor has kept, to consume later."""
        self._progressed = False
        self._in_flight: Write | None = None
        self._creation: asyncio.Future[Refusal | None] | None = None

    @property
    def writable(self) -> bool:
        return self.departure is None and self.authority is not Authority.RECOVERY_REQUIRED

    @property
    def may_start(self) -> bool:
        return self.authority is Authority.ACTIVE_OWNER and not self.behind

    @property
    def idle(self) -> bool:
        return self.writable and not (
            self._queued or self._in_flight or self.in_hand or self.actor.busy
        )

    @property
    def has_read_mail(self) -> bool:
        """Some that is still in the inbox. The write that consumes it brings the node back."""
        return bool(self._read)

    @property
    def ending(self) -> Event | None:
        """The event that closed the stream, once that is durable."""
        return self._last_event if self.authority is Authority.RETIRED else None

    def is_full(self) -> bool:
        limits = self._host.limits
        return self.length >= limits.journal_entries or self.size >= limits.journal_bytes

    # For the actor

    def touch(self) -> None:
        """Ask for a place in the next commit."""
        if not self._queued:
            self._queued = True
            self._host.committer.enqueue(self)

    def send(self, effect: Effect) -> None:
        """Reach outside the stream, if and only if this one's next write lands."""
        self._effects.append(effect)
        self.touch()

    def made_progress(self) -> None:
        if self.crashes:
            self.crashes = 0
            self._progressed = True
            self.touch()

    def keep(self, message: Message) -> None:
        """From `deliver`: leave the message in the inbox until the actor calls `consume`."""
        self._read.add(message.id)
        self.in_hand.add(message.id)

    def consume(self, message: Message) -> None:
        self._read.add(message.id)
        self._consumed = self._consumed or []
        self._consumed.append(message.id)
        self.touch()

    def close(
        self,
        last_event: Event,
        yields: bool,
        successor: Write | None = None,
        carried: Sequence[Message] = (),
        afterword: Effect | None = None,
    ) -> None:
        """`afterword` is one last effect, which seldom leaves work for anyone."""
        if afterword is not None:
            self._afterword = afterword
            self.send(afterword)
        self._last_event = None if successor else last_event
        self._finished = self.actor
        self._depart(Departure(closed=True, yields=yields, successor=successor, carried=carried))

    def hold(self, hold: Hold) -> None:
        self._depart(Departure(self.actor.wake_at if hold.kind == INCIDENT else None, hold))

    def trip(self, error: Exception) -> None:
        """Hold after an error outside the stream's own code, which must not stop the others."""
        if isinstance(error, UsageError):  # a worker that is set up otherwise may get further
            self.hold(Hold(CODEC if isinstance(error, CodecError) else MISMATCH, str(error)))
            return
        if isinstance(error, StoreDamaged):
            self.hold(Hold(DAMAGED, f"{error} Restore the store from a backup."))
            return
        log.error("Cannot run %r.", self.identity.key, exc_info=error)
        self.hold(Hold("error", f"perdure could not run it: {error!r}. Please report this."))

    def limit_hold(self) -> Hold:
        limits = self._host.limits
        return Hold(
            "limit",
            f"Its journal has reached the limit of {limits.journal_entries:,} entries or "
            f"{limits.journal_bytes:,} bytes. Raise journal_entries or journal_bytes (in "
            "perdure.Limits, or with --limit), then release it. Children have their own journals.",
        )

    # For the node

    async def created(self) -> Refusal | None:
        """Wait for the answer to a new stream's first write."""
        self._creation = asyncio.get_running_loop().create_future()
        return await self._creation

    def read_mail(self, inbox: Inbox) -> None:
        for message in inbox.messages:
            if not self.writable:
                return
            if message.id not in self._read:
                if physical_ms(message.hlc) > END_OF_TIME:
                    raise StoreDamaged(f"The message {message.id!r} has an impossible stamp.")
                self._clock.observe(message.hlc)
                if not self.actor.deliver(message):
                    return
                if message.id not in self.in_hand:
                    self.consume(message)
        if not self._read and self.writable:
            self._consumed = []  # nothing came, but the flag that brought us here must go
            self.touch()
        if self.behind and not inbox.more:
            self.behind = False
            self.touch()

    def drain(self) -> None:
        if self.authority is Authority.ACTIVE_OWNER:
            self.authority = authority.after(self.authority, Trigger.DRAIN)

    def release(self) -> None:
        self._depart(Departure(wake_at=self.actor.wake_at))

    def drop(self) -> None:
        """Forget the stream without a word: it is no longer ours."""
        if self.authority not in (Authority.RETIRED, Authority.RECOVERY_REQUIRED):
            self.authority = authority.after(self.authority, Trigger.LOSE)
            self._answer(Refusal.FENCED)
            self._dismiss_actor()
            self._host.on_gone(self)

    def _depart(self, departure: Departure) -> None:
        if self.writable:
            self.drain()
            self.authority = authority.after(self.authority, Trigger.RELEASE)
            self.departure = departure
            self._dismiss_actor()
            self.touch()

    def _dismiss_actor(self) -> None:
        actor, self.actor = self.actor, _NOBODY
        actor.close()

    def _answer(self, refusal: Refusal | None) -> None:
        if self._creation is not None and not self._creation.done():
            self._creation.set_result(refusal)

    # For the committer

    def take(self) -> Write | None:
        if not self._queued:
            return None  # a transactional step has taken it ahead of its turn
        if self.authority is Authority.ACTIVE_OWNER:
            if self._host.owner is not None and self.is_full():
                self.hold(self.limit_hold())
            if self.may_start:
                self._let_actor_start()
        elif self.authority in (Authority.RETIRED, Authority.RECOVERY_REQUIRED):
            return None
        self._queued = False
        start, chunks = self.cut()
        self._in_flight = write = Write(
            self.identity,
            self.row,
            self._host.owner,
            self.epoch,
            start,
            chunks,
            self.head,
            self._consumed,
            self._effects,
            self.departure,
            self._progressed,
            self.created_at,
        )
        if self.row is None:
            write.labels = self.filing[1]
        elif write.effects and not chunks:
            write.serial = self._clock.stamp(self._clock.now())
        self._consumed, self._effects, self._progressed = None, [], False
        return write

    def _let_actor_start(self) -> None:
        head, effects = self.head, len(self._effects)
        try:
            self.actor.before_commit()
        except Exception as error:
            self.rewind(head)
            del self._effects[effects:]
            self.trip(error)

    def settle(self, result: int | Refusal) -> None:
        write, self._in_flight = self._in_flight, None
        assert write is not None
        if not isinstance(result, int):
            self._answer(result)
            self.drop()
            return
        if self.row is None:
            self.row = result
            self._answer(None)
        if write.consumed:
            self._read.difference_update(write.consumed)
            self.in_hand.difference_update(write.consumed)
        if write.consumed is not None:
            self._host.on_work()
        noted = None
        for effect in write.effects:
            if type(effect) is Keep:
                if effect.note.key != noted:  # once for many notes, as there may be many listeners
                    self._host.on_notes(noted := effect.note.key)
            elif effect is self._afterword:
                self._host.on_possible_work()
            else:
                self._host.on_work()
        if write.departure is None:
            self.actor.after_commit()
        elif self.authority is Authority.HANDOFF_PENDING:
            self.authority = authority.after(self.authority, Trigger.CONFIRM)
            finished, self._finished = self._finished, _NOBODY
            finished.dispose()
            self._host.on_gone(self)

    def fail(self, error: BaseException) -> None:
        if self._creation is not None and not self._creation.done():
            self._creation.set_exception(error)
