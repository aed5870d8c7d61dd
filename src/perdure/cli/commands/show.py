import asyncio
import re
import time
from dataclasses import dataclass
from datetime import timedelta
from typing import Annotated

import typer
from msgspec.structs import replace

from perdure.cli import (
    answers,
    elements,
    fields,
    incidents,
    instances,
    options,
    output,
    payloads,
    reports,
    stores,
    wording,
)
from perdure.cli.activity import WORKSPACE_REPLY, Activity, Child, Pending, Signal, Step, Timer
from perdure.cli.following import subscriptions_of
from perdure.cli.narration import describe_mail
from perdure.clock import physical_ms
from perdure.engine.history import History, describe
from perdure.engine.stream import DAMAGED
from perdure.errors import UsageError
from perdure.journal import events
from perdure.journal.sealing import is_sealed
from perdure.journal.status import Status
from perdure.runtime import ExecutionInfo, inspection
from perdure.store.records import Subscription
from perdure.workflows.kind import JOB

_MOST_MAIL = 1000
_OUR_LINES = re.compile(  # of a traceback: our frames, and the heading of a step's own
    r'^  File ".*/perdure/(?:workflows|journal|processes)/[\w/]+\.py", .*\n(?:    .*\n)*'
    r"|^perdure\.\S+\.RecordedTraceback: \n",
    re.MULTILINE,
)
_NO_FRAMES = re.compile(  # at its end: the error again, as it passed through only our frames
    r"(?:\nDuring handling of .*\n\nTraceback .*\n(?:\S.*\n)+)+\Z"
)


@dataclass(frozen=True)
class _View:
    info: ExecutionInfo
    history: History
    activity: Activity
    dependants: dict[str, ExecutionInfo]
    """The children and jobs that it waits for."""
    unread: list[str]
    attended: bool
    """Whether a living worker has it."""
    now: int
    subscriptions: list[Subscription]
    names: elements.Names


def show(
    key: options.Key,
    svg: Annotated[
        bool, typer.Option("--svg", help="Print a process's diagram, with its progress, as SVG.")
    ] = False,
    codec: options.Codec = None,
    store: options.Store = options.DEFAULT_STORE,
    as_json: options.Json = False,
) -> None:
    """Show an execution's outcome, or what it is waiting for."""
    chosen = payloads.load_codec(codec)
    if svg:
        if as_json:
            raise UsageError("--svg prints a picture. Leave out --json.")
        output.document(asyncio.run(instances.draw(store, key, chosen)))
        return
    opener = payloads.Opener(chosen)
    view, inside = asyncio.run(_look(store, key, opener)), None
    if elements.is_process(view.activity.started):
        inside = asyncio.run(instances.look(store, key, chosen))
    if as_json:
        output.emit(_as_object(view, inside))
    else:
        _print(view, inside, store)
    opener.explain()


async def _look(location: str, key: str, opener: payloads.Opener) -> _View:
    async with stores.reading(location) as store:
        history = await inspection.history_of(store, await inspection.find_execution(store, key))
        record, entries = history.record, history.sound
        if history.damage is not None:
            if record.hold is None or record.hold.kind != DAMAGED:
                raise inspection.damaged(record, describe(history.damage))
            entries = []
        if history.sealed:
            entries = [replace(entry, event=opener(entry.event)) for entry in entries]
        activity = Activity()
        activity.feed(entries)
        waits = activity.waiting_for()
        keys = [it.key for it in waits if isinstance(it, Child)]
        keys += [it.job for it in waits if isinstance(it, Step) and it.job is not None]
        dependants = await store.find(keys)
        mail = (await store.inbox(key, _MOST_MAIL)).messages
        subscriptions = await subscriptions_of(store, key, activity)
        names = await elements.names_of(store, activity.started)
        workers = await store.survey("", [])
        # Where time has been skipped, the store is ahead of this machine's clock.
        now = max(int(time.time() * 1000), physical_ms(await store.floor()))
    last = entries[-1].event if entries else None
    if record.identity.kind == JOB.name and isinstance(last, events.ExecutionCompleted):
        done = entries[-2].event  # a job keeps its result with its step, and not a second time
        last = (
            replace(last, result=done.result.ok) if type(done) is events.InvokeCompleted else last
        )
    return _View(
        inspection.info_from(record, last, activity.started),
        history,
        activity,
        {it.identity.key: inspection.info_from(it, None) for it in dependants},
        [describe_mail(message.body, opener) for message in mail],
        attended=record.owner not in (None, *workers.dead, *workers.lapsed),
        now=now,
        subscriptions=subscriptions,
        names=names,
    )


def _as_object(view: _View, inside: instances.Inside | None) -> dict[str, object]:
    report, started, error = reports.as_object(view.info), view.activity.started, view.info.error
    sealed = started is not None and is_sealed(started.input)
    return report | {
        "sealed": sealed or report["sealed"],
        "input": None if started is None or sealed else started.input,
        "traceback": None if error is None or is_sealed(error) else error.traceback,
        "parent": started and started.parent_key,
        "queue": (started and started.placement and started.placement.queue) or None,
        "timeout": started and started.timeout,
        "waiting_for": _pending(view, inside),
        "subscriptions": [
            {
                "topic": it.topic,
                "correlation": it.correlation or None,
                "broadcast": bool(it.broadcast),
            }
            for it in view.subscriptions
        ],
        **({} if inside is None else inside.as_object()),
    }


