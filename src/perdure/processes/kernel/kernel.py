"""What a host drives: it gives the kernel one input, and lets it advance until all tokens wait."""

from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from perdure.errors import BpmnError, PerdureError, ProcessError
from perdure.processes.jobs import Reply
from perdure.processes.kernel import activities, catching, compensation, loops, routing, throwing
from perdure.processes.kernel.graph import Graph
from perdure.processes.kernel.host import Host
from perdure.processes.kernel.run import Run
from perdure.processes.kernel.state import (
    Ask,
    Child,
    Incident,
    Invoke,
    Receive,
    Stage,
    State,
    Timer,
    Token,
    Values,
)
from perdure.processes.model import Node
from perdure.processes.references import fixed_value

DEEPEST_TOKEN = 200
MOST_WORK = 2_000_000
"""For one input. A turn counts as one, and so do a new token and ten steps of an expression."""
_MORE_PER_TOKEN = 20
_WORK_BETWEEN_PAUSES = 20_000
_ENDLESS = "It goes round and round without waiting for anything. Check the loop's exit."
_TOO_DEEP = f"Scopes are nested more than {DEEPEST_TOKEN} deep. Use a loop to go back."

STAGES: dict[Stage, Callable[[Run, Token], None]] = {
    "enter": routing.enter,
    "join": routing.join,
    "arm": activities.arm,
    "repeat": loops.repeat,
    "fan_out": loops.fan_out,
    "item_done": loops.item_done,
    "gather": loops.gather,
    "prepare": activities.prepare,
    "work": activities.work,
    "throw": throwing.throw,
    "proceed": activities.proceed,
    "undo": compensation.undo,
    "cancelled": compensation.cancelled,
    "finish": activities.finish,
    "leave": routing.leave,
}


