"""Listing and answering what waits for a person. It needs no worker, and none of the code."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import msgspec
from msgspec import Raw

from perdure.clock import to_datetime
from perdure.engine.engine import Engine
from perdure.engine.patience import persevere
from perdure.errors import BadValue, NotFound
from perdure.journal import ids, values
from perdure.runtime import sending
from perdure.tasks import TOPIC, Answer, Request


@dataclass(frozen=True)
class TaskInfo:
    id: str
    key: str
    """Of its execution."""
    workflow: str
    element: str
    kind: str
    """`user`, `manual` or `approval`."""
    title: str
    details: dict[str, Any]
    created_at: datetime


async def listed(engine: Engine, id: str | None = None, key: str | None = None) -> list[TaskInfo]:
    if key is not None:
        ids.check_name(key, "A key")
    found = []
    for it in await persevere(engine.store.subscriptions, TOPIC, id, key):
        asked = msgspec.json.decode(engine.sealer.open_value(Raw(it.note or b"")), type=Request)
        about = (asked.workflow, asked.element, asked.kind, asked.title, asked.details)
        found.append(TaskInfo(it.correlation, it.key, *about, to_datetime(it.since)))
    return found


class Task:
    """Comes from `Runtime.task`. Its methods raise `NotFound` unless it is still open."""

    def __init__(self, id: str, engine: Callable[[], Engine]) -> None:
        self.id = ids.check_name(id, "A task's id")
        self._engine = engine

    def __repr__(self) -> str:
        return f"<Task {self.id!r}>"

    async def info(self) -> TaskInfo:
        for task in await listed(self._engine(), self.id):
            return task
        raise self._missing()

    async def complete(self, variables: Mapping[str, object] | None = None) -> None:
        """Finish it, or approve it, and set these variables."""
        await self._answer(Answer(dict(sending.variables_of(variables))))

    async def reject(self, reason: str = "", *, code: str | None = None) -> None:
        """Make it fail. With `code`, it throws that BPMN error."""
        if not isinstance(reason, str) or not isinstance(code, str | None):
            raise BadValue("The reason and the code must be strings.")
        await self._answer(Answer(refusal=reason, code=code))

    async def _answer(self, answer: Answer) -> None:
        raw = values.encode(answer, f"The answer to task {self.id}")
        if not await sending.publish(self._engine(), TOPIC, raw, self.id, 0, None):
            raise self._missing()

    def _missing(self) -> NotFound:
        return NotFound(
            f"No open task has the id {self.id!r}. It may have been answered or withdrawn; "
            "`perdure tasks` lists those that are open."
        )