def _pending(view: _View, inside: instances.Inside | None) -> list[Pending]:
    """Without the signals that stand for subscriptions, tasks and a release."""
    subscribed = {it.name for it in view.subscriptions}
    return [
        it
        for it in view.activity.waiting_for()
        if not isinstance(it, Signal) or (inside is None and it.name not in subscribed)
    ]


def _print(view: _View, inside: instances.Inside | None, store: str) -> None:
    info, started = view.info, view.activity.started
    fields.show("Key", (info.key, "bold"))
    fields.show("Status", reports.status(info))
    if view.history.record.identity.kind == JOB.name:
        fields.show("Job", f"one attempt at {wording.route(info.workflow)}")
    elif inside is not None:
        generation = f", generation {info.generation:,}" if info.generation else ""
        fields.show("Process", f"{info.workflow}, of {inside.file}{generation}")
    else:
        generation = f", generation {info.generation:,}" if info.generation else ""
        fields.show("Workflow", f"{info.workflow}, version {info.version}{generation}")
    if started is not None:
        _print_terms(started)
    fields.show("Started", wording.moment(info.created_at))
    elapsed = wording.duration((info.updated_at - info.created_at) // timedelta(milliseconds=1))
    updated = f"{wording.moment(info.updated_at)}, after {elapsed}"
    fields.show("Finished" if info.status.finished else "Updated", updated)
    fields.show("Journal", _totals(view))
    if opening := (started and ("Input", started.input)) if inside is None else inside.opening:
        fields.value(*opening)
    if info.status is Status.COMPLETED:
        fields.value("Result", info.result)
    if info.cancel_reason:
        fields.show("Reason", info.cancel_reason)
    if inside is not None:
        inside.show(view.names, info.status is Status.COMPLETED)
    fields.lines("Waiting", _waits(view, inside, store))
    fields.lines("Unread", [wording.one_line(mail) for mail in view.unread])
    if info.hold is not None:
        reasons = inside.incidents if inside and incidents.has_incident(info) else []
        fields.lines("Hold", reasons or [info.hold.reason], "yellow")
        fields.show("", *reports.how_to_release(info, store))
    if info.error is not None:
        fields.show("Error", (payloads.text_of(info.error), "red"))
        traceback = _NO_FRAMES.sub("", _OUR_LINES.sub("", info.error.traceback))
        if '  File "' in traceback:
            output.say("\n", traceback.rstrip())


def _print_terms(started: events.ExecutionStarted) -> None:
    if started.parent_key is not None:
        fields.show("Parent", started.parent_key)
    if started.forked_from is not None:
        fields.show("Fork of", started.forked_from)
    if started.labels:
        fields.show("Labels", wording.labels(started.labels))
    if started.placement is not None and started.placement.queue:
        fields.show("Queue", wording.place(started.placement))
    if started.timeout is not None:
        fields.show("Timeout", wording.duration(started.timeout))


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


def _waits(view: _View, inside: instances.Inside | None, store: str) -> list[str]:
    record, now = view.history.record, view.now
    if record.queued and not record.closed:
        return [view.activity.admission(now)]
    waits = [_wait(it, view, now) for it in _pending(view, inside)]
    for subscription in view.subscriptions:
        waits += [answers.message(subscription), f"  {answers.how_to_publish(subscription, store)}"]
    for task in inside.tasks if inside else ():
        waits += [answers.task(task), f"  {answers.how_to('complete', task, store)}"]
    has_work = record.owner is not None or (record.wake_at is not None and record.wake_at <= now)
    if has_work and not view.attended and record.hold is None and not record.closed:
        waits.insert(0, f"a worker that has {wording.route(record.identity.route)}")
    return waits


def _wait(pending: Pending, view: _View, now: int) -> str:
    if isinstance(pending, Step):
        pending = replace(pending, name=elements.label(pending.name, view.names))
    match pending:
        case Step(retry_at=int(when)):
            return (
                f"step {pending.name}, attempt {pending.attempt + 1} {wording.due(when, now)}, "
                f"after {wording.one_line(pending.last_error or '')}"
            )
        case Step(attempt=0):
            return f"step {pending.name}, not begun yet"
        case Step(job=str(key)):
            job = view.dependants.get(key)
            return (
                f"step {pending.name}, attempt {pending.attempt}, "
                f"{_job_state(job, pending.queue)} (job {key})"
            )
        case Step():
            since = wording.duration(now - pending.since)
            return f"step {pending.name}, attempt {pending.attempt}, begun {since} ago"
        case Child():
            child = view.dependants.get(pending.key)
            state = "not started" if child is None else reports.status(child)[0]
            return f"child {pending.name} with the key {pending.key}: {state}"
        case Timer():
            return (
                f"timer of {wording.duration(pending.duration)}, "
                f"{wording.due(pending.fire_at, now)}"
            )
        case Signal() if pending.name.startswith(WORKSPACE_REPLY):
            return "its workspace's reply (see `perdure workspaces`)"
        case Signal():
            return f"signal {pending.name!r}"


def _job_state(job: ExecutionInfo | None, queue: str | None) -> str:
    if job is None or job.status.finished:
        return f"has ended in queue {queue!r}"
    if job.hold is not None:
        return f"is held ({job.hold.kind}) in queue {queue!r}"
    return f"waits in queue {queue!r}" if job.queued else f"runs from queue {queue!r}"