class Kernel:
    def __init__(self, graph: Graph, state: State, host: Host, run: type[Run] = Run) -> None:
        self.state = state
        self.run = run(graph, state, host)
        self._turns = 0
        self._allow_work()

    # Beginning

    def begin(self, variables: Values, at: str = "", trigger: int = 0, payload: Any = None) -> None:
        """Start by hand, or else because this trigger of the event `at` has come."""
        run = self.run
        root = Token(run.new_id(), run.process.id, "prepare", variables=dict(variables))
        self.state.tokens[root.id] = root
        if at:
            spec = run.process.nodes[at].triggers[trigger]
            name = str(fixed_value(spec.name))
            root.seen[at] = {trigger: catching.as_variables(name, payload, spec.variable)}
            if not run.process.nodes[at].maps_result:  # other events may correlate on them
                root.variables |= root.seen[at][trigger]
        run.then(root, "prepare")

    def resume(self) -> None:
        """Carry on from a state that was saved while all tokens waited."""
        for wait in list(self.state.waits.values()):
            self.run.announce(wait)

    # Inputs

    def complete(self, wait_id: int, value: Any = None) -> None:
        """`value` is a job's `Reply`, a payload, or the variables from a child or a person."""
        run, wait = self.run, self.state.waits[wait_id]
        token = self.state.tokens[wait.token]
        self._allow_work()
        if type(wait) is Timer or type(wait) is Receive:
            catching.happened(run, wait, value)
            return
        run.drop(wait)
        if type(wait) is Child:
            token.result = self._returned(wait, value)
            run.then(token, "finish")
            return
        reply: Reply = Reply(value, progress=wait.progress) if type(wait) is Ask else value
        token.result = token.result | reply.variables
        if reply.question is not None:  # its progress counts only once the person agrees
            run.wait(Ask(run.new_id(), token.id, wait.node, reply.question, reply.progress))
        else:
            once = type(wait) is Ask and wait.question.once
            token.rewind = (token.rewind or [token.progress]) if once else []
            token.progress = reply.progress
            run.then(token, "finish" if reply.progress is None else "work")

    def fail(self, wait_id: int, error: Exception) -> None:
        wait = self.state.waits[wait_id]
        self._allow_work()
        self.run.drop(wait)
        token = self.state.tokens[wait.token]
        if token.rewind:
            token.progress = token.rewind.pop()
        if type(wait) is Child and wait.hands_back and isinstance(error, BpmnError):
            error = self._mapped_error(wait, error)
        throwing.fail(self.run, token, error)

    def signal(self, name: str, payload: Any) -> None:
        """For all the events that are waiting for it."""
        self._allow_work()
        throwing.signal(self.run, name, payload)

    def escalated(self, child: int, code: str, variables: Values) -> None:
        token = self.state.tokens[self.state.waits[child].token]
        self._allow_work()
        throwing.escalate(self.run, token, code, variables)

    def retry(self, variables: Values) -> None:
        """Set variables, and let each token that has an incident take its stage again."""
        run = self.run
        self._allow_work()
        settable = {it: variables[it] for it in variables if it not in run.process.constants}
        for incident in list(run.incidents.values()):
            token = self.state.tokens[incident.token]
            run.drop(incident)
            node, unbegun = run.node(token), token.stage in ("prepare", "work")
            if unbegun and token.progress is None and node.inputs and token.parent is not None:
                run.assign(run.parent(token), settable)
                targets = (it.target for it in node.inputs)
                token.variables = {it: settable[it] for it in targets if it in settable}
                token.stage = "prepare"
            elif token.stage == "throw" and _leads_back(node):
                token.stage = "finish"
            run.assign(token, settable)
            token.result = {name: settable.get(name, it) for name, it in token.result.items()}
            run.then(token, token.stage)

    # Moving

    def advance(self) -> bool:
        """False if it has more to do, after a pause that lets other work run."""
        run, pause_at = self.run, self._work() + _WORK_BETWEEN_PAUSES
        while run.result is None and run.error is None:
            if run.stale:
                catching.check_watches(run)
            if not (queue := run.agenda or run.later):
                break
            if (work := self._work()) > pause_at:
                return False
            _, token = queue.popitem(last=False)
            self._turns += 1
            if (work > self._most_work and self._is_endless(work)) or token.depth > DEEPEST_TOKEN:
                reason = _TOO_DEEP if token.depth > DEEPEST_TOKEN else _ENDLESS
                throwing.give_up(run, token, ProcessError(reason))  # a catch could loop for ever
                continue
            run.goes_on = True
            try:
                while run.goes_on:
                    run.goes_on = False
                    self.take(token)
            except PerdureError as error:
                throwing.fail(run, token, error)
        return True

    def take(self, token: Token) -> None:
        """One stage. A dry run steps in here."""
        STAGES[token.stage](self.run, token)

    # Looking

    @property
    def ended(self) -> bool:
        return self.run.result is not None or self.run.error is not None

    @property
    def incidents(self) -> dict[int, Incident]:
        return self.run.incidents

    def variables(self, job: Invoke) -> tuple[Values, Values]:
        """All that a job sees, and the part of it that is its own or its item's."""
        token = self.state.tokens[job.token]
        item = self.run.parent(token).variables if token.role == "inner" else {}
        return self.run.visible(token, token.result), item | token.variables

    # Inside

    def _work(self) -> int:
        return self._turns + self.state.last_id + self.run.context.spent // 10

    def _allow_work(self) -> None:
        self._most_work, self._tokens_allowed_for = self._work() + MOST_WORK, 0

    def _is_endless(self, work: int) -> bool:
        """Many tokens have a right to more work, but get it only once."""
        more = max(len(self.state.tokens) - self._tokens_allowed_for, 0)
        self._tokens_allowed_for += more
        self._most_work += _MORE_PER_TOKEN * more
        return work > self._most_work

    def _returned(self, child: Child, variables: Values) -> Values:
        """Only what the child changed, so that it cannot undo what others did meanwhile."""
        node, sent = self.run.process.nodes[child.node], child.variables
        if node.maps_result:
            return variables
        changed = (name for name in variables if name not in sent or sent[name] != variables[name])
        # A variable of the child's with the name of a constant here is another variable.
        return {name: variables[name] for name in changed if name not in self.run.process.constants}

    def _mapped_error(self, child: Child, error: BpmnError) -> Exception:
        """With what the call's outputs make of its variables. The child may not have set all."""
        node, token = self.run.process.nodes[child.node], self.state.tokens[child.token]
        returned = self._returned(child, error.variables)
        outputs = [replace(it, optional=True) for it in node.outputs]
        try:
            mapped = activities.mapped(self.run, outputs, self.run.visible(token, returned))
        except PerdureError as failure:
            return failure
        return BpmnError(
            error.code, error.message, mapped if node.maps_result else returned | mapped
        )


def _leads_back(node: Node) -> bool:
    """A failure that a reader has made up, as for a time-out, has a flow to what is retried."""
    return bool(node.flows) and any(it.kind == "failure" for it in node.triggers)
