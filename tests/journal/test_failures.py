import asyncio
import errno
import importlib.util
import json
import subprocess
import sys
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import httpx
import msgspec
import pydantic
import pytest

from perdure import Held, HttpError, PerdureError, StepTimeout
from perdure.journal import failures
from perdure.journal.failures import LONGEST_TEXT, Failure


def stored(error):
    return msgspec.json.decode(msgspec.json.encode(failures.capture(error)), type=Failure)


def replayed(error):
    return failures.rebuild(stored(error))


def raised_by(function, *args, **kwargs):
    try:
        function(*args, **kwargs)
    except BaseException as error:
        return error
    raise AssertionError("nothing was raised")


class Declined(Exception):
    built = 0

    def __init__(self, *, amount: Decimal, card):
        Declined.built += 1
        super().__init__(f"{amount} declined on {card}")
        self.amount, self.card = amount, card


class WithFile(Exception):
    def __init__(self, file, line):
        super().__init__(file, line)
        self.file, self.line = file, line

    def __str__(self):
        return f"{self.file.name}:{self.line}"


@dataclass
class OutOfStock(Exception):
    item: str
    price: Decimal


@dataclass(frozen=True)
class Frozen(Exception):
    code: int


class Slotted(Exception):
    __slots__ = ("__private", "code", "never_set")

    def __init__(self, code):
        self.code, self.__private = code, code + 1

    def private(self):
        return self.__private


class OneSlot(Exception):
    __slots__ = "code"

    def __init__(self, code):
        self.code = code


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


class Batch(ExceptionGroup):
    pass


class MissingConfig(KeyError, FileNotFoundError):
    pass


class Person(pydantic.BaseModel):
    age: int = pydantic.Field(gt=0)
    name: str = ""

    @pydantic.field_validator("name")
    @classmethod
    def not_shouted(cls, name):
        if name.isupper():
            raise ValueError("too {loud}")
        return name


REQUEST = httpx.Request("GET", "http://127.0.0.1/orders")

EXACT = {
    "no arguments": ValueError(),
    "several arguments": ValueError("a", 1, None),
    "NUL": ValueError("a\0b"),
    "KeyError": KeyError("k"),
    "OSError": raised_by(Path("/no/such/file").read_text),
    "OSError with two names": OSError(errno.EXDEV, "cross-device", "a", None, "b"),
    "OSError with a bytes name": raised_by(open, b"/no/such/file"),
    "plain OSError": OSError("disk"),
    "UnicodeDecodeError": raised_by(b"ab\xff".decode),
    "UnicodeEncodeError": raised_by("é".encode, "ascii"),
    "SyntaxError": raised_by(compile, "1 +", "file.py", "eval"),
    "JSONDecodeError": raised_by(json.loads, "{oops"),
    "CalledProcessError": subprocess.CalledProcessError(3, ["make"], b"out", b"\xfferr"),
    "TimeoutExpired": subprocess.TimeoutExpired(["make"], 1.5),
    "httpx": httpx.ConnectTimeout("slow", request=REQUEST),
    "httpx status": raised_by(httpx.Response(503, request=REQUEST).raise_for_status),
    "keyword-only": Declined(amount=Decimal("9.90"), card="visa"),
    "dataclass": OutOfStock("tea", Decimal("1.50")),
    "frozen dataclass": Frozen(7),
    "slots": Slotted(7),
    "group": ExceptionGroup("two", [KeyError("k"), OSError("disk")]),
    "group subclass": Batch("one", [ValueError("v")]),
    "two builtin bases": MissingConfig("k"),
    "Held": Held("key", "mismatch", "why"),
    "HttpError": HttpError("busy", 503),
    "StepTimeout": StepTimeout("late"),
}
SUBCLASSED = {
    "tuple key": KeyError((1, 2)),
    "key with no JSON form": KeyError(object()),
    "decoding much text": raised_by((b"a" * LONGEST_TEXT + b"\xff").decode),
    "encoding a surrogate": raised_by("\udcff".encode),
    "long JSON": raised_by(json.loads, " " * LONGEST_TEXT + "{oops"),
    "large group": ExceptionGroup("many", [ValueError(n) for n in range(500)]),
    "pydantic": raised_by(Person, age="old"),
    "pydantic validator": raised_by(Person, age=-1, name="ANN"),
    "pydantic input with no JSON form": raised_by(Person, age=object()),
    "pydantic input that is no text": raised_by(Person, age=b"\xff"),
    "pydantic input that is large": raised_by(Person, age="x" * LONGEST_TEXT),
}


