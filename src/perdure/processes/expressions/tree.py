"""The one tree that every dialect but FEEL is lowered to, and its evaluation.

The tree knows only variables and the order of work. What `+` or `.size()` means in a dialect is a
function that its parser puts in an `Apply`. A node's fields are in the order of evaluation.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from perdure.feel.limits import Budget, check_nesting
from perdure.feel.tree import node
from perdure.processes.expressions.context import Context
from perdure.processes.expressions.errors import unset
from perdure.processes.expressions.program import LIMITS, Program
from perdure.processes.expressions.values import (
    Function,
    bounded,
    export,
    items_of,
    key_of,
    wrong,
)

_UNSET: Any = object()


class Run(Budget):
    """One evaluation."""

    def __init__(self, variables: Mapping[str, Any], context: Context, copying: bool) -> None:
        super().__init__(LIMITS)
        self.variables = variables
        self.context = context
        self.copying = copying
        """The code changes values in place, so it gets copies of the variables that it reads."""
        self.copies: dict[str, Any] = {}
        self.written: dict[str, Any] = {}
        self.locals: dict[str, Any] = {}
        self.emitted: list[Any] = []

    def read(self, name: str, default: Any = _UNSET) -> Any:
        value = self.written[name] if name in self.written else self._given(name)
        if value is _UNSET and default is _UNSET:
            raise unset(name)
        return default if value is _UNSET else value

    def _given(self, name: str) -> Any:
        value = self.variables.get(name, _UNSET)
        if self.copying and isinstance(value, (list, dict)):
            if name not in self.copies:
                self.copies[name] = export(self, value)
            return self.copies[name]
        return value

    def has(self, name: str) -> bool:
        return self.written.get(name, self.variables.get(name, _UNSET)) is not _UNSET

    def write(self, name: Any, value: Any) -> None:
        if not isinstance(name, str):
            raise wrong(name, "a variable's name")
        self.written[key_of(self, name)] = value

    def remove(self, name: str) -> None:
        self.write(name, _UNSET)

    def changes(self) -> dict[str, Any]:
        """A variable cannot be taken out of an instance, so one that was removed becomes null."""
        changed = {}
        for name, copy in self.copies.items():
            copy = export(self, copy)
            if repr(copy) != repr(self.variables[name]):  # `repr`, since 1 == True
                changed[name] = copy
        for name, value in self.written.items():
            if value is not _UNSET or name in self.variables:
                changed[export(self, name)] = None if value is _UNSET else export(self, value)
        return changed


class Node:
    __slots__: tuple[str, ...] = ()

    def value(self, run: Run) -> Any:
        raise NotImplementedError

    def store(self, run: Run, value: Any) -> None:
        raise NotImplementedError


@node
class Constant(Node):
    constant: Any

    def value(self, run: Run) -> Any:
        run.charge()
        return bounded(self.constant)


NULL = Constant(None)


@node
class Name(Node):
    name: str

    def value(self, run: Run) -> Any:
        run.charge()
        return run.locals[self.name] if self.name in run.locals else run.read(self.name)


@node
class Apply(Node):
    function: Function
    arguments: tuple[Node, ...] = ()
    options: tuple[tuple[str, Node], ...] = ()

    def value(self, run: Run) -> Any:
        run.charge(2)
        arguments = [argument.value(run) for argument in self.arguments]
        if not self.options:
            return bounded(self.function(run, *arguments))
        options = {name: option.value(run) for name, option in self.options}
        return bounded(self.function(run, *arguments, **options))


def apply(function: Function, *arguments: Node) -> Node:
    return Apply(function, arguments)


def lookup(run: Run, name: Any, default: Any = _UNSET) -> Any:
    """Reads a variable whose name is a value."""
    if not isinstance(name, str):
        raise wrong(name, "a variable's name")
    return run.read(key_of(run, name), default)


@node
class Choice(Node):
    """Python's truth decides. Other dialects convert the test first."""

    test: Node
    then: Node
    otherwise: Node = NULL

    def value(self, run: Run) -> Any:
        return (self.then if self.test.value(run) else self.otherwise).value(run)


@node
class Shortcut(Node):
    """The first value whose truth is `decisive`, or else the last: `or` if that is true."""

    decisive: bool
    parts: tuple[Node, ...]

    def value(self, run: Run) -> Any:
        for part in self.parts:
            if bool(value := part.value(run)) is self.decisive:
                break
        return value


@node
class Block(Node):
    parts: tuple[Node, ...]

    def value(self, run: Run) -> Any:
        run.charge()
        value = None
        for part in self.parts:
            value = part.value(run)
        return value


