"""A process as a workflow, from a dict of variables to a dict of variables."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

from perdure.errors import InvalidProcess
from perdure.processes.durable.binding import Binding, how_to_handle, needs_handler
from perdure.processes.durable.driver import Driver
from perdure.processes.durable.host import EngineHost
from perdure.processes.durable.opening import Opening
from perdure.processes.durable.program import VERSION, program_of, route_of
from perdure.processes.kernel import Kernel, State
from perdure.processes.kernel.state import Values
from perdure.processes.model import Process
from perdure.processes.references import called_by, started_by
from perdure.store.records import Source
from perdure.workflows.announcements import Summary
from perdure.workflows.definitions import Loaded, Workflow
from perdure.workflows.loop import current_instance
from perdure.workflows.starters import Arrival

_LACKS_SHOWN = 10


class ProcessWorkflow(Workflow[..., dict[str, Any]]):
    """Comes from `load`."""

    noun = "process"
    source: Source

    def __init__(self, name: str, source: Source, binding: Binding, chosen: bool = True) -> None:
        async def process(
            variables: dict[str, Any] | None = None,
            opening: Opening | None = None,
            message: Arrival | None = None,
        ) -> dict[str, Any]:
            return await self._run(variables or {}, opening or Opening(), message or Arrival())

        super().__init__(process, name, VERSION)
        self.source, self.binding = source, binding
        self.chosen = chosen
        """It was loaded for its own sake, and did not just come with another."""
        self._complete_in: object = None
        self.on_kernel: Callable[[Kernel], None] = lambda _: None

    def check_start(self, loaded: Loaded) -> None:
        here = loaded(self.route)
        if not here or here is self._complete_in:
            return  # if the worker is elsewhere, so are the handlers
        lacks = list(self._lacks(loaded))
        if lacks:
            more = [f"And {len(lacks) - _LACKS_SHOWN} more."] if len(lacks) > _LACKS_SHOWN else []
            lines = [f"The {self.label} cannot start.", *lacks[:_LACKS_SHOWN], *more]
            raise InvalidProcess("\n  ".join(lines))
        self._complete_in = here

    def _lacks(self, loaded: Loaded) -> Iterator[str]:
        processes, reached = program_of(self.source).bundle.processes, [self.name]
        for process in (processes[it] for it in reached if it in processes):
            binding = _binding(loaded(route_of(process.id)) or [self], process, self.source)
            for node in process.nodes.values():
                if binding.handler(node) is not None:
                    continue
                where = f"{process.file}, line {node.line}, {node.shown_as}"
                if needs_handler(node):
                    yield f"{where}: It has no handler. {how_to_handle(node)}"
                called = called_by(node)
                if called and called not in processes and not loaded(route_of(called)):
                    yield (
                        f"{where}: It calls {called!r}, which no loaded file has. Name that file "
                        "with --calls or load(calls=[...])."
                    )
                reached += [it for it in (called, *started_by(node)) if it and it not in reached]

    async def _run(self, variables: Values, opening: Opening, message: Arrival) -> Values:
        instance = current_instance("load")
        program, name = program_of(cast(Source, instance.source)), opening.process or self.name
        process = program.graph(name).process
        fails = opening.fails or program.bundle.on_failure == "fail"
        partners = [message.sender] if message.sender else []
        fresh = State(opening.called, fails, partners, opening.stopped_by, opening.hands_back)
        saved = opening.saved
        binding = _binding(instance.runner.loaded(self.route) or [self], process, program.source)
        host = EngineHost(instance, program, name, saved.state if saved else fresh, binding)
        self.on_kernel(host.kernel)
        instance.summarise = functools.partial(_summary, process, host.kernel.state)
        if saved is None:
            host.kernel.begin(variables, opening.at, opening.trigger, message.payload)
        else:
            host.calls.inherited, host.calls.troubles = saved.children, saved.troubles
            host.kernel.resume()
        return await Driver(host).run()


def _summary(process: Process, state: State) -> Summary:
    passed = ((process.nodes.get(id), count) for id, count in state.passed.items())
    steps = sum(count for node, count in passed if node is not None and not node.made_up)
    return {"name": process.root.name or process.id, "format": process.format, "steps": steps}


def _binding(loads: Sequence[Workflow[..., Any]], process: Process, source: Source) -> Binding:
    """Files may share a process's id, and an instance may be older than any file that is loaded."""

    def likeness(load: ProcessWorkflow) -> tuple[bool, ...]:
        theirs = program_of(load.source).bundle.processes.get(load.name)
        same_file = theirs is not None and theirs.file == process.file
        return same_file, load.chosen, load.source.digest == source.digest

    candidates = [it for it in loads if isinstance(it, ProcessWorkflow)]
    return (candidates[0] if len(candidates) == 1 else max(candidates, key=likeness)).binding
