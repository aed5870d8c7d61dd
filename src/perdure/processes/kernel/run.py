"""One instance's tokens, waits and variables, and the few ways in which they change."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterator
from typing import Any, cast

from perdure.errors import ProcessError
from perdure.processes import expressions
from perdure.processes.kernel.graph import Graph
from perdure.processes.kernel.host import Host, HostWait
from perdure.processes.kernel.state import (
    Incident,
    Receive,
    Role,
    Stage,
    State,
    Token,
    Values,
    Wait,
    Watch,
)
from perdure.processes.model import Expr, ForEach, Node


class Run:
    def __init__(self, graph: Graph, state: State, host: Host) -> None:
        self.graph = graph
        self.process = graph.process
        self.state = state
        self.host = host
        self.context = expressions.Context(host.now)
        self.agenda: OrderedDict[int, Token] = OrderedDict()
        self.later: OrderedDict[int, Token] = OrderedDict()
        """Throws and inclusive joins, which must see where all other tokens come to rest."""
        self.result: Values | None = None
        self.error: Exception | None = None
        self.watches: dict[int, Watch] = {}
        self.watches_stale = False
        self.incidents: dict[int, Incident] = {}
        self.signals: defaultdict[str, dict[int, Receive]] = defaultdict(dict)

    # Tokens

    def node(self, token: Token) -> Node:
        return self.process.root if token.parent is None else self.process.nodes[token.node]

    def parent(self, token: Token) -> Token:
        return self.state.tokens[cast(int, token.parent)]

    def ancestry(self, token: Token) -> Iterator[Token]:
        """From the token itself out to the root."""
        yield token
        while token.parent is not None:
            token = self.state.tokens[token.parent]
            yield token

    def is_alive(self, token: Token) -> bool:
        return token.id in self.state.tokens

    def new_id(self) -> int:
        self.state.last_id += 1
        return self.state.last_id

    def spawn(self, parent: Token, node: str, stage: Stage, role: Role = "node") -> Token:
        token = Token(self.new_id(), node, stage, parent.id, parent.depth + 1, role)
        self.state.tokens[token.id] = self.agenda[token.id] = token
        parent.children[token.id] = None
        self.agenda.pop(parent.id, None)
        return token

    def then(self, token: Token, stage: Stage) -> None:
        """The token takes this stage in its turn, or once its children have gone."""
        token.stage = stage
        if not token.children:
            self.agenda[token.id] = token

    def remove(self, token: Token) -> None:
        """Take a token away, with all that is inside it."""
        doomed = [token]
        for it in doomed:
            doomed += (self.state.tokens[child] for child in it.children)
            self.drop_waits(it)
            del self.state.tokens[it.id]
            self.agenda.pop(it.id, None)
            self.later.pop(it.id, None)
        scope = self.parent(token)
        del scope.children[token.id]
        if scope.joins.get(token.node) == token.id:
            del scope.joins[token.node]
        for join in scope.joins.values():  # this may be the token that it was waiting for
            waiting = self.state.tokens[join]
            if self.node(waiting).kind in ("inclusive", "complex") and not waiting.waits:
                self.later[join] = waiting
        self.then(scope, scope.stage)

    def clear(self, scope: Token) -> None:
        scope.pending = []
        for child in list(scope.children):
            self.remove(self.state.tokens[child])

    def count(self, element: str) -> None:
        self.state.passed[element] = self.state.passed.get(element, 0) + 1

    # Waits

    def wait(self, wait: Wait) -> None:
        self.state.waits[wait.id] = wait
        self.state.tokens[wait.token].waits[wait.id] = None
        self.announce(wait)

    def announce(self, wait: Wait) -> None:
        if isinstance(wait, Watch):
            self.watches[wait.id], self.watches_stale = wait, True
        elif isinstance(wait, Incident):
            self.incidents[wait.id] = wait
        else:
            if isinstance(wait, Receive) and wait.broadcast:
                self.signals[wait.name][wait.id] = wait
            self.host.open(wait)

    def drop(self, wait: Wait) -> None:
        del self.state.waits[wait.id]
        del self.state.tokens[wait.token].waits[wait.id]
        if self.watches.pop(wait.id, None) is None and self.incidents.pop(wait.id, None) is None:
            if isinstance(wait, Receive) and wait.broadcast:
                del self.signals[wait.name][wait.id]
                if not self.signals[wait.name]:
                    del self.signals[wait.name]
            self.host.close(cast(HostWait, wait))

    def drop_waits(self, token: Token, *nodes: str) -> None:
        """All of them, or those for these nodes."""
        for wait in [self.state.waits[it] for it in token.waits]:
            if not nodes or wait.node in nodes:
                self.drop(wait)

    # Variables

    def visible(self, token: Token, *nearer: Values) -> Values:
        """A new dict of all that the token sees, with `nearer` on top."""
        seen: Values = {}
        for layer in reversed([it.variables for it in self.ancestry(token)]):
            seen |= layer
        for layer in nearer:
            seen |= layer
        return seen

    def assign(self, token: Token, values: Values) -> None:
        """Set each variable in the nearest scope that has it, or else in the process."""
        if not values:
            return
        self.watches_stale = True
        holders = [(it, self._locals(it)) for it in self.ancestry(token)]
        root = holders[-1][0]
        for name in self.process.constants:
            if name in values and values[name] != root.variables.get(name):
                raise ProcessError(f"{name} is a constant, so nothing may change it.")
        for name, value in values.items():
            holder = next((it for it, own in holders if name in it.variables or name in own), root)
            holder.variables[name] = value

    def _locals(self, token: Token) -> tuple[str, ...]:
        node = self.node(token)
        if token.role == "item":
            return node.loop.locals if isinstance(node.loop, ForEach) else ()
        return node.locals if token.role != "undo" else ()

    def value(self, expr: Expr, variables: Values) -> Any:
        return expressions.evaluate(expr, variables, self.context)

    def holds(self, expr: Expr, variables: Values) -> bool:
        return expressions.holds(expr, variables, self.context)

    def text(self, expr: Expr | None, variables: Values, what: str) -> str:
        """A name, a code or a correlation key. Without an expression it is empty."""
        if expr is None:
            return ""
        value = self.value(expr, variables)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if type(value) not in (str, int) or value == "":
            raise unfit(what, expr, value, "text or a whole number")
        return str(value)

    def number(self, expr: Expr, variables: Values, what: str, least: int, most: int) -> int:
        value = self.value(expr, variables)
        if isinstance(value, str) and value.strip().isdecimal() and len(value) < 20:
            value = int(value)
        if type(value) not in (int, float) or value % 1 or not least <= value <= most:
            raise unfit(what, expr, value, f"a whole number from {least} to {most:,}")
        return int(value)


def unfit(what: str, expr: Expr, value: object, wanted: str) -> ProcessError:
    found = "null" if value is None else repr(value)[:80]
    return ProcessError(f"{what}, `{expr.text[:200]}`, is {found}, and must be {wanted}.")
