"""The broadcast by which an execution tells of its end. It is not in the journal."""

from collections.abc import Callable, Mapping

from msgspec import Raw

from perdure.engine.tail import Tail
from perdure.journal import events, ids
from perdure.journal.entries import Origin
from perdure.journal.events import ExecutionStarted
from perdure.store.operations import Publish
from perdure.workflows import messages, starters, topics

OF_WORKFLOWS = "fleet.workflow.completed"
OF_PROCESSES = "fleet.runbook.completed"

Summary = Mapping[str, object]
_LONGEST_ERROR = 2000


def no_summary() -> Summary:
    """Of a process that ends without its code."""
    return {"name": None, "format": None, "steps": None}


def announcement(
    tail: Tail,
    origin: Origin,
    started: ExecutionStarted,
    ending: events.Terminal,
    summarise: Callable[[], Summary] = no_summary,
) -> Publish | None:
    """Of the ending that has just been appended. Only a process is summarised."""
    if started.parent_id is not None:
        return None
    if started.labels and started.labels.get(starters.LABEL) in (OF_WORKFLOWS, OF_PROCESSES):
        return None  # it could start itself for ever
    name, key = ids.name_in(started.component_digest), started.idempotency_key
    status, error = _outcome(ending)
    about: dict[str, object] = {"key": key, "status": status, "error": error}
    if started.source is None:
        topic, about = OF_WORKFLOWS, {"workflow": name, **about}
    else:
        topic, about = OF_PROCESSES, {"runbook": name, **summarise(), **about}
    cause = ids.entry_id(origin.stream_id, tail.length - 1)
    mail = messages.Published(
        f"{cause}@{tail.hlc}",  # a pruned key may recur
        Raw(messages.encode(about)),
        name,
        origin.correlation_id,
        cause,
    )
    return topics.publishing(topic, mail, "", None, tail.hlc, tail.sealer, not_to=key)


def _outcome(ending: events.Terminal) -> tuple[str, str | None]:
    match ending:
        case events.ExecutionCompleted():
            return "completed", None
        case events.ExecutionFailed():
            return "failed", str(ending.error)[:_LONGEST_ERROR]
        case events.ExecutionCancelled():
            status = "terminated" if ending.cause == "terminate" else "cancelled"
            return status, ending.reason[:_LONGEST_ERROR] or None
