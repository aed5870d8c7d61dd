"""Finding workflows, queues and codecs in the files and modules that people name."""

from collections.abc import Iterable
from dataclasses import dataclass
from types import ModuleType
from typing import cast

from perdure.cli import importing, output
from perdure.cli.contents import AnyWorkflow, Contents, names_in
from perdure.cli.setups import Setup, process_file
from perdure.cli.wording import suggestion
from perdure.errors import UsageError
from perdure.journal.sealing import PayloadCodec, Sealer
from perdure.store.records import Source
from perdure.workflows.definitions import Step, Workflow


@dataclass(frozen=True)
class Target:
    workflow: AnyWorkflow
    contents: Contents
    """The workflow, and every child and queued step that it could call."""


_PLAIN = Setup()

Pin = tuple[Source, str]
"""What an execution of a process runs, and that process's id."""


def load_target(
    target: str, setup: Setup = _PLAIN, guessing: bool = False, pin: Pin | None = None
) -> Target:
    if (named := process_file(target)) is not None:
        workflow = _process(*named, setup, guessing, pin)
        return Target(workflow, Contents([workflow], []))
    source, name = importing.split(target)
    modules = importing.load(source)
    setup.refuse_for(source)
    workflow = _named(modules[0], source, name) if name else _only_one(modules[0], source)
    return Target(workflow, Contents.of(modules))


def load_modules(sources: Iterable[str], setup: Setup = _PLAIN) -> Contents:
    modules: list[ModuleType] = []
    files = {source: process_file(source) for source in sources}
    for source in (it for it, file in files.items() if file is None):
        whole, name = importing.split(source)
        if name:
            raise UsageError(f"This command takes whole modules. Write {whole} without :{name}.")
        loaded = importing.load(whole)
        if not Contents.of(loaded):
            raise UsageError(
                f"{whole} has no workflows and no queued steps. Declare one with "
                "@perdure.workflow or @perdure.step(queue=...)."
            )
        modules += loaded
    contents = Contents.of(modules)
    if not any(files.values()):
        setup.refuse_for(next(iter(files), "this"))
        return contents
    from perdure.cli.processes import Loader

    loader = Loader(setup)
    processes = [loader.load(*file) for file in files.values() if file is not None]
    loader.warn_of_strays()
    return Contents([*contents.workflows, *processes], contents.queues, contents.links)


def _process(
    file: str, process: str | None, setup: Setup, guessing: bool, pin: Pin | None
) -> AnyWorkflow:
    """An execution that exists goes on as it began, whatever has become of its file."""
    from perdure.cli.processes import Loader

    loader, chosen = Loader(setup), process or setup.process
    try:
        workflow = loader.load(file, process, guessing)
    except UsageError:
        if pin is None or chosen not in (None, pin[1]) or not (old := loader.restore(file, *pin)):
            raise
        output.warn(f"{file} cannot be run as it is now. The execution has its own copy.")
        return old
    loader.warn_of_strays()
    if pin is None or chosen or pin[1] == workflow.name:
        return workflow
    if any(it.name == pin[1] for it in workflow.companions):
        return loader.load(file, pin[1], quietly=True)
    return loader.restore(file, *pin) or workflow


def load_codec(given: str) -> PayloadCodec:
    source, name = importing.split(given)
    if not name:
        raise UsageError(f"A codec is named as module:name or file.py:name, not as {given!r}.")
    names = vars(importing.load(source)[0])
    if names.get(name) is None:
        raise UsageError(f"{source} has no codec {name!r}.{suggestion(name, names)}")
    if isinstance(names[name], type):
        raise UsageError(f"{given} is a class. Name an instance of it, as in codec = {name}().")
    return cast(PayloadCodec, Sealer(names[name]).codec)


# Choosing


def _named(module: ModuleType, source: str, name: str) -> AnyWorkflow:
    """By its name in the module, or else by its declared name, with or without `@version`."""
    workflows = names_in(module, Workflow)
    if name in workflows:
        return workflows[name]
    declared = [it for it in dict.fromkeys(workflows.values()) if name in (it.name, it.digest)]
    if len(declared) == 1:
        return declared[0]
    if versions := [it.digest for it in workflows.values() if it.name == name.split("@")[0]]:
        raise _which_version(source, versions)
    if isinstance(vars(module).get(name), Step):
        problem = f"{name!r} in {source} is a step, not a workflow. Call it from a workflow."
    elif name in vars(module):
        problem = f"{name!r} in {source} is not a workflow. Declare it with @perdure.workflow."
    elif workflows:
        problem = f"{source} has no workflow {name!r}.{suggestion(name, workflows)}"
    else:
        raise _no_workflows(source)
    raise UsageError(f"{problem} Its workflows: {', '.join(workflows) or 'none'}.")


def _only_one(module: ModuleType, source: str) -> AnyWorkflow:
    visible = names_in(module, Workflow)
    own = {name: it for name, it in visible.items() if it.__module__ == module.__name__} or visible
    if not own:
        raise _no_workflows(source)
    if len(set(own.values())) > 1:
        if len({it.name for it in own.values()}) == 1 < len({it.digest for it in own.values()}):
            raise _which_version(source, [it.digest for it in own.values()])
        raise UsageError(
            f"{source} has several workflows: {', '.join(own)}. "
            f"Name one, as in {source}:{next(iter(own))}"
        )
    return next(iter(own.values()))


def _no_workflows(source: str) -> UsageError:
    return UsageError(f"{source} has no workflows. Declare one with @perdure.workflow.")


def _which_version(source: str, digests: list[str]) -> UsageError:
    """Versions are names, with no order, so none is taken for the latest."""
    return UsageError(
        f"{source} has {', '.join(dict.fromkeys(digests))}. Name one, as in {source}:{digests[-1]}"
    )
