"""Call activities as child executions, and what passes between caller and called.

An incident in a child holds its callers too, so that whoever waits for the outermost hears of it.
Releasing any of them retries it.
"""

import copy
from collections.abc import Callable
from typing import Any

import msgspec

from perdure.journal import values
from perdure.processes.durable.opening import REPORT, Opening, Report
from perdure.processes.durable.program import Program, route_of
from perdure.processes.kernel.state import Child, Values
from perdure.workflows import messages
from perdure.workflows.definitions import Workflow
from perdure.workflows.instance import Instance
from perdure.workflows.invocations import Invocation
from perdure.workflows.placing import Placing


class Calls:
    def __init__(self, instance: Instance, program: Program) -> None:
        self.troubles: dict[int, str] = {}
        """The incident of each child that has one, by its wait."""
        self.inherited: dict[int, str] = {}
        self.waits: dict[str, int] = {}
        """By each child's key."""
        self.reported: str | None = ""
        """The incident of which the caller knows. After a retry, it may have forgotten one."""
        self._instance = instance
        self._program = program

    def start(self, wait: Child) -> Invocation:
        target, invocations = self._target(wait.process), self._instance.invocations
        if wait.id in self.inherited:
            child = invocations.inherit(target, self.inherited.pop(wait.id))
        else:
            opening = Opening(
                wait.process,
                called=True,
                fails=wait.guarded,
                stopped_by=wait.stopped_by,
                hands_back=wait.hands_back,
            )
            child = invocations.schedule(target, (wait.variables, opening), {})
        self.waits[child.child_key or ""] = wait.id
        return child

    def ended(self, child: Invocation) -> None:
        self.troubles.pop(self.waits.pop(child.child_key or ""), None)

    def hear(self, payload: Any, escalated: Callable[[int, str, Values], None]) -> None:
        try:
            report = msgspec.convert(payload, Report)
        except msgspec.ValidationError:
            return
        if (wait := self.waits.get(report.key)) is None:
            return
        if report.escalation is not None:
            escalated(wait, report.escalation, report.variables)
        elif report.incident is None:
            self.troubles.pop(wait, None)
        else:
            self.troubles[wait] = report.incident

    def retry(self, variables: Values) -> None:
        self.reported = None
        if self.troubles:
            mail = messages.Signal(messages.RETRY, values.encode(variables, "The variables"))
            for key in [key for key, wait in self.waits.items() if wait in self.troubles]:
                self._instance.post(key, mail)
            self.troubles.clear()

    def report_incident(self, own: str | None) -> None:
        if (first := self.first_incident(own)) != self.reported:
            self.report(incident=first or None)
        self.reported = first

    def first_incident(self, own: str | None) -> str:
        """Only one goes up, so that a reason does not grow with the depth of the calls."""
        if own:
            return f"In {self._instance.key!r}: {own}"
        return next(iter(self.troubles.values()), "")

    def report(self, **what: Any) -> None:
        instance = self._instance
        if (caller := instance.started.parent_key) is not None:  # a fork has none
            raw = values.encode(Report(instance.key, **what), "The escalation")
            instance.post(caller, messages.Signal(REPORT, raw))

    def _target(self, process: str) -> Workflow[..., Any]:
        """Only its name is journaled here, so the rest may depend on what this worker has."""
        instance = self._instance
        target, loaded = copy.copy(instance.workflow), instance.runner.loaded(route_of(process))
        target.name, target.source = process, self._program.source
        target.placing, target.labels, target.timeout_ms = Placing(), None, None
        if loaded:  # else it runs under this one's name, which some worker is known to serve
            target.route = loaded[0].route
            if process not in self._program.bundle.processes:
                target.source = loaded[0].source
        return target
