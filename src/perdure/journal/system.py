"""The events of system streams, which tell operators about the runtime itself."""

from typing import Literal

from msgspec import Raw

from perdure.journal.events import Event
from perdure.journal.heads import NotedHead


class LateArrival(Event, tag="late_arrival"):
    """A signal, a cancel or a result that came when nothing could take it any more."""

    key: str
    message: Raw


class SystemDegraded(Event, tag="system_degraded"):
    reason: str
    scope: Literal["systemic", "trail_storage", "transport", "clock"]
    affected_workspaces: list[str]
    coordinator_action: Literal["pause_dispatch", "batch_abort", "escalate", "wait"]


class RecoveryCompleted(Event, tag="recovery_completed"):
    """Streams of every kind count as workspaces here. `downtime` is in milliseconds."""

    downtime: int
    workspaces_recovered: int
    workspaces_failed: int
    envelopes_redelivered: int
    signals_requeued: int
    timers_reconstructed: int
    trail_entries_examined: int
    quarantined_entries: int


class StreamsPruned(Event, tag="streams_pruned"):
    """Retention removed these streams, each of which had verified up to this head."""

    heads: list[NotedHead]


SystemEvent = LateArrival | SystemDegraded | RecoveryCompleted | StreamsPruned
