"""The account of one recovery, which ends as a `recovery_completed` entry.

Recovery is not a mode. The clock is anchored when the engine opens. After that each stream is
verified, replayed, given its mail and has its timers set when it is loaded, by the same code at
any time. All of that only reads the stream, so it can be cut off and repeated at will.
"""

from dataclasses import dataclass

from perdure.clock import physical_ms
from perdure.engine.actor import Actor
from perdure.engine.history import History
from perdure.engine.stream import Stream
from perdure.journal.system import RecoveryCompleted
from perdure.store.records import Inbox


@dataclass
class Recovery:
    began: int
    """A stamp. Mail from after it was not in flight."""
    last_seen: int | None = None
    """The last stamp known of the nodes whose work this takes over."""
    recovered: int = 0
    held: int = 0
    envelopes: int = 0
    signals: int = 0
    timers: int = 0
    entries: int = 0
    quarantined: int = 0

    def took_over(self, last_seen: int) -> None:
        self.last_seen = max(last_seen, self.last_seen or 0)
        self.began = max(last_seen, self.began)

    def loaded(
        self, stream: Stream, history: History, actor: Actor, inbox: Inbox, timers: int
    ) -> None:
        held = stream.departure is not None and stream.departure.hold is not None
        self.held += held
        self.recovered += not held
        messages = [it for it in inbox.messages if it.hlc <= self.began]
        envelopes, signals = (0, 0) if held else actor.requeued(messages)
        self.envelopes += envelopes
        self.signals += signals
        self.timers += timers
        self.entries += len(history.entries)
        self.quarantined += len(history.entries) - len(history.sound)

    def completed(self, now: int) -> RecoveryCompleted:
        return RecoveryCompleted(
            downtime=0 if self.last_seen is None else max(0, now - physical_ms(self.last_seen)),
            workspaces_recovered=self.recovered,
            workspaces_failed=self.held,
            envelopes_redelivered=self.envelopes,
            signals_requeued=self.signals,
            timers_reconstructed=self.timers,
            trail_entries_examined=self.entries,
            quarantined_entries=self.quarantined,
        )
