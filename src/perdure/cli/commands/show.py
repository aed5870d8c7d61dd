import asyncio
import re
import time
from dataclasses import dataclass
from datetime import timedelta

from perdure.cli import options, output, reports, stores, wording
from perdure.cli.activity import Activity, Child, Pending, Signal, Step, Timer
from perdure.cli.narration import describe_mail
from perdure.cli.output import Part
from perdure.engine.history import History, describe
from perdure.journal import events
from perdure.journal.status import Status
from perdure.runtime import ExecutionInfo, inspection

_LABEL_WIDTH = 10
_MOST_LINES = 40
_MOST_MAIL = 1000
_OUR_LINES = re.compile(  # of a traceback: our frames, and the heading of a step's own
    r'^  File ".*/perdure/(?:workflows|journal)/\w+\.py", .*\n(?:    .*\n)*'
    r"|^perdure\.\S+\.RecordedTraceback: \n",
    re.MULTILINE,
)


@dataclass(frozen=True)
class _View:
    info: ExecutionInfo
    history: History
    started: events.ExecutionStarted | None
    activity: Activity
    children: dict[str, ExecutionInfo]
    unread: list[str]
    attended: bool
    """Whether a living worker has it."""


def show(
    key: options.Key, store: options.Store = options.DEFAULT_STORE, as_json: options.Json = False
) -> None:
    """Show an execution: its outcome, or what it is waiting for."""
    view = asyncio.run(_look(store, key))
    if as_json:
        error = view.info.error
        extras = {
            "input": view.started and view.started.input,
            "traceback": error and error.traceback,
            "waiting_for": view.activity.waiting_for(),
        }
        output.emit(reports.as_object(view.info) | extras)
    else:
        _print(view, store)


async def _look(location: str, key: str) -> _View:
    async with stores.reading(location) as store:
        history = await inspection.history_of(store, await inspection.find_execution(store, key))
        record, entries = history.record, history.sound
        if history.damage is not None:
            if record.hold is None or record.hold.kind != "damaged":
                raise inspection.damaged(record, describe(history.damage))
            entries = []
        activity = Activity()
        activity.feed(entries)
        waits = activity.waiting_for()
        children = await store.find([it.key for it in waits if isinstance(it, Child)])
        mail = (await store.inbox(key, _MOST_MAIL)).messages
        workers = await store.survey("", [])
    first, last = (entries[0].event, entries[-1].event) if entries else (None, None)
    return _View(
        inspection.info_from(record, last),
        history,
        first if isinstance(first, events.ExecutionStarted) else None,
        activity,
        {child.identity.key: inspection.info_from(child, None) for child in children},
        [describe_mail(message.body) for message in mail],
        attended=record.owner not in (None, *workers.dead, *workers.lapsed),
    )


def _print(view: _View, store: str) -> None:
    info, started = view.info, view.started
    _field("Key", (info.key, "bold"))
    _field("Status", reports.status(info))
    _field("Workflow", f"{info.workflow}, version {info.version}")
    if started is not None and started.parent_key is not None:
        _field("Parent", started.parent_key)
    _field("Started", wording.moment(info.created_at))
    elapsed = wording.duration((info.updated_at - info.created_at) // timedelta(milliseconds=1))
    updated = f"{wording.moment(info.updated_at)}, after {elapsed}"
    _field("Finished" if info.status.finished else "Updated", updated)
    _field("Journal", _totals(view))
    if started is not None:
        _value("Input", started.input)
    if info.status is Status.COMPLETED:
        _value("Result", info.result)
    if info.cancel_reason:
        _field("Reason", info.cancel_reason)
    _lines("Waiting", _waits(view))
    _lines("Unread", [wording.one_line(mail) for mail in view.unread])
    if info.hold is not None:
        _field("Hold", (info.hold.reason, "yellow"))
        _field("", *reports.how_to_release(info.key, store))
    if info.error is not None:
        _field("Error", (str(info.error), "red"))
        traceback = _OUR_LINES.sub("", info.error.traceback)
        if '  File "' in traceback:
            output.say("\n", traceback.rstrip())


def _totals(view: _View) -> str:
    activity = view.activity
    totals = [wording.count(view.info.entries, "entry", "entries")]
    if activity.steps_done:
        totals.append(f"{wording.count(activity.steps_done, 'step')} done")
    if activity.children_done:
        totals.append(f"{wording.count(activity.children_done, 'child', 'children')} done")
    if activity.retries:
        totals.append(wording.count(activity.retries, "retry", "retries"))
    if quarantined := len(view.history.entries) - len(view.history.sound):
        totals.append(f"{quarantined:,} quarantined (see `perdure verify`)")
    return ", ".join(totals)


def _waits(view: _View) -> list[str]:
    record, now = view.history.record, int(time.time() * 1000)
    waits = [_wait(it, view, now) for it in view.activity.waiting_for()]
    has_work = record.owner is not None or (record.wake_at is not None and record.wake_at <= now)
    if has_work and not view.attended and record.hold is None and not record.closed:
        waits.insert(0, f"a worker that has {record.identity.route}")
    return waits


def _wait(pending: Pending, view: _View, now: int) -> str:
    match pending:
        case Step(retry_at=int(when)):
            return (
                f"step {pending.name}, attempt {pending.attempt + 1} {wording.due(when, now)}, "
                f"after {wording.one_line(pending.last_error or '')}"
            )
        case Step():
            since = wording.duration(now - pending.since)
            return f"step {pending.name}, attempt {pending.attempt}, begun {since} ago"
        case Child():
            child = view.children.get(pending.key)
            state = "not started" if child is None else reports.status(child)[0]
            return f"child {pending.name} with the key {pending.key}: {state}"
        case Timer():
            return (
                f"timer of {wording.duration(pending.duration)}, "
                f"{wording.due(pending.fire_at, now)}"
            )
        case Signal():
            return f"signal {pending.name!r}"


def _value(label: str, value: object) -> None:
    text, width = output.as_json(value), output.terminal_width()
    if width is not None and len(text) > width - _LABEL_WIDTH:
        text = output.as_json(value, indent=2)
    _lines(label, text.split("\n"))


def _lines(label: str, lines: list[str]) -> None:
    """A field of any size. A terminal gets a screenful of it."""
    if (width := output.terminal_width()) is not None:
        if (hidden := len(lines) - _MOST_LINES) > 1:
            lines = [*lines[:_MOST_LINES], f"… and {hidden:,} more lines (pipe this to see all)"]
        lines = [wording.shortened(line, 4 * width) for line in lines]
    if lines:
        _field(label, "\n".join(lines))


def _field(label: str, *parts: Part) -> None:
    margin = "\n" + " " * _LABEL_WIDTH
    styled = ((part, "") if isinstance(part, str) else part for part in parts)
    indented = ((text.replace("\n", margin), style) for text, style in styled)
    output.say((label.ljust(_LABEL_WIDTH), "dim"), *indented)
