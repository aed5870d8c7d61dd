"""Exceptions as plain data, and back again.

Rebuilding looks only among classes that the process has already loaded, and calls no
constructor of a user's class: a journal can never make us import a module.
"""

import contextlib
import sys
import traceback
import typing
from collections.abc import Iterator
from typing import Any

from msgspec import Raw, Struct

from perdure.errors import BadValue
from perdure.journal import values

LONGEST_TEXT = 64 * 1024
"""A message or a traceback is cut to this, and a larger attribute is left out."""
_MOST_LINKED = 50  # causes and group members of one failure, in all


class Failure(Struct, omit_defaults=True):
    type: str
    message: str
    module: str = "builtins"
    bases: list[str] = []
    """`module:name` of each ancestor below `Exception`, for readers who lack the class."""
    args: Raw = Raw()
    attributes: dict[str, Raw] = {}
    cause: "Failure | None" = None
    members: "list[Failure]" = []
    traceback: str = ""

    def __str__(self) -> str:
        name = self.type.rpartition(".")[2]
        return f"{name}: {self.message}" if self.message else name


def capture(error: BaseException) -> Failure:
    failure = _capture(error, iter(range(_MOST_LINKED)))
    if error.__traceback__ is not None:
        failure.traceback = storable("".join(traceback.format_exception(error))[-LONGEST_TEXT:])
    return failure


def storable(text: str) -> str:
    """Text of bounded length, without the lone surrogates that UTF-8 cannot hold."""
    return text[:LONGEST_TEXT].encode(errors="backslashreplace").decode()


def _capture(error: BaseException, budget: Iterator[int]) -> Failure:
    cls = type(error)
    failure = Failure(cls.__qualname__, storable(_text(error)), cls.__module__)
    failure.bases = [
        f"{base.__module__}:{base.__qualname__}"
        for base in cls.__mro__[1:]
        if issubclass(base, Exception) and base is not Exception
    ]
    args = error.args
    if isinstance(error, BaseExceptionGroup):
        args = (error.message,)
        members = zip(error.exceptions, budget, strict=False)
        failure.members = [_capture(member, budget) for member, _ in members]
    elif isinstance(error, OSError) and error.filename is not None:
        args = (error.errno, error.strerror, error.filename, None, error.filename2)
    if (raw := _detail(args)) is not None and args != (failure.message,):
        failure.args = raw
    for name, value in _attributes(error):
        if (raw := _detail(value)) is not None:
            failure.attributes[name] = raw
    if error.__cause__ is not None and next(budget, None) is not None:
        failure.cause = _capture(error.__cause__, budget)
    return failure


def _attributes(error: BaseException) -> Iterator[tuple[str, object]]:
    yield from vars(error).items()
    for cls in type(error).__mro__:
        for name in vars(cls).get("__slots__", ()):
            if hasattr(error, name) and not name.startswith("__"):
                yield name, getattr(error, name)


def _text(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return "<the exception's __str__ failed>"


def _detail(value: object) -> Raw | None:
    try:
        raw = values.encode(value, "A detail")
    except BadValue:
        return None
    return raw if len(raw) <= LONGEST_TEXT else None


def rebuild(failure: Failure, unknown: type[Exception] = Exception) -> Exception:
    """An exception of the recorded class, or of a stand-in with its name and its known base.

    The stand-in for a class that is not loaded also derives from `unknown`.
    """
    error = next(_candidates(failure, unknown))
    if failure.cause is not None:
        error.__cause__ = rebuild(failure.cause, unknown)
    return error


def _candidates(failure: Failure, unknown: type[Exception]) -> Iterator[Exception]:
    """Exceptions that read as the recorded one did, the most faithful first."""
    recorded = tuple(values.plain(failure.args)) if failure.args else (failure.message,)
    if failure.members:
        recorded = (*recorded, [rebuild(member, unknown) for member in failure.members])
    for cls in _classes(failure, unknown):
        for args in (recorded, (failure.message,)):
            try:
                error = _instantiate(cls, args, failure.attributes)
            except Exception:
                continue
            if _text(error) == failure.message:
                yield error


def _classes(failure: Failure, unknown: type[Exception]) -> Iterator[type[Exception]]:
    def stand_in(*bases: type[Exception]) -> Iterator[type[Exception]]:
        body = {
            "__module__": failure.module,
            "__qualname__": failure.type,
            "__str__": lambda _: failure.message,
        }
        with contextlib.suppress(Exception):  # final classes, and bases that do not mix
            yield type(failure.type.rpartition(".")[2], bases, body)

    if exact := _loaded(failure.module, failure.type):
        yield exact
        yield from stand_in(exact)
    for name in failure.bases:
        module, _, qualname = name.partition(":")
        if base := _loaded(module, qualname):
            yield from stand_in(base, unknown)
            yield from stand_in(base)
    yield from stand_in(unknown)
    yield Exception


def _instantiate(
    cls: type[Exception], args: tuple[Any, ...], attributes: dict[str, Raw]
) -> Exception:
    builtin: Any = next(base for base in cls.__mro__ if base.__module__ == "builtins")
    if issubclass(cls, OSError | BaseExceptionGroup) and not issubclass(builtin, OSError):
        builtin = OSError if issubclass(cls, OSError) else ExceptionGroup
    if builtin is UnicodeDecodeError and len(args) == 5:
        data: bytes = values.Codec[bytes](bytes, "").decode(values.encode(args[1], ""))
        args = (args[0], data, *args[2:])
    error: Exception = builtin.__new__(cls, *args)
    builtin.__init__(error, *args)
    hints = _hints(cls) if attributes else {}
    for name, raw in attributes.items():
        try:
            value = values.Codec[Any](hints.get(name, Any), name).decode(raw)
        except BadValue:
            value = values.plain(raw)
        if name == "__notes__" or not name.startswith("__"):
            with contextlib.suppress(AttributeError):
                object.__setattr__(error, name, value)
    return error


def _hints(cls: type[Exception]) -> dict[str, Any]:
    """Annotations that tell an attribute's type: the class's own, or its constructor's."""
    hints: dict[str, Any] = {}
    for annotated in (cls.__init__, cls):
        with contextlib.suppress(Exception):
            hints |= typing.get_type_hints(annotated)
    return hints


def _loaded(module: str, qualname: str) -> type[Exception] | None:
    # `vars`, not `getattr`: a module's `__getattr__` may import on demand.
    found: object = sys.modules.get(module)
    for part in qualname.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    if not isinstance(found, type):
        # A class defined in a function, or in a file that ran as a script only once.
        matches = [
            cls
            for cls in _descendants(Exception)
            if cls.__qualname__ == qualname
            and (cls.__module__ == module or "__main__" in (module, cls.__module__))
        ]
        found = matches[-1] if matches else None
    # These two would end a generator or a coroutine instead of passing through it.
    if isinstance(found, type) and not issubclass(found, StopIteration | StopAsyncIteration):
        return found if issubclass(found, Exception) else None
    return None


def _descendants(cls: type[Exception]) -> Iterator[type[Exception]]:
    for subclass in type.__subclasses__(cls):
        if not _is_stand_in(subclass):
            yield subclass
            yield from _descendants(subclass)


def _is_stand_in(cls: type) -> bool:
    return getattr(vars(cls).get("__str__"), "__module__", None) == __name__
