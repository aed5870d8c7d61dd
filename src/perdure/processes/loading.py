"""`load`: a BPMN or CACAO file as a workflow."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from perdure.errors import BadValue, InvalidProcess
from perdure.processes.commands.policy import Policy
from perdure.processes.durable.binding import Binding, Handler, checked_handlers
from perdure.processes.durable.opening import Opening
from perdure.processes.durable.program import pinned
from perdure.processes.durable.workflow import ProcessWorkflow
from perdure.processes.model import Bundle, Process
from perdure.processes.problems import Problem
from perdure.processes.reading import FilePath, in_use, main_process, problems_of, read_file
from perdure.processes.references import starts_of
from perdure.workflows.definitions import TimedStart, TopicStart, Workflow

_ERRORS_SHOWN = 10


@dataclass
class Assembly:
    """A file and those that it may call, read and checked."""

    bundle: Bundle
    main: str = ""
    own: list[str] = field(default_factory=list)
    """The processes of the file itself."""
    secrets: dict[str, str] = field(default_factory=dict, repr=False)
    problems: list[Problem] = field(default_factory=list)
    """Of the file itself: those that did not stop it from being accepted."""


def load(
    path: FilePath,
    process: str | None = None,
    handlers: Mapping[str, Handler] | None = None,
    calls: Iterable[FilePath] = (),
    on_failure: Literal["hold", "fail"] = "hold",
    *,
    allow_hosts: Iterable[str] = (),
    allow_commands: Iterable[str] = (),
    allow_secrets: Iterable[str] = (),
    trusted_keys: Iterable[bytes] = (),
) -> Workflow[..., dict[str, Any]]:
    """A process or a playbook, as a workflow from a dict of variables to a dict of variables.

    The file's other processes come with it, and `calls` names more files that it may call.
    `handlers` are keyed by an element's id, a task type, or `"*"`. What fails raises an incident,
    or with `on_failure="fail"` ends the execution. A playbook reaches only the hosts, commands
    and secrets that are allowed here, and with `trusted_keys` must be signed by one of them.

    Raises `InvalidProcess` if `perdure check` would find an error.
    """
    policy = Policy(allow_hosts, allow_commands, allow_secrets)
    handlers = checked_handlers(handlers)
    keys = _listed(trusted_keys, "trusted_keys", "public keys")
    if not all(isinstance(key, bytes) for key in keys):
        raise BadValue("Each of trusted_keys is the bytes of a PEM or DER file.")
    assembly = assemble(path, process, calls, on_failure, keys)
    return workflow_of(assembly, Binding(handlers, policy, assembly.secrets))


def workflow_of(assembly: Assembly, binding: Binding) -> ProcessWorkflow:
    source = pinned(assembly.bundle)
    workflows = {
        name: ProcessWorkflow(name, source, binding, chosen=name == assembly.main)
        for name in assembly.bundle.processes
    }
    for name in assembly.own:
        _set_starts(workflows[name], assembly.bundle.processes[name])
    main = workflows.pop(assembly.main)
    main.companions = [*workflows.values()]
    return main


def assemble(
    path: FilePath,
    process: str | None = None,
    calls: Iterable[FilePath] = (),
    on_failure: Literal["hold", "fail"] = "hold",
    trusted_keys: Sequence[bytes] = (),
    guessing: bool = False,
) -> Assembly:
    """With `guessing`, it accepts the errors that a dry run can get past."""
    if on_failure not in ("hold", "fail"):
        raise BadValue(f"on_failure must be 'hold' or 'fail', not {on_failure!r}.")
    assembly = Assembly(Bundle({}, {}, on_failure))
    processes = assembly.bundle.processes
    for index, file in enumerate([path, *_listed(calls, "calls", "paths")]):
        if not isinstance(file, str) and not hasattr(file, "__fspath__"):
            raise BadValue(f"A process file is named by its path, not by {file!r:.80}.")
        reading = read_file(file, trusted_keys)
        main = main_process(reading, process) if reading.processes and not index else None
        problems = problems_of(reading, main)
        errors = [it for it in problems if it.severity == "error"]
        _refuse(file, [it for it in errors if not (guessing and it.guessable)])
        used = in_use(reading, main)
        if not index:
            assembly.main = (main or main_process(reading)).id
            assembly.own, assembly.problems = [it.id for it in used], problems
        for it in used:
            if processes.setdefault(it.id, it) != it:
                raise InvalidProcess(
                    f"{processes[it.id].file} and {it.file} both have a process {it.id!r}, so a "
                    "call could mean either. Give one of them another id."
                )
            if reading.drawing is not None:
                assembly.bundle.drawings.setdefault(it.file, reading.drawing)
        assembly.secrets |= reading.secrets
    return assembly


def _refuse(file: FilePath, errors: Sequence[Problem]) -> None:
    if errors:
        left = len(errors) - _ERRORS_SHOWN
        more = [f"And {left} more, which `perdure check` lists."] if left > 0 else []
        lines = [f"{file} cannot be run.", *map(str, errors[:_ERRORS_SHOWN]), *more]
        raise InvalidProcess("\n  ".join(lines))


def _set_starts(workflow: ProcessWorkflow, process: Process) -> None:
    topics, timers = dict[tuple[str, str], TopicStart](), list[TimedStart]()
    for event, position, trigger, text in starts_of(process):
        if text is None:
            continue
        arguments = {"opening": Opening(at=event.id, trigger=position)}
        if trigger.kind == "timer":
            name = f"{process.id}/{len(timers) + 1}" if timers else process.id
            timers.append(TimedStart(name, text, arguments))
        else:
            start = TopicStart(text, trigger.kind == "signal", arguments)
            topics.setdefault((trigger.kind, text), start)
    workflow.topic_starts, workflow.timed_starts = [*topics.values()], timers


def _listed(given: Iterable[Any], option: str, what: str) -> list[Any]:
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise BadValue(f"{option} takes a list of {what}. Put even a single one in a list.")
    return list(given)
