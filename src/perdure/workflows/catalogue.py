"""Which workflows and queued steps one worker runs."""

import contextlib
import functools
import inspect
import itertools
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import FunctionType, GetSetDescriptorType, MethodType, ModuleType
from typing import Any

from perdure.errors import UsageError
from perdure.store.records import Gate
from perdure.workflows.definitions import Definition, Step, Workflow
from perdure.workflows.queues import Queue
from perdure.workflows.schedules import check_schedule

_LARGEST_TABLE = 1000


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
        self._loaded: dict[str, list[Workflow[..., Any]]] = {}
        given = [checked(workflow) for workflow in _listed(workflows, "workflows")]
        for workflow in [*given, *(it for main in given for it in main.companions)]:
            self._know(workflow)
        for queue in _listed(queues, "queues") if queues is not None else ():
            if not isinstance(queue, Queue):
                raise UsageError(f"queues must hold perdure.Queue objects, not {queue!r}.")
            if not queue.members:
                raise UsageError(
                    f"Nothing is declared on the queue {queue.name!r}. Import the modules of its "
                    "steps and workflows before you make the runtime."
                )
            self._serve_queue(queue)
        for workflow in self.workflows.values():
            own = workflow.placing.queue
            if own is None or not self.chosen or own.name in self._queues:
                self.serve(workflow)
        if not self.chosen:
            self._serve_steps([*itertools.chain(*map(_queued_steps_near, self.workflows.values()))])

    def serve(self, definition: Definition[..., Any]) -> None:
        """Changes nothing if it raises."""
        if self.served.get(definition.route, definition).signature is not definition.signature:
            raise UsageError(
                f"Two queued steps are named {definition.name!r}, and workers find them by name. "
                "Give one of them another, as in @step(name=...)."
            )
        definition.signature.check()
        if (queue := definition.placing.queue) is not None:
            if self._queues.setdefault(queue.name, queue) != queue:
                raise UsageError(
                    f"Two queues are named {queue.name!r}, with different limits. Declare it once."
                )
            declared = queue.members[definition.route]
            if declared.signature is definition.signature:
                definition = declared  # the options of one call must not apply to all
        self.served.setdefault(definition.route, definition)

    def loaded(self, route: str) -> Sequence[Workflow[..., Any]]:
        return self._loaded.get(route, ())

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
        for member in queue.members.values():
            if isinstance(member, Step):
                self.serve(member)
            elif member.route not in self.workflows:
                self._know(checked(member))
        self._queues.setdefault(queue.name, queue)

    def _serve_steps(self, named: list[Step[..., Any]]) -> None:
        """These, and the other steps of their queues.

        A queue keeps only the latest step that a factory has made, which may not be the one named.
        """
        for step in named:
            self.serve(step)
        for queue in {id(it.placing.queue): it.placing.queue for it in named}.values():
            for route, member in queue.members.items() if queue else ():
                served = self.served.get(route)
                if isinstance(member, Step) and not (served and served.placing.queue is queue):
                    self.serve(member)

    def _know(self, workflow: Workflow[..., Any]) -> None:
        first = self.workflows.setdefault(workflow.digest, workflow)
        self._loaded.setdefault(workflow.digest, []).append(workflow)
        if first.signature is not workflow.signature and not (first.source and workflow.source):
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
        if workflow.topic_starts and workflow.source is None:
            namesakes = (it for it in self.workflows.values() if it.name == workflow.name)
            if sum(bool(it.topic_starts) and it.source is None for it in namesakes) > 1:
                raise UsageError(
                    f"Two versions of {workflow.name!r} start on topics. Leave `on` on the one "
                    "that new messages should start."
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


def _queued_steps_near(workflow: Workflow[..., Any]) -> Iterator[Step[..., Any]]:
    """Those that a workflow names, itself or through functions, modules, classes and tables."""
    pending: list[Any] = [workflow.fn, inspect.unwrap(workflow.fn)]
    seen = set()
    while pending:
        found = pending.pop()
        if id(found) in seen:
            continue
        seen.add(id(found))
        cls = type(found)  # `isinstance` would make a lazy object load
        if cls is Step and found.placing.queue is not None:
            yield found
        elif cls is FunctionType and not _is_library(found.__module__):
            pending += _named_by(found)
        elif cls in (MethodType, staticmethod, classmethod):
            pending.append(found.__func__)
        elif cls is functools.partial:
            pending += [found.func, *found.args, *found.keywords.values()]
        elif cls in (list, tuple, dict) and len(found) <= _LARGEST_TABLE:
            pending += found.values() if cls is dict else found


def _named_by(fn: FunctionType) -> list[object]:
    names, codes = set[str](), [fn.__code__]
    for code in codes:
        names.update(code.co_names)
        codes += filter(inspect.iscode, code.co_consts)
    named = [fn.__globals__[name] for name in sorted(names) if name in fn.__globals__]
    named += [*(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values()]
    for cell in fn.__closure__ or ():
        with contextlib.suppress(ValueError):  # it has no value yet
            named.append(cell.cell_contents)
    opened = set()
    for holder in named:
        if id(holder) not in opened:
            opened.add(id(holder))
            for attributes in _namespaces(holder):
                named += [attributes[name] for name in sorted(names) if name in attributes]
    return named


def _namespaces(holder: Any) -> list[Mapping[str, object]]:
    """Where its attributes are kept. Reading them there runs none of its code."""
    if type(holder) is ModuleType:
        return [vars(holder)]
    cls = holder if issubclass(type(holder), type) else type(holder)
    found: list[Mapping[str, object]] = [
        vars(it) for it in cls.__mro__ if not _is_library(it.__module__)
    ]
    own = inspect.getattr_static(holder, "__dict__", None) if found and cls is not holder else None
    if type(own) is GetSetDescriptorType:  # and not a proxy's property
        found.append(own.__get__(holder))
    return found


def _is_library(module: object) -> bool:
    package = str(module).partition(".")[0]
    return package == "perdure" or package in sys.stdlib_module_names
