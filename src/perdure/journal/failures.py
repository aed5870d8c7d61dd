"""Exceptions as plain data, and back again.

Rebuilding looks only among classes that the process has already loaded, and calls no
constructor of a user's class: a journal can never make us import a module.
"""

import base64
import contextlib
import inspect
import sys
import traceback
import typing
from collections.abc import Iterable, Iterator
from types import MemberDescriptorType
from typing import Any

from msgspec import Raw, Struct

from perdure.errors import BadValue
from perdure.journal import values

LONGEST_TEXT = 64 * 1024
"""A message or a traceback is cut to this, and a larger attribute is left out."""
_MOST_LINKED = 50  # causes and group members of one failure, in all
_BUILTIN_ATTRIBUTES = {OSError: "errno", ImportError: "name"}  # they are in no `__dict__`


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
    binary: list[int | str] = []
    """Positions in `args` and names in `attributes` that hold bytes, as base64."""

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
    failure = Failure(cls.__qualname__, storable(_text(error)), str(cls.__module__))
    failure.bases = [
        f"{base.__module__}:{base.__qualname__}"
        for base in cls.__mro__[1:]
        if issubclass(base, Exception) and base is not Exception
    ]
    if isinstance(error, BaseExceptionGroup):
        members = zip(error.exceptions, budget, strict=False)
        failure.members = [_capture(member, budget) for member, _ in members]
    args = _arguments(error)
    if (raw := _detail(args)) is not None and args != (failure.message,):
        failure.args = raw
        failure.binary = [index for index, value in enumerate(args) if isinstance(value, bytes)]
    for name, value in _attributes(error):
        if (raw := _detail(value)) is not None:
            failure.attributes[name] = raw
            if isinstance(value, bytes):
                failure.binary.append(name)
    if error.__cause__ is not None and next(budget, None) is not None:
        failure.cause = _capture(error.__cause__, budget)
    return failure


def _arguments(error: Any) -> tuple[object, ...]:
    if isinstance(error, BaseExceptionGroup):
        return (error.message,)
    if isinstance(error, OSError) and error.filename is not None:
        return (error.errno, error.strerror, error.filename, None, error.filename2)
    if _is_pydantic(type(error)):
        found = error.errors()
        return error.title, [(e["type"], e["loc"], e["msg"], _detail(e["input"])) for e in found]
    return tuple(error.args)


def _attributes(error: BaseException) -> Iterator[tuple[str, object]]:
    yield from vars(error).items()
    for cls in type(error).__mro__:
        if "__slots__" in vars(cls):
            for name, member in vars(cls).items():
                if isinstance(member, MemberDescriptorType) and hasattr(error, name):
                    yield name, getattr(error, name)
    for cls, name in _BUILTIN_ATTRIBUTES.items():
        if isinstance(error, cls) and getattr(error, name) is not None:
            yield name, getattr(error, name)


def _is_pydantic(cls: type) -> bool:
    """Its `ValidationError` keeps its state out of Python's reach."""
    return any(
        (base.__module__, base.__name__) == ("pydantic_core._pydantic_core", "ValidationError")
        for base in cls.__mro__
    )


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
        # A frozen dataclass would refuse a plain assignment.
        object.__setattr__(error, "__cause__", rebuild(failure.cause, unknown))
    return error


def _candidates(failure: Failure, unknown: type[Exception]) -> Iterator[Exception]:
    """Exceptions that read as the recorded one did, the most faithful first."""
    stored = values.plain(failure.args) if failure.args else [failure.message]
    recorded = tuple(
        base64.b64decode(value) if index in failure.binary else value
        for index, value in enumerate(stored)
    )
    if failure.members:
        recorded = (*recorded, [rebuild(member, unknown) for member in failure.members])
    for cls in _classes(failure, unknown):
        for args in (recorded, (failure.message,)):
            try:
                error = _instantiate(cls, args)
                _restore_attributes(error, failure)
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


def _instantiate(cls: type[Exception], args: tuple[Any, ...]) -> Exception:
    if _is_pydantic(cls):
        return _validation_error(cls, *args)
    builtin: Any = next(base for base in cls.__mro__ if base.__module__ == "builtins")
    if issubclass(cls, OSError | BaseExceptionGroup) and not issubclass(builtin, OSError):
        builtin = OSError if issubclass(cls, OSError) else ExceptionGroup
    error: Exception = builtin.__new__(cls, *args)
    with contextlib.suppress(TypeError):  # a Unicode error whose text could not be stored
        builtin.__init__(error, *args)
    return error


def _validation_error(cls: Any, title: str, found: Iterable[Any] = ()) -> Exception:
    custom = sys.modules["pydantic_core"].PydanticCustomError
    details = [
        {"type": custom(kind, message), "loc": tuple(location), "input": value}
        for kind, location, message, value in found
    ]
    error: Exception = cls.from_exception_data(title, details)
    return error


def _restore_attributes(error: Exception, failure: Failure) -> None:
    hints = _hints(type(error)) if failure.attributes else {}
    for name, raw in failure.attributes.items():
        hint = bytes if name in failure.binary else hints.get(name, Any)
        try:
            value = values.Codec[Any](hint, name).decode(raw)
        except BadValue:
            value = values.plain(raw)
        if name == "__notes__" or not name.startswith("__"):
            with contextlib.suppress(AttributeError):
                object.__setattr__(error, name, value)


def _hints(cls: type[Exception]) -> dict[str, Any]:
    """Annotations that tell an attribute's type: the class's own, or its constructor's."""
    hints: dict[str, Any] = {}
    for annotated in (cls.__init__, cls):
        with contextlib.suppress(Exception):
            hints |= typing.get_type_hints(annotated)
    return hints


def _loaded(module: str, qualname: str) -> type[Exception] | None:
    # Not `getattr` or `isinstance`: either may make a lazy module or object import on demand.
    found: Any = sys.modules.get(module)
    for part in qualname.split("."):
        found = inspect.getattr_static(found, part, None)
    if not issubclass(type(found), type):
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