@pytest.mark.parametrize("error", EXACT.values(), ids=EXACT)
def test_comes_back_as_the_same_class_with_the_same_text(error):
    again = replayed(error)
    assert (type(again), str(again)) == (type(error), str(error))


@pytest.mark.parametrize("error", (EXACT | SUBCLASSED).values(), ids=EXACT | SUBCLASSED)
def test_is_caught_by_its_class_after_passing_through_a_child_and_its_parent(error):
    once = replayed(error)
    for again in (once, replayed(once)):
        assert isinstance(again, type(error))
        assert str(again) == str(error)


@pytest.mark.parametrize(
    ("name", "attributes"),
    [
        ("several arguments", "args"),
        ("KeyError", "args"),
        ("OSError", "errno strerror filename"),
        ("OSError with two names", "errno filename filename2"),
        ("OSError with a bytes name", "errno filename"),
        ("UnicodeDecodeError", "encoding object start end reason"),
        ("SyntaxError", "filename lineno offset"),
        ("JSONDecodeError", "msg doc pos lineno colno"),
        ("CalledProcessError", "returncode cmd stdout stderr"),
        ("keyword-only", "amount card"),
        ("dataclass", "item price"),
        ("frozen dataclass", "code"),
        ("slots", "code"),
        ("Held", "key kind reason"),
        ("HttpError", "status"),
    ],
)
def test_keeps_its_attributes(name, attributes):
    again = replayed(EXACT[name])
    for attribute in attributes.split():
        assert getattr(again, attribute) == getattr(EXACT[name], attribute)


def test_slots_are_kept_however_they_are_declared():
    assert replayed(Slotted(7)).private() == 8
    assert replayed(OneSlot(7)).code == 7


def test_errno_survives_a_file_name_that_is_not_text():
    again = replayed(raised_by(open, "/no/such/\udcff"))
    assert (type(again), again.errno) == (FileNotFoundError, errno.ENOENT)


def test_an_import_error_keeps_the_name_of_the_module():
    assert replayed(raised_by(importlib.import_module, "no_such_module")).name == "no_such_module"


def test_a_validation_error_keeps_its_list_of_errors():
    def summary(error):
        return [(it["type"], it["loc"], it["msg"], it["input"]) for it in error.errors()]

    error = SUBCLASSED["pydantic validator"]
    assert summary(replayed(error)) == summary(error)
    assert replayed(error).title == "Person"


def test_the_constructor_does_not_run_again():
    before = Declined.built
    replayed(EXACT["keyword-only"])
    assert Declined.built == before


def test_an_attribute_that_cannot_be_stored_is_left_out():
    with Path(__file__).open() as file:
        again = replayed(WithFile(file, 12))
    assert isinstance(again, WithFile)
    assert (str(again), again.line) == (f"{__file__}:12", 12)
    assert not hasattr(again, "file")


def test_an_attribute_that_raises_when_it_is_read_is_left_out():
    @dataclass
    class Closed:
        field: int

        def __getattribute__(self, name):
            if name in ("field", "__dict__"):
                raise RuntimeError("closed")
            return super().__getattribute__(name)

    error = ValueError("v")
    error.session, error.code = Closed(1), 7
    assert vars(replayed(error)) == {"code": 7}


def test_a_broken_str_does_not_lose_the_class():
    assert isinstance(replayed(Unprintable()), Unprintable)


