"""A journal's entries in words."""

import contextlib
import re

import msgspec

from perdure.cli import wording
from perdure.cli.activity import INSTANTS, WORKSPACE_REPLY, job_key, new_signal_waits
from perdure.cli.elements import Names, is_process, label
from perdure.cli.payloads import Opener, text_of
from perdure.clock import format_time, to_datetime
from perdure.journal import events, system
from perdure.journal.entries import Entry
from perdure.journal.events import Event, Outcome
from perdure.journal.sealing import is_sealed
from perdure.journal.waits import Wait
from perdure.tasks import TOPIC
from perdure.workflows import messages
from perdure.workflows.definitions import JOB_ROUTE

_MOST_NAMED = 4
_SUBSCRIBED = re.compile(r"(.+)~[0-9]+")
_CAUSES = {"request": "", "timeout": "timed out: ", "terminate": "terminated: "}


class Narrator:
    """Tells entries in order. It remembers each promise, to name and time the later entries."""

    def __init__(self, opener: Opener, elements: Names) -> None:
        self._elements = elements
        self._open = opener
        self._started: events.ExecutionStarted | None = None
        self._instants: set[int] = set()
        self._unsaid: set[int] = set()
        self._requests: dict[str, str] = {}
        self._names: dict[int, str] = {}
        self._began: dict[int | None, int] = {}
        self._wait = Wait()

    def is_formality(self, event: Event) -> bool:
        """Whether it only closes an invoke that was over as soon as it was scheduled."""
        closes = isinstance(event, events.InvokeStarted | events.InvokeCompleted)
        return closes and getattr(event, "promise_id", None) in self._instants

    def tell(self, entry: Entry[Event]) -> str:
        event, now = self._open(entry.event), entry.recorded_at
        match event:
            case events.ExecutionStarted():
                self._started, self._began[None] = event, now
                return _opening(event)
            case events.ExecutionCompleted() if self._is_job:
                return ""  # the step's result is in the entry before
            case events.ExecutionCompleted():
                heir = event.continued_as
                ending = "returned" if heir is None else f"continued as new, as {heir} with"
                return f"{self._after(None, now)}{ending} {text_of(event.result)}"
            case events.ExecutionFailed():
                return f"{self._after(None, now)}raised {text_of(event.error)}"
            case events.CancelRequested() | events.ExecutionCancelled():
                return _CAUSES[event.cause] + (event.reason or "no reason given")
            case events.InvokeScheduled() if event.kind in INSTANTS:
                return self._instant(event)
            case events.InvokeScheduled():
                child = "" if event.child_key is None else f" as child {event.child_key}"
                promise = self._name(event.promise_id, label(event.function_name, self._elements))
                return promise if self._is_job else f"{promise}{child} with {text_of(event.input)}"
            case events.InvokeStarted() | events.InvokeCompleted() if self.is_formality(event):
                return self._promise(event.promise_id)
            case events.InvokeStarted():
                self._began[event.promise_id] = now
                job = job_key(self._started, event)
                queued = "" if job is None else f", goes to queue {event.queue!r} as job {job}"
                return f"{self._promise(event.promise_id)}, attempt {event.attempt}{queued}"
            case events.InvokeRetrying():
                return (
                    f"{self._promise(event.promise_id)} tries again "
                    f"{wording.due(max(event.retry_at, now), now)}: "
                    f"attempt {event.failed_attempt} raised {text_of(event.error)}"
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
                if event.request_id is not None:
                    self._requests[event.request_id] = event.signal_name
                    return f"request {event.signal_name!r} with {text_of(event.payload)}"
                return f"{self._signal(event.signal_name)} with {text_of(event.payload)}"
            case events.SignalReceived():
                self._wait.resolve(event.promise_id)
                promise = self._name(event.promise_id, self._signal(event.signal_name))
                return f"{promise} with {text_of(event.payload)}"
            case events.ExecutionAwaiting():
                return self._awaiting(event)
            case events.JoinSetCreated():
                return self._name(event.join_set_id, "join set")
            case events.JoinSetSubmitted():
                return f"{self._promise(event.promise_id)} to join set .{event.join_set_id}"
            case events.JoinSetAwaited():
                return f"{self._promise(event.promise_id)} from join set .{event.join_set_id}"
            case system.LateArrival():
                return f"for {event.key}: {describe_mail(bytes(event.message), self._open)}"
            case system.SystemDegraded():
                return f"{event.scope}: {event.reason}"
            case system.RecoveryCompleted():
                return _recovery(event)
            case system.StreamsPruned():
                keys = wording.names(head.key for head in event.heads)
                return f"removed {wording.count(len(event.heads), 'stream')}: {keys}"
        return ""

    @property
    def _is_job(self) -> bool:
        return self._started is not None and self._started.component_digest.startswith(JOB_ROUTE)

    def _instant(self, event: events.InvokeScheduled) -> str:
        position, name, value = event.promise_id, event.function_name, text_of(event.input)
        self._instants.add(position)
        match event.kind:
            case "State":
                return f"{self._name(position, f'state {name!r}')} set to {value}"
            case "Output":
                return f"{self._name(position, 'output')} {value}"
            case "Workspace":
                return f"{self._name(position, f'workspace call {name!r}')} with {value}"
            case "Publish":
                return f"{self._name(position, f'publish {name!r}')} with {value}"
            case "Subscribe" if name == TOPIC:
                return f"{self._name(position, 'open a task')}: {value}"
            case "Subscribe":
                promise = self._name(position, f"subscribe to {name!r}")
                return promise if value == "{}" else f"{promise} with {value}"
            case "Reply":
                request = self._requests.pop(name, name)
                with contextlib.suppress(msgspec.DecodeError, UnicodeError):
                    if not is_sealed(event.input):
                        value = _outcome(msgspec.json.decode(event.input, type=Outcome))
                return f"{self._name(position, f'reply to {request!r}')}: {value}"
        return f"{self._name(position, f'patch {name!r}')} taken"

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
            self._name(position, self._signal(name))
            if is_process(self._started) and not _SUBSCRIBED.fullmatch(name):
                self._unsaid.add(position)  # the same wait under its plain name, or one of ours
        self._wait.begin(event)
        members = [it for it in self._wait.members if it not in self._unsaid]
        quantifier = f"{event.kind.lower()} of " if len(members) > 1 else ""
        if len(members) > _MOST_NAMED:
            return f"{quantifier}{len(members):,} promises"
        return quantifier + (
            ", ".join(map(self._promise, sorted(members)))
            or ("a release" if self._wait.members else "nothing durable")
        )

    def _signal(self, name: str) -> str:
        if name == messages.RETRY:
            return "a release"
        if name.startswith(WORKSPACE_REPLY):
            return "its workspace's reply"
        if not is_process(self._started):
            return f"signal {name!r}"
        if name.startswith("~"):
            return "a report of a called process"
        plain = found[1] if (found := _SUBSCRIBED.fullmatch(name)) else name
        return label(plain, self._elements) if plain in self._elements else repr(plain)


def _opening(event: events.ExecutionStarted) -> str:
    """The input comes last, since a terminal cuts the line short."""
    parts, placement = [wording.route(event.component_digest)], event.placement
    if event.parent_key is not None:
        noun = "job" if event.component_digest.startswith(JOB_ROUTE) else "child"
        parts.append(f"as a {noun} of {event.parent_key}")
    details = [f"generation {event.generation}"] if event.generation else []
    if event.forked_from is not None:
        details.append(f"forked from {event.forked_from}")
    if placement is not None and placement.queue:
        details.append(f"queue {wording.place(placement)}")
    if placement is not None and placement.not_before and not event.generation:
        details.append(f"not before {wording.moment(to_datetime(placement.not_before))}")
    if event.timeout is not None:
        details.append(f"timeout {wording.duration(event.timeout)}")
    if event.labels:
        details.append(wording.labels(event.labels))
    parts += [f"({'; '.join(details)})"] if details else []
    return f"{' '.join(parts)} with {text_of(event.input)}"


def describe_mail(body: bytes, opener: Opener) -> str:
    try:
        mail = messages.decoder.decode(body)
    except (msgspec.DecodeError, UnicodeError):
        return body.decode(errors="replace")
    match mail := opener(mail):
        case messages.Signal(name=messages.RETRY):
            return f"a release with {text_of(mail.payload)}"
        case messages.Signal():
            noun = "request" if mail.request else "signal"
            return f"{noun} {mail.name!r} with {text_of(mail.payload)}"
        case messages.Cancel():
            noun = "terminate" if mail.terminate else "cancel"
            return f"a {noun} ({mail.reason or 'no reason given'})"
        case messages.Result():
            return f".{mail.promise_id.rpartition('.')[2]} {_outcome(mail.result)}"
        case messages.Published():
            return f"a publication with {text_of(mail.payload)}"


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
    return (
        f"returned {text_of(outcome.ok)}"
        if outcome.error is None
        else f"raised {text_of(outcome.error)}"
    )
