"""Work that waits for a person.

A task is a subscription with a note, and answering it is a publication to that subscription. So
it opens and closes with its execution's own commits, and only the first answer counts.
"""

from hashlib import sha256
from typing import Any

from msgspec import Struct

from perdure.journal import values
from perdure.store.records import Subscription
from perdure.workflows.instance import Instance

TOPIC = "~task"


class Request(Struct, omit_defaults=True):
    kind: str
    workflow: str
    element: str
    title: str = ""
    details: dict[str, Any] = {}


class Answer(Struct, omit_defaults=True):
    variables: dict[str, Any] = {}
    refusal: str | None = None
    code: str | None = None
    """Makes the refusal a BPMN error."""


def open_task(instance: Instance, name: str, request: Request) -> None:
    """The `Answer` comes as the signal `name`. To withdraw the task, unsubscribe that name."""
    note = values.encode(request, f"The task {request.element!r}")
    instance.topics.subscribe(name, TOPIC, _task_id(instance.key, name), broadcast=False, note=note)


def subscription(key: str, name: str, note: bytes, now: int) -> Subscription:
    """A task of a stream that is not an execution. `note` is its `Request`, sealed."""
    return Subscription(key, name, TOPIC, _task_id(key, name), "once", False, "", now, note)


def _task_id(key: str, name: str) -> str:
    return sha256(f"{key} {name}".encode()).hexdigest()[:12]
