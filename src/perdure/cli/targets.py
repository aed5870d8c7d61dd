"""Finding workflows, queues and codecs in the files and modules that people name."""

import importlib
import importlib.util
import sys
import sysconfig
import traceback
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import cast

import perdure
from perdure.cli.contents import AnyWorkflow, Contents, names_in
from perdure.cli.wording import suggestion
from perdure.errors import UsageError
from perdure.journal.sealing import PayloadCodec, Sealer
from perdure.workflows.definitions import Step, Workflow

_NOT_THE_USERS = (
    "<",
    f"{Path(perdure.__file__).parent}/",
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib")),
)


@dataclass(frozen=True)
class Target:
    workflow: AnyWorkflow
    contents: Contents
    """The workflow, and every child and queued step that it could call."""


def load_target(target: str) -> Target:
    source, name = _split(target)
    modules = _load(source)
    workflow = _named(modules[0], source, name) if name else _only_one(modules[0], source)
    return Target(workflow, Contents.of(modules))


def load_modules(sources: Iterable[str]) -> Contents:
    modules: list[ModuleType] = []
    for source in sources:
        whole, name = _split(source)
        if name:
            raise UsageError(f"This command takes whole modules. Write {whole} without :{name}.")
        loaded = _load(whole)
        if not Contents.of(loaded):
            raise UsageError(
                f"{whole} has no workflows and no queued steps. Declare one with "
                "@perdure.workflow or @perdure.step(queue=...)."
            )
        modules += loaded
    return Contents.of(modules)


def load_codec(given: str) -> PayloadCodec:
    source, name = _split(given)
    if not name:
        raise UsageError(f"A codec is named as module:name or file.py:name, not as {given!r}.")
    names = vars(_load(source)[0])
    if names.get(name) is None:
        raise UsageError(f"{source} has no codec {name!r}.{suggestion(name, names)}")
    if isinstance(names[name], type):
        raise UsageError(f"{given} is a class. Name an instance of it, as in codec = {name}().")
    return cast(PayloadCodec, Sealer(names[name]).codec)


def _split(target: str) -> tuple[str, str]:
    source, colon, name = target.rpartition(":")
    return (source, name) if colon and not _is_path(name) else (target, "")


def _is_path(source: str) -> bool:
    return source.endswith(".py") or "/" in source


# Importing


def _load(source: str) -> list[ModuleType]:
    """The module, and then whatever importing it brought in."""
    before = set(sys.modules)
    _make_importable(Path.cwd())
    is_file = _is_path(source) or ("." in source and Path(source).is_file())
    module = _import_file(source) if is_file else _import_module(source)
    return [module, *(it for name, it in list(sys.modules.items()) if name not in before)]


def _make_importable(directory: Path) -> None:
    if sys.path[:1] != [str(directory)]:
        sys.path.insert(0, str(directory))


def _import_module(name: str) -> ModuleType:
    if not all(name.split(".")):
        raise UsageError(f"{name!r} is not a module's name. Write file.py:name or module:name.")
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            near = suggestion(name, (path.stem for path in Path().glob("*.py")))
            raise UsageError(
                f"There is no module {name!r} in this directory or among those installed.{near} "
                "Write file.py:name or module:name."
            ) from None
        raise _import_failed(name, error) from None


def _import_file(source: str) -> ModuleType:
    path = _python_file(source)
    _make_importable(path.parent)
    name = path.stem
    # Stored exceptions name their module, so a stand-in name must be the same on every run.
    while (loaded := sys.modules.get(name)) is not None:
        if Path(getattr(loaded, "__file__", None) or "").resolve() == path:
            return loaded
        name += "_"
    loader = SourceFileLoader(name, str(path))
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert spec is not None  # it has been given a loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise _import_failed(source, error) from None
    return module


def _python_file(source: str) -> Path:
    path = Path(source)
    try:
        if not path.exists():
            near = suggestion(str(path), map(str, path.parent.glob("*.py")))
            raise UsageError(f"There is no file {source}.{near or ' Check the path.'}")
        if not path.is_file() or path.suffix not in (".py", ""):
            raise UsageError(f"{source} is not a Python file. Write file.py:name or module:name.")
    except OSError as error:
        raise UsageError(f"Cannot read {source}: {error.strerror}. Check the path.") from None
    return path.resolve()


def _import_failed(source: str, error: BaseException) -> UsageError:
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_NOT_THE_USERS)]
    own = own or [frame for frame in frames if frame.name == "<module>"]
    where = f" at {own[-1].filename}:{own[-1].lineno}" if own else ""
    text = str(error)
    if isinstance(error, SyntaxError) and error.filename and error.filename[0] != "<":
        where, text = f" at {error.filename}:{error.lineno}", error.msg
    elif isinstance(error, SystemExit):
        text += '. Put what a script does under `if __name__ == "__main__":`.'
    elif isinstance(error, ImportError) and "relative import" in text:
        text += ". Name it as a module, as in package.module:name."
    return UsageError(f"Importing {source} failed{where}: {type(error).__name__}: {text}")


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
