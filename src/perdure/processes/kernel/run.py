"""One instance's tokens, waits and variables, and the few ways in which they change."""

import re
from collections import OrderedDict, defaultdict
from typing import Any

from perdure.errors import ProcessError
from perdure.processes import expressions
from perdure.processes.kernel.graph import Graph
from perdure.processes.kernel.host import Host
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

MOST_TOKENS = 500_000
_WORD = re.compile(r"\w+")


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
        self.goes_on = False
        """The token whose turn it is has a next stage to take."""
        self.result: Values | None = None
        self.error: Exception | None = None
        self.watches: dict[int, Watch] = {}
        self.stale: dict[int, Watch] = {}
        """Conditions that are new, or name a variable that has changed."""
        self._watchers: defaultdict[tuple[int, str], dict[int, Watch]] = defaultdict(dict)
        """By each token whose variables they see, and each word in them."""
        self.incidents: dict[int, Incident] = {}
        self.signals: defaultdict[str, dict[int, Receive]] = defaultdict(dict)

    # Tokens

    def node(self, token: Token) -> Node:
        return self.process.root if token.parent is None else self.process.nodes[token.node]

    def parent(self, token: Token) -> Token:
        assert token.parent is not None
        return self.state.tokens[token.parent]

    def ancestry(self, token: Token) -> list[Token]:
        """From the token itself out to the root."""
        line = [token]
        while token.parent is not None:
            line.append(token := self.state.tokens[token.parent])
        return line

    def is_alive(self, token: Token) -> bool:
        return token.id in self.state.tokens

    def new_id(self) -> int:
        self.state.last_id += 1
        return self.state.last_id

    def make_room(self, more: int) -> None:
        if len(self.state.tokens) + more > MOST_TOKENS:
            raise ProcessError(
                f"The instance would have more than {MOST_TOKENS:,} tokens. Look for a split in a "
                "loop, or make a multi-instance activity sequential."
            )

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

    def go_on(self, token: Token, stage: Stage) -> None:
        """It is the token's turn, and stays so unless a conditional event needs a look first."""
        token.stage, self.goes_on = stage, not self.stale
        if self.stale:
            self.agenda[token.id] = token

    def remove(self, token: Token) -> None:
        """Take a token away, with all that is inside it."""
        doomed = [token]
        for it in doomed:
            if it.children or it.waits:
                doomed += (self.state.tokens[child] for child in it.children)
                self.drop_waits(it)
        for it in doomed:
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
        if type(wait) is Watch:
            self.watches[wait.id] = self.stale[wait.id] = wait
            for key in self._watched_by(wait):
                self._watchers[key][wait.id] = wait
        elif type(wait) is Incident:
            self.incidents[wait.id] = wait
        else:
            if type(wait) is Receive and wait.broadcast:
                self.signals[wait.name][wait.id] = wait
            self.host.open(wait)

    def drop(self, wait: Wait) -> None:
        del self.state.waits[wait.id]
        del self.state.tokens[wait.token].waits[wait.id]
        if type(wait) is Watch:
            del self.watches[wait.id]
            self.stale.pop(wait.id, None)
            for key in self._watched_by(wait):
                _unlist(self._watchers, key, wait)
        elif type(wait) is Incident:
            del self.incidents[wait.id]
        else:
            if type(wait) is Receive and wait.broadcast:
                _unlist(self.signals, wait.name, wait)
            self.host.close(wait)

    def drop_waits(self, token: Token, *nodes: str) -> None:
        """All of them, or those for these nodes."""
        for wait in [self.state.waits[it] for it in token.waits]:
            if not nodes or wait.node in nodes:
                self.drop(wait)

    def _watched_by(self, watch: Watch) -> list[tuple[int, str]]:
        condition = self.process.nodes[watch.node].triggers[watch.trigger].value
        words = {"", *_WORD.findall(condition.text if condition else "")}
        holders = self.ancestry(self.state.tokens[watch.token])
        return [(holder.id, word) for holder in holders for word in words]

    # Variables

    def store(self, holder: Token, values: Values) -> None:
        """Set variables of this very token."""
        holder.variables |= values
        for name in values if self.watches else ():
            word = _WORD.search(name)
            self.stale |= self._watchers.get((holder.id, word[0] if word else ""), {})

    def visible(self, token: Token, *nearer: Values) -> Values:
        """A new dict of all that the token sees, with `nearer` on top."""
        seen: Values = {}
        for it in reversed(self.ancestry(token)):
            seen |= it.variables
        for layer in nearer:
            seen |= layer
        return seen

    def assign(self, token: Token, values: Values) -> None:
        """Set each variable in the nearest scope that has it, or else in the process."""
        for name in self.process.constants:
            if name in values and values[name] != self.ancestry(token)[-1].variables.get(name):
                raise ProcessError(f"{name} is a constant, so nothing may change it.")
        holder = token
        while holder.parent is not None:
            if (declared := self._locals(holder)) or holder.variables:
                own = {it: values[it] for it in values if it in holder.variables or it in declared}
                values = {it: values[it] for it in values if it not in own}
                self.store(holder, own)
            holder = self.state.tokens[holder.parent]
        self.store(holder, values)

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


def _unlist(index: dict[Any, dict[int, Any]], key: object, wait: Wait) -> None:
    del index[key][wait.id]
    if not index[key]:
        del index[key]


def unfit(what: str, expr: Expr, value: object, wanted: str) -> ProcessError:
    found = "null" if value is None else repr(value)[:80]
    return ProcessError(f"{what}, `{expr.text[:200]}`, is {found}, and must be {wanted}.")
