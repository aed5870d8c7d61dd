"""BPMN and CACAO files as the commands load them. Import it only once such a file is named."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, cast

from perdure.cli import output, setups, wording
from perdure.cli.contents import AnyWorkflow
from perdure.cli.handlers import ByName, load_handlers
from perdure.cli.setups import Setup
from perdure.errors import BadValue, InvalidProcess
from perdure.processes.commands.policy import Policy
from perdure.processes.durable.binding import Binding, Handler
from perdure.processes.durable.program import program_of
from perdure.processes.durable.workflow import ProcessWorkflow
from perdure.processes.loading import Assembly, assemble, workflow_of
from perdure.processes.model import Bundle
from perdure.processes.problems import Problem
from perdure.store.records import Source
from perdure.workflows.catalogue import Catalogue

_WARNINGS_SHOWN = 3
_TOLD_AT_THE_START = ("It needs a handler", "It calls ")


class Loader:
    def __init__(self, setup: Setup) -> None:
        if setup.on_failure not in (None, "hold", "fail"):
            raise BadValue(f"--on-failure takes hold or fail, not {setup.on_failure!r}.")
        self._setup = setup
        self._policy = Policy(
            setup.allow_host or (), setup.allow_command or (), setup.allow_secret or ()
        )
        self._keys = setups.trusted_keys(setup.trust)
        self._handlers: Mapping[str, Handler] = load_handlers(setup.handlers)
        self._loaded: list[Bundle] = []

    def load(
        self, file: str, process: str | None, guessing: bool = False, quietly: bool = False
    ) -> ProcessWorkflow:
        for each in (file, *(self._setup.calls or ())):
            setups.require_file(each)
        try:
            assembly = self._assemble(file, process, guessing)
        except InvalidProcess as error:
            hint = ""
            with contextlib.suppress(InvalidProcess):
                self._assemble(file, process, guessing=True)
                hint = "\n`perdure run --dry-run` can walk it as it is."
            raise InvalidProcess(f"{error}{hint}") from None
        binding = Binding(self._handlers, self._policy, assembly.secrets)
        self._loaded.append(assembly.bundle)
        warnings = [it for it in assembly.problems if it.severity == "warning" and not quietly]
        _warn(file, [it for it in warnings if _is_news(it, assembly.bundle, binding)])
        if errors := sum(it.severity == "error" for it in assembly.problems):
            output.warn(
                f"{file} has {wording.count(errors, 'error')} that only a dry run gets past. "
                "`perdure check` says what to add."
            )
        return workflow_of(assembly, binding)

    def restore(self, file: str, source: Source, process: str) -> ProcessWorkflow | None:
        """What an execution is pinned to, if that was once this file."""
        bundle, name = program_of(source).bundle, Path(file).name
        own = [it.id for it in bundle.processes.values() if it.file == name]
        if process not in own or self._keys:  # it may never have been signed
            return None
        return workflow_of(Assembly(bundle, process, own), Binding(self._handlers, self._policy))

    def warn_of_strays(self) -> None:
        """A misspelt key would leave its task to "*", or to what the file says."""
        nodes = (n for it in self._loaded for p in it.processes.values() for n in p.nodes.values())
        known = {"*", *(key for it in nodes for key in (it.id, it.element, it.type))}
        strays = [] if isinstance(self._handlers, ByName) else self._handlers.keys() - known
        for key in sorted(strays):
            if near := wording.suggestion(key, known - self._handlers.keys()):
                output.warn(f"No task has the id or the type {key!r}.{near}")

    def _assemble(self, file: str, process: str | None, guessing: bool) -> Assembly:
        setup = self._setup
        on_failure = cast(Literal["hold", "fail"], setup.on_failure or "hold")
        chosen = process or setup.process
        return assemble(file, chosen, setup.calls or (), on_failure, self._keys, guessing)


def check_start(workflow: AnyWorkflow, served: Sequence[AnyWorkflow]) -> None:
    try:
        workflow.check_start(Catalogue(served, None).loaded)
    except InvalidProcess as error:
        raise InvalidProcess(
            f"{error}\n`perdure run --dry-run` walks it with no handlers."
        ) from None


def warn_of_lacks(catalogue: Catalogue) -> None:
    for lack in dict.fromkeys(_lacks(catalogue)):
        output.warn(lack)


def _lacks(catalogue: Catalogue) -> Iterator[str]:
    for route in catalogue.workflows:
        for workflow in catalogue.loaded(route):
            try:
                workflow.check_start(catalogue.loaded)
            except InvalidProcess as error:
                yield from (line.strip() for line in str(error).split("\n")[1:])


def _is_news(problem: Problem, bundle: Bundle, binding: Binding) -> bool:
    if problem.message.startswith(_TOLD_AT_THE_START):
        return False
    if problem.process is not None and problem.process not in bundle.processes:
        return False  # it is of a pool that is only drawn
    nodes = (node for it in bundle.processes.values() for node in it.nodes.values())
    concerned = (it for it in nodes if it.shown_as == problem.element)
    return "handler" not in problem.message or not any(map(binding.handler, concerned))


def _warn(file: str, problems: list[Problem]) -> None:
    for problem in problems[:_WARNINGS_SHOWN]:
        output.warn(wording.one_line(f"{file}, {problem}"))
    if (more := len(problems) - _WARNINGS_SHOWN) > 0:
        output.warn(f"And {more:,} more, which `perdure check` lists.")