@node
class Variable(Node):
    """A place to store in. A `local` one is gone when the evaluation ends."""

    name: str
    local: bool = False

    def store(self, run: Run, value: Any) -> None:
        run.charge()
        (run.locals if self.local or self.name in run.locals else run.written)[self.name] = value


@node
class Slot(Node):
    container: Node
    key: Node

    def store(self, run: Run, value: Any) -> None:
        container = self.container.value(run)
        if not isinstance(container, list | dict):
            raise wrong(container, "a list or an object")
        container[key_of(run, self.key.value(run))] = value


@node
class Unpack(Node):
    places: tuple[Node, ...]

    def store(self, run: Run, value: Any) -> None:
        if not isinstance(value, list | tuple) or len(value) != len(self.places):
            raise wrong(value, f"a list of {len(self.places)}")
        for place, item in zip(self.places, tuple(value), strict=True):
            place.store(run, item)


@node
class Assign(Node):
    source: Node
    places: tuple[Node, ...]

    def value(self, run: Run) -> Any:
        value = self.source.value(run)
        for place in self.places:
            place.store(run, value)
        return value


class Jump(Exception):
    """`break` if its argument is true, or else `continue`."""


@node
class For(Node):
    source: Node
    place: Node
    body: Node

    def value(self, run: Run) -> None:
        for item in items_of(self.source.value(run)):
            self.place.store(run, item)
            try:
                self.body.value(run)
            except Jump as jump:
                if jump.args[0]:
                    break


@node
class Collect(Node):
    """A comprehension: the list of what `emit` is given within it."""

    body: Node

    def value(self, run: Run) -> Any:
        outer = run.emitted, run.locals
        run.charge(1 + len(run.locals))
        run.emitted, run.locals = emitted, _ = list[Any](), dict(run.locals)
        self.body.value(run)
        run.emitted, run.locals = outer
        return emitted


def emit(run: Run, value: Any) -> None:
    run.emitted.append(value)


@node
class Key(Node):
    """A function of one argument, for `sorted` and its kin."""

    place: Variable
    body: Node

    def value(self, run: Run) -> Any:
        def key(item: Any) -> Any:
            outer = run.locals
            run.charge(1 + len(outer))
            run.locals = {**outer, self.place.name: item}
            value = self.body.value(run)
            run.locals = outer
            return value

        return key


class Interpreted(Program):
    def __init__(
        self,
        root: Node,
        truth: Callable[[Any], bool],
        *,
        in_place: bool = False,
        statements: bool = False,
        guesses: bool = False,
    ) -> None:
        self.root = root
        self.names = tuple(dict.fromkeys(_free_names(root, set(), 0)))
        self.statements = statements
        self.guesses = guesses
        self._truth = truth
        self._in_place = in_place
        self._selects = not in_place and _selects(root)

    def value(self, variables: Mapping[str, Any], context: Context) -> Any:
        run = Run(variables, context, self._in_place)
        try:
            value = self.root.value(run)
            return value if self._selects else export(run, value)
        finally:
            context.spent += LIMITS.max_steps - run.steps_left

    def holds(self, variables: Mapping[str, Any], context: Context) -> bool:
        return self._truth(self.value(variables, context))

    def run(self, variables: Mapping[str, Any], context: Context, result: str) -> dict[str, Any]:
        run = Run(variables, context, self._in_place)
        try:
            value = self.root.value(run)
            if result:
                run.write(result, value)
            return run.changes()
        finally:
            context.spent += LIMITS.max_steps - run.steps_left


SELECTORS: set[Function] = set()
"""Operations that give JSON if their first argument is JSON."""


def selector(function: Function) -> Function:
    SELECTORS.add(function)
    return function


def _selects(root: Node) -> bool:
    """Whether its value is a part of a variable, which needs no checking however large."""
    while isinstance(root, Apply) and root.function in SELECTORS:
        root = root.arguments[0]
    return isinstance(root, Name)


def _free_names(part: object, bound: set[str], depth: int) -> Iterator[str]:
    """Also bounds the depth, and with that the recursion of `value`."""
    match part:
        case Name(name) | Apply(_, (Constant(str() as name), *_)) if (
            isinstance(part, Name) or part.function is lookup or part.function is Run.has
        ):
            if name not in bound:
                yield name
        case Variable(name):
            bound.add(name)
        case tuple():
            for item in part:
                yield from _free_names(item, bound, depth)
        case Node() if not isinstance(part, Constant):
            check_nesting(depth + 1, "The expression")
            bound = set(bound) if isinstance(part, Collect | Key) else bound
            for field in part.__slots__:
                yield from _free_names(getattr(part, field), bound, depth + 1)
