"""The kernel's waits as steps, timers, subscriptions and children of one execution."""

import asyncio
import functools
from collections import deque
from collections.abc import Callable
from typing import Any, cast

import msgspec

from perdure import tasks
from perdure.errors import BpmnError, PerdureError, ProcessError
from perdure.processes.durable.binding import Binding
from perdure.processes.durable.calls import Calls
from perdure.processes.durable.listening import Listening
from perdure.processes.durable.opening import REPORT
from perdure.processes.durable.program import Program
from perdure.processes.kernel import Kernel, Publication, State
from perdure.processes.kernel.catching import as_variables
from perdure.processes.kernel.host import HostWait
from perdure.processes.kernel.state import Ask, Child, Invoke, Receive, Timer, Values
from perdure.processes.model import Node
from perdure.workflows import messages, operations, topics
from perdure.workflows.evolving import decided
from perdure.workflows.instance import Instance
from perdure.workflows.invocations import Invocation

_ITSELF = 0  # wants a signal, in place of a wait


class EngineHost:
    def __init__(
        self, instance: Instance, program: Program, process: str, state: State, binding: Binding
    ) -> None:
        self.kernel = Kernel(program.graph(process), state, self)
        self.calls = Calls(instance, program)
        self.listening = Listening(instance.signals, self._heard)
        self.inputs: deque[Callable[[], None]] = deque()
        self.on_input: Callable[[], None] = lambda: None
        self.running: dict[int, Invocation] = {}
        self.deferred: dict[int, Invoke | Child] | None = None
        """While this is set, steps and children are put here instead of being started."""
        self.instance = instance
        self._process = self.kernel.run.process
        self._binding = binding
        self._undo: dict[int, Callable[[], None]] = {}
        self._time = (-1, 0)
        instance.on_dispose = self._dispose

    # For the kernel

    def now(self) -> int:
        if self._time[0] != self.instance.recorder.cause:  # one reading serves all of a reaction
            self._time = (self.instance.recorder.cause, operations.recorded_time(self.instance))
        return self._time[1]

    def replaces(self, node: Node) -> bool:
        handled = self._binding.handler(node) is not None
        return decided(self.instance, f"handler for {node.id}", handled)

    def open(self, wait: HostWait) -> None:
        try:
            if type(wait) is Timer:
                self._undo[wait.id] = self._set_timer(wait)
            elif type(wait) is Receive or type(wait) is Ask:
                self._undo[wait.id] = self._subscribe(wait)
            elif self.deferred is not None:
                self.deferred[wait.id] = wait
            else:
                self._undo[wait.id] = self._start(wait)
        except PerdureError as error:  # such as a value that is too large to store
            self._input(wait.id, self.kernel.fail, error)

    def close(self, wait: HostWait) -> None:
        if (undo := self._undo.pop(wait.id, None)) is not None:
            undo()
        elif self.deferred is not None:
            self.deferred.pop(wait.id, None)

    def publish(self, publication: Publication) -> None:
        name, ttl_ms = publication.name, topics.DEFAULT_TTL_S * 1000
        self.instance.topics.publish(
            name,
            topics.checked(name, publication.payload),
            publication.correlation,
            None if publication.broadcast else ttl_ms,
            publication.private,
        )

    def escalate(self, code: str, variables: Values) -> None:
        self.calls.report(escalation=code, variables=variables)

    # For the driver

    def listen(self, retries: bool) -> bool:
        """True if a buffered signal has become an input."""
        if not (retries or self.calls.waits or self.listening.wanted):
            return False
        if retries and messages.RETRY not in self.listening.wanted:
            self.instance.signals.discard(messages.RETRY)  # it was for an incident that is over
        for name, wanted in ((messages.RETRY, retries), (REPORT, bool(self.calls.waits))):
            (self.listening.want if wanted else self.listening.forget)(name, _ITSELF)
        return self.listening.attend()

    def start_deferred(self) -> None:
        deferred, self.deferred = self.deferred, None
        for wait in (deferred or {}).values():
            self.open(wait)

    def close_all(self) -> None:
        while self._undo:
            self._undo.pop(next(reversed(self._undo)))()

    def take(self, input: Callable[[], None]) -> None:
        self.inputs.append(input)
        self.on_input()

    # Inside

    def _dispose(self) -> None:
        del self.kernel, self.listening, self.on_input

    def _input(self, wait: int, tell: Callable[[int, Any], None], value: Any = None) -> None:
        self.take(lambda: tell(wait, value) if wait in self.kernel.state.waits else None)

    def _set_timer(self, wait: Timer) -> Callable[[], None]:
        delay = max(wait.due - self.now(), 1) / 1000
        loop: asyncio.AbstractEventLoop = self.instance.loop
        return loop.call_later(delay, self._input, wait.id, self.kernel.complete).cancel

    def _start(self, wait: Invoke | Child) -> Callable[[], None]:
        invocations = self.instance.invocations
        if type(wait) is Child:
            call = self.calls.start(wait)
        else:
            visible, own = self.kernel.variables(wait)
            node, token = self._process.nodes[wait.node], self.kernel.state.tokens[wait.token]
            step = self._binding.step(node, wait.attempts, visible, token.progress)
            call = invocations.schedule(step, (own,), {})
        call.on_done = functools.partial(self._call_ended, wait.id)
        self.running[wait.id] = call

        def undo() -> None:
            del self.running[wait.id]
            if type(wait) is Child:
                self.calls.ended(call)
            invocations.cancel(call)

        return undo

    def _call_ended(self, wait: int, call: Invocation) -> None:
        try:
            result = call.result()
        except Exception as error:
            self._input(wait, self.kernel.fail, error)
        else:
            self._input(wait, self.kernel.complete, result)

    def _subscribe(self, wait: Receive | Ask) -> Callable[[], None]:
        """It also takes a signal sent to this execution, under a message's name or a task's id."""
        instance, node = self.instance, self._process.nodes[wait.node]
        plain = wait.name if type(wait) is Receive else node.shown_as
        own = f"{plain}~{wait.id}"
        if type(wait) is Receive:
            instance.topics.subscribe(own, plain, wait.correlation, wait.standing, wait.broadcast)
        else:
            kind, details = wait.question.kind, wait.question.details
            request = tasks.Request(kind, self._process.id, plain, node.name, details)
            tasks.open_task(instance, own, request)
        # A signal sent in advance would approve a command that nobody has seen.
        names = [own] if type(wait) is Ask and wait.question.kind == "approval" else [own, plain]
        for name in names:
            self.listening.want(name, wait.id)

        def undo() -> None:
            instance.topics.unsubscribe(own)
            for name in names:
                self.listening.forget(name, wait.id)

        return undo

    def _heard(self, name: str, payload: Any) -> None:
        self.take(functools.partial(self._signalled, name, payload))

    def _signalled(self, name: str, payload: Any) -> None:
        kernel = self.kernel
        if name == REPORT:
            self.calls.hear(payload, kernel.escalated)
            return
        if name == messages.RETRY:
            variables = payload if isinstance(payload, dict) else {}
            kernel.retry(variables)
            self.calls.retry(variables)
            return
        wait = kernel.state.waits[next(iter(self.listening.wanted[name]))]
        if type(wait) is Ask:
            self._answered(wait, name, payload)
        elif cast(Receive, wait).broadcast and cast(Receive, wait).name == name:
            kernel.signal(name, payload)
        else:
            kernel.complete(wait.id, payload)

    def _answered(self, wait: Ask, name: str, payload: Any) -> None:
        if name == self._process.nodes[wait.node].shown_as:
            answer = tasks.Answer(as_variables(name, payload))
        else:
            try:
                answer = msgspec.convert(payload, tasks.Answer)
            except msgspec.ValidationError:  # someone has sent a signal of that name
                return
        if answer.code is not None:
            self.kernel.fail(wait.id, BpmnError(answer.code, answer.refusal or ""))
        elif answer.refusal is not None:
            because = f": {answer.refusal}" if answer.refusal else "."
            self.kernel.fail(wait.id, ProcessError(f"A person rejected it{because}"))
        else:
            self.kernel.complete(wait.id, answer.variables)