def test_a_class_defined_in_a_function_is_found():
    class Local(LookupError):
        pass

    assert type(replayed(Local("x"))) is Local


def test_a_class_made_without_a_module_can_be_stored():
    generated = type("Generated", (KeyError,), {"__module__": None})
    assert isinstance(replayed(generated("k")), KeyError)


def test_surrogates_are_escaped_and_long_text_is_cut():
    assert str(replayed(ValueError("a\udcff"))) == "a\\udcff"
    failure = stored(raised_by(exec, "raise ValueError('x' * 1_000_000)"))
    assert len(failure.message) == len(failure.traceback) == LONGEST_TEXT
    assert type(failures.rebuild(failure)) is ValueError


def test_notes_and_the_traceback_are_kept():
    error = raised_by(json.loads, "")
    error.add_note("while reading the order")
    assert replayed(error).__notes__ == ["while reading the order"]
    assert "in raised_by" in stored(error).traceback


def test_except_star_finds_a_nested_member():
    group = ExceptionGroup("outer", [ValueError(), ExceptionGroup("inner", [Frozen(7)])])
    assert replayed(group).subgroup(Frozen).exceptions[0].exceptions == (Frozen(7),)


@pytest.mark.parametrize("error", [RuntimeError("outer"), Frozen(1)])
def test_the_cause_comes_back(error):
    try:
        raise error from KeyError("inner")
    except Exception as caught:
        cause = replayed(caught).__cause__
    assert (type(cause), cause.args) == (KeyError, ("inner",))


def test_a_cycle_of_causes_ends():
    error = ValueError("loop")
    error.__cause__ = error
    chain = [replayed(error)]
    while chain[-1].__cause__ is not None:
        chain.append(chain[-1].__cause__)
    assert len(chain) == 51


@pytest.mark.parametrize(
    "error",
    [
        SystemExit(2),
        KeyboardInterrupt(),
        asyncio.CancelledError(),
        StopIteration(1),
        StopAsyncIteration(),
        BaseExceptionGroup("stop", [SystemExit(2)]),
    ],
    ids=repr,
)
def test_what_would_end_the_worker_or_a_coroutine_becomes_an_ordinary_exception(error):
    again = replayed(error)
    assert isinstance(again, Exception)
    assert not isinstance(again, StopIteration | StopAsyncIteration)
    assert (type(again).__name__, str(again)) == (type(error).__name__, str(error))


def test_an_unknown_class_keeps_its_name_and_its_nearest_known_base():
    failure = Failure("Gone", "why", "shop.errors", ["shop.errors:Base", "builtins:LookupError"])
    error = failures.rebuild(failure, unknown=PerdureError)
    assert isinstance(error, LookupError) and isinstance(error, PerdureError)
    assert (type(error).__module__, type(error).__name__) == ("shop.errors", "Gone")
    assert str(error) == "why"


@pytest.mark.parametrize("name", ["print", "dict", "SystemExit", "Exception.args"])
def test_a_name_that_is_no_exception_class_is_never_called(name, capsys):
    error = failures.rebuild(Failure(name, "why"))
    assert isinstance(error, Exception)
    assert (str(error), capsys.readouterr().out) == ("why", "")


@pytest.mark.parametrize("state", ["on the path", "lazy", "behind __getattr__"])
def test_rebuilding_imports_nothing(state, tmp_path, monkeypatch):
    imported = tmp_path / "imported"
    source = f"open({str(imported)!r}, 'w').close()\nclass Boom(Exception): pass"
    (tmp_path / "unloaded.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    spec = importlib.util.find_spec("unloaded")
    module = importlib.util.module_from_spec(spec)
    if state == "lazy":
        importlib.util.LazyLoader(spec.loader).exec_module(module)
    else:
        module.__getattr__ = lambda _: spec.loader.exec_module(module)
    if state != "on the path":
        monkeypatch.setitem(sys.modules, "unloaded", module)

    failures.rebuild(Failure("Boom", "why", "unloaded", ["unloaded:Boom"]))

    assert not imported.exists()
