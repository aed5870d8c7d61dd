"""The workflows, queues and links that some modules hold, and which of them a process serves."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, Self, TypeVar

from perdure.cli import wording
from perdure.errors import UsageError
from perdure.workflows.catalogue import Catalogue
from perdure.workflows.definitions import Definition, Step, Workflow
from perdure.workflows.queues import Queue

if TYPE_CHECKING:
    from perdure.bus.link import Link

T = TypeVar("T")
AnyWorkflow = Workflow[..., Any]


@dataclass(frozen=True)
class Contents:
    workflows: list[AnyWorkflow]
    queues: list[Queue]
    links: "Sequence[Link]" = ()

    @classmethod
    def of(cls, modules: Sequence[object]) -> Self:
        def named(kind: type[T]) -> list[T]:
            return [it for module in modules for it in names_in(module, kind).values()]

        queues = _distinct([*named(Queue), *(it.placing.queue for it in named(Definition))])
        members = (it for queue in queues for it in queue.members.values())
        workflows = [*named(Workflow), *(it for it in members if isinstance(it, Workflow))]
        return cls(list(dict.fromkeys(workflows)), queues, _links_in(modules))

    def __bool__(self) -> bool:
        return bool(self.workflows or self.links or any(queue.members for queue in self.queues))

    def unscheduled(self) -> "Contents":
        """The same, for a process that must start no ticks."""
        return Contents([_unscheduled(it) for it in self.workflows], self.queues)

    def queues_to_serve(self, names: Sequence[str] | None) -> list[Queue] | None:
        """What to give a runtime as `queues`. Without names, it then serves every queue here."""
        reached = Catalogue(self.workflows, None).served
        known = _distinct([*self.queues, *(it.placing.queue for it in reached.values())])
        if not names:
            steps = (it for queue in known for it in queue.members.values() if type(it) is Step)
            # Left to itself, a runtime also takes on a queue that it meets only later.
            return None if all(step.route in reached for step in steps) else known
        listed = sorted({queue.name for queue in known})
        for name in names:
            if name not in listed:
                raise UsageError(
                    f"These modules have no queue {name!r}.{wording.suggestion(name, listed)} "
                    f"Their queues: {', '.join(listed) or 'none'}."
                )
        return [queue for queue in known if queue.name in names]


def names_in(module: object, kind: type[T]) -> dict[str, T]:
    # `type`, not `isinstance`: lazy modules and proxies run code when asked for their class.
    names = vars(module) if type(module) is ModuleType else {}
    return {name: it for name, it in list(names.items()) if issubclass(type(it), kind)}


def _links_in(modules: Sequence[object]) -> "list[Link]":
    """Those in variables, or in lists that variables hold."""
    if "perdure.bus.link" not in sys.modules:
        return []
    from perdure.bus.link import Link

    values: list[Any] = [it for module in modules for it in names_in(module, object).values()]
    values += [it for value in values if type(value) in (list, tuple) for it in value]
    return list(dict.fromkeys(it for it in values if issubclass(type(it), Link)))


def _unscheduled(workflow: AnyWorkflow) -> AnyWorkflow:
    other = workflow.options()
    other.schedule, other.timed_starts = None, ()
    other.companions = [_unscheduled(it) for it in workflow.companions]
    return other


def _distinct(queues: Iterable[Queue | None]) -> list[Queue]:
    """By identity, since equal queues that were declared apart have different members."""
    return list({id(queue): queue for queue in queues if queue is not None}.values())
