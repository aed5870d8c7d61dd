"""What an ending means for other streams, and endings that need none of the execution's code."""

import contextlib
from collections.abc import Sequence
from typing import Any, cast

from perdure.engine.stream import Stream
from perdure.engine.tail import Tail
from perdure.errors import BadValue
from perdure.journal import events, ids
from perdure.journal.entries import Entry, Origin
from perdure.journal.events import Event, ExecutionStarted
from perdure.journal.values import Codec, equivalent
from perdure.store.operations import Effect, Post
from perdure.store.records import Message
from perdure.workflows import announcements, messages
from perdure.workflows.kind import JOB, outcome_of


def post_from(tail: Tail, origin: Origin, cause: int, to: str, mail: messages.Mail) -> Post:
    """Mail that the entry `cause` of a stream leads to."""
    message_id = ids.entry_id(origin.stream_id, cause)
    return Post(messages.message(message_id, to, tail.hlc, mail, tail.sealer))


def report(
    tail: Tail, origin: Origin, started: ExecutionStarted, ending: events.Terminal
) -> list[Post]:
    """Tell the parent, if there is one, of the ending that has just been appended."""
    if started.parent_id is None or started.parent_key is None:
        return []
    result = messages.Result(started.parent_id, outcome_of(started.idempotency_key, ending))
    if tail.kind is JOB:
        result.promise_id, result.attempt = ids.split_attempt(started.parent_id)
    return [post_from(tail, origin, tail.length - 1, started.parent_key, result)]


def cut_short(
    tail: Tail, entries: Sequence[Entry[Event]], message: Message, now: int
) -> tuple[events.ExecutionCancelled, list[Effect]]:
    """Append the ending that a cancel leads to if no code runs. Gives it, and the mail to send."""
    cancel = cast(messages.Cancel, messages.read(message))
    started, origin = cast(ExecutionStarted, entries[0].event), cast(Origin, entries[0].origin)
    cause: events.CancelCause = "terminate" if cancel.terminate else "request"
    ending = events.ExecutionCancelled(cancel.reason, cause)
    sequence = tail.append(events.CancelRequested(cancel.reason, cause), message.id, now)
    tail.append(ending, sequence, now)
    passed_on = messages.Cancel(cancel.reason, cancel.terminate, quiet=True)
    posts = [post_from(tail, origin, sequence, key, passed_on) for key in dependants(entries)]
    posts += [] if cancel.quiet else report(tail, origin, started, ending)
    news = announcements.announcement(tail, origin, started, ending)
    return ending, [*posts] if news is None else [*posts, news]


def end_at_once(
    stream: Stream, entries: Sequence[Entry[Event]], message: Message, now: int
) -> None:
    ending, posts = cut_short(stream, entries, message, now)
    for post in posts:
        stream.send(post)
    stream.consume(message)
    stream.close(ending, yields=False)


def dependants(entries: Sequence[Entry[Event]]) -> list[str]:
    """The keys of the children and jobs that an execution is still waiting for."""
    started = cast(ExecutionStarted, entries[0].event)
    key, generation = started.idempotency_key, started.generation
    children: set[int] = set()
    awaited: dict[int, str] = {}
    unclaimed = dict.fromkeys((started.inherited or {}).values())
    for event in (entry.event for entry in entries):
        match event:
            case events.InvokeScheduled(child_key=str(inherited)) if inherited in unclaimed:
                del unclaimed[inherited]
                awaited[event.promise_id] = inherited
            case events.InvokeScheduled(promise_id=position, child_key=str()):
                children.add(position)  # in a fork, the recorded key may be the source's
            case events.InvokeStarted(promise_id=position) if event.queue is not None:
                awaited[position] = ids.job_key(key, position, generation, event.attempt)
            case events.InvokeStarted(promise_id=position) if position in children:
                awaited[position] = ids.child_key(key, position, generation)
            case events.InvokeCompleted() | events.InvokeRetrying():
                awaited.pop(event.promise_id, None)
    return [*unclaimed, *awaited.values()]


def is_terminate(message: Message) -> bool:
    mail = messages.read(message) if message.urgent else None
    return isinstance(mail, messages.Cancel) and mail.terminate


def alike(result: Codec[Any], recorded: events.Terminal, ending: events.Terminal) -> bool:
    """Of two endings of one type. Messages and the next generation's input may differ."""
    match recorded, ending:
        case events.ExecutionCompleted(first, None), events.ExecutionCompleted(second, None):
            with contextlib.suppress(BadValue):
                return equivalent(result.decode(first), result.decode(second))
            return False
        case events.ExecutionCompleted(_, digest), events.ExecutionCompleted(_, other_digest):
            return digest is not None and other_digest is not None
        case events.ExecutionFailed(error), events.ExecutionFailed(other):
            return error.type == other.type
    return True
