"""What a dry run does where an expression has no answer, or a loop would never end."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
from msgspec.structs import replace

from perdure.clock.recurrence import timetable
from perdure.errors import BadValue, ProcessError
from perdure.processes import expressions
from perdure.processes.expressions import ExpressionError, UnsetVariable
from perdure.processes.expressions.errors import quoted
from perdure.processes.itinerary import plain, title
from perdure.processes.kernel import routing
from perdure.processes.kernel.graph import Graph
from perdure.processes.kernel.run import Run
from perdure.processes.kernel.state import Token, Values
from perdure.processes.model import Assignment, Expr, Flow, ForEach, Node, Process

MOST_PASSES = 1000
"""Of one loop, even if its variables change."""
_MOST_REPEATS = 2
_FARTHEST_LOOK = 200


class Unknown(UnsetVariable):
    """Only a real run could tell. The message says why."""


class Map(Graph):
    """A process whose mappings pass over what is not set, and where its flows can lead."""

    def __init__(self, process: Process) -> None:
        nodes = {id: _lenient(node) for id, node in process.nodes.items()}
        super().__init__(replace(process, root=_lenient(process.root), nodes=nodes))
        ends = [node for node in nodes.values() if not node.flows]
        self.can_end = self._leading_to(ends)
        self.can_end_well = self._leading_to([it for it in ends if not _is_mishap(it)])
        self._circular = _between_circles(nodes)
        self._ahead: dict[str, int] = {}
        self.taken = Counter[str]()
        """How often each flow has been, by all that walk this process."""

    def least_taken(self, flows: list[Flow]) -> Flow:
        """Of those that can end well. Among equals, the one with the most to see."""

        def rank(it: Flow) -> tuple[bool, int, int]:
            return it.target not in self.can_end_well, self.taken[it.id], -self._sights(it.target)

        return min(flows, key=rank)

    def way_out(self, flows: list[Flow]) -> Flow:
        return min(flows, key=lambda it: (self.taken[it.id], it.target not in self.can_end_well))

    def circular(self, node: Node) -> bool:
        """Whether a token might come back to it."""
        return node.id in self._circular

    def _sights(self, start: str) -> int:
        if start not in self._ahead:
            pending, found = [start], {start}
            for node in pending:
                fresh = {it.target for it in self.process.nodes[node].flows} - found
                found |= fresh
                pending += fresh
                if len(found) >= _FARTHEST_LOOK:
                    break
            self._ahead[start] = min(len(found), _FARTHEST_LOOK)
        return self._ahead[start]

    def _leading_to(self, ends: list[Node]) -> set[str]:
        pending = [node.id for node in ends]
        found = set(pending)
        for node in pending:
            fresh = set(self.incoming[node].values()) - found
            found |= fresh
            pending += fresh
        return found


class GuessingRun(Run):
    graph: Map
    token: Token | None = None
    """The one that is taking its stage."""
    guess: Callable[[Token, str], None]
    has_simulated = False
    """Something has been passed over that could have changed any variable."""
    given: frozenset[str] = frozenset()
    """The names in the input, for which null is a value like any other."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        self._passes = Counter[tuple[object, ...]]()
        self.vague_timers: dict[Expr | None, str] = {}
        """Why each has no time. Most never fire, so it is told only when one does."""

    def passes(self, token: Token, purpose: str) -> tuple[int, int]:
        """How often it has been here in this scope, and how often with the same variables."""
        scope = token.id if purpose == "repeat" else token.parent
        place = (purpose, scope, token.node)
        encoded = msgspec.json.encode(self.visible(token))
        state = (*place, hash(encoded))
        self.context.spent += len(encoded) // 100
        self._passes.update([place, state])
        return self._passes[place], self._passes[state]

    def doubt(self, expr: Expr, variables: Values) -> str | None:
        """Why its value could not be trusted."""
        if expr.dialect == "prose":
            return f"{quoted(expr.text)} is no expression" if expr.text else "the file does not say"
        if expressions.fault(expr):
            return f"{quoted(expr.text)} cannot be evaluated"
        for name in expressions.names(expr):
            if variables.get(name) is None and not (name in variables and name in self.given):
                return f"{quoted(name)} is not set"
        return None

    # Expressions

    def value(self, expr: Expr, variables: Values) -> Any:
        stand_in = self._stand_in(expr)
        self.vague_timers.pop(expr, None)
        try:
            value = self._known(super().value, expr, variables)
            if stand_in is not None and self.has_simulated and not stand_in[2](value):
                raise Unknown(f"{quoted(expr.text)} has no fitting value yet")
        except Unknown as why:
            if stand_in is not None:
                if stand_in[1]:
                    self._note(f"{stand_in[1]}, as {why}")
                else:
                    self.vague_timers[expr] = str(why)
                return stand_in[0]
            if self.token is not None and self.token.stage in ("prepare", "proceed", "finish"):
                raise  # the mapping is passed over
            return None
        return value

    def holds(self, expr: Expr, variables: Values) -> bool:
        token = self.token
        try:
            answer = bool(self._known(super().holds, expr, variables))
        except Unknown as why:
            if token is None:  # a conditional event, which is answered like any other wait
                return False
            if token.stage == "repeat":
                self._note(f"it makes one pass, as {why}")
                return not variables["loopCounter"]
            answer = token.stage in ("join", "work")  # all others would end something early
            whose = "a start event's" if token.parent is None else "its"
            self._note(f"{whose} condition {'holds' if answer else 'does not hold'}, as {why}")
            return answer
        if answer and token is not None and token.stage == "repeat":
            passes, repeats = self.passes(token, "repeat")
            counts = "loopCounter" in expressions.names(expr) or _has_most(self.node(token))
            if passes > MOST_PASSES or (repeats > _MOST_REPEATS and not counts):
                self._note(f"it ends, though {quoted(expr.text)} still holds")
                return False
        return answer

    def text(self, expr: Expr | None, variables: Values, what: str) -> str:
        try:
            return super().text(expr, variables, what)
        except ProcessError:
            if expr is None or not (self.has_simulated or self.doubt(expr, variables)):
                raise
        return quoted(expr.text.encode("ascii", "replace").decode(), 60)

    def number(self, expr: Expr, variables: Values, what: str, least: int, most: int) -> int:
        if self.doubt(expr, variables):
            return 1
        return super().number(expr, variables, what, least, most)

    # Flows

    def choose(self, _: Run, token: Token, node: Node) -> list[Flow]:
        flows, guessed = self._choice(token, node)
        for flow in flows:
            if flow.id in guessed:
                self._note(f"it takes {self.describe(flow)}, {guessed[flow.id]}")
        self.graph.taken.update(flow.id for flow in flows)
        return flows

    def describe(self, flow: Flow) -> str:
        target = self.process.nodes[flow.target]
        way = f"the flow {plain(flow.name)!r}" if flow.name else "the flow"
        return f"{way} to {title(target)}"

    def _choice(self, token: Token, node: Node) -> tuple[list[Flow], dict[str, str]]:
        """The flows, and the reason for each that is a guess."""
        if node.kind == "parallel" or not any(it.condition or it.default for it in node.flows):
            return routing.choose(self, token, node), {}
        if token.variables.get("waitingForStart") is False:  # a complex gateway resets
            return [], {}
        passes, repeats = self.passes(token, "leave")
        others = [it for it in node.flows if node.kind == "exclusive" or it.condition or it.default]
        always = [it for it in node.flows if it not in others]
        endless = passes > MOST_PASSES or repeats > _MOST_REPEATS
        if endless and len(others) > 1 and self.graph.circular(node):
            way = self.graph.way_out(others)
            return [*always, way], {way.id: "to get out of the loop"}
        variables = self.visible(token if node.kind == "complex" else self.parent(token))
        sure, doubtful, reasons = [], [], {}
        for flow in (it for it in others if not it.default):
            try:
                if flow.condition is None or self._known(super().holds, flow.condition, variables):
                    sure.append(flow)
                    if node.kind == "exclusive":
                        break
            except Unknown as doubt:
                doubtful.append(flow)
                is_label = flow.condition is not None and _is_label(flow.condition, flow)
                reasons[flow.id] = "as no condition decides" if is_label else f"as {doubt}"
        if sure and not (doubtful and node.kind == "exclusive"):
            return [*always, *sure], {}
        defaults = [] if sure else [it for it in others if it.default]
        if not doubtful:
            if defaults or always or not self.has_simulated:
                return routing.choose(self, token, node), {}
            doubtful, reasons = others, {others[0].id: "though no condition holds yet"}
        elif node.kind == "inclusive" and not self.graph.circular(node):
            return [*always, *doubtful], reasons
        way = self.graph.least_taken([*doubtful, *sure, *defaults])
        return [*always, way], {way.id: reasons.get(way.id) or next(iter(reasons.values()))}

    # Inside

    def _known(self, evaluate: Callable[[Expr, Values], Any], expr: Expr, variables: Values) -> Any:
        if (why := self.doubt(expr, variables)) is not None:
            raise Unknown(why)
        try:
            return evaluate(expr, variables)
        except ExpressionError as error:
            if self.has_simulated or isinstance(error, UnsetVariable):
                raise Unknown(f"{quoted(expr.text)} has no value yet") from None
            raise

    def _stand_in(self, expr: Expr) -> tuple[Any, str, Callable[[Any], bool]] | None:
        """A value for it, that guess in words (none for a timer), and the test of a real value."""
        if self.token is None:
            return None
        node = self.node(self.token)
        if isinstance(node.loop, ForEach) and expr is node.loop.collection:
            return [None], "it has one item", lambda it: isinstance(it, list | dict)
        if isinstance(node.loop, ForEach) and expr is node.loop.count:
            return 1, "it has one item", lambda _: True
        if node.ad_hoc is not None and expr is node.ad_hoc.chosen:
            return [*node.entries], "it does all its activities", lambda it: isinstance(it, list)
        if any(it.kind == "timer" and expr is it.value for it in self._triggers(node)):
            return 1, "", _is_timing
        return None

    def _triggers(self, node: Node) -> Iterator[Any]:
        raced = [flow.target for flow in node.flows] if node.kind == "race" else []
        yield from node.triggers
        for event in (*node.boundaries, *node.listeners, *raced):
            yield from self.process.nodes[event].triggers

    def _note(self, text: str) -> None:
        if self.token is not None:
            self.guess(self.token, text)


