"""A journal's entries in words."""

import msgspec
from msgspec import Raw

from perdure.cli import wording
from perdure.cli.activity import new_signal_waits
from perdure.clock import format_time, to_datetime
from perdure.journal import events, system
from perdure.journal.entries import Entry
from perdure.journal.events import Event, Outcome
from perdure.journal.waits import Wait
from perdure.workflows import messages

_MOST_NAMED = 4


class Narrator:
    """Tells entries in order. It remembers each promise, to name and time the later entries."""

    def __init__(self) -> None:
        self._names: dict[int, str] = {}
        self._began: dict[int | None, int] = {}
        self._wait = Wait()

    def tell(self, entry: Entry[Event]) -> str:
        event, now = entry.event, entry.recorded_at
        match event:
            case events.ExecutionStarted():
                self._began[None] = now
                parent = "" if event.parent_key is None else f" as a child of {event.parent_key}"
                return f"{event.component_digest}{parent} with {_text(event.input)}"
            case events.ExecutionCompleted():
                return f"{self._after(None, now)}returned {_text(event.result)}"
            case events.ExecutionFailed():
                return f"{self._after(None, now)}raised {event.error}"
            case events.CancelRequested() | events.ExecutionCancelled():
                return event.reason or "no reason given"
            case events.InvokeScheduled():
                child = "" if event.child_key is None else f" as child {event.child_key}"
                promise = self._name(event.promise_id, event.function_name)
                return f"{promise}{child} with {_text(event.input)}"
            case events.InvokeStarted():
                self._began[event.promise_id] = now
                return f"{self._promise(event.promise_id)}, attempt {event.attempt}"
            case events.InvokeRetrying():
                return (
                    f"{self._promise(event.promise_id)} tries again "
                    f"{wording.due(max(event.retry_at, now), now)}: "
                    f"attempt {event.failed_attempt} raised {event.error}"
                )
            case events.InvokeCompleted():
                self._wait.resolve(event.promise_id)
                ending = "was abandoned" if event.abandoned else _outcome(event.result)
                after = self._after(event.promise_id, now)
                return f"{self._promise(event.promise_id)} {after}{ending}"
            case events.RandomGenerated():
                call = "uuid4()" if event.form == "uuid" else "random()"
                return f".{event.promise_id} {call} gave {event.value}"
            case events.TimeRecorded():
                return f".{event.promise_id} now() gave {format_time(event.time)}"
            case events.TimerScheduled():
                promise = self._name(
                    event.promise_id, f"timer of {wording.duration(event.duration)}"
                )
                return f"{promise}, due {wording.moment(to_datetime(event.fire_at))}"
            case events.TimerFired():
                self._wait.resolve(event.promise_id)
                return self._promise(event.promise_id)
            case events.SignalDelivered():
                return f"signal {event.signal_name!r} with {_text(event.payload)}"
            case events.SignalReceived():
                self._wait.resolve(event.promise_id)
                promise = self._name(event.promise_id, f"signal {event.signal_name!r}")
                return f"{promise} with {_text(event.payload)}"
            case events.ExecutionAwaiting():
                return self._awaiting(event)
            case events.JoinSetCreated():
                return self._name(event.join_set_id, "join set")
            case events.JoinSetSubmitted():
                return f"{self._promise(event.promise_id)} to join set .{event.join_set_id}"
            case events.JoinSetAwaited():
                return f"{self._promise(event.promise_id)} from join set .{event.join_set_id}"
            case system.LateArrival():
                return f"for {event.key}: {describe_mail(bytes(event.message))}"
            case system.SystemDegraded():
                return f"{event.scope}: {event.reason}"
            case system.RecoveryCompleted():
                return _recovery(event)
        return ""

    def _name(self, position: int, name: str) -> str:
        self._names[position] = name
        return self._promise(position)

    def _promise(self, position: int) -> str:
        return f".{position} {self._names.get(position, '')}".rstrip()

    def _after(self, position: int | None, now: int) -> str:
        began = self._began.pop(position, None)
        return "" if began is None else f"after {wording.duration(now - began)} "

    def _awaiting(self, event: events.ExecutionAwaiting) -> str:
        for position, name in new_signal_waits(event):
            self._name(position, f"signal {name!r}")
        self._wait.begin(event)
        members = self._wait.members
        quantifier = f"{event.kind.lower()} of " if len(members) > 1 else ""
        if len(members) > _MOST_NAMED:
            return f"{quantifier}{len(members):,} promises"
        return quantifier + (", ".join(map(self._promise, sorted(members))) or "nothing durable")


def describe_mail(body: bytes) -> str:
    try:
        mail = messages.decoder.decode(body)
    except (msgspec.DecodeError, UnicodeError):
        return body.decode(errors="replace")
    match mail:
        case messages.Signal():
            return f"signal {mail.name!r} with {_text(mail.payload)}"
        case messages.Cancel():
            return f"a cancel ({mail.reason or 'no reason given'})"
        case messages.Result():
            return f".{mail.promise_id.rpartition('.')[2]} {_outcome(mail.result)}"


def _recovery(event: system.RecoveryCompleted) -> str:
    counts = (
        (event.workspaces_failed, "held"),
        (event.quarantined_entries, "quarantined"),
        (event.timers_reconstructed, "timers set again"),
        (event.signals_requeued, "messages delivered"),
        (event.trail_entries_examined, "entries examined"),
    )
    parts = [f"{wording.count(event.workspaces_recovered, 'execution')} recovered"]
    if event.downtime:
        parts[0] += f" after {wording.duration(event.downtime)} of downtime"
    return ", ".join(parts + [f"{what}: {number:,}" for number, what in counts if number])


def _outcome(outcome: Outcome) -> str:
    return f"returned {_text(outcome.ok)}" if outcome.error is None else f"raised {outcome.error}"


def _text(value: Raw) -> str:
    return bytes(value).decode(errors="replace")
