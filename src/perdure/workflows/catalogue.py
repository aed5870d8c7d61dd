"""Which workflows and queued steps one worker runs."""

import contextlib
import inspect
import sys
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any

from perdure.errors import UsageError
from perdure.store.records import Gate
from perdure.workflows.definitions import Definition, Step, Workflow
from perdure.workflows.queues import Queue
from perdure.workflows.schedules import check_schedule


class Catalogue:
    """With `queues`, a worker runs what is declared on those, and what is on no queue.

    Without, it runs its workflows and the steps of every queue that it finds beside them.
    """

    def __init__(
        self, workflows: Iterable[Workflow[..., Any]], queues: Iterable[Queue] | None
    ) -> None:
        self.chosen = queues is not None
        self.served: dict[str, Definition[..., Any]] = {}
        self.workflows: dict[str, Workflow[..., Any]] = {}
        """By digest, including those that are left to the workers of other queues."""
        self._queues: dict[str, Queue] = {}
        for workflow in _listed(workflows, "workflows"):
            self._know(checked(workflow))
        for queue in _listed(queues, "queues") if queues is not None else ():
            if not isinstance(queue, Queue):
                raise UsageError(f"queues must hold perdure.Queue objects, not {queue!r}.")
            self._serve_queue(queue)
        for workflow in list(self.workflows.values()):
            own = workflow.placing.queue
            if own is None or not self.chosen or own.name in self._queues:
                self.serve(workflow)
            for queue in () if self.chosen else _queues_near(workflow):
                self._serve_queue(queue)

    def serve(self, definition: Definition[..., Any]) -> None:
        if (
            self.served.setdefault(definition.route, definition).signature
            is not definition.signature
        ):
            raise UsageError(
                f"Two queued steps are named {definition.name!r}, and workers find them by name. "
                "Give one of them another, as in @step(name=...)."
            )
        queue = definition.placing.queue
        if queue is not None and self._queues.setdefault(queue.name, queue) != queue:
            raise UsageError(
                f"Two queues are named {queue.name!r}, with different limits. Declare it once."
            )

    def gates(self) -> list[Gate]:
        """One for each queue, and one without a name or limits for delayed starts."""
        routes: dict[Queue | None, list[str]] = {}
        for route, definition in self.served.items():
            routes.setdefault(definition.placing.queue, []).append(route)
        return [
            Gate("", tuple(found)) if queue is None else queue.gate(found)
            for queue, found in routes.items()
        ]

    def _serve_queue(self, queue: Queue) -> None:
        for member in list(queue.members.values()):
            if isinstance(member, Step):
                member.signature.check()
                self.serve(member)
            elif self.chosen and member.route not in self.workflows:
                self._know(checked(member))
        if self.chosen:
            self._queues.setdefault(queue.name, queue)

    def _know(self, workflow: Workflow[..., Any]) -> None:
        if self.workflows.setdefault(workflow.digest, workflow).signature is not workflow.signature:
            raise UsageError(
                f"Two workflows are named {workflow.name!r} at version {workflow.version}. "
                "Give one of them another, as in @workflow(name=...) or @workflow(version=...)."
            )
        if workflow.schedule is not None:
            check_schedule(workflow)
            if sum(it.name == workflow.name for it in self.workflows.values() if it.schedule) > 1:
                raise UsageError(
                    f"Two versions of {workflow.name!r} have a schedule. Leave it on the one "
                    "that new ticks should start."
                )


def checked(workflow: object) -> Workflow[..., Any]:
    if not isinstance(workflow, Workflow):
        raise UsageError(f"{workflow!r} is not a workflow. Declare it with @perdure.workflow.")
    workflow.signature.check()
    return workflow


def _listed(items: Iterable[Any], option: str) -> Iterable[Any]:
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise UsageError(f"{option} must be a list, as in {option}=[...], not {items!r}.")
    return items


def _queues_near(workflow: Workflow[..., Any]) -> Iterator[Queue]:
    """The queues of the steps that a workflow names, itself or through functions and modules."""
    pending: list[object] = [inspect.unwrap(workflow.fn)]
    seen = set()
    while pending:
        found = pending.pop()
        if id(found) in seen:
            continue
        seen.add(id(found))
        # Not `isinstance`, which would make a lazy object load.
        if type(found) is Step and found.placing.queue is not None:
            yield found.placing.queue
        elif type(found) is FunctionType and not _is_library(found.__module__):
            pending += _named_by(found)
        elif type(found) in (list, tuple, dict) and len(table := _values(found)) <= 1000:
            pending += table


def _named_by(fn: FunctionType) -> list[object]:
    names, codes = set[str](), [fn.__code__]
    for code in codes:
        names.update(code.co_names)
        codes += filter(inspect.iscode, code.co_consts)
    named = [fn.__globals__[name] for name in sorted(names) if name in fn.__globals__]
    for cell in fn.__closure__ or ():
        with contextlib.suppress(ValueError):  # it has no value yet
            named.append(cell.cell_contents)
    modules: list[Any] = [it for it in named if type(it) is ModuleType]
    for module in modules:
        inside = [vars(module)[name] for name in sorted(names) if name in vars(module)]
        named += inside
        modules += [it for it in inside if type(it) is ModuleType and it not in modules]
    return named


def _values(table: Any) -> list[object]:
    return list(table.values() if type(table) is dict else table)


def _is_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package == "perdure" or package in sys.stdlib_module_names