def _is_label(condition: Expr, flow: Flow) -> bool:
    """Where a flow lacks its condition, the reader has put its name there."""
    return condition.dialect == "prose" and plain(condition.text) in ("", plain(flow.name), flow.id)


def _lenient(node: Node) -> Node:
    def lenient(assignments: tuple[Assignment, ...]) -> tuple[Assignment, ...]:
        return tuple(
            it if it.source.dialect == "json" else replace(it, optional=True) for it in assignments
        )

    return replace(node, inputs=lenient(node.inputs), outputs=lenient(node.outputs))


def _between_circles(nodes: dict[str, Node]) -> set[str]:
    """What is left when all nodes with no way in, or no way on, are taken away one by one."""
    after = {
        id: {*(it.target for it in node.flows), *node.boundaries} for id, node in nodes.items()
    }
    before: dict[str, set[str]] = {id: set() for id in nodes}
    for id, targets in after.items():
        for target in targets:
            before[target].add(id)
    left, pending = set(nodes), list(nodes)
    for id in pending:
        if id in left and not (before[id] and after[id]):
            left.remove(id)
            for source in before[id]:
                after[source].discard(id)
            for target in after[id]:
                before[target].discard(id)
            pending += [*before[id], *after[id]]
    return left


def _is_mishap(node: Node) -> bool:
    return node.kind == "throw" and any(it.kind in ("error", "failure") for it in node.triggers)


def _has_most(node: Node) -> bool:
    return getattr(node.loop, "most", None) is not None


def _is_timing(value: Any) -> bool:
    with contextlib.suppress(BadValue):
        return type(value) in (int, float) or (type(value) is str and bool(timetable(value, 0)))
    return False
