"""A walk through a process with every effect simulated: the kernel, on a host that does nothing.

Whatever a token waits for is answered at once. Scripts are evaluated, and all other tasks change
no variable, so the walk has to guess where it needs one.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import cast

import msgspec

from perdure.errors import PerdureError
from perdure.processes import expressions
from perdure.processes.commands.performing import describe
from perdure.processes.guessing import GuessingRun, Map, plain
from perdure.processes.jobs import Reply
from perdure.processes.kernel import Kernel, Publication, State, catching, routing
from perdure.processes.kernel.host import HostWait
from perdure.processes.kernel.state import (
    Ask,
    Child,
    Invoke,
    Listening,
    Receive,
    Timer,
    Token,
    Values,
    Wait,
    Watch,
)
from perdure.processes.model import Bundle, Node, Script

MOST_WORK = 200_000
"""A stage of the kernel counts as one, and so do ten steps of an expression."""
VISITS_KEPT = 10
"""Of each element."""
_DEEPEST_CALL = 20
_MOST_RECURSION = 3
_MOST_REPEATS = 50
_MOST_ESCAPES = 5
_SHOWN = 80


@dataclass
class Visit:
    process: str
    element: str
    name: str
    kind: str
    depth: int
    """How many sub-processes and calls are around it."""
    does: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)


@dataclass
class Walk:
    visits: list[Visit] = field(default_factory=list)
    left_out: int = 0
    guesses: int = 0
    result: Values | None = None
    """None unless it reached the end."""
    error: Exception | None = None
    obstacle: str | None = None
    """The incident that a real run would raise, or why the walk cannot go on."""


def dry_run(
    bundle: Bundle,
    process: str,
    variables: Values,
    now: int,
    has_handler: Callable[[Node], bool] = lambda _: False,
) -> Walk:
    tour = _Tour(bundle, now, has_handler)
    walker = _Walker(tour, process, State(fails=bundle.on_failure == "fail"))
    try:
        walker.walk(variables)
    except _Stopped as why:
        tour.walk.obstacle = str(why)
    else:
        tour.walk.result, tour.walk.error = walker.run.result, walker.run.error
    return tour.walk


class _Stopped(Exception):
    pass


@dataclass
class _Tour:
    """What the walks of a process and of those that it calls share."""

    bundle: Bundle
    now: int
    has_handler: Callable[[Node], bool]
    walk: Walk = field(default_factory=Walk)
    maps: dict[str, Map] = field(default_factory=dict)
    visited: Counter[tuple[str, str]] = field(default_factory=Counter)
    work: int = 0


class _Walker(Kernel):
    """One instance, and its own host."""

    run: GuessingRun

    def __init__(
        self, tour: _Tour, process: str, state: State, caller: "tuple[_Walker, Child] | None" = None
    ) -> None:
        if process not in tour.maps:
            tour.maps[process] = Map(tour.bundle.processes[process])
        super().__init__(tour.maps[process], state, self, GuessingRun)
        self.run.guess = self._guess
        self._tour, self._caller = tour, caller
        self._stack: list[str] = [*(caller[0]._stack if caller else ()), process]
        self._depth: int = caller[0]._visit(caller[0]._token(caller[1])).depth + 1 if caller else 0
        self._visits: dict[int, Visit] = {}
        self._due: dict[int, Wait] = {}
        """The waits that a token is at, as against those that could interrupt it."""
        self._fired = set[str]()
        self._spent = 0

    def walk(self, variables: Values) -> None:
        self.run.given = frozenset(variables)
        self.begin(variables)
        while True:
            while not self.advance():
                pass
            if self.ended:
                return
            for incident in self.incidents.values():
                raise _Stopped(incident.reason)
            self._move()

    def take(self, token: Token) -> None:
        run, node = self.run, self.run.node(token)
        self._tour.work += 1 + run.context.spent // 10 - self._spent
        self._spent = run.context.spent // 10
        if self._tour.work > MOST_WORK:
            raise _Stopped(f"A dry run ends after {MOST_WORK:,} moves. Try it on less input.")
        if token.stage == "work" and token.role == "node" and self._is_circling(token, node):
            self._interrupt(list(run.ancestry(token)))
            if not run.is_alive(token):
                return
        if token.stage == "work" and token.parent is not None and not _is_made_up(node):
            self._visit(token)
        run.token = token
        try:
            if token.stage == "leave":
                routing.leave(run, token, run.choose)
            else:
                super().take(token)
        finally:
            run.token = None

    # The host

    def now(self) -> int:
        return self._tour.now

    def replaces(self, node: Node) -> bool:
        return self._tour.has_handler(node)

    def open(self, wait: HostWait) -> None:
        if self._is_own(wait):
            self._due[wait.id] = wait

    def close(self, wait: HostWait) -> None:
        self._due.pop(wait.id, None)

    def publish(self, publication: Publication) -> None:
        noun = "signal" if publication.broadcast else "message"
        self._say(cast(Token, self.run.token), f"would send the {noun} {publication.name!r}")

    def escalate(self, code: str, variables: Values) -> None:
        if self._caller is not None and self._caller[1].id in self._caller[0].state.waits:
            self._caller[0].escalated(self._caller[1].id, code, variables)

    # Answering

    def _move(self) -> None:
        """All tokens wait. Work ends before any event comes, since it may be what they await."""
        due = self._due.values()
        wait: Wait | None = next((it for it in due if not isinstance(it, Listening)), None)
        wait = wait or next(iter(due), None)
        wait = wait or next(filter(self._is_own, self.state.waits.values()), None)  # a condition
        match wait:
            case Invoke():
                self._perform(wait)
            case Child():
                self._call(wait)
            case Ask():
                self._simulate(self._token(wait), "would wait for a person")
                self.complete(wait.id, {})
            case Timer() | Receive() | Watch():
                self._await(wait)
            case _ if not self._interrupt(list(self.state.tokens.values())):
                resting = [it for it in self.state.tokens.values() if not it.children]
                names = dict.fromkeys(_label(self.run.node(it)) for it in resting)
                raise _Stopped(f"At {', '.join(names)}: It would wait for ever on this path.")

    def _perform(self, job: Invoke) -> None:
        token, node = self._token(job), self.run.process.nodes[job.node]
        variables, reply = self.variables(job)[0], Reply()
        if self._tour.has_handler(node):
            self._simulate(token, "would call its handler")
        elif node.action is not None:
            lines = [f"would {line}" for line in describe(node.action, variables)]
            self._simulate(token, *lines)
        elif node.script is not None:
            try:
                reply = Reply(self._evaluate(token, node.script, variables))
            except PerdureError as error:
                self.fail(job.id, error)
                return
        elif node.optional:
            self.run.has_simulated = True  # it stands for work, whether or not it gets a handler
        else:
            self._simulate(token, f"would call a handler for {node.type or node.id!r}")
        self.complete(job.id, reply)

    def _evaluate(self, token: Token, script: Script, variables: Values) -> Values:
        why = self.run.doubt(script.code, variables)
        if why is None or not script.result:  # a script may set a name before it reads it
            try:
                changes = expressions.run(script, variables, self.run.context)
            except expressions.ExpressionError as error:
                if why is None and not isinstance(error, expressions.UnsetVariable):
                    raise
            else:
                self._say(token, *(f"sets {name} to {_brief(it)}" for name, it in changes.items()))
                return changes
        self.run.has_simulated = True
        self._guess(token, f"its script sets nothing, as {why or 'a variable is not set'}")
        return {}

    def _call(self, call: Child) -> None:
        token, stack = self._token(call), self._stack
        known = call.process in self._tour.bundle.processes
        if not known or len(stack) > _DEEPEST_CALL or stack.count(call.process) >= _MOST_RECURSION:
            why = "deep enough already" if known else "not in these files"
            self._simulate(token, f"would call {call.process!r} (not walked: {why})")
            self.complete(call.id, {})
            return
        self._say(token, f"calls {call.process!r}")
        child = _Walker(self._tour, call.process, State(True, call.guarded), (self, call))
        child.run.has_simulated = self.run.has_simulated
        child.walk(call.variables)
        self.run.has_simulated = child.run.has_simulated
        if call.id not in self.state.waits:  # an escalation has interrupted it
            return
        if child.run.error is not None:
            self.fail(call.id, child.run.error)
        else:
            self.complete(call.id, child.run.result)

    def _await(self, wait: Timer | Receive | Watch) -> None:
        token = self._token(wait)
        node, taken = self.run.node(token), self.run.graph.taken
        if node.kind == "race":
            waits = {it.node: it for it in self._events(token) if self._is_own(it)}
            flows = [it for it in node.flows if it.target in waits]
            flow = self.run.graph.least_taken(flows)
            if self.run.passes(token, "race")[1] > len(flows):
                flow = self.run.graph.way_out(flows)
            if len(flows) > 1:
                self._guess(token, f"it takes {self.run.describe(flow)}, as any could come first")
            taken[flow.id] += 1
            wait = waits[flow.target]
        self._fire(wait)

    def _fire(self, wait: Timer | Receive | Watch, guess: str = "") -> None:
        token, event = self._token(wait), self.run.process.nodes[wait.node]
        visit = self._visit(token) if wait.node == token.node else self._record(token, event)
        if guess:
            self._tour.walk.guesses += 1
            visit.guesses.append(guess)
        match wait:
            case Timer():
                visit.does.append(f"would wait for the timer {wait.expression}")
                self._tour.now = max(self._tour.now, wait.due)
            case Receive():
                noun = "signal" if wait.broadcast else "message"
                about = f" with the key {wait.correlation!r}" if wait.correlation else ""
                visit.does.append(f"would wait for the {noun} {wait.name!r}{about}")
            case Watch():
                condition = event.triggers[wait.trigger].value
                said = plain(condition.text) if condition else ""
                visit.does.append(f"would wait until `{said}`" if said else "would wait")
        self.run.has_simulated |= not isinstance(wait, Timer)
        catching.happened(self.run, wait)

    # Getting out

    def _is_circling(self, token: Token, node: Node) -> bool:
        """Whether it is in a loop that no guess at a gateway will end. Raises if nothing does."""
        graph = self.run.graph
        if not graph.circular(node):
            return False
        repeats = self.run.passes(token, "work")[1]
        patience = _MOST_REPEATS if node.id in graph.can_end else 1
        if repeats > patience + _MOST_ESCAPES:
            raise _Stopped(f"At {_label(node)}: It would go round for ever on this path.")
        return repeats > patience

    def _interrupt(self, tokens: Iterable[Token]) -> bool:
        """Fire a boundary event or an event sub-process that has not fired yet."""
        for wait in (it for token in tokens for it in self._events(token)):
            if not self._is_own(wait) and wait.node not in self._fired:
                self._fired.add(wait.node)
                self._fire(wait, "it happens, as nothing else would end this")
                return True
        return False

    # Recording

    def _token(self, wait: Wait) -> Token:
        return self.state.tokens[wait.token]

    def _events(self, token: Token) -> list[Timer | Receive | Watch]:
        waits = (self.state.waits[it] for it in token.waits)
        return [it for it in waits if isinstance(it, Timer | Receive | Watch)]

    def _is_own(self, wait: Wait) -> bool:
        token = self._token(wait)
        return wait.node == token.node or self.run.node(token).kind == "race"

    def _visit(self, token: Token) -> Visit:
        if token.id not in self._visits:
            self._visits[token.id] = self._record(token, self.run.node(token))
        return self._visits[token.id]

    def _record(self, token: Token, node: Node) -> Visit:
        tour, process = self._tour, self.run.process.id
        around = (it for it in self.run.ancestry(token) if it is not token and it.parent)
        depth = sum(it.id in self._visits and it.loop is None for it in around)
        visit = Visit(process, node.shown_as, plain(node.name), node.kind, self._depth + depth)
        tour.visited[process, node.id] += 1
        if tour.visited[process, node.id] <= VISITS_KEPT:
            tour.walk.visits.append(visit)
        else:
            tour.walk.left_out += 1
        return visit

    def _say(self, token: Token, *lines: str) -> None:
        self._visit(token).does += lines

    def _simulate(self, token: Token, *lines: str) -> None:
        self.run.has_simulated = True
        self._say(token, *lines)

    def _guess(self, token: Token, text: str) -> None:
        if text not in (guesses := self._visit(token).guesses):
            self._tour.walk.guesses += 1
            guesses.append(text)


def _is_made_up(node: Node) -> bool:
    return bool(node.element) and node.kind not in ("job", "person", "call", "catch")


def _label(node: Node) -> str:
    return f"{node.shown_as} ({plain(node.name)})" if node.name else node.shown_as


def _brief(value: object) -> str:
    text = msgspec.json.encode(value).decode()
    return text if len(text) <= _SHOWN else text[: _SHOWN - 1] + "…"
