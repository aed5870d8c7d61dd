"""Declares built-ins, and matches a call to one of a built-in's signatures.

A signature is written as `substring(string: string, start position: number, length?: number)`.

- `a|b` allows either kind. Null is allowed only by `Null` and `Any`.
- `list<kind>` is a list of that kind only.
- `name?` may be left out, and the Python function's default is then used.
- `*name` is a list that may also be given as separate arguments.
- `...name` takes all further arguments, each of that kind.

A Python function whose first parameter is `run` is given the evaluation. A quick pass over its
arguments and its result is charged here, and it must charge for any work beyond that. It raises
ValueError or ArithmeticError where the answer is null.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar, cast

from perdure.feel.typecheck import conversions
from perdure.feel.values import UNDEFINED, Function, Run, Value, kind_of

Body = TypeVar("Body", bound=Callable[..., object])


@dataclass(frozen=True, slots=True)
class Parameter:
    name: str
    kinds: frozenset[str]
    optional: bool

    def accept(self, value: Value) -> Value:
        if self._fits(value):
            return value
        for candidate in conversions(value):
            if self._fits(candidate):
                return candidate
        raise ValueError("wrong kind of argument")

    def _fits(self, value: Value) -> bool:
        if "Any" in self.kinds or kind_of(value) in self.kinds:
            return True
        return isinstance(value, list) and any(
            kind.startswith("list<") and all(kind_of(item) == kind[5:-1] for item in value)
            for kind in self.kinds
        )


class Signature:
    def __init__(self, declared: str, body: Callable[..., object], flat_rate: bool) -> None:
        self.body = body
        self.flat_rate = flat_rate
        self.needs_run = body.__code__.co_varnames[:1] == ("run",)
        self.gathers = declared.startswith("*")
        self.variadic = "..." in declared
        self.parameters = [
            Parameter(name.strip("*.?"), frozenset(kinds.split("|")), name.endswith("?"))
            for name, kinds in (part.split(": ") for part in declared.split(", ") if part)
        ]
        self.names = tuple(parameter.name for parameter in self.parameters)
        self.required = sum(not parameter.optional for parameter in self.parameters)

    def takes(self, count: int) -> bool:
        unbounded = self.gathers or self.variadic
        return self.required <= count and (unbounded or count <= len(self.parameters))

    def bind(self, arguments: Sequence[Value], names: Sequence[str]) -> list[Value]:
        if names:
            given = dict(zip(names, arguments, strict=True))
            count = max(self.required, 1 + max(map(self.names.index, names)))
            arguments = [given.get(name) for name in self.names[:count]]
        elif not self.takes(len(arguments)):
            raise ValueError("wrong number of arguments")
        elif self.gathers and len(arguments) > 1:
            arguments = [list(arguments)]
        last = len(self.parameters) - 1
        return [self.parameters[min(i, last)].accept(it) for i, it in enumerate(arguments)]


@dataclass(frozen=True, eq=False, repr=False)
class Builtin(Function):
    signatures: list[Signature] = field(default_factory=list)

    def takes(self, count: int) -> bool:
        return any(signature.takes(count) for signature in self.signatures)

    def invoke(self, run: Run, arguments: Sequence[Value], names: Sequence[str]) -> Value:
        signatures = self.signatures
        if names:  # only their order tells `before(point, range)` from `before(range, point)`
            signatures = sorted(signatures, key=lambda it: it.names != tuple(names))
        for signature in signatures:
            run.charge(1 + len(arguments))
            if not signature.flat_rate:
                for argument in arguments:
                    run.charge_for(argument)
            try:
                bound = signature.bind(arguments, names)
            except ValueError:
                continue
            for given, converted in zip(arguments, bound, strict=False):
                if converted is not given and not signature.flat_rate:
                    run.charge_for(converted)  # it may have come out of a list of one
            return _apply(run, signature, bound)
        return None


def _apply(run: Run, signature: Signature, arguments: list[Value]) -> Value:
    try:
        result = signature.body(*([run] if signature.needs_run else []), *arguments)
    except UNDEFINED:
        return None
    if not signature.flat_rate:
        run.charge_for(result)
        if isinstance(result, str | list):
            run.check_size(len(result))
    return cast("Value", result)


BUILTINS: dict[str, Builtin] = {}


def builtin(*signatures: str, flat_rate: bool = False) -> Callable[[Body], Body]:
    """`flat_rate` is for a function whose work does not grow with its arguments."""

    def register(body: Body) -> Body:
        for signature in signatures:
            name, _, declared = signature.removesuffix(")").partition("(")
            overloads = BUILTINS.setdefault(name, Builtin()).signatures
            overloads.append(Signature(declared, body, flat_rate))
        return body

    return register
