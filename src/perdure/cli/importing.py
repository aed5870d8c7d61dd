"""Importing the files and modules that people name."""

import importlib
import importlib.util
import sys
import sysconfig
import traceback
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType

import perdure
from perdure.cli.wording import suggestion
from perdure.errors import UsageError

_NOT_THE_USERS = (
    "<",
    f"{Path(perdure.__file__).parent}/",
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib")),
)


def split(target: str) -> tuple[str, str]:
    source, colon, name = target.rpartition(":")
    return (source, name) if colon and not _is_path(name) else (target, "")


def is_users(filename: str) -> bool:
    return not filename.startswith(_NOT_THE_USERS)


def _is_path(source: str) -> bool:
    return source.endswith(".py") or "/" in source


def load(source: str) -> list[ModuleType]:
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
    own = [frame for frame in frames if is_users(frame.filename)]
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
