"""A walk through a process with every effect simulated: the kernel, on a host that does nothing.

Whatever a token waits for is answered at once. Scripts are evaluated, and all other tasks change
no variable, so the walk has to guess where it needs one.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import chain
from typing import cast

import msgspec

from perdure.errors import PerdureError
from perdure.processes import expressions
from perdure.processes.commands.performing import describe, unset_in
from perdure.processes.guessing import MOST_PASSES, GuessingRun, Map
from perdure.processes.itinerary import WORK, Itinerary, Walk, plain, title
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
_DEEPEST_CALL = 20
_MOST_RECURSION = 3
_MOST_REPEATS = 50
_MOST_ESCAPES = 5
_SOURCES_SHOWN = 5
_SHOWN = 80
_TOO_LONG = (
    f"It was still going after {MOST_WORK:,} moves, which is as far as a dry run goes. "
    "Look for a loop with no way out, or try it on less input."
)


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
    tour.walk.passed_by = [
        *{
            (id, node.shown_as): title(node)
            for id, graph in tour.maps.items()
            for node in graph.process.nodes.values()
            if node.kind in WORK and (id, node.shown_as) not in tour.walk.counts
        }.values()
    ]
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
        self._tour, self._caller = tour, caller
        self._stack: list[str] = [*(caller[0]._stack if caller else ()), process]
        depth = caller[0]._log.visit(caller[0]._token(caller[1])).depth + 1 if caller else 0
        self._log: Itinerary = Itinerary(tour.walk, self.run, depth)
        self.run.guess = self._log.guess
        self._work_due, self._events_due = OrderedDict[int, Wait](), OrderedDict[int, Wait]()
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
            raise _Stopped(_TOO_LONG)
        if token.stage == "work" and token.role == "node" and self._is_circling(token, node):
            self._interrupt(list(run.ancestry(token)))
            if not run.is_alive(token):
                return
        if token.stage == "work" and token.parent is not None and not _is_made_up(node):
            self._log.visit(token)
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
            self._queue(wait)[wait.id] = wait

    def close(self, wait: HostWait) -> None:
        self._queue(wait).pop(wait.id, None)

    def publish(self, publication: Publication) -> None:
        noun = "signal" if publication.broadcast else "message"
        self._log.say(
            cast(Token, self.run.token), f"would send the {noun} {_text(publication.name)}"
        )

    def escalate(self, code: str, variables: Values) -> None:
        if self._caller is not None and self._caller[1].id in self._caller[0].state.waits:
            self._caller[0].escalated(self._caller[1].id, code, variables)

    # Answering

    def _move(self) -> None:
        """All tokens wait. Work ends before any event comes, since it may be what they await."""
        conditions = filter(self._is_own, self.run.watches.values())
        wait = next(chain(self._work_due.values(), self._events_due.values(), conditions), None)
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
                raise _Stopped(" ".join(dict.fromkeys(map(self._deadlock, resting))))

    def _deadlock(self, token: Token) -> str:
        node, nodes = self.run.node(token), self.run.process.nodes
        incoming = self.run.graph.incoming.get(node.id, {})
        missing = [title(nodes[it]) for flow, it in incoming.items() if flow not in token.arrived]
        if token.arrived and node.tokens_in > 1:
            what = f", as it needs {node.tokens_in} tokens to start (`startQuantity`)"
        elif token.arrived and missing:
            what = f" for a token from {', '.join(missing[:_SOURCES_SHOWN])}"
            what += " and others" if len(missing) > _SOURCES_SHOWN else ""
        else:
            what = ""
        return f"At {_label(node)}: On this path it would wait for ever{what}."

    def _perform(self, job: Invoke) -> None:
        token, node = self._token(job), self.run.process.nodes[job.node]
        variables, reply = self.variables(job)[0], Reply()
        if self._tour.has_handler(node):
            self._simulate(token, "would call its handler")
        elif node.action is not None:
            lines = [f"would {line}" for line in describe(node.action, variables)]
            self._simulate(token, *lines)
            for name in unset_in(node.action, variables):
                self._log.guess(token, f"`{name}` gets set before this, or it would fail")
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
                self._log.say(
                    token, *(f"sets {name} to {_brief(it)}" for name, it in changes.items())
                )
                return changes
        self.run.has_simulated = True
        self._log.guess(token, f"its script sets nothing, as {why or 'a variable is not set'}")
        return {}

    def _call(self, call: Child) -> None:
        token, stack = self._token(call), self._stack
        known = call.process in self._tour.bundle.processes
        if not known or len(stack) > _DEEPEST_CALL or stack.count(call.process) >= _MOST_RECURSION:
            why = "deep enough already" if known else "not in these files"
            self._simulate(token, f"would call {_text(call.process)} (not walked: {why})")
            self.complete(call.id, {})
            return
        self._log.say(token, f"calls {_text(call.process)}")
        state = State(True, call.guarded, hands_back=call.hands_back)
        child = _Walker(self._tour, call.process, state, (self, call))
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
                self._log.guess(
                    token, f"it takes {self.run.describe(flow)}, as any could come first"
                )
            taken[flow.id] += 1
            wait = waits[flow.target]
        self._fire(wait)

    def _fire(self, wait: Timer | Receive | Watch, guess: str = "") -> None:
        token, event = self._token(wait), self.run.process.nodes[wait.node]
        log = self._log
        visit = log.visit(token) if wait.node == token.node else log.arrive(token, event)
        if guess:
            log.guess_at(visit, guess)
        given = event.triggers[wait.trigger].value
        match wait:
            case Timer() if given in self.run.vague_timers:
                log.guess_at(visit, f"its time comes, though {self.run.vague_timers[given]}")
            case Timer():
                visit.does.append(f"would wait for the timer {wait.expression}")
                self._tour.now = max(self._tour.now, wait.due)
            case Receive():
                noun = "signal" if wait.broadcast else "message"
                about = f" with the key {_text(wait.correlation)}" if wait.correlation else ""
                visit.does.append(f"would wait for the {noun} {_text(wait.name)}{about}")
            case Watch():
                said = plain(given.text) if given else ""
                visit.does.append(f"would wait until `{said}`" if said else "would wait")
        self.run.has_simulated |= not isinstance(wait, Timer)
        catching.happened(self.run, wait)

    # Getting out

    def _is_circling(self, token: Token, node: Node) -> bool:
        """Whether it is in a loop that no guess at a gateway will end. Raises if nothing does."""
        graph = self.run.graph
        if not graph.circular(node):
            return False
        passes, repeats = self.run.passes(token, "work")
        patience = _MOST_REPEATS
        if node.id not in graph.can_end:  # then changing variables are no sign of progress
            patience, repeats = 1, max(repeats, passes - MOST_PASSES)
        if repeats > patience + _MOST_ESCAPES:
            raise _Stopped(f"At {_label(node)}: On this path it would go round for ever.")
        return repeats > patience

    def _interrupt(self, tokens: Iterable[Token]) -> bool:
        """Fire a boundary event or an event sub-process that has not fired yet."""
        for wait in (it for token in tokens for it in self._events(token)):
            if not self._is_own(wait) and wait.node not in self._fired:
                self._fired.add(wait.node)
                self._fire(wait, "it happens, as nothing else would end this")
                return True
        return False

    # Inside

    def _queue(self, wait: Wait) -> OrderedDict[int, Wait]:
        return self._events_due if isinstance(wait, Listening) else self._work_due

    def _token(self, wait: Wait) -> Token:
        return self.state.tokens[wait.token]

    def _events(self, token: Token) -> list[Timer | Receive | Watch]:
        waits = (self.state.waits[it] for it in token.waits)
        return [it for it in waits if isinstance(it, Timer | Receive | Watch)]

    def _is_own(self, wait: Wait) -> bool:
        token = self._token(wait)
        return wait.node == token.node or self.run.node(token).kind == "race"

    def _simulate(self, token: Token, *lines: str) -> None:
        self.run.has_simulated = True
        self._log.say(token, *lines)


def _is_made_up(node: Node) -> bool:
    return bool(node.element) and node.kind not in (*WORK, "catch")


def _label(node: Node) -> str:
    return f"{node.shown_as} ({plain(node.name)})" if node.name else node.shown_as


def _text(name: str) -> str:
    """In the place of a name that is not known yet stands its expression, already quoted."""
    return name if name.startswith("`") else repr(name)


def _brief(value: object) -> str:
    text = msgspec.json.encode(value).decode()
    return text if len(text) <= _SHOWN else text[: _SHOWN - 1] + "…"
