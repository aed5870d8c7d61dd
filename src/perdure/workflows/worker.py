"""A worker: a node that runs what a catalogue lists."""

import functools
import logging
from typing import Any

from msgspec.structs import replace

from perdure.engine.engine import Engine
from perdure.engine.node import Node
from perdure.engine.residents import Route
from perdure.workflows import starters
from perdure.workflows.attempts import StepRunner
from perdure.workflows.catalogue import Catalogue
from perdure.workflows.definitions import Definition, Step, Workflow
from perdure.workflows.instance import Instance
from perdure.workflows.jobs import JobRun
from perdure.workflows.kind import EXECUTION, JOB
from perdure.workflows.schedules import Scheduler

log = logging.getLogger("perdure")


class Worker:
    def __init__(self, engine: Engine, catalogue: Catalogue, lease_ms: int) -> None:
        engine.node = self.node = Node(engine, lease_ms)
        self.runner = StepRunner(self.node, self._expect, catalogue.loaded)
        self._catalogue = catalogue
        self._warned: set[str] = set()

    async def start(self) -> None:
        engine, workflows = self.node.engine, self._catalogue.workflows.values()
        self._take_on()
        for workflow in workflows:
            await engine.keep(workflow.source)
        await starters.enrol(self.node, workflows)
        await self.node.start()
        if scheduler := Scheduler(engine, workflows):
            await scheduler.declare()
            self.node.keep_doing(scheduler.run())

    def _take_on(self) -> None:
        for gate in self._catalogue.gates():
            members = (self._catalogue.served[route] for route in gate.routes)
            threaded = all(isinstance(it, Step) and it.body.threaded for it in members)
            if threaded and gate.worker_concurrency is None:  # leave the rest to other workers
                gate = replace(gate, worker_concurrency=self.node.engine.limits.threads)
            self.node.serve({route: self._route(route) for route in gate.routes}, gate)

    def _route(self, route: str) -> Route:
        definition = self._catalogue.served[route]
        if isinstance(definition, Workflow):
            return Route(EXECUTION, functools.partial(Instance, definition, self.runner))
        assert isinstance(definition, Step)
        return Route(JOB, functools.partial(JobRun, definition, self.runner))

    def _expect(self, definition: Definition[..., Any]) -> None:
        """Say once that this worker has made work which it was not set up to do."""
        route, queue = definition.route, definition.placing.queue
        if route in self._warned or (queue and self._catalogue.chosen):
            return
        served = self._catalogue.served.get(route)
        if served and (served.signature is definition.signature or isinstance(served, Workflow)):
            return
        if queue is None or isinstance(definition, Workflow):
            self._warned.add(route)
            log.warning(
                "%s is not one of this runtime's workflows, so it waits for a worker that has it.",
                route,
            )
            return
        self._catalogue.serve(definition)  # a clash of names holds the caller
        self._take_on()
        log.warning(
            "This runtime found the %s only when it was called, and may miss it after a restart. "
            "Name its queue, as in Runtime(..., queues=[...]).",
            definition.label,
        )
